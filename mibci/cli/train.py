"""`mibci train`. Each step imports its libraries late, so that a mistake in the command is reported at once."""

from argparse import Namespace

from mibci.core.errors import MibciError
from mibci.core.settings.run import refuse_mistyped_keys


def train(arguments: Namespace) -> int:
    """Train one configuration or a sweep of several, or only print the settings. Return the exit status."""
    overrides = arguments.overrides
    config_dir = arguments.config_dir
    repeat = arguments.repeat
    if config_dir is None and repeat is None:  # otherwise the user's own files may add keys
        refuse_mistyped_keys(overrides)
    is_sweep = arguments.multirun or any(word.startswith("sweep=") for word in overrides)
    is_search = any(word.startswith(("sweep=", "search=true")) for word in overrides)
    if arguments.baseline is not None and (is_search or not is_sweep):
        raise MibciError("--baseline names one of the runs that -m compares. It goes with no search or single run.")
    if is_sweep and not arguments.cfg:
        if repeat:
            raise MibciError("--repeat runs one configuration, so it cannot be combined with -m or sweep=.")
        from mibci.cli.sweep import sweep

        return sweep(overrides, config_dir, arguments.baseline)

    import yaml

    from mibci.config.compose import load_settings
    from mibci.config.repeat import repeat_settings
    from mibci.config.stored import as_config

    settings = repeat_settings(repeat, overrides, config_dir) if repeat else load_settings(overrides, config_dir)
    if arguments.cfg:
        print(yaml.safe_dump(as_config(settings), sort_keys=False, default_flow_style=None, allow_unicode=True), end="")
        return 0

    from mibci.cli.single import train_and_show
    from mibci.runs.folder import choose_folder

    folder = choose_folder(settings.output_dir, settings.resume, settings.model["name"])
    return train_and_show(settings, folder)
