"""Putting a session together, and taking it apart. All that can be refused is, before the person starts."""

import errno
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mibci.core.channels import canonical
from mibci.core.errors import MibciError
from mibci.core.settings.declare import Names, as_tuple
from mibci.core.settings.session import OutputKeys, RecordedSource, SessionKeys, SourceKeys
from mibci.data.sources.session import read_manifest
from mibci.decoding.exported import open_decoder
from mibci.io.selection import CHANNEL_TYPES
from mibci.live.outputs import open_output
from mibci.session.block import Rig
from mibci.session.display import Display
from mibci.session.electrodes import ElectrodeMonitor, decoded_channels
from mibci.session.flow import Session
from mibci.session.folder import SessionFolder
from mibci.session.journal import Journal
from mibci.session.plan import Progress, plan_entry
from mibci.session.report import REPORT, report_session
from mibci.session.study import report_study, sessions_of
from mibci.session.tasks.base import REST, Block, Design
from mibci.session.training import Teacher, Trainer
from mibci.sources.open import open_amplifier

_LABELS = {"virtual": "simulated", "recorded": "recorded"}


@dataclass(frozen=True)
class Launch:
    """trials, channels: the `data.` keys that cut trials, and `data.channels`.

    check_source: refuses a rate or electrodes that training could not work with.
    keep_config: writes config.yaml into the folder, or for a resumed session compares it, being told whether a
    decoder has been trained.
    """

    design: Design
    session: SessionKeys
    source: SourceKeys
    output: OutputKeys
    root: Path
    resume: bool
    seed: int
    trials: Mapping[str, Any]
    channels: Names
    has_cohort: bool
    max_missing: float
    false_per_minute: float
    teacher: Teacher
    check_source: Callable[[float, Sequence[str]], None]
    keep_config: Callable[[Path, bool], None]


def _plan(launch: Launch) -> tuple[str, list[Block]]:
    """What the first decoder rests on, and the blocks."""
    keys = launch.design.keys
    blocks = launch.design.task.plan(keys)
    if launch.session.decoder is None and keys.calibration_blocks:
        return "trials" if keys.starter is None else "starter", blocks
    if not (online := [block for block in blocks if block.phase == "online"]):
        raise MibciError("There is no calibration and no online block. Raise task.online_blocks.")
    if launch.session.decoder is not None:
        return "given", online
    if not launch.has_cohort:
        raise MibciError(
            "With task.calibration_blocks=0 there is nothing to train on. "
            "Start from session.decoder=FILE, or from model=multiview cohort=builtin."
        )
    return "cohort", [REST, *online]


def _given_decoder(name: str | None, folder: SessionFolder) -> Path | None:
    """`last` is the one that the participant's latest session ended with, as it had adapted by then."""
    if name != "last":
        return None if name is None else Path(name).expanduser()
    for earlier in reversed(sessions_of(folder.derived.parent)):
        if decoder := read_manifest(earlier)["decoder"]:
            return earlier / str(decoder)
    raise MibciError(
        f"{folder.root} has no earlier session of {folder.subject} with a decoder, for session.decoder=last."
    )


def _check_classes(design: Design, recorded: Sequence[str]) -> None:
    if missing := [name for name in design.task.classes if name not in (*recorded, "rest")]:
        raise MibciError(
            f"The task calls for {' and '.join(missing)}, and both phases of the recordings have only "
            f"{', '.join(recorded) or 'rest'}. Say which movement each is with data.movements, or take task=free."
        )


