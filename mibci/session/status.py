"""What the operator is shown."""

import functools
import statistics
import time
from collections import Counter
from typing import Any, NamedTuple

from mibci.core.settings.control import BUDGETS
from mibci.report.scalp import flat_positions
from mibci.session.block import BlockRun, Rig
from mibci.session.director import longest_seconds
from mibci.session.plan import Progress, RunRecord, as_block
from mibci.session.tasks.base import Block, Design
from mibci.session.training import advice, is_usable

_REFRESH_SECONDS = 0.1
_ELECTRODE_SECONDS = 0.5
_BUDGET_MEANING = "The commands to put up with in a minute of rest. More gives more right ones too."
_FEEDBACK = {"none": "", "sham": "sham feedback", "real": "feedback"}


def describe_block(block: Block) -> str:
    name = block.phase if block.part in ("", block.phase) else f"{block.phase} ({block.part})"
    trials = f"{block.trials} trial{'s' * (block.trials > 1)}" if block.trials else ""
    return ", ".join(filter(None, [name, trials, _FEEDBACK[block.feedback] if block.phase != "online" else ""]))


def describe_outcomes(outcomes: Counter[str], block: Block) -> str:
    scored = outcomes.total() - outcomes["aborted"]
    hits = f"{outcomes['hit']} of {scored} hit" if block.feedback == "real" and scored else ""
    return ", ".join(filter(None, [hits, f"{outcomes['aborted']} aborted" if outcomes["aborted"] else ""]))


class Situation(NamedTuple):
    """state: `check`, `break`, `training`, `running` or `over`. failure: why the last training failed."""

    state: str
    acts: list[str]
    running: BlockRun | None
    failure: str | None


class Panel:
    def __init__(self, design: Design, progress: Progress, rig: Rig) -> None:
        self.design = design
        self.progress = progress
        self.rig = rig
        self.limits = BUDGETS if design.self_paced else (0.0, 1.0)  # of the operator's threshold
        self.longest = functools.cache(functools.partial(longest_seconds, design))
        self._refreshed = self._measured = 0.0
        self._electrodes: dict[str, str] = {}

    def set_up(self, title: str, patch: bool) -> None:
        monitor, task, keys = self.rig.monitor, self.design.task, self.design.keys
        known, positions = flat_positions(monitor.names)
        self.rig.display.set_up(
            {
                "drawing": task.__module__.rpartition(".")[2],
                "texts": {**keys.texts, "simulated": self.rig.amplifier.label or keys.texts["simulated"]},
                "label": self.rig.amplifier.label,
                "scenery": task.scenery(keys),
                "simulated": self.progress.simulated,
                "patch": patch,
            },
            {
                "title": f"{title}, {keys.name}",
                "source": f"{self.rig.amplifier.description}, {monitor.sfreq:g} Hz",
                "classes": task.classes,
                "electrodes": monitor.names,
                "positions": {monitor.names[at]: xy.round(3).tolist() for at, xy in zip(known, positions, strict=True)},
                "sfreq": monitor.sfreq,
                "threshold": _BUDGET_MEANING if self.design.self_paced else task.threshold_meaning,
                "limits": self.limits,
                "budget": self.design.self_paced,
            },
        )

    def seconds_left(self, running: BlockRun | None = None) -> float:
        """Of the blocks, without the breaks, and if every trial that can time out does."""
        progress, total = self.progress, 0.0
        for slot, entry in enumerate(progress.plan):
            if entry["state"] == "open":
                whole, left = self.longest(as_block(entry)), progress.block(slot).trials
                if running is not None and slot == running.run["slot"]:
                    director = running.director
                    share = len(director.upcoming) / entry["trials"] if entry["trials"] else 1
                    total += max(0.0, min(whole * share, whole - director.task.seconds))
                else:
                    total += whole * (left / entry["trials"] if entry["trials"] else 1)
        return total

    def refresh(self, situation: Situation, closing: list[str] | None = None) -> None:
        """closing: the last words, once the session is over."""
        rig, running, trainings, now = self.rig, situation.running, self.progress.trainings, time.perf_counter()
        if not rig.display.attended or (now < self._refreshed + _REFRESH_SECONDS and closing is None):
            return
        self._refreshed = now
        if now > self._measured + _ELECTRODE_SECONDS:
            self._measured, self._electrodes = now, rig.monitor.states()
        probabilities = None if running is None else running.probabilities
        rig.display.tell(
            {
                "state": situation.state,
                "acts": situation.acts,
                "plan": self._plan(),
                "secondsLeft": round(self.seconds_left(running)),
                "hold": running and running.hold,
                "failure": situation.failure,
                "verdict": {"text": advice(trainings[-1]), "usable": is_usable(trainings[-1])} if trainings else None,
                "probabilities": None
                if probabilities is None
                else [p if p == p else 0 for p in probabilities.tolist()],
                "hits": self._hits(),
                "lagMs": round(rig.amplifier.lag * 1e3),
                "lostPercent": round(100 * rig.amplifier.loss, 1),
                "frameMs": round(statistics.median(rig.journal.delays)) if rig.journal.delays else None,
                "electrodes": self._electrodes,
                "lost": rig.amplifier.lost,
                "watched": rig.display.watched,
                "output": rig.output.problem,
                "threshold": self.progress.threshold,
                "notices": list(rig.journal.notices),
                "closing": closing,
            }
        )

    def _outcomes(self, runs: list[RunRecord]) -> Counter[str]:
        return sum((self.rig.journal.outcomes[run["name"]] for run in runs), Counter[str]())

    def _hits(self) -> str:
        outcomes = self._outcomes([run for run in self.progress.runs if run["feedback"] == "real"])
        scored = outcomes.total() - outcomes["aborted"]
        return f"{outcomes['hit']} of {scored}" if scored else "-"

    def _plan(self) -> list[dict[str, Any]]:
        progress, rows = self.progress, []
        for slot, entry in enumerate(progress.plan):
            block, outcomes = as_block(entry), self._outcomes([run for run in progress.runs if run["slot"] == slot])
            state = "current" if slot == progress.slot else entry["state"]
            played = f"{outcomes.total()} done" if state == "current" and outcomes else ""
            result = "; ".join(filter(None, [played, describe_outcomes(outcomes, block)]))
            rows.append({"label": describe_block(block), "state": state, "result": result})
        return rows
