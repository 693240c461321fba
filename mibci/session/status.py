"""Working out what the operator's page shows: the plan, the hits, the time left and the state of the signal."""

import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

from mibci.core.settings.control import BUDGETS
from mibci.decoding.scoring import Tally
from mibci.report.scalp import flat_positions
from mibci.session.block import SIGNAL_LOST, BlockRun, Rig
from mibci.session.design import Design
from mibci.session.director import longest_seconds
from mibci.session.messages import OperatorSetup, ParticipantSetup, PlanRow, SessionState, Status, Verdict
from mibci.session.plan import Progress, RunRecord, as_block
from mibci.session.record import Record
from mibci.session.tasks.base import Block
from mibci.session.verdict import advice, is_usable

_REFRESH_SECONDS = 0.1  # between two updates of the page
_ELECTRODE_SECONDS = 0.5  # between two measurements of the electrodes' states
_BUDGET_MEANING = (
    "A larger budget gives more right commands only up to about 4. Beyond that, false ones get in their way."
)
_FEEDBACK = {"none": "", "sham": "sham feedback", "real": "feedback"}


def describe_block(block: Block) -> str:
    """Return a block in words, such as `calibration, 20 trials, sham feedback`."""
    parts = [block.phase if block.part in ("", block.phase) else f"{block.phase} ({block.part})"]
    if block.trials:
        parts.append("1 trial" if block.trials == 1 else f"{block.trials} trials")
    if block.phase != "online":
        parts.append(_FEEDBACK[block.feedback])
    return ", ".join(filter(None, parts))


def describe_false_commands(counts: Tally) -> str:
    """Return the false commands in words, such as `3 false (1.6 a minute)`, or nothing if there was no rest."""
    rate = counts.false_per_minute
    return "" if rate is None else f"{counts.false} false ({rate:.1f} a minute)"


def describe_runs(record: Record, runs: list[RunRecord], block: Block) -> str:
    """Return what became of a block's runs, such as `7 of 9 hit, 1 aborted`. Only real feedback has hits."""
    outcomes = record.outcomes(runs)
    parts = []
    if block.feedback == "real" and outcomes.completed:
        parts.append(f"{outcomes.hits} of {outcomes.completed} hit")
    parts.append(describe_false_commands(record.false_commands(runs)))
    if outcomes.aborted:
        parts.append(f"{outcomes.aborted} aborted")
    if n_not_sent := record.n_not_sent(runs):
        parts.append(f"{n_not_sent} not sent")
    return ", ".join(filter(None, parts))


class Situation(NamedTuple):
    """What a session is doing just now.

    acts: the names of what the operator can do.
    failure: why the last training failed, if it did.
    """

    state: SessionState
    acts: list[str]
    running: BlockRun | None
    failure: str | None


