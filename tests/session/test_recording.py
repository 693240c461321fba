"""What a session leaves on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import mne_bids
import numpy as np
import pandas as pd
import pytest

from mibci.cli.main import main
from mibci.config.session import load_session
from mibci.session.config_file import stored_config
from mibci.session.design import load_design
from mibci.session.plan import Progress
from mibci.session.report import report_session
from tests.helpers import ROOT
from tests.session.helpers import BRIEF, Recorded, play

RELEASED = ROOT / "tests" / "released" / "sessions" / "1"


def contents(root):
    return {path.relative_to(root): path.read_bytes() for path in sorted(Path(root).rglob("*")) if path.is_file()}


def test_the_layout_and_the_columns(graz):
    names = [f"sub-p01_ses-1_task-graz_run-{number}_eeg.vhdr" for number in (1, 2, 3)]
    assert sorted(path.name for path in (graz.root / "sub-p01/ses-1/eeg").glob("*.vhdr")) == names
    assert {"decoder-1.pt", "model-1.ckpt", "config.yaml", "report.html"} < {p.name for p in graz.derived.iterdir()}
    trials = graz.table("trials")
    assert ",".join(trials) == "run,trial,phase,feedback,target,outcome,seconds"
    assert ",".join(graz.table("decisions")) == "run,sample,decoder,p_left,p_right"
    assert trials.groupby(["run", "phase", "feedback"]).size().to_dict() == {
        (names[0], "calibration", "none"): 8,
        (names[1], "online", "real"): 8,
        (names[2], "online", "real"): 8,
    }
    hits = (trials.outcome == "hit").sum()
    assert f"Online, {hits} of 16 trials were hits" in (graz.derived / "report.html").read_text()


def test_each_decision_is_what_the_named_file_returns(graz):
    assert graz.table("decisions").decoder.nunique() == 2  # it adapted in the first online block
    graz.check_decisions()


def test_mne_bids_reads_all_channels_unfiltered_with_the_markers(graz):
    path = mne_bids.BIDSPath("p01", "1", "graz", run="2", datatype="eeg", root=graz.root)
    raw = mne_bids.read_raw_bids(path, verbose="error")
    assert raw.get_channel_types() == ["eeg"] * 16 + ["eog"] * 2 + ["emg"] * 4 and raw.info["line_freq"] == 50
    assert 1e-3 < np.abs(raw.get_data().mean(1)).max() < 6e-3  # the electrodes' offsets, in volts
    trials, own = graz.table("trials").query("run == @graz.runs[1]['name']"), graz.raw(1).annotations
    texts = list(raw.annotations.description)
    assert [text for text in texts if text in ("left", "right")] == list(trials.target)
    assert [text for text in texts if text in ("hit", "miss", "timeout")] == list(trials.outcome)
    assert sorted(own.description) == sorted(f"Comment/{text}" for text in texts)
    np.testing.assert_allclose(own.onset, raw.annotations.onset, atol=1e-5)


def test_the_graz_timing_is_the_papers(inline):
    events = Recorded(play("s", "model=csp", "task.trials=4", "task.online_blocks=0")).events(0)
    cross, imagine, end = (events.onset[events.trial_type == text].to_numpy() for text in ("cross", "imagine", "end"))
    cue = events.onset[events.trial_type.isin(["left", "right"])].to_numpy()
    assert cross[0] == 30 and {*(cue - cross)} == {3} and {*(imagine - cue)} == {1.25} and {*(end - imagine)} == {3.75}
    assert len({*(pauses := cross[1:] - end[:-1])}) > 1 and pauses.min() >= 1.5 and pauses.max() <= 3.5


def test_simulated_files_say_so(graz):
    files = [
        *graz.eeg.glob("*run-1*"),
        *(graz.derived / name for name in ("config.yaml", "session.json", "report.html")),
    ]
    silent = [path.suffix for path in files if b"simulated" not in path.read_bytes().lower()]
    assert sorted(silent) == [".eeg", ".tsv"]  # the samples, and the events


def test_training_needs_only_the_folder_and_repeats_the_sessions_decoder(graz):
    assert (
        main(
            [
                "train",
                "data=session",
                f"data.root={graz.root}",
                "model=csp",
                "adapt=recenter",
                "output_dir=run",
                "report=false",
            ]
        )
        == 0
    )
    offline = pd.read_csv("run/predictions.csv").rename(columns={"end_sample": "sample"})
    both = offline.merge(graz.table("decisions"), on=["run", "sample"])
    assert len(both) == len(offline) > 40 and pd.read_csv("run/results.csv").simulated.all()
    np.testing.assert_allclose(both.p_left_x, both.p_left_y, atol=1e-5)


@pytest.mark.slow
def test_a_seed_repeats_a_session_exactly(graz, inline):
    keys = [*BRIEF, "adapt=recenter", "session.participant=p01"]
    same, other = Recorded(play("same", *keys)), Recorded(play("other", *keys, "seed=1", "task.online_blocks=0"))
    for run in (0, 1):
        np.testing.assert_array_equal(same.raw(run).get_data(), graz.raw(run).get_data())
    for name in ("trials", "decisions"):
        pd.testing.assert_frame_equal(table := same.table(name), graz.table(name)[: len(table)])
    assert not np.array_equal(other.raw(0).get_data(stop=100), graz.raw(0).get_data(stop=100))


def test_a_second_session_replaces_nothing_and_is_a_further_online_session(graz, decoder):
    before = contents(shutil.copytree(graz.root, "study"))
    play("study", *BRIEF, "session.participant=p01", decoder, "task.trials=2")
    assert before.items() < contents("study").items()
    second = Recorded("study", session="ses-2")
    assert [run["phase"] for run in second.runs] == ["online"] and str(graz.root) not in (
        second.derived / "config.yaml"
    ).read_text()
    assert main(["train", "data=session", "data.root=study", "model=csp", "output_dir=run", "report=false"]) == 0
    assert set(pd.read_csv("run/predictions.csv").session) == {"ses-1", "ses-2"}


def test_no_address_or_serial_number_is_stored():
    secrets = ["source.serial_number=UN-2019", "source.serial_port=/dev/cu.DM00Q", "source.mac_address=00:1A:7D"]
    keys = ["source=brainflow", "source.board=cyton", *secrets, "output=mqtt", "output.username=ada", "output_dir=/ada"]
    for config in (load_session(keys), load_session(["source=lsl", "source.stream=Muse-DM00Q"])):
        assert not [word for word in ("UN-2019", "DM00Q", "1A:7D", "ada'") if word in str(stored_config(config))]


def test_the_released_format_is_still_read(refused):
    """Never make this sample again: a new format version gets a new folder."""
    recorded = Recorded(shutil.copytree(RELEASED, "study"))
    recorded.check_decisions()
    assert main(["train", "data=session", "data.root=study", "model=csp", "output_dir=run", "report=false"]) == 0
    assert pd.read_csv("run/results.csv").query("condition == 'online'").n_trials.item() == 4
    headline = report_session(
        Progress.of(recorded.manifest), recorded.derived, recorded.eeg, load_design(load_session([]).task), page=False
    )[0]
    assert "of 4 trials were hits" in headline
    path = recorded.derived / "session.json"
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 99'))
    assert "Upgrade mibci" in refused("train", "data=session", "data.root=study")


def validate(root):
    program = shutil.which(
        "bids-validator-deno", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    assert program, "bids-validator-deno belongs to the dev extra"
    offline = {**os.environ, "DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
    return subprocess.run([program, root], capture_output=True, text=True, env=offline, timeout=240)


@pytest.mark.slow
def test_the_bids_validator_finds_no_error(graz, decoder, corrupt):
    shutil.copytree(graz.root, "study")
    corrupt(
        lambda samples, names, run, seconds: samples.__setitem__((slice(None), (seconds > 3) & (seconds < 4)), np.nan)
    )
    play("study", *BRIEF, decoder, "task.trials=2")
    result = validate("study")
    assert result.returncode == 0 and "[ERROR]" not in result.stdout, result.stdout + result.stderr
    next(Path("study").rglob("*_eeg.json")).write_text("{}")
    assert "[ERROR]" in validate("study").stdout
