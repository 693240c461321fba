"""`mibci cohort`."""

from argparse import Namespace

from mibci.cli.terminal import print_lines, progress_bar, warn
from mibci.config.compose import load_settings
from mibci.core.errors import MibciError
from mibci.core.storage import refuse_to_overwrite


def cohort(arguments: Namespace) -> int:
    settings = load_settings(["model=multiview", *arguments.overrides], arguments.config_dir)
    if arguments.output is None:
        raise MibciError("Name the cohort's file, as in -o lab.cohort.")
    refuse_to_overwrite(arguments.output, arguments.force)
    from mibci.cohorts.members import save_cohort
    from mibci.data.sources.base import open_source
    from mibci.runs.run import learn_cohort

    source = open_source(settings.data, settings.simulator)
    with progress_bar() as progress:
        learnt = learn_cohort(settings, source, source.chosen_subjects(), progress)
    members = [member for member in learnt.values() if not isinstance(member, str)]
    save_cohort(members, arguments.output)
    warn([f"{name} is left out: {why}" for name, why in learnt.items() if isinstance(why, str)])
    warn(["These data are simulated."] * source.simulated)
    print_lines(
        f"Wrote {arguments.output}: the calibration of {len(members)} subject{'s' * (len(members) > 1)}, with the "
        f"classes {', '.join(members[0].classes)}. Use it with: mibci train model=multiview cohort={arguments.output}"
    )
    return int(len(members) < len(learnt))
