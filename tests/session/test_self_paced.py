"""Sessions without cues, and the participant that is made of recordings."""

import numpy as np
import pytest

from mibci.cli.main import main
from mibci.config.session import load_session
from mibci.sources.recorded import RecordedParticipant
from tests.helpers import on_files, read, write_study
from tests.session.helpers import HEADLESS, Recorded, play
from tests.session.replaying import check_replay
from tests.session.test_contract import short
from tests.session.test_tasks import design_with, online, played


def from_files(study):
    return [
        "source=recorded",
        "source.speed=null",
        *(key.replace("data.root", "source.root") for key in on_files(study)[1:]),
    ]


def test_a_request_ends_at_its_first_command_and_every_other_is_false():
    design = design_with("task=free", "task.rest=[2,2]")
    trials, markers, commands = played(design, online(2), lambda view: view.get("cue"), ["left", "right"])
    assert list(trials.outcome) == ["hit", "hit"] and commands == ["left", "right"]
    assert "false_command" not in list(markers.trial_type)
    trials, markers, _ = played(design, online(2), lambda view: "left", ["left", "right"])
    assert list(trials.outcome) == ["hit", "miss"] and (markers.trial_type == "false_command").sum() == 4 / 0.125
    assert list(played(design, online(1), lambda view: None)[0].outcome) == ["timeout"]


@pytest.mark.parametrize("phase, file", [(False, "run-1.fif"), (True, "run-3.fif")])
def test_a_recorded_person_plays_unused_trials_of_the_phase_without_a_step(study, phase, file):
    person = RecordedParticipant(load_session(from_files(study)).source, lambda view: None)
    person.start_block(1, phase)
    person.in_block = True
    raw = read(study / file)
    signal, onsets = (
        raw.get_data([c.name for c in person.channels]),
        raw.annotations.onset[raw.annotations.description == "770"],
    )
    before = person.generate(100)
    for onset in np.round(onsets[:2] * 125).astype(int):
        person.imagine("right")
        trial = person.generate(200)
        np.testing.assert_allclose(np.diff(trial), np.diff(signal[:, onset : onset + 200]), atol=1e-10)
        np.testing.assert_allclose(trial[:, 0], before[:, -1], atol=1e-10)
        person.imagine(None)
        before = person.generate(100)
    assert not person.pending_warnings
    for _ in range(15):
        person.imagine("right")
        person.generate(10)
    assert "trials of right are used up" in str(person.pending_warnings)


def test_a_files_padding_is_no_pause(tmp_path):
    study = write_study(tmp_path / "sub-01")
    for path in study.glob("*.fif"):
        raw = read(path)
        raw[:, -125:] = raw.get_data()[:, -126:-125]
        raw.save(path, overwrite=True, verbose="error")
    person = RecordedParticipant(load_session(from_files(study)).source, lambda view: None)
    person.in_block = True
    flat = ~np.diff(person.generate(125 * 200)).any(0)
    assert "pauses are used up" in str(person.pending_warnings) and not (flat[1:] & flat[:-1]).any()


@pytest.mark.slow
def test_a_free_session_on_recordings_says_what_it_is_and_replays(tmp_path, inline):
    study = write_study(tmp_path / "sub-01", "simulator.pause_seconds=6", "simulator.tasks=[left,right]")
    keys = ["task=free", "task.calibration_trials=36", "task.trials=8", "task.rest=[4,5]"]
    assert main(["session", *keys, *from_files(study), *HEADLESS, "report=true", "output_dir=s"]) == 0
    recorded = Recorded("s")
    assert recorded.hit_rate() > 0.5
    check_replay(recorded)
    recorded.check_decisions()
    report = (recorded.derived / "report.html").read_text()
    assert "cannot react to feedback" in report and "false commands" in report
    assert "cannot react to feedback" in "".join(path.read_text() for path in recorded.eeg.glob("*_eeg.json"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys, marker",
    [
        (["task=driving", "task.laps=1"], "command_left"),
        (["task=menu", "task.selections=3", "task.baseline=0", "task.free_seconds=0"], "step_left"),
    ],
)
def test_the_papers_tasks_act_on_the_rules_commands(keys, marker, inline):
    plan = ["task.calibration_blocks=1", "task.calibration_trials=24", "task.online_blocks=1"]
    recorded = Recorded(play("s", *keys, *plan, "control=self_paced", "model=multiview"))
    acted = set(recorded.events(-1).query("trial_type == @marker")["sample"])
    assert acted and acted <= set(recorded.table("decisions").query("command == 'left'")["sample"])
    check_replay(recorded)


@pytest.mark.slow
def test_a_skilled_person_works_the_menu_by_the_rule(inline):
    recorded = Recorded(play("s", *short("menu", 12), "control=self_paced", "model=multiview"))
    assert recorded.hit_rate() > 0.5 and recorded.table("decisions").command.any()
    check_replay(recorded)
