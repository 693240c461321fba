"""What every task in conf/task must do. A new one is found here without a change."""

import functools
import json

import numpy as np
import pytest

from mibci.cli.main import main
from mibci.config.session import load_session
from mibci.decoding.rules import NONE, Reading
from mibci.evaluation.metrics import chance_limit
from mibci.session.design import load_design
from mibci.session.director import Director
from mibci.session.report import read_markers
from tests.helpers import ROOT
from tests.session.helpers import TASKS, Recorded, play
from tests.session.replaying import check_replay

every_task = pytest.mark.parametrize("task", TASKS)
SHORTER = {"preparation": 2, "baseline": 10, "practice_trials": 2, "robot_trials": 1, "free_seconds": 10, "cross": 0.5}


@functools.cache
def design_of(task):
    return load_design(load_session([f"task={task}"]).task)


def short(task, trials):
    keys = [f"task.{key}={value}" for key, value in SHORTER.items() if hasattr(design_of(task).keys, key)]
    return [f"task={task}", "task.calibration_blocks=1", "task.online_blocks=1", f"task.trials={trials}", *keys]


def blocks_of(design, *feedback):
    return [
        block for block in dict.fromkeys(design.task.plan(design.keys)) if block.feedback in feedback and block.trials
    ]


def first_trial(design, block, target, seed):
    """The views and commands of a trial with this target, under decisions that wander."""
    rng, director = np.random.default_rng(seed), Director(design.start(block, [seed], design.keys.threshold))
    director.upcoming, shown, n = [target], [], len(design.task.classes)
    while director.upcoming:
        if len(shown) % 6 == 0:
            probabilities = rng.dirichlet(np.full(n, 0.5))
        reading = Reading(probabilities, 0 if len(shown) == 600 else NONE, probabilities[0])
        shown.append((director.advance(reading).commands, director.view))
    return shown


def feedback_depends_on_the_target(design, block):
    targets = sorted(set(design.start(block, [0], 0).targets()))
    for seed in range(5):
        trials = [[(sent, view.get("feedback")) for sent, view in first_trial(design, block, t, seed)] for t in targets]
        assert len(targets) > 1 and len({json.dumps(feedback) for _, feedback in trials[0]}) > 2
        shared = min(map(len, trials)) - 1  # reaching its target ends a trial
        if any(trial[:shared] != trials[0][:shared] for trial in trials):
            return True
    return False


@every_task
def test_a_task_has_its_module_and_its_drawing(task):
    assert design_of(task).task.__module__ == f"mibci.session.tasks.{task}"
    assert "export function draw" in (ROOT / f"mibci/session/web/static/tasks/{task}.js").read_text()


@every_task
def test_feedback_depends_on_the_target_only_where_it_is_sham(task):
    design = design_of(task)
    assert blocks_of(design, "real")
    for block in blocks_of(design, "real", "sham"):
        assert feedback_depends_on_the_target(design, block) == (block.feedback == "sham")


@every_task
def test_sham_looks_like_real_feedback_and_commands_nothing(task):
    design = design_of(task)
    for sham in blocks_of(design, "sham"):
        trials = [first_trial(design, block, "left", 0) for block in (sham, blocks_of(design, "real")[0])]
        faked, real = ({(view["scene"], *sorted(view)) for _, view in trial} for trial in trials)
        assert faked == real and not any(sent for sent, _ in trials[0])


@pytest.mark.slow
@every_task
def test_a_recorded_session_replays_to_the_same_outcomes(task, inline):
    recorded = Recorded(play("s", *short(task, 6), "model=csp", f"task.hop={max(0.125, design_of(task).keys.hop)}"))
    check_replay(recorded)
    design, trials = design_of(task), recorded.table("trials").query("feedback == 'real'")
    markers = read_markers(recorded.eeg, recorded.runs).query("feedback == 'real'")
    measures = design.task.measures(design.keys, trials.assign(part=""), markers)
    assert measures and "nan" not in str(measures.values())


@pytest.mark.slow
@every_task
def test_skill_wins_with_the_papers_model_and_its_lack_does_not(task, inline):
    skilled, unskilled = (
        Recorded(play(f"s{n}", *short(task, 24), f"source.skill={n}", f"report={bool(n)}")) for n in (1, 0)
    )
    assert skilled.hit_rate() >= unskilled.hit_rate() + 0.25
    assert unskilled.hit_rate() <= chance_limit(24, 0.5, alpha=0.01)
    skilled.check_decisions()
    assert "The task&#39;s measures" in (skilled.derived / "report.html").read_text()
    is_scorable = not skilled.runs[-1]["ends_at_command"]
    status = main(["train", "data=session", "data.root=s1", "model=csp", "report=false", "output_dir=run"])
    assert status == (0 if is_scorable else 1)
    assert "reach past the next cue" not in str(skilled.manifest["trainings"])
