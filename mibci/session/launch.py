"""Putting a session together, running it, and reporting on it. All that can be refused is, before the person starts."""

import errno
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from mibci.config.session import SessionConfig
from mibci.core.channels import canonical, has_channel
from mibci.core.errors import MibciError
from mibci.core.settings.declare import Names, as_tuple
from mibci.core.settings.session import RecordedSource
from mibci.core.shell import quoted
from mibci.data.sources.session import read_manifest
from mibci.decoding.exported import open_decoder
from mibci.decoding.records import DecoderMetadata
from mibci.io.selection import CHANNEL_TYPES
from mibci.live.outputs import open_output
from mibci.session.block import Rig
from mibci.session.checks import check_source
from mibci.session.config_file import save_config
from mibci.session.design import Design
from mibci.session.display import Display
from mibci.session.electrodes import ElectrodeMonitor, decoded_channels
from mibci.session.flow import Session
from mibci.session.folder import SessionFolder
from mibci.session.inherit import describe_retraining, inherit_settings
from mibci.session.journal import Journal
from mibci.session.plan import Basis, Progress, plan_entry, trial_keys
from mibci.session.record import Record
from mibci.session.report import REPORT, report_session
from mibci.session.study import report_study, sessions_of
from mibci.session.tasks.base import REST_BLOCK, Block
from mibci.session.training import Trainer
from mibci.sources.base import Amplifier
from mibci.sources.open import open_amplifier

_DEFAULT_LABELS = {"virtual": "simulated", "recorded": "recorded"}  # of the participant, by source; otherwise 01
_BYTES_PER_VALUE = 4  # in a recording
_DISK_FULL = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None))


def prepare(
    config: SessionConfig,
    design: Design,
    root: Path,
    display: Display,
    stack: ExitStack,
    print_line: Callable[[str], None],
) -> Session:
    """Open and check all that a session needs, and return the session, ready to run.

    root: the BIDS data set to record into.
    stack: closes what is opened here.
    print_line: prints a message on the console.
    """
    start, blocks = _choose_blocks(config, design)
    folder = stack.enter_context(closing(SessionFolder(root, participant_label(config), config.settings.resume)))
    earlier = Progress.of(read_manifest(folder.derived)) if config.settings.resume else None
    given = _given_decoder(config.session.decoder, folder)
    metadata = None if given is None else open_decoder(given)[1]
    config = inherit_settings(config, folder.derived, given, metadata)
    settings = config.settings
    trained = earlier is not None and any(training["basis"] != "starter" for training in earlier.trainings)
    save_config(config, folder.derived, trained)

    trainer = stack.enter_context(closing(Trainer(config, folder.derived)))
    output = stack.enter_context(closing(open_output(config.output)))
    output.announce(design.task.command_names(design.keys))
    if config.session.markers:
        from mibci.live.streams import TaskMarkers

        display.on_drawn = TaskMarkers().publish

    wanted = settings.data.channels if metadata is None else tuple(metadata["channels"])
    amplifier = _connect(config, design, folder.number, wanted, stack)
    monitor = ElectrodeMonitor(
        amplifier.channels, _electrodes(amplifier, settings.data.channels, wanted), amplifier.sfreq
    )
    if given is None:
        check_source(config, amplifier.sfreq, monitor.names)
    if earlier is not None:
        _check_same_source(earlier, amplifier, folder)

    progress = earlier or _new_progress(config, design, amplifier, start, blocks, metadata)
    record = Record(progress, folder.derived)
    journal = Journal(folder, record, design.task.classes, design.keys.control == "self_paced", print_line)
    rig = Rig(amplifier, monitor, display, output, journal, settings.preprocess.max_missing)
    session = Session(design, progress, folder, rig, trainer, settings.seed, config.session.mains)
    if earlier is not None:
        _resume(session)
    elif given is not None and metadata is not None:
        session.decoders.start_from(given)
        journal.note(*describe_retraining(settings, metadata))
    folder.check_space(session.panel.seconds_left() * progress.sfreq * len(progress.channels) * _BYTES_PER_VALUE)
    session.save()
    if_killed = f"If the session is interrupted, {_how_to_resume(folder)}"
    print_line(f"Recording into {folder.eeg}. {if_killed}")
    session.panel.set_up(f"{folder.subject}, session {folder.number}", config.session.patch, if_killed)
    return session


