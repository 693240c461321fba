"""What a session says of itself after the things that happen in a lab."""

import json
import shutil
from pathlib import Path

import pytest

from mibci.cli.main import main
from mibci.config.session import load_session
from mibci.decoding.exported import open_decoder
from mibci.live.outputs.base import Output
from mibci.sources.open import open_amplifier
from tests.helpers import ROOT
from tests.session.helpers import BRIEF, HEADLESS, VIRTUAL, Recorded, play
from tests.session.test_contract import short
from tests.session.test_faults import dead
from tests.session.test_self_paced import from_files

RELEASED_KEYS = [*BRIEF, "model=bandpower", "task.trials=4", "task.cross=0", "task.pause=[0.25,0.25]", "seed=1"]
FREE = [*short("free", 3), "model=csp", "task.calibration_trials=12", "task.rest=[4,5]", "task.pause=[2,2]"]


def channels_of(recorded, number):
    return open_decoder(recorded.derived / f"decoder-{number}.pt")[1]["channels"]


@pytest.mark.slow
def test_a_mended_electrode_comes_back_with_retrain_and_the_online_runs_stay(operated, corrupt):
    def script(operator):
        yield from operator.press("start")
        yield from operator.press("go_on")
        for act in ("start", "retrain", "one_more", "start", "skip"):
            yield from operator.press(act)

    corrupt(dead("C3", 1, 1, 20))
    recorded = Recorded(play("s", *BRIEF, *operated(script)[0], "task.online_blocks=2"))
    assert ["C3" in channels_of(recorded, number) for number in (1, 2, 3)] == [False, True, True]
    names = [run["name"] for run in recorded.runs]
    assert [training["runs"] for training in recorded.manifest["trainings"]] == [names[:1], names[1:2], names[1:]]
    assert "Training takes C3, which works again, and so leaves out run 1" in recorded.log()
    assert "Training on 1 online and 1 calibration runs" in recorded.log()


