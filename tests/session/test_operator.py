"""What the operator can do, without a browser."""

import pytest

from mibci.live import streams
from mibci.live.outputs.base import Output
from mibci.sources import lsl_streams as lsl
from tests.session.helpers import BRIEF, Recorded, play
from tests.session.replaying import check_replay


@pytest.mark.slow
def test_one_more_block_a_new_threshold_and_a_retraining(operated):
    def script(operator):
        yield from operator.press("start")
        yield from operator.press("one_more")
        assert "Chance is 50 %" in operator.status["verdict"]["text"]
        yield from operator.press("start")
        yield from operator.press("start")
        yield from operator.press("retrain")
        yield from operator.press("threshold", 1.0)
        yield from operator.press("start")
        yield from operator.press("skip")
        yield from operator.press("stop")

    keys, operator = operated(script)
    recorded = Recorded(play("s", *BRIEF, *keys, "task.online_blocks=4", "task.trials=6"))
    assert [entry["state"] for entry in recorded.manifest["plan"]] == [*["done"] * 4, "skipped", "open"]
    assert [len(training["runs"]) for training in recorded.manifest["trainings"]] == [1, 2, 3]
    assert list(recorded.table("decisions").decoder.unique()) == ["decoder-2.pt", "decoder-3.pt"]
    assert set(recorded.table("trials").outcome[-6:]) == {"timeout"}  # no probability is above 1
    acts = recorded.table("log").query("who == 'operator'")
    assert " ".join(acts.what) == "start one_more start start retrain threshold start skip stop"
    assert "resume=true" in operator.status["closing"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("act", ["pause", "abort", "hide", "end_block"])
def test_an_interrupted_trial_is_aborted_and_sends_nothing(act, operated, decoder, monkeypatch):
    def script(operator):
        yield from operator.press("start")
        yield from operator.when(lambda: "feedback" in operator.views[-1])
        if act == "hide":
            operator.watched = False
        else:
            yield act
        if act in ("pause", "hide"):
            yield from operator.when(lambda: operator.status["hold"])
            yield from [None] * 50
            assert operator.views[-1]["text"] == "wait" and allowed[-1] is False
        operator.watched = True
        yield from {"pause": operator.press("resume"), "end_block": operator.press("start")}.get(act, ())

    sent, allowed = [], []
    monkeypatch.setattr(Output, "send", lambda self, command: not sent.append(command))
    monkeypatch.setattr(Output, "allow", lambda self, now: allowed.append(now))
    recorded = Recorded(play("s", *BRIEF, *operated(script)[0], decoder, "task.trials=2"))
    first, *others = recorded.table("trials").outcome
    assert first == "aborted" and set(others) <= {"hit", "miss"} and len(others) == len(sent) == 2
    assert "BAD_aborted" in list(recorded.events(0).trial_type) and len(recorded.runs) == 1 + (act == "end_block")
    check_replay(recorded)


def test_after_a_failed_training_one_more_block_mends_it(operated):
    def script(operator):
        yield from operator.press("start")
        yield from operator.when(lambda: operator.status["failure"])
        assert "usable calibration trials" in operator.status["failure"] and "start" not in operator.status["acts"]
        yield from operator.press("one_more")
        yield from operator.press("start")
        yield from operator.press("start")

    recorded = Recorded(play("s", *BRIEF, *operated(script)[0], "task.trials=2"))
    assert [run["phase"] for run in recorded.runs] == ["calibration", "calibration", "online"]


def test_the_markers_are_published_for_a_recorder_and_a_tone_comes_before_each_cue(decoder, monkeypatch):
    heard, real = [], streams.TaskMarkers.__init__

    def listen(self):
        real(self)
        heard.append(lsl.open_inlet(lsl.pylsl.resolve_byprop("name", "mibci-task", timeout=60)[0]))
        heard.append(self)

    monkeypatch.setattr(streams.TaskMarkers, "__init__", listen)
    events = Recorded(play("s", *BRIEF, decoder, "task.trials=2", "session.markers=true", "task.tone=0.125")).events(0)
    assert [heard[0].pull_sample(60)[0][0] for _ in events.trial_type] == list(events.trial_type)
    cues = events.onset[events.trial_type.isin(["left", "right"])]
    assert list(cues - 0.125) == list(events.onset[events.trial_type == "tone"])
