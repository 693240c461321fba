"""A session's log: the tables trials.csv, decisions.csv, log.csv and frames.csv, and the messages to the operator."""

import time
from collections import deque
from collections.abc import Callable, Sequence

from mibci.data.sources.session_trials import TRIALS, Trial
from mibci.decoding.rules import NONE, Reading
from mibci.session.display import Act, Frame
from mibci.session.folder import SessionFolder
from mibci.session.plan import RunRecord
from mibci.session.record import Event, Record

_TRIAL_COLUMNS = ("run", "trial", "phase", "feedback", "target", "outcome", "seconds")
_LOG_COLUMNS = ("seconds", "run", "sample", "who", "what", "value")
_SHOWN_NOTICES = 30  # on the operator's page
_REMEMBERED_DELAYS = 100  # of which the operator's page shows the median


class Journal:
    """Writes a session's tables, row by row. A resumed session continues them.

    record: is told of each trial and marker too.
    self_paced: whether decisions.csv also has the decoder's own command and evidence.
    print_line: prints a message on the console.
    """

    def __init__(
        self,
        folder: SessionFolder,
        record: Record,
        classes: Sequence[str],
        self_paced: bool,
        print_line: Callable[[str], None],
    ) -> None:
        self.record = record
        self._classes = classes
        self._self_paced = self_paced
        self._print_line = print_line
        self._start = time.perf_counter()
        decision_columns = ["run", "sample", "decoder", *(f"p_{name}" for name in classes)]
        if self_paced:
            decision_columns += ["command", "evidence"]
        self._trials = folder.table(TRIALS, _TRIAL_COLUMNS)
        self._decisions = folder.table("decisions.csv", decision_columns)
        self._log = folder.table("log.csv", _LOG_COLUMNS)
        self._frames = folder.table("frames.csv", Frame._fields)
        self.position: tuple[str, int | None] = ("", None)  # the run and the sample that new rows of log.csv refer to
        self.notices: deque[str] = deque(maxlen=_SHOWN_NOTICES)
        self.delays: deque[float] = deque(maxlen=_REMEMBERED_DELAYS)  # of the latest frames, in milliseconds

    def decision(self, run: str, sample: int, decoder: str, reading: Reading) -> None:
        """Add a row to decisions.csv. `run` and `decoder` are the names of their files."""
        row = [run, sample, decoder, *reading.probabilities.tolist()]
        if self._self_paced:
            command = "" if reading.command == NONE else self._classes[reading.command]
            row += [command, reading.evidence]
        self._decisions.add(row)

    def trial(self, run: RunRecord, trial: Trial) -> None:
        """Add a row to trials.csv."""
        trials = self.record.trials[run["name"]]
        self._trials.add([run["name"], len(trials), run["phase"], run["feedback"], *trial])
        trials.append(trial)

    def marker(self, run: RunRecord, sample: int, text: str) -> None:
        """Note a marker that the recorder has been given."""
        self.record.events[run["name"]].append(Event(sample / self.record.progress.sfreq, 0.0, text, sample))

    def act(self, act: Act) -> None:
        """Log what the operator did."""
        self.log("operator", act.name, act.value)

    def note(self, text: str, warning: bool = False) -> None:
        """Give the operator a message, on the page and on the console, and log it."""
        self.notices.append(text)
        self._print_line(f"Warning: {text}" if warning else text)
        self.log("warning" if warning else "session", text)

    def frames(self, frames: Sequence[Frame]) -> None:
        """Add rows to frames.csv."""
        for frame in frames:
            self._frames.add(frame)
            self.delays.append(frame.delay_ms)

    def log(self, who: str, what: str, value: float | None = None) -> None:
        """Add a row to log.csv. `who` is `operator`, `session` or `warning`."""
        seconds = round(time.perf_counter() - self._start, 2)
        self._log.add([seconds, *self.position, who, what, value])
