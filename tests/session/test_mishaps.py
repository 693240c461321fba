"""A seeded mix of the operator's buttons, kills, lost signals and a lost broker, on a virtual clock, for every task."""

import html
import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from mibci.evaluation.results import read_result
from mibci.live.outputs.base import Output
from mibci.session import launch
from mibci.session.plan import as_block
from mibci.session.study import report_study
from mibci.session.web import pages
from mibci.sources import participant
from tests.session.helpers import BRIEF, TASKS, Operator, Recorded, play
from tests.session.test_contract import design_of, short

MOST_MISHAPS = 7  # after these, the session is left to finish
MOST_SILENT_POLLS = 20  # without a status; each poll stands for 50 ms or more
IN_BLOCK = ["pause", "abort", "end_block", "stop", "kill", "kill", "lose_signal", "drop_samples", "lose_broker"]
IN_BREAK = ["one_more", "retrain", "stop", "kill", "lose_signal"]


class World:
    """The amplifier's and the broker's moods, and what the outside has seen of the session."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.mishaps = []
        self.silent_polls = 0  # for which the amplifier will send nothing
        self.missed = 0  # the samples that it has not sent
        self.broker_polls = 0  # for which the broker will be gone
        self.polls_since_status = 0
        self.polls_since_stop = None
        self.killed = False
        self.received = []  # by the device

    def connect(self, amplifier):
        pull = amplifier.pull

        def unreliable():
            self.polls_since_status += 1
            assert self.polls_since_status < MOST_SILENT_POLLS
            if self.polls_since_stop is not None:
                self.polls_since_stop += 1
                assert self.polls_since_stop < MOST_SILENT_POLLS
            self.broker_polls -= 1
            self.silent_polls -= 1
            samples = pull()
            amplifier.lost = self.silent_polls > 0 and self.missed > 2 * amplifier.sfreq
            if self.silent_polls > 0:
                self.missed += samples.shape[1]
                return samples[:, :0]
            gap = np.full((len(samples), self.missed), np.nan)
            self.missed = 0
            return np.hstack([gap, samples])

        amplifier.pull = unreliable
        return amplifier

    def send(self, command):
        if self.broker_polls <= 0 and not self.killed:
            self.received.append(command)
        return self.broker_polls <= 0

    def script(self, operator):
        while True:
            acts = operator.status["acts"]
            in_block = operator.status["state"] == "running"
            if len(self.mishaps) < MOST_MISHAPS and self.rng.random() < (0.004 if in_block else 0.15):
                yield self.mishap(self.rng.choice(IN_BLOCK if in_block else IN_BREAK), acts)
            elif "resume" in acts and self.rng.random() < 0.2:
                yield "resume"
            elif operator.status["failure"] and "one_more" in acts:
                yield "one_more"
            else:
                yield "start" if "start" in acts and not self.killed else None

    def mishap(self, name, acts):
        self.mishaps.append(name)
        if name in ("lose_signal", "drop_samples"):
            self.silent_polls = 60 if name == "lose_signal" else 10
        elif name == "lose_broker":
            self.broker_polls = 300
        elif name == "kill" and not self.killed:  # nothing is buffered, so a copy is what kill -9 leaves
            shutil.copytree("s", "killed")
            self.killed = True
            name = "stop"
        if name == "stop":
            self.polls_since_stop = 0
        return name if name in (*acts, "stop") else None


def run_to_the_end(world, keys, monkeypatch):
    """Run and resume the session until its plan is done, and return the operator's last status."""
    open_amplifier = launch.open_amplifier
    monkeypatch.setattr(launch, "open_amplifier", lambda *arguments: world.connect(open_amplifier(*arguments)))
    monkeypatch.setattr(Output, "send", lambda self, command: world.send(command))
    monkeypatch.setattr("mibci.session.status._REFRESH_SECONDS", 0)
    monkeypatch.setattr(participant.Participant, "_sleep_until_due", lambda self, interval: True)

    class Watching(Operator):
        def show_status(self, status):
            world.polls_since_status = 0
            assert not status["lost"] or (not status["electrodes"] and (status["hold"] or status["state"] != "running"))
            super().show_status(status)

    while True:
        operator = Watching(world.script)
        monkeypatch.setattr(pages, "Pages", lambda port, operator=operator: operator)
        world.polls_since_stop = None
        resume = f"resume={any(Path().glob('s/derivatives/mibci/*/*/session.json'))}"
        play("s", *keys, "session.display=browser", "session.open=false", "report=false", resume)
        if world.killed:
            shutil.rmtree("s", ignore_errors=True)
            Path("killed").rename("s")
            world.killed = False
        elif operator.status["plan"] and all(row["state"] != "current" for row in operator.status["plan"]):
            break
    monkeypatch.setattr(launch, "open_amplifier", open_amplifier)
    play("s", *keys, "report=true", "resume=true")  # only writes the report
    return operator.status


