"""Bad signals, bad disks and bad input."""

import errno
import os
import shutil
import socket
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mibci.cli.main import main
from mibci.data.sources.session import read_manifest
from mibci.decoding.exported import open_decoder
from mibci.live.outputs.base import Output
from mibci.session.appending import GrowingFile
from mibci.session.electrodes import ElectrodeMonitor
from mibci.session.folder import SessionFolder
from mibci.sources.base import Channel
from tests.session.helpers import BRIEF, HEADLESS, VIRTUAL, Recorded, play, until
from tests.session.replaying import check_replay


def dead(name, in_run, start, stop=np.inf):
    def change(samples, names, run, seconds):
        samples[names.index(name), (seconds >= start) & (seconds < stop) & (run == in_run)] = 0

    return change


def test_each_state_of_an_electrode_is_told():
    rng, time = np.random.default_rng(0), np.arange(500) / 250
    signal = 10e-6 * rng.normal(size=(8, 500)) + 0.004
    signal[1], signal[2], signal[6, 100] = 0.001, 0.1875, np.nan
    signal[3] += 300e-6 * rng.normal(size=500)
    signal[4] += 100e-6 * np.sin(2 * np.pi * 50 * time)
    signal[5] = (signal[5] + 1e-3 * np.sin(2 * np.pi * time)).clip(max=0.0045)
    signal[7] += 100e-6 * np.sin(2 * np.pi * 60 * time)
    monitor = ElectrodeMonitor([Channel(name, "eeg") for name in "abcdefgh"], list("abcdefgh"), 250)
    monitor.take(signal)
    assert " ".join(monitor.states().values()) == "good flat saturated noisy mains saturated flat mains"


@pytest.mark.slow
def test_an_electrode_that_dies_in_the_calibration_is_left_out(corrupt, capsys):
    corrupt(dead("Cz", 1, 7))
    recorded = Recorded(play("s", *BRIEF, "task.trials=10", "task.online_blocks=0"))
    assert "The task waits: flat or saturated signal in Cz" in capsys.readouterr().out
    assert list(recorded.table("trials").outcome).count("aborted") == 1 and len(recorded.table("trials")) == 11
    assert "Cz" not in open_decoder(recorded.derived / "decoder-1.pt")[1]["channels"]
    assert "Cz" in recorded.raw(0).ch_names and recorded.manifest["trainings"][0]["n_trials"] == 10
    assert next(recorded.eeg.glob("*channels.tsv")).read_text().count("\tbad") == 1


@pytest.mark.slow
def test_a_dead_electrode_online_scores_nothing_and_sends_nothing(corrupt, decoder, monkeypatch):
    sent = []
    monkeypatch.setattr(Output, "send", lambda self, command: not sent.append(command))
    corrupt(dead("C3", 1, 7))
    recorded = Recorded(play("s", *BRIEF, decoder, "task.trials=4"))
    outcomes = list(recorded.table("trials").outcome)
    assert outcomes[1:] == ["aborted"] * 4 and outcomes[0] in ("hit", "miss") and len(sent) == 1
    recorded.check_decisions()


def test_dropped_samples_are_marked_and_keep_their_place(corrupt, decoder):
    corrupt(
        lambda samples, names, run, s: samples.__setitem__((slice(None), (s >= 6.5) & (s < 6.75) & (run == 1)), np.nan)
    )
    recorded = Recorded(play("s", *BRIEF, decoder, "task.trials=3"))
    raw = recorded.raw(0)
    assert np.flatnonzero(np.isnan(raw.get_data()).any(0)).tolist() == list(range(832, 864))
    (drop,) = [note for note in raw.annotations if "dropped" in note["description"]]
    assert (drop["onset"], drop["duration"]) == (6.5, 0.25) and drop["description"].lower().startswith("bad")
    assert [outcome == "aborted" for outcome in recorded.table("trials").outcome] == [False, True, False, False]
    assert recorded.table("trials").target[1] == recorded.table("trials").target[3]  # given again
    assert "The task waits: a gap in the signal" in recorded.log() and recorded.events(0).onset.is_monotonic_increasing
    recorded.check_decisions()


@pytest.mark.slow
def test_a_lossy_radio_costs_no_trial_and_the_session_replays_to_its_rows(corrupt):
    rng = np.random.default_rng(0)
    corrupt(lambda samples, *_: samples.__setitem__((slice(None), rng.random(samples.shape[1]) < 0.01), np.nan))
    recorded = Recorded(play("s", *BRIEF))
    assert "aborted" not in list(recorded.table("trials").outcome)
    assert (recorded.table("decisions").query("sample > 128").p_left != 0.5).all()
    assert recorded.manifest["trainings"][0]["n_trials"] == 8 and "% of the samples lost" in recorded.log()
    assert 0.005 < np.isnan(recorded.raw(1).get_data()).mean() < 0.02
    recorded.check_decisions()
    check_replay(recorded)
    words = [recorded.derived / "decoder-1.pt", recorded.eeg / recorded.runs[1]["name"], "--hop", 0.125]
    assert main(["predict", *map(str, words)]) == 0
    rows = recorded.table("decisions")
    replayed = pd.read_csv("replay.csv").set_index("end_sample").loc[rows["sample"]]
    np.testing.assert_allclose(replayed.filter(regex="^p_"), rows.filter(regex="^p_"), atol=1e-6)


