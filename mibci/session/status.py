"""Working out what the operator's page shows: the plan, the hits, the time left and the state of the signal."""

import functools
import math
import statistics
import time
from collections import Counter
from typing import NamedTuple

from mibci.core.settings.control import BUDGETS
from mibci.report.scalp import flat_positions
from mibci.session.block import BlockRun, Rig
from mibci.session.design import Design
from mibci.session.director import longest_seconds
from mibci.session.messages import OperatorSetup, ParticipantSetup, PlanRow, SessionState, Status, Verdict
from mibci.session.plan import Progress, RunRecord, as_block
from mibci.session.tasks.base import Block
from mibci.session.verdict import advice, is_usable

_REFRESH_SECONDS = 0.1  # between two updates of the page
_ELECTRODE_SECONDS = 0.5  # between two measurements of the electrodes' states
_BUDGET_MEANING = "The false commands to accept in a minute of rest. Accepting more gives more right commands too."
_FEEDBACK = {"none": "", "sham": "sham feedback", "real": "feedback"}


def describe_block(block: Block) -> str:
    """Return a block in words, such as `calibration, 20 trials, sham feedback`."""
    parts = [block.phase if block.part in ("", block.phase) else f"{block.phase} ({block.part})"]
    if block.trials:
        parts.append("1 trial" if block.trials == 1 else f"{block.trials} trials")
    if block.phase != "online":
        parts.append(_FEEDBACK[block.feedback])
    return ", ".join(filter(None, parts))


def describe_outcomes(outcomes: Counter[str], block: Block) -> str:
    """Return a block's outcomes in words, such as `7 of 9 hit, 1 aborted`. Only real feedback has hits."""
    scored = outcomes.total() - outcomes["aborted"]
    parts = []
    if block.feedback == "real" and scored:
        parts.append(f"{outcomes['hit']} of {scored} hit")
    if outcomes["aborted"]:
        parts.append(f"{outcomes['aborted']} aborted")
    return ", ".join(parts)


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
        self.threshold_limits = BUDGETS if design.self_paced else (0.0, 1.0)
        self._longest_seconds = functools.cache(functools.partial(longest_seconds, design))
        self._last_refresh = 0.0
        self._last_measurement = 0.0
        self._electrode_states: dict[str, str] = {}

    def set_up(self, title: str, patch: bool) -> None:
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
            simulated=self.progress.simulated,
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
                trials_left = self.progress.remaining_block(slot).trials
                elapsed = 0.0
            share_left = trials_left / entry["trials"] if entry["trials"] else 1
            total += max(0.0, min(whole * share_left, whole - elapsed))
        return total

    def refresh(self, situation: Situation, closing: list[str] | None = None) -> None:
        """Send the operator's page a new status, unless it has just had one.

        closing: the last messages, once the session is over. These are always sent.
        """
        now = time.perf_counter()
        too_soon = now < self._last_refresh + _REFRESH_SECONDS and closing is None
        if not self.rig.display.attended or too_soon:
            return
        self._last_refresh = now
        if now > self._last_measurement + _ELECTRODE_SECONDS:
            self._last_measurement = now
            self._electrode_states = self.rig.monitor.states()
        self.rig.display.show_status(self._status(situation, closing))

    def _status(self, situation: Situation, closing: list[str] | None) -> Status:
        """Gather all that the operator's page shows."""
        rig = self.rig
        running = situation.running
        probabilities = None
        if running is not None and running.probabilities is not None:
            probabilities = [0 if math.isnan(p) else p for p in running.probabilities.tolist()]  # JSON has no NaN
        return Status(
            state=situation.state,
            acts=situation.acts,
            plan=self._plan_rows(),
            secondsLeft=round(self.seconds_left(running)),
            hold=running.hold if running else None,
            failure=situation.failure,
            verdict=self._verdict(),
            probabilities=probabilities,
            hits=self._hits(),
            lagMs=round(rig.amplifier.lag * 1e3),
            lostPercent=round(100 * rig.amplifier.loss, 1),
            frameMs=round(statistics.median(rig.journal.delays)) if rig.journal.delays else None,
            electrodes=self._electrode_states,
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

    def _outcomes(self, runs: list[RunRecord]) -> Counter[str]:
        """Count each outcome over the trials of these runs."""
        return sum((self.rig.journal.outcomes[run["name"]] for run in runs), Counter[str]())

    def _hits(self) -> str:
        """Return the hits in all runs with real feedback, such as `7 of 9`."""
        outcomes = self._outcomes([run for run in self.progress.runs if run["feedback"] == "real"])
        scored = outcomes.total() - outcomes["aborted"]
        return f"{outcomes['hit']} of {scored}" if scored else "-"

    def _plan_rows(self) -> list[PlanRow]:
        """Return a row for each block of the plan, with its outcomes so far."""
        progress = self.progress
        rows = []
        for slot, entry in enumerate(progress.plan):
            block = as_block(entry)
            outcomes = self._outcomes([run for run in progress.runs if run["slot"] == slot])
            state = "current" if slot == progress.slot else entry["state"]
            played = f"{outcomes.total()} done" if state == "current" and outcomes else ""
            result = "; ".join(filter(None, [played, describe_outcomes(outcomes, block)]))
            rows.append(PlanRow(label=describe_block(block), state=state, result=result))
        return rows