class Panel:
    """Sends the pages their setup, and keeps the operator's page up to date."""

    def __init__(self, design: Design, progress: Progress, rig: Rig) -> None:
        self.design = design
        self.progress = progress
        self.rig = rig
        self.record = rig.journal.record
        self.threshold_limits = BUDGETS if design.self_paced else (0.0, 1.0)
        self._longest_seconds = functools.cache(functools.partial(longest_seconds, design))
        self._last_refresh = 0.0
        self._last_measurement = 0.0
        self._electrode_states: dict[str, str] = {}
        self._results: dict[tuple[tuple[str, ...], str], str] = {}  # of each block, by its runs and its state

    def set_up(self, title: str, patch: bool, how_to_resume: str) -> None:
        """Send both pages what they need once. `patch` is `session.patch`."""
        amplifier = self.rig.amplifier
        monitor = self.rig.monitor
        task = self.design.task
        keys = self.design.keys
        participant = ParticipantSetup(
            drawing=task.__module__.rpartition(".")[2],
            texts={**keys.texts, "simulated": amplifier.label or keys.texts["simulated"]},
            label=amplifier.label,
            scenery=task.scenery(keys),
            simulated=not self.progress.is_live,
            patch=patch,
        )
        known, positions = flat_positions(monitor.names)
        operator = OperatorSetup(
            title=f"{title}, {keys.name}",
            source=f"{amplifier.description}, {monitor.sfreq:g} Hz",
            classes=task.classes,
            electrodes=monitor.names,
            positions={monitor.names[index]: xy.round(3).tolist() for index, xy in zip(known, positions, strict=True)},
            sfreq=monitor.sfreq,
            threshold=_BUDGET_MEANING if self.design.self_paced else task.threshold_meaning,
            limits=self.threshold_limits,
            budget=self.design.self_paced,
            resume=how_to_resume,
        )
        self.rig.display.set_up(participant, operator)

    def seconds_left(self, running: BlockRun | None = None) -> float:
        """Estimate the seconds that the open blocks take, without breaks, if every trial that can time out does."""
        total = 0.0
        for slot, entry in enumerate(self.progress.plan):
            if entry["state"] != "open":
                continue
            whole = self._longest_seconds(as_block(entry))
            if running is not None and slot == running.run["slot"]:
                trials_left = len(running.director.upcoming)
                elapsed = running.director.task.seconds
            else:
                trials_left = self.record.remaining_block(slot, self.design).trials
                elapsed = 0.0
            share_left = trials_left / entry["trials"] if entry["trials"] else 1
            total += max(0.0, min(whole * share_left, whole - elapsed))
        return total

    def refresh(self, situation: Callable[[], Situation]) -> None:
        """Send the operator's page a new status, unless it has just had one."""
        if self.rig.display.attended and time.perf_counter() >= self._last_refresh + _REFRESH_SECONDS:
            self.refresh_now(situation())

    def refresh_now(self, situation: Situation, closing: list[str] | None = None) -> None:
        """Send the operator's page a new status. closing: the last messages, once the session is over."""
        if not self.rig.display.attended:
            return
        now = time.perf_counter()
        self._last_refresh = now
        if now > self._last_measurement + _ELECTRODE_SECONDS:
            self._last_measurement = now
            self._electrode_states = self.rig.monitor.states()
        self.rig.display.show_status(self._status(situation, closing))

    def _status(self, situation: Situation, closing: list[str] | None) -> Status:
        """Gather all that the operator's page shows."""
        rig = self.rig
        running = situation.running
        score = self.record.outcomes(self.record.scored_runs)
        probabilities = None
        if running is not None and running.probabilities is not None:
            probabilities = [0 if math.isnan(p) else p for p in running.probabilities.tolist()]  # JSON has no NaN
        return Status(
            state=situation.state,
            acts=situation.acts,
            plan=self._plan_rows(),
            secondsLeft=round(self.seconds_left(running)),
            hold=(SIGNAL_LOST if rig.amplifier.lost else running.hold) if running else None,
            aborting=running.fault if running and running.aborts_trials else None,
            failure=situation.failure,
            verdict=self._verdict(),
            probabilities=probabilities,
            hits=f"{score.hits} of {score.completed}" if score.completed else "-",
            falseCommands=self._false_commands(),
            missing=self.record.n_missing(),
            lagMs=round(rig.amplifier.lag * 1e3),
            lostPercent=round(100 * rig.amplifier.loss, 1),
            frameMs=round(statistics.median(rig.journal.delays)) if rig.journal.delays else None,
            electrodes={} if rig.amplifier.lost else self._electrode_states,
            lost=rig.amplifier.lost,
            watched=rig.display.watched,
            output=rig.output.problem,
            threshold=self.progress.threshold,
            notices=list(rig.journal.notices),
            closing=closing,
        )

    def _verdict(self) -> Verdict | None:
        """Return how good the latest decoder is, or None before the first."""
        if not self.progress.trainings:
            return None
        latest = self.progress.trainings[-1]
        return Verdict(text=advice(latest), usable=is_usable(latest))

    def _false_commands(self) -> str | None:
        """Return the false commands of the latest block that had rest to count them in, or None before any."""
        for run in reversed(self.record.scored_runs):
            if text := describe_false_commands(self.record.false_commands(self.record.runs_of(run["slot"]))):
                return text
        return None

    def _plan_rows(self) -> list[PlanRow]:
        """Return a row for each block of the plan, with its outcomes so far."""
        progress = self.progress
        rows = []
        for slot, entry in enumerate(progress.plan):
            block = as_block(entry)
            state = "current" if slot == progress.slot else entry["state"]
            runs = self.record.runs_of(slot)
            # Counting a long block's events takes milliseconds, and those of a block that is over stay as they are.
            key = tuple(run["name"] for run in runs)
            if state == "current" or (key, state) not in self._results:
                n_done = self.record.outcomes(runs).completed
                done = f"{n_done} done" if runs and n_done < block.trials else ""
                self._results[key, state] = "; ".join(filter(None, [done, describe_runs(self.record, runs, block)]))
            rows.append(PlanRow(label=describe_block(block), state=state, result=self._results[key, state]))
        return rows
