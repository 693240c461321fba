"""Short sessions, and reading what they leave."""

import json
import re
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import torch

from mibci.cli.main import main
from mibci.decoding.exported import open_decoder
from mibci.session.display import Act, Display
from mibci.session.fitting import train_and_keep
from tests.helpers import ROOT, command

TASKS = sorted(path.stem for path in (ROOT / "conf" / "task").glob("*.yaml"))
VIRTUAL = ["source.speed=null", "source.channels=16", "source.sfreq=128", "source.skill=1"]
HEADLESS = ["session.display=none", "report=false"]
# Graz trials of 3 s, for tests of all but the task.
BRIEF = [
    *("model=csp", "task.trials=8", "task.preparation=0", "task.cross=0.25", "task.arrow=0.25", "task.imagery=2"),
    *("task.pause=[0.5,0.5]", "task.hop=0.125"),
]


class InlineTraining:
    """Spares the quick tests the start of a process. The slow ones train in a real one."""

    busy = False

    def __init__(self, config, folder):
        self.config, self.folder, self.outcomes = config, folder, []

    def start(self, request, number):
        try:
            self.outcomes.append(train_and_keep(self.config, request, self.folder, number))
        except ValueError as error:
            self.outcomes.append(str(error))

    def result(self):
        return self.outcomes.pop() if self.outcomes else None

    def close(self):
        pass


class Operator(Display):
    """Stands in for the pages. script: a generator that yields acts, or None, and is sent each status."""

    attended, watched = True, True

    def __init__(self, script):
        self.script, self.status, self.views = script(self), None, []

    def address(self, role):
        return role

    def show_status(self, status):
        self.status = status

    def show(self, view, cause=None):
        self.views.append(view)

    def acts(self):
        act = next(self.script, None) if self.status else None
        return [Act(act)] if isinstance(act, str) else [act] if act else []

    def when(self, test):
        for _ in range(20_000):
            if test():
                return
            yield
        raise AssertionError(f"The session never came there: {self.status}")

    def press(self, act, *value):
        self.status = None
        yield
        yield from self.when(lambda: act in self.status["acts"])
        yield Act(act, *value)


class Recorded:
    def __init__(self, root, subject="sub-*", session="ses-1"):
        self.root = Path(root)
        (self.derived,) = self.root.glob(f"derivatives/mibci/{subject}/{session}")
        self.eeg = self.root / self.derived.parent.name / session / "eeg"
        self.manifest = json.loads((self.derived / "session.json").read_text())
        self.runs = self.manifest["runs"]

    def table(self, name):
        return pd.read_csv(self.derived / f"{name}.csv", keep_default_na=False)

    def raw(self, run):
        return mne.io.read_raw_brainvision(self.eeg / self.runs[run]["name"], verbose="error")

    def events(self, run):
        return pd.read_csv(self.eeg / self.runs[run]["name"].replace("eeg.vhdr", "events.tsv"), sep="\t")

    def log(self):
        return " ".join(self.table("log").what)

    def hit_rate(self):
        return (self.table("trials").query("phase == 'online'").outcome == "hit").mean()

    def check_decisions(self):
        """With nothing but MNE and the named file."""
        groups = self.table("decisions").groupby(["run", "decoder"])
        assert len(groups)
        for (run, name), rows in groups:
            decoder, metadata = open_decoder(self.derived / name)
            signal = mne.io.read_raw_brainvision(self.eeg / run, verbose="error").get_data(metadata["channels"])
            chunks = np.split(signal, rows["sample"], axis=1)[:-1]
            found = [decoder(torch.from_numpy(chunk)).numpy() for chunk in chunks]
            np.testing.assert_allclose(found, rows[[f"p_{name}" for name in metadata["classes"]]], atol=1e-6)


def play(root, *overrides, status=0):
    assert main(["session", *VIRTUAL, *HEADLESS, f"output_dir={root}", *overrides]) == status
    return root


class Child:
    """A `mibci` process, whose output is collected as it comes."""

    def __init__(self, process):
        self.process, self.lines = process, []
        self.reader = threading.Thread(target=lambda: [self.lines.append(line) for line in process.stdout])
        self.reader.start()

    @property
    def output(self):
        return "".join(self.lines)

    def wait_for(self, pattern):
        until(lambda: re.search(pattern, self.output) or not self.reader.is_alive(), lambda: self.output)
        found = re.search(pattern, self.output)
        assert found, self.output
        return found

    def finish(self):
        self.process.wait(300)
        self.reader.join()
        assert "Traceback" not in self.output, self.output
        return self.process.returncode


@contextmanager
def started(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command(*words), **pipes, **options) as process:
        child = Child(process)
        try:
            yield child
        finally:
            process.kill()
            child.reader.join()


def until(test, explain=str):
    """The limit only ends a test that would hang."""
    deadline = time.monotonic() + 240
    while not (found := test()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.05)
    return found