def check_plan(recorded, design):
    trials = recorded.table("trials")
    for slot, entry in enumerate(recorded.manifest["plan"]):
        runs = [run for run in recorded.runs if run["slot"] == slot]
        planned = design.start(as_block(entry), runs[0]["seed"], 0).targets() if entry["trials"] else []
        rows = trials[trials.run.isin([run["name"] for run in runs])]
        if design.task_for(entry["part"]).most_repeats(design.keys, entry["trials"]):
            rows = rows[rows.outcome != "aborted"]
        assert entry["state"] == "done" and Counter(rows.target) == Counter(planned)


def check_trainings(recorded):
    """A calibration's trials are each one call for a class, so the training must count just those."""
    trials = recorded.table("trials").query("outcome != 'aborted'")
    checked = 0
    for number, training in enumerate(recorded.manifest["trainings"], 1):
        for row in read_result(recorded.derived / f"training-{number}.json")["runs"]:
            run = next(run for run in recorded.runs if run["name"] == row["run"])
            if training["basis"] == "trials" and run["phase"] == "calibration":
                completed = trials[trials.run == run["name"]]
                has_pauses = recorded.manifest["task"] == "driving"  # after each trial, as an example of rest
                assert len(completed) <= row["trials"] <= len(completed) * (1 + has_pauses)
                checked += 1
    assert checked


def check_scores(recorded, status):
    main = [run["name"] for run in recorded.runs if run["phase"] == "online" and not run["part"]]
    rows = recorded.table("trials").query("outcome != 'aborted'")
    rows = rows[rows.run.isin(main)]
    score = f"{(rows.outcome == 'hit').sum()} of {len(rows)}"
    report = html.unescape((recorded.derived / "report.html").read_text())
    assert status["hits"] == score and f"Online, {score} trials" in report
    for folder in (recorded.derived, recorded.eeg.parent):
        shutil.copytree(folder, folder.with_name("ses-2"))
    assert report_study(recorded.derived.parents[1]).read_text().count(f"<td>{score}</td>") == 2
    n_crashes = sum(run["ended"] == "crash" for run in recorded.runs)
    assert len(re.findall("cut short by a crash", report)) == n_crashes
    return report, n_crashes


def check_commands(recorded, world, report, n_crashes):
    texts = [text for number in range(len(recorded.runs)) for text in recorded.events(number).trial_type]
    given = [(text, after) for text, after in zip(texts, [*texts[1:], ""], strict=True) if text.startswith("command_")]
    sent = Counter(text.removeprefix("command_") for text, after in given if after != "not_sent")
    unrecorded = Counter(world.received) - sent  # a kill can come between a command and its marker
    assert not sent - Counter(world.received) and unrecorded.total() <= 2 * n_crashes
    n_not_sent = texts.count("not_sent")
    assert (f"{n_not_sent} of {len(given)} commands were not sent" in report) == bool(n_not_sent)


def keys_of(task):
    if task == "graz":
        return BRIEF
    quick = {"rest": "[2,3]", "calibration_trials": 12, "most_prompts": 6, "race": 2}
    more = [f"task.{key}={value}" for key, value in quick.items() if hasattr(design_of(task).keys, key)]
    return [*short(task, 6), *more, "model=csp", "task.hop=0.125", *["task.window=0.75"] * (task == "menu")]


CASES = [("graz", 0), *(pytest.param(task, seed, marks=pytest.mark.slow) for task in TASKS for seed in (1, 2))]


@pytest.mark.parametrize("task, seed", CASES)
def test_all_accounts_of_a_session_agree(task, seed, inline, monkeypatch):
    world = World([seed, *task.encode()])
    status = run_to_the_end(world, keys_of(task), monkeypatch)
    recorded = Recorded("s")
    print(world.mishaps)
    assert len(world.mishaps) >= 3
    check_plan(recorded, design_of(task))
    check_trainings(recorded)
    check_commands(recorded, world, *check_scores(recorded, status))