def participant_label(config: SessionConfig) -> str:
    """Return the participant's BIDS label, without `sub-`."""
    return config.session.participant or _DEFAULT_LABELS.get(config.source.name, "01")


def _how_to_resume(folder: SessionFolder) -> str:
    """Return the end of a sentence on how to go on with this session."""
    return f"repeat the command with {quoted(f'output_dir={folder.root}')} resume=true."


def _electrodes(amplifier: Amplifier, configured: Names, needed: Names) -> list[str]:
    """Return the electrodes to watch and to train on: those of `data.channels`, if they include the `needed` ones.

    So an electrode that a given decoder was trained without is watched too, and Retrain can take it in.
    """
    names = decoded_channels(amplifier.channels, needed)
    with suppress(MibciError):
        more = decoded_channels(amplifier.channels, configured)
        if all(has_channel(name, more) for name in names):
            return more
    return names


def _choose_blocks(config: SessionConfig, design: Design) -> tuple[Basis, list[Block]]:
    """Return what the first decoder will come from, and the blocks of the task's plan that this leaves to run."""
    keys = design.keys
    blocks = design.task.plan(keys)
    if config.session.decoder is None and keys.calibration_blocks:
        return ("trials" if keys.starter is None else "starter"), blocks
    online = [block for block in blocks if block.phase == "online"]
    if not online:
        raise MibciError("There is no calibration and no online block. Raise task.online_blocks.")
    if config.session.decoder is not None:
        return "given", online
    if config.settings.cohort is None:
        raise MibciError(
            "With task.calibration_blocks=0 there is nothing to train on. "
            "Start from session.decoder=FILE, or from model=multiview cohort=builtin."
        )
    return "cohort", [REST_BLOCK, *online]


def _given_decoder(name: str | None, folder: SessionFolder) -> Path | None:
    """Return the file that `session.decoder` names, if it is set.

    `last` names the decoder that the participant's latest session ended with, as it had adapted by then.
    """
    if name is None:
        return None
    if name != "last":
        return Path(name).expanduser()
    for earlier in reversed(sessions_of(folder.derived.parent)):
        if decoder := read_manifest(earlier)["decoder"]:
            return earlier / str(decoder)
    raise MibciError(
        f"{folder.root} has no earlier session of {folder.subject} with a decoder, for session.decoder=last."
    )


def _connect(config: SessionConfig, design: Design, session_number: int, wanted: Names, stack: ExitStack) -> Amplifier:
    """Open the source, and refuse one with duplicate channel names or without the task's classes.

    wanted: the channels to decode from, as a type or as names.
    """
    wanted_names = [] if wanted in CHANNEL_TYPES else [str(name) for name in as_tuple(wanted)]
    amplifier = open_amplifier(config.source, design.intent, config.settings.seed, session_number, wanted_names)
    stack.enter_context(closing(amplifier))
    canonical_names = [canonical(channel.name) for channel in amplifier.channels]
    for channel in amplifier.channels:
        if canonical_names.count(canonical(channel.name)) > 1:
            raise MibciError(f"Two channels are both called {channel.name}. Name them with source.ch_names.")
    if isinstance(config.source, RecordedSource):
        _check_classes(design, amplifier.imagines)
    return amplifier


def _check_classes(design: Design, recorded: Sequence[str]) -> None:
    """Refuse a task that calls for a movement which is not among the `recorded` ones."""
    if missing := [name for name in design.task.classes if name not in (*recorded, "rest")]:
        raise MibciError(
            f"The task calls for {' and '.join(missing)}, and both phases of the recordings have only "
            f"{', '.join(recorded) or 'rest'}. Say which movement each is with data.movements, or take task=free."
        )