def prepare(launch: Launch, display: Display, stack: ExitStack, say: Callable[[str], None]) -> Session:
    """`stack` closes what is opened here."""
    (start, blocks), keys = _plan(launch), launch.design.keys
    label = launch.session.participant or _LABELS.get(launch.source.name, "01")
    folder = stack.enter_context(closing(SessionFolder(launch.root, label, launch.resume)))
    earlier = Progress.of(read_manifest(folder.derived)) if launch.resume else None
    launch.keep_config(folder.derived, earlier is not None and any(t["basis"] != "starter" for t in earlier.trainings))
    trainer = stack.enter_context(closing(Trainer(launch.teacher, folder.derived)))
    output = stack.enter_context(closing(open_output(launch.output)))
    if launch.session.markers:
        from mibci.live.streams import TaskMarkers

        display.on_drawn = TaskMarkers().publish
    given = _given_decoder(launch.session.decoder, folder)
    wanted = launch.channels if given is None else tuple(open_decoder(given)[1]["channels"])
    listed = [] if wanted in CHANNEL_TYPES else [str(name) for name in as_tuple(wanted)]
    amplifier = open_amplifier(launch.source, launch.design.intent, launch.seed, folder.number, listed)
    stack.enter_context(closing(amplifier))
    names, plan = [channel.name for channel in amplifier.channels], list(map(plan_entry, blocks))
    if twins := [name for name in names if list(map(canonical, names)).count(canonical(name)) > 1]:
        raise MibciError(f"Two channels are both called {twins[0]}. Name them with source.ch_names.")
    source = (amplifier.simulated, amplifier.sfreq, names)
    if isinstance(launch.source, RecordedSource):
        _check_classes(launch.design, amplifier.imagines)
    threshold = launch.false_per_minute if launch.design.self_paced else keys.threshold
    progress = Progress(keys.name, *source, dict(launch.trials), threshold, start, plan)
    progress.notice = amplifier.notice if amplifier.label else None
    monitor = ElectrodeMonitor(amplifier.channels, decoded_channels(amplifier.channels, wanted), progress.sfreq)
    if given is None:
        launch.check_source(amplifier.sfreq, monitor.names)
    journal = Journal(folder, launch.design.task.classes, keys.control == "self_paced", say)
    if earlier is not None:
        if (earlier.simulated, earlier.sfreq, earlier.channels) != source:
            raise MibciError(f"{folder.derived} was recorded from a source with other channels or another rate.")
        progress = earlier
        for run in progress.runs:  # a crash left no time to count
            progress.settle(run, journal.outcomes[run["name"]], launch.design, complete=False)
        journal.note(f"Resuming session {folder.number} of {folder.subject}.")
    rig = Rig(amplifier, monitor, display, output, journal, launch.max_missing)
    session = Session(launch.design, progress, folder, rig, trainer, launch.seed, launch.session.mains)
    if earlier is None and given is not None:
        session.start_from(given)
    folder.check_space(session.panel.seconds_left() * progress.sfreq * len(progress.channels) * 4)
    folder.save_manifest(progress.manifest())
    session.panel.set_up(f"{folder.subject}, session {folder.number}", launch.session.patch)
    return session


def conduct(session: Session, page: bool, say: Callable[[str], None]) -> Path | None:
    """Runs it, and returns its report's `page`, if there is one. Each way of ending tells what became of the data."""
    failure, report, folder, progress = None, None, session.folder, session.progress
    try:
        session.run()
    except MibciError as error:
        failure = str(error)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None))
        failure = f"The disk is full ({error.strerror})." if full else f"{folder.root} cannot be written ({error})."
    session.rig.show({"scene": "break", "text": "goodbye"})
    words = (
        [] if progress.runs or failure else ["The session was stopped before its first block. Nothing was recorded."]
    )
    if progress.runs:
        with suppress(OSError):
            session.journal.log("warning", failure) if failure else None
        try:
            words = report_session(progress, folder.derived, folder.eeg, session.design, page)
            report = folder.derived / REPORT if page else None
            if page and (study := report_study(folder.derived.parent.parent)):
                words.append(f"All sessions of this study are in {study}.")
        except OSError as error:
            words = [f"The report could not be written ({error.strerror})."]
        words.append(f"The recording is in {folder.eeg}.")
        words += [f"The report is {report}."] if report else []
        words += [f"The decoder, for `mibci run`, is {folder.derived / progress.decoder}."] if progress.decoder else []
        if progress.slot is not None:
            words.append(f"To go on at the next block, repeat the command with output_dir={folder.root} resume=true.")
    session.refresh([failure, *words] if failure else words)
    for line in words:
        say(line)
    if failure:
        raise MibciError(failure)
    return report