def test_a_held_sidecar_stops_nothing_and_a_damaged_one_only_its_own_session(inline, monkeypatch, capsys):
    def held(self, target, replace=Path.replace):
        if Path(target).name == "session.json" and Path(target).exists():
            raise PermissionError(errno.EACCES, "in use")
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", held)
        recorded = Recorded(play("s", *BRIEF))
    assert not recorded.runs and len(read_manifest(recorded.derived)["runs"]) == 2
    (other := recorded.derived.with_name("ses-2")).mkdir()
    (other / "session.json").touch()
    assert (
        main(["train", "data=session", "data.root=s", "model=csp", "report=false", "workers=1", "output_dir=run"]) == 1
    )
    assert list(Path("run").glob("sub-simulated/decoder.pt")) and "cannot be read" in capsys.readouterr().out


def test_a_paused_console_holds_up_nothing(inline, monkeypatch):
    def paused(*_, **__):
        until(lambda: [path for path in Path().glob("s/*/*/*/*/trials.csv") if path.read_text().count("\n") == 5])

    monkeypatch.setattr("mibci.cli.console.print", paused, raising=False)
    assert len(Recorded(play("s", *BRIEF, "task.online_blocks=0", "task.trials=4")).table("trials")) == 4


def test_a_session_that_is_stopped_at_the_signal_check_says_so(operated, capsys):
    play("s", *BRIEF, *operated(lambda operator: operator.press("stop"))[0])
    assert "stopped before its first block" in capsys.readouterr().out


def test_a_full_disk_stops_the_session_and_it_resumes(inline, monkeypatch, refused):
    room, start = [100_001], GrowingFile.__init__

    class FillingFile:
        def __init__(self, file):
            self.file = file

        def __getattr__(self, name):
            return getattr(self.file, name)

        def write(self, data):
            if not room[0]:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            written = self.file.write(data[: room[0]])
            room[0] -= written
            return written

    with monkeypatch.context() as patch:
        patch.setattr(
            GrowingFile, "__init__", lambda *a, **k: start(*a, **k) or setattr(a[0], "_file", FillingFile(a[0]._file))
        )
        assert "The disk is full" in refused("session", *VIRTUAL, *HEADLESS, *BRIEF, "output_dir=s")
    first = Recorded("s").raw(0).get_data()
    assert 1000 < first.shape[1] == next(Path("s").rglob("*.eeg")).stat().st_size / 4 / 22
    recorded = Recorded(play("s", *BRIEF, "resume=true"))
    np.testing.assert_array_equal(recorded.raw(0).get_data(), first)
    assert recorded.table("trials").query("outcome != 'aborted'").groupby("phase").size().to_dict() == {
        "calibration": 8,
        "online": 8,
    }
    assert [run["number"] for run in recorded.runs] == [1, 2, 3]


@pytest.mark.slow
def test_a_failed_training_says_why_and_can_be_mended(inline, refused):
    keys = ["session", *VIRTUAL, *HEADLESS, *BRIEF, "output_dir=s"]
    assert "Training failed: For preprocess.reference" in refused(*keys, "preprocess.reference=Nose")
    assert len(Recorded("s").table("trials")) == 8
    assert "other settings (task.trials)" in refused(*keys, "resume=true", "task.trials=9")
    assert len(Recorded(play("s", *BRIEF, "resume=true")).table("trials")) == 16
    assert "other settings (model." in refused(*keys, "resume=true", "model=ccacsp")


REFUSALS = {
    "is not a BIDS label": ["session.participant=../p_01"],
    "Did you mean task.trials": ["task.trails=3"],
    "task=gras is not known": ["task=gras"],
    "source.skill must be a number from 0 to 1": ["source.skill=2"],
    "source.stream is a key of source=lsl": ["source.stream=amp"],
    "nothing to train on": ["task.calibration_blocks=0"],
    "no session of sub-simulated to resume": ["resume=true"],
    "is not a file": ["session.decoder=none.pt"],
    "has no channel FCz": ["data.channels=[C3,FCz]"],
    "Nyquist": ["preprocess.band=[8,70]", "preprocess.sfreq=null"],
    "looks ahead": ["preprocess.zero_phase=true"],
    "does not apply to a session": ["data=files"],
    "[shortest,longest]": ["task.pause=[3,1]"],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_and_leaves_nothing(message, refused, inline):
    assert message in refused("session", *VIRTUAL, *HEADLESS, "model=csp", "output_dir=s", *REFUSALS[message])
    assert not list(Path().iterdir())


def test_a_bad_folder_or_port_is_refused_before_the_start(refused, monkeypatch, inline):
    keys = ["session", *VIRTUAL, *HEADLESS, *BRIEF]
    Path("notes.txt").write_text("mine")
    assert "cannot be written" in refused(*keys, "output_dir=notes.txt/study")
    assert "no BIDS data set" in refused(*keys, "output_dir=.")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot be used" in refused(*keys, "session.display=browser", f"session.port={taken.getsockname()[1]}")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=20e6))
    assert "has 20 MB free" in refused(*keys, "output_dir=s")
    assert [path.name for path in Path().iterdir()] == ["notes.txt"]


def test_a_running_session_is_not_resumed(graz, refused):
    folder = SessionFolder(shutil.copytree(graz.root, Path("study")), "p01", resume=True)
    assert "still running" in refused(
        "session", *HEADLESS, "output_dir=study", "session.participant=p01", "resume=true"
    )
    folder.close()


@pytest.mark.slow
def test_a_decoder_or_a_unit_that_does_not_fit_is_refused(decoder, corrupt, refused):
    keys = ["session", *VIRTUAL, *HEADLESS, "output_dir=s", decoder]
    assert "this task needs left, right, feet" in refused(*keys, "task=bars")
    assert "expects 128 Hz" in refused(*keys, "source.sfreq=250")
    corrupt(lambda samples, *_: samples.__imul__(1e3))
    assert "unit is probably wrong" in refused(*keys) and not Path("s").exists()
