"""A session's tables, and what it tells the operator."""

import csv
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence

from mibci.decoding.exported import Reading
from mibci.decoding.rules import NONE
from mibci.session.display import Act, Frame
from mibci.session.folder import TRIAL_COLUMNS, SessionFolder


class Journal:
    """place: the run and sample that the log's rows refer to. outcomes: those of each run."""

    def __init__(
        self, folder: SessionFolder, classes: Sequence[str], self_paced: bool, say: Callable[[str], None]
    ) -> None:
        self.say, self._start = say, time.perf_counter()
        self._trials = folder.table("trials.csv", TRIAL_COLUMNS)
        self._classes = classes
        self._self_paced = self_paced
        columns = [
            "run",
            "sample",
            "decoder",
            *(f"p_{name}" for name in classes),
            *["command", "evidence"] * self_paced,
        ]
        self._decisions = folder.table("decisions.csv", columns)
        self._log = folder.table("log.csv", ["seconds", "run", "sample", "who", "what", "value"])
        self._frames = folder.table("frames.csv", Frame._fields)
        self.place: tuple[str, int | None] = ("", None)
        self.notices: deque[str] = deque(maxlen=30)
        self.delays: deque[float] = deque(maxlen=100)
        self.outcomes: defaultdict[str, Counter[str]] = defaultdict(Counter)
        with (folder.derived / "trials.csv").open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                self.outcomes[row["run"]][row["outcome"]] += 1

    def decision(self, run: str, sample: int, decoder: str, reading: Reading) -> None:
        rule = ["" if reading.command == NONE else self._classes[reading.command], reading.evidence]
        self._decisions.add([run, sample, decoder, *reading.probabilities.tolist(), *rule * self._self_paced])

    def trial(self, run: str, phase: str, feedback: str, target: str, outcome: str, seconds: float) -> None:
        self._trials.add([run, self.outcomes[run].total(), phase, feedback, target, outcome, seconds])
        self.outcomes[run][outcome] += 1

    def act(self, act: Act) -> None:
        self.log("operator", *act)

    def note(self, text: str, warning: bool = False) -> None:
        self.notices.append(text)
        self.say(f"Warning: {text}" if warning else text)
        self.log("warning" if warning else "session", text)

    def frames(self, frames: Sequence[Frame]) -> None:
        for frame in frames:
            self._frames.add(frame)
            self.delays.append(frame.delay_ms)

    def log(self, who: str, what: str, value: float | None = None) -> None:
        self._log.add([round(time.perf_counter() - self._start, 2), *self.place, who, what, value])