@pytest.mark.slow
def test_the_next_session_watches_every_electrode_and_retrains_the_same_model(operated, corrupt):
    def script(operator):
        for act in ("start", "retrain", "skip"):
            yield from operator.press(act)

    corrupt(dead("C3", 1, 1))
    play("s", *BRIEF, "model=multiview", "model.parts=2", "task.online_blocks=0")
    keys = [key for key in BRIEF if key != "model=csp"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mibci.session.launch.open_amplifier", open_amplifier)
        play("s", *keys, *operated(script)[0], "session.decoder=last", "task.online_blocks=2")
    recorded = Recorded("s", session="ses-2")
    assert "all 16 electrodes look good" in recorded.log() and "The decoder does not use C3" in recorded.log()
    assert recorded.manifest["trainings"][1]["model"] == "multiview" and "C3" in channels_of(recorded, 2)
    assert "parts: 2" in (recorded.derived / "config.yaml").read_text()


@pytest.mark.slow
def test_an_electrode_that_dies_online_can_be_retrained_away(operated, corrupt):
    def script(operator):
        for act in ("start", "start", "go_on"):
            yield from operator.press(act)
        yield from operator.when(lambda: operator.status["aborting"] == "flat or saturated signal in C3")
        for act in ("end_and_retrain", "start"):
            yield from operator.press(act)

    def change(samples, names, run, seconds):
        samples[names.index("C3"), (run > 2) | ((run == 2) & (seconds > 6))] = 0

    corrupt(change)
    keys, operator = operated(script)
    recorded = Recorded(play("s", *BRIEF, *keys))
    assert "C3" not in channels_of(recorded, 2) and operator.status["hits"].endswith("of 8")


def test_without_an_operator_a_block_of_aborted_trials_is_not_called_complete(corrupt, decoder, capsys):
    corrupt(dead("C3", 1, 7))
    recorded = Recorded(play("s", *BRIEF, decoder, "task.trials=4"))
    assert "not complete: 3 of the planned trials were never completed" in capsys.readouterr().out
    assert recorded.manifest["plan"][0]["state"] == "short"


@pytest.mark.slow
def test_a_device_that_got_no_command_is_not_switched(operated, monkeypatch):
    def script(operator):
        for act in ("start", "start", "skip"):
            yield from operator.press(act)

    monkeypatch.setattr(Output, "send", lambda self, command: False)
    keys, operator = operated(script)
    plan = ["task.baseline=0", "task.free_seconds=0", "task.calibration_trials=45", "task.selections=3"]
    recorded = Recorded(play("s", "task=menu", "task.calibration_blocks=1", *plan, *keys))
    assert not any(view["feedback"]["on"] for view in operator.views if view["scene"] == "menu")
    assert {"scene": "text", "text": "unreached"} in operator.views
    assert set(recorded.table("trials").query("phase == 'online'").outcome) <= {"aborted", "timeout"}


@pytest.mark.slow
def test_the_budget_is_stated_and_false_commands_are_shown_as_they_come(operated, refused, capsys):
    def script(operator):
        yield from operator.press("start")
        yield from operator.press("threshold", 99.0)
        yield from operator.press("threshold", 20.0)
        yield from operator.press("start")
        yield from operator.when(lambda: operator.views[-1].get("stray"))
        yield
        assert (
            operator.status["falseCommands"].startswith("1 false") and "1 false" in operator.status["plan"][1]["result"]
        )

    keys, operator = operated(script)
    recorded = Recorded(play("s", *FREE, "task.rest=[20,20]", *keys, "report=true"))
    assert "99.0 is refused" in recorded.log()
    report = (recorded.derived / "report.html").read_text()
    assert f"<td>{operator.status['falseCommands']}</td>" in report and "set the budget to 20" in report
    final = recorded.derived / recorded.manifest["decoder"]
    assert main(["run", str(final), "source=virtual", "source.speed=null", "--duration", "1"]) == 0
    assert "The budget is 20 false commands" in capsys.readouterr().err
    assert "ended at the live decoder's first command" in refused("train", "data=session", "data.root=s")
    assert main(["train", "data=session", "data.root=s", "control=self_paced", "evaluation.conditions=[calibCV]"]) == 0


def test_a_cohorts_rest_cannot_be_skipped(operated):
    def script(operator):
        yield from operator.when(lambda: "start" in operator.status["acts"])
        offered.extend(operator.status["acts"])
        yield "stop"

    offered = []
    play("s", *BRIEF, *operated(script)[0], "model=multiview", "cohort=builtin", "task.calibration_blocks=0")
    assert "start" in offered and "skip" not in offered


def test_a_recorded_person_is_not_called_simulated_and_the_files_are_named(study, inline):
    assert main(["session", *BRIEF, *from_files(study), *HEADLESS, "task.trials=4", "output_dir=s"]) == 0
    recorded = Recorded("s")
    assert not recorded.manifest["simulated"] and recorded.runs[1]["recordings"] == [
        "sub-01/run-3.fif",
        "sub-01/run-4.fif",
    ]
    for path in [*recorded.eeg.glob("*.json"), *Path("s").rglob("dataset_description.json"), Path("s/README")]:
        assert "simulated" not in path.read_text().lower()
    assert "Played from: sub-01/run-1.fif" in next(recorded.eeg.glob("*run-1_eeg.json")).read_text()


def test_the_self_paced_menu_takes_a_model_that_suits_it():
    assert load_session(["task=menu", "control=self_paced"]).settings.model["name"] == "multiview"
    assert load_session(["task=menu", "control=self_paced", "model=csp"]).settings.model["name"] == "csp"


def test_a_released_session_resumes_with_the_cues_that_it_owes(inline):
    recorded = Recorded(shutil.copytree(ROOT / "tests/released/sessions/1", "checkpoints/2026-01-01_00-00-00_graz"))
    recorded.manifest["plan"][1]["state"] = "open"
    (recorded.derived / "session.json").write_text(json.dumps(recorded.manifest))
    rows = (recorded.derived / "trials.csv").read_text().splitlines(keepends=True)
    (recorded.derived / "trials.csv").write_text("".join(rows[:-2]))  # as if it was killed after right and left
    assert main(["session", *RELEASED_KEYS, *HEADLESS, *VIRTUAL, "source.sfreq=100", "resume=true"]) == 0
    assert list(Recorded(recorded.root).table("trials").target[4:]) == ["right", "left", "left", "right"]
