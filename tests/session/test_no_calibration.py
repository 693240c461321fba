"""Sessions that start from the built-in cohort, or from the day before."""

import pytest

from mibci.cli.main import main
from mibci.decoding.exported import open_decoder
from tests.helpers import SMALL_COHORT
from tests.session.helpers import BRIEF, HEADLESS, VIRTUAL, Recorded, play

COHORT = [*BRIEF, "model=multiview", "cohort=builtin", "task.calibration_blocks=0"]


@pytest.mark.slow
def test_a_person_starts_from_the_cohort_and_the_next_day_from_what_was_learnt(inline):
    first = Recorded(play("s", *COHORT, "adapt=supervised"))
    assert [run["trials"] for run in first.runs if run["feedback"] != "real"] == [0]
    first.check_decisions()
    second = Recorded(play("s", *BRIEF, "session.decoder=last", "report=true"), session="ses-2")
    learnt = first.derived / first.manifest["decoder"]
    assert learnt.parent.name == "adapted" and learnt.read_bytes() == (second.derived / "decoder-1.pt").read_bytes()
    second.check_decisions()
    before, after = (open_decoder(path)[0] for path in (learnt, second.derived / "adapted/decoder-1_at-start.pt"))
    assert before.recenter.n_blocks > after.recenter.n_blocks == 0
    assert len(after.learner.labels) == 8 and after.learner.head.weight.equal(before.learner.head.weight)
    page = (second.root / "derivatives/mibci/study.html").read_text()
    assert f"{round(8 * second.hit_rate())} of 8" in page and "a cohort" in page and "an earlier decoder" in page


@pytest.mark.slow
def test_mirrored_electrodes_are_told_at_the_first_break(corrupt):
    def mirror(samples, names, run, seconds):
        pair = [names.index("C3"), names.index("C4")]
        samples[pair] = samples[pair[::-1]]

    corrupt(mirror)
    assert "may be mirrored" in Recorded(play("none", *COHORT, "task.trials=24")).log()
    assert "may be mirrored" in Recorded(play("some", *COHORT, "task.calibration_blocks=1", "task.trials=24")).log()


def test_a_first_session_and_a_cap_off_the_motor_cortex_are_refused(refused, inline):
    words = ("session", *VIRTUAL, *HEADLESS, "output_dir=s")
    assert "no earlier session" in refused(*words, *BRIEF, "session.decoder=last")
    assert "lies near C3 or C4" in refused(*words, *COHORT, "data.channels=[Fp1,Fp2,O1]")


@pytest.mark.slow
def test_a_session_starts_from_a_pre_trained_network(inline):
    assert main(["cohort", "model=powernet", *SMALL_COHORT, "model.pretraining.epochs=5", "-o", "lab.cohort"]) == 0
    session = Recorded(play("s", *BRIEF, "model=powernet", "cohort=lab.cohort", "task.calibration_blocks=0"))
    assert [run["trials"] for run in session.runs if run["feedback"] != "real"] == [0]
    session.check_decisions()
