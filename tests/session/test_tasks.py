"""Each task's own rules, played by a decoder that is scripted."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mibci.cli.main import main
from mibci.config.session import load_session
from mibci.core.errors import MibciError
from mibci.decoding.rules import NONE, Reading, Votes
from mibci.evaluation.trial_level import decide_trial
from mibci.session.design import load_design
from mibci.session.director import Director
from mibci.session.tasks import road
from mibci.session.tasks.base import Block
from tests.session.helpers import Recorded, play
from tests.session.test_contract import design_of, short


def design_with(*overrides, config_dir=None):
    return load_design(load_session(overrides, config_dir).task)


def played(design, block, choose, targets=None):
    """choose(view) names the class that the decoder is sure of. Returns the trials, the markers and the commands."""
    director, trials, markers, commands = Director(design.start(block, [0], design.keys.threshold)), [], [], []
    director.upcoming, classes = targets or director.upcoming, np.array(design.task.classes)
    while not director.done:
        chosen = classes == choose(director.view)
        hop = director.advance(Reading(0.01 + 0.97 * chosen, int(chosen.argmax()) if chosen.any() else NONE))
        trials += hop.trials
        commands += hop.commands
        markers += [(director.task.seconds, text) for text in hop.markers]
    about = {"run": "1", "phase": block.phase, "part": block.part}
    return (
        pd.DataFrame(trials).assign(**about),
        pd.DataFrame(markers, columns=["onset", "trial_type"]).assign(**about),
        commands,
    )


def online(trials, part=""):
    return Block("online", "real", trials, part)


def test_the_cursor_has_the_papers_plan_and_steps():
    design = design_of("cursor")
    plan = [(block.phase, block.feedback, block.trials) for block in design.task.plan(design.keys)]
    assert plan == [("practice", "none", 30), *[("calibration", "sham", 20)] * 3, *[("online", "real", 20)] * 6]
    trials, markers, commands = played(design, online(2), lambda view: "left", ["left", "right"])
    assert list(trials.outcome) == ["hit", "miss"] and commands == ["left"] * 6
    assert np.diff(markers.onset[markers.trial_type == "step_left"][:3]).tolist() == [1, 1]
    assert design.task.measures(design.keys, trials, markers)["Steps towards the target"] == "50 %"
    assert list(played(design, online(1), lambda view: None)[0].outcome) == ["timeout"]


def test_the_evidence_on_the_screen_is_the_offline_rule():
    design, rng, outcomes = design_of("evidence"), np.random.default_rng(0), set()
    for lean in np.linspace(0.1, 0.9, 9):
        decisions = []

        def choose(view, decisions=decisions, lean=lean):
            decisions.extend([int(rng.random() < lean)] * (view["scene"] == "imagine"))
            return design.task.classes[decisions[-1]] if decisions else None

        (trial,) = played(design, online(1), choose, ["right"])[0].itertuples()
        offline = decide_trial(decisions[16:], Votes(2, 0.02, 0.6))  # after the second of the cue
        assert trial.outcome == {1: "hit", 0: "miss", NONE: "timeout"}[offline.decision]
        assert trial.seconds == 1 + (offline.window + 1) / 16
        outcomes.add(trial.outcome)
    assert len(outcomes) == 3


def test_the_bars_step_eight_times_a_second_and_steer_the_robot():
    design = design_of("bars")
    trials, markers, _ = played(design, online(1), lambda view: "feet", ["feet"])
    steps = markers.onset[markers.trial_type == "step_feet"]
    assert len(steps) == 40 and {*np.diff(steps)} == {0.125} and (trials.outcome[0], trials.seconds[0]) == ("hit", 6)
    trials, _, commands = played(design, online(1, "robot"), design.intent, ["ball_left"])
    assert commands == ["feet", "left", "feet", "feet"] and trials.outcome[0] == "hit"


def test_the_track_closes_with_twice_as_many_left_bends():
    line = road.centre_line(2.0)
    assert np.hypot(*line[-1, :2]) == pytest.approx(2, abs=0.01) and road.LAP / road.SPEED == 150
    assert [road.bend(number).side for number in range(12)].count("left") == 8


def test_a_good_driver_laps_on_the_road_and_the_help_is_shown_apart():
    design = design_of("driving")
    trials, markers, _ = played(design, online(12), lambda view: design.intent(view) or "rest")
    measures = design.task.measures(design.keys, trials, markers)
    assert (measures["Laps"], measures["Bends taken"], measures["Seconds off the road"]) == ("1", "100 %", "0")
    assert 145 < float(measures["Lap times, in seconds"]) < 165
    assert measures["Bends taken, with no steering at all"] == "0 %" and not design.task.caveats(design.keys)
    helped = design_with("task=driving", "task.help=0.9", "task.laps=1")
    trials, markers, commands = played(helped, online(12), lambda view: "rest")
    measures = helped.task.measures(helped.keys, trials, markers)
    assert measures["Bends taken"] == measures["Bends taken, with the help alone"] == "100 %" and not commands


def test_the_menu_cycles_selects_and_backs_out_of_a_home_from_a_file():
    Path("my home.yaml").write_text("Hall: [Lamp]\nKüche: [On, Kettle]\n", encoding="utf-8")
    design = design_with("task=menu", "task.home=my home.yaml", "task.select_after=2")
    assert design.keys.devices == ["Hall/Lamp", "Küche/On", "Küche/Kettle"]

    def choose(view):  # first into the wrong room
        astray = view.get("prompt") and not entered
        entered.extend(filter(None, [view.get("feedback", {}).get("room")]))
        return "right" if astray else design.intent(view)

    entered = []
    trials, markers, commands = played(design, online(1), choose, ["Küche/Kettle"])
    assert " ".join(commands) == "select cycle back cycle select cycle select Küche/Kettle/on"
    measures = design.task.measures(design.keys, trials, markers)
    assert measures["Prompts decided as the request needed"] == "82 %"  # 9 of 11
    assert measures["False selections per minute"] == f"{60 / (11 * 3):.2f}" and trials.outcome[0] == "hit"


@pytest.mark.parametrize(
    ("text", "message"),
    [("Hall: Lamp", "list of devices"), ("Hall: [a/b]", "is no name"), ("Hall: [", "cannot be read")],
)
def test_a_bad_home_is_refused(text, message):
    Path("home.yaml").write_text(text)
    with pytest.raises(MibciError, match=message):
        design_with("task=menu", "task.home=home.yaml")


def test_a_lab_translates_a_task_in_a_file_of_its_own():
    Path("conf/task").mkdir(parents=True)
    Path("conf/task/nl.yaml").write_text(
        "# @package _global_\ndefaults: [cursor, _self_]\ntask: {texts: {break: Pauze}}"
    )
    config = load_session(["task=nl"], Path("conf"))
    keys = load_design(config.task).keys
    assert (keys.texts["break"], keys.distance, config.settings.model["name"]) == ("Pauze", 3, "ccacsp")


@pytest.mark.slow
def test_the_mock_bci_drives_from_emg(inline):
    recorded = Recorded(play("s", *short("driving", 12), "model=emg", "source.sfreq=256"))
    assert recorded.hit_rate() >= 0.75
    recorded.check_decisions()


@pytest.mark.slow
def test_a_decoder_that_recentres_and_learns_is_saved_after_each_trial(inline):
    recorded = Recorded(play("s", *short("graz", 8), "model=csp", "adapt=supervised", "task.online_blocks=2"))
    assert recorded.table("decisions").decoder.nunique() == 18
    recorded.check_decisions()


@pytest.mark.slow
def test_a_cohort_of_earlier_sessions_needs_no_calibration(inline):
    play("lab", *short("graz", 16), "model=csp", "task.online_blocks=0")
    assert main(["cohort", "data=session", "data.root=lab", "-o", "lab.cohort"]) == 0
    keys = ["model=multiview", "cohort=lab.cohort", "task.calibration_blocks=0", "seed=1", "report=true"]
    recorded = Recorded(play("s", *short("graz", 12), *keys))
    assert set(recorded.table("trials").phase) == {"online"} and recorded.hit_rate() >= 0.75
    recorded.check_decisions()
