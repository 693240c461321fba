"""`mibci train`. Each step imports only once the one before has found nothing wrong."""

from argparse import Namespace

from mibci.core.errors import MibciError
from mibci.core.settings.run import refuse_mistyped_keys


def train(arguments: Namespace) -> int:
    overrides, config_dir, repeat = arguments.overrides, arguments.config_dir, arguments.repeat
    if config_dir is None and repeat is None:  # whose files may add keys
        refuse_mistyped_keys(overrides)
    if (arguments.multirun or any(word.startswith("sweep=") for word in overrides)) and not arguments.cfg:
        if repeat:
            raise MibciError("--repeat runs one configuration, so it cannot be combined with -m or sweep=.")
        from mibci.cli.sweep import sweep

        return sweep(overrides, config_dir)
    import yaml

    from mibci.config.compose import as_config, load_settings, repeat_settings

    settings = repeat_settings(repeat, overrides, config_dir) if repeat else load_settings(overrides, config_dir)
    if arguments.cfg:
        print(yaml.safe_dump(as_config(settings), sort_keys=False, default_flow_style=None, allow_unicode=True), end="")
        return 0
    from mibci.cli.single import train_and_show
    from mibci.runs.folder import choose_folder

    return train_and_show(settings, choose_folder(settings.output_dir, settings.resume, settings.model["name"]))
