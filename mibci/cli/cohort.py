"""`mibci cohort`."""

from argparse import Namespace

from mibci.cli.terminal import print_lines, progress_bar, warn
from mibci.config.compose import load_settings
from mibci.core.errors import MibciError
from mibci.core.storage import refuse_to_overwrite


def cohort(arguments: Namespace) -> int:
    """Learn a cohort from the subjects' calibrations and save it. Returns 1 if a subject had to be left out."""
    settings = load_settings(["model=multiview", *arguments.overrides], arguments.config_dir)
    if arguments.output is None:
        raise MibciError("Name the cohort's file, as in -o lab.cohort.")
    refuse_to_overwrite(arguments.output, arguments.force)
    from mibci.cohorts.file import save_cohort
    from mibci.cohorts.members import Member, learn_members
    from mibci.data.sources.base import open_source
    from mibci.jobs.subjects import failure_messages

    source = open_source(settings.data, settings.simulator)
    with progress_bar() as progress:
        learnt = learn_members(settings, source, source.chosen_subjects(), progress)
    members = [member for member in learnt.values() if isinstance(member, Member)]
    save_cohort(members, arguments.output)
    failures = failure_messages(learnt)
    warn([f"{name} is left out: {message}" for name, message in failures.items()])
    if source.simulated:
        warn(["These data are simulated."])
    subjects = "subject" if len(members) == 1 else "subjects"
    print_lines(
        f"Wrote {arguments.output}: the calibration of {len(members)} {subjects}, with the classes "
        f"{', '.join(members[0].classes)}. Use it with: mibci train model=multiview cohort={arguments.output}"
    )
    return 1 if failures else 0