def _new_progress(
    config: SessionConfig,
    design: Design,
    amplifier: Amplifier,
    start: Basis,
    blocks: list[Block],
    given: DecoderMetadata | None,
) -> Progress:
    """Return the progress of a session that has run none of its blocks. given: the decoder that it starts from."""
    budget = config.settings.control.false_per_minute
    if given is not None and "control" in given and "control.false_per_minute" not in config.named:
        budget = given["control"]["false_per_minute"]
    return Progress(
        task=design.keys.name,
        simulated=amplifier.simulated and not amplifier.label,
        sfreq=amplifier.sfreq,
        channels=[channel.name for channel in amplifier.channels],
        trials=trial_keys(config.settings.data),
        threshold=budget if design.self_paced else design.keys.threshold,
        start=start,
        plan=[plan_entry(block) for block in blocks],
        notice=amplifier.notice if amplifier.label else None,
    )


def _check_same_source(progress: Progress, amplifier: Amplifier, folder: SessionFolder) -> None:
    """Refuse to resume a session with a source that is not like the earlier one."""
    names = [channel.name for channel in amplifier.channels]
    if progress.is_live == amplifier.simulated or progress.sfreq != amplifier.sfreq or progress.channels != names:
        raise MibciError(f"{folder.derived} was recorded from a source with other channels or another rate.")


def _resume(session: Session) -> None:
    """Do for each run what a crash may have prevented, and restore a block of rest that early releases let one skip."""
    progress = session.progress
    for run in progress.runs:
        session.settle_block(run)
    if session.decoders.needs_rest and progress.plan[0]["state"] == "skipped":
        progress.plan[0]["state"] = "open"
    session.journal.note(f"Resuming session {session.folder.number} of {session.folder.subject}.")


def conduct(session: Session, page: bool, print_line: Callable[[str], None]) -> Path | None:
    """Run a session, and tell the operator what became of the data. Only then is an error that ended it raised.

    page: whether to write report.html. Its path is returned if it was written.
    """
    failure = _run(session)
    session.rig.show({"scene": "break", "text": "goodbye"})
    report = None
    lines: list[str] = []
    if session.progress.runs:
        if failure:
            with suppress(OSError):
                session.journal.log("warning", failure)
        lines, report = _write_reports(session, page)
        lines += _describe_files(session, report)
    elif not failure:
        lines = ["The session was stopped before its first block. Nothing was recorded."]
    if report is not None:
        session.rig.display.show_report(report.read_text(encoding="utf-8"))
    session.show_closing([failure, *lines] if failure else lines)
    for line in lines:
        print_line(line)
    if failure:
        raise MibciError(failure)
    return report


def _run(session: Session) -> str | None:
    """Run a session, and return the message of the error that ended it, if one did."""
    try:
        session.run()
    except MibciError as error:
        return str(error)
    except OSError as error:
        if error.errno in _DISK_FULL:
            return f"The disk is full ({error.strerror})."
        return f"{session.folder.root} cannot be written ({error})."
    return None


def _write_reports(session: Session, page: bool) -> tuple[list[str], Path | None]:
    """Write the session's and the study's pages, if `page`. Return the headline, and the path of the session's page."""
    folder = session.folder
    report = None
    try:
        lines = report_session(session.progress, folder.derived, folder.eeg, session.design, page)
        if page:
            report = folder.derived / REPORT
            if study := report_study(folder.derived.parent.parent):
                lines.append(f"All sessions of this study are in {study}.")
    except OSError as error:
        lines = [f"The report could not be written ({error.strerror})."]
    return lines, report


def _describe_files(session: Session, report: Path | None) -> list[str]:
    """Return sentences that say where the session's files are, and how to resume it if it is unfinished."""
    folder = session.folder
    progress = session.progress
    lines = [f"The recording is in {folder.eeg}."]
    if report:
        lines.append(f"The report is {report}.")
    if progress.decoder:
        lines.append(f"The decoder, for `mibci run`, is {folder.derived / progress.decoder}.")
    if progress.slot is not None:
        lines.append(f"To go on at the next block, {_how_to_resume(folder)}")
    return lines
