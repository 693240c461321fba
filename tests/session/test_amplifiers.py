"""Sessions from Lab Streaming Layer and BrainFlow, on loopback, and sessions that are killed."""

import time
import uuid
from types import SimpleNamespace

import numpy as np
import pytest

from mibci.core.channels import canonical
from mibci.core.errors import MibciError
from mibci.core.settings.session import BrainFlowSource
from mibci.sources import brainflow
from tests.helpers import read, save
from tests.session.helpers import BRIEF, HEADLESS, VIRTUAL, Recorded, play, started, until


def test_every_board_has_a_name_and_distinct_channels():
    for board in brainflow.shim.BoardIds:
        if board.value >= -1:
            assert brainflow.board_id(board.name.lower().replace("_board", "")) == board
            layout = brainflow.shim.BoardShim.get_board_descr(board)
            channels = brainflow.board_channels(layout, None, True)
            assert len({canonical(channel.name) for channel in channels}) == len(channels)
            assert all(channels[row].in_volts for row in layout.get("eeg_channels", ()))
    with pytest.raises(MibciError, match="Did you mean cyton"):
        brainflow.board_id("cython")


def test_a_board_is_released_when_the_session_is_refused(refused, inline):
    keys = ["session", *HEADLESS, "source=brainflow", "source.board=synthetic", "output_dir=s"]
    assert "there are 16 electrodes" in refused(*keys, "source.ch_names=[C3,C4]")
    assert "no EMG channels" in refused(*keys, "model=emg")
    assert not brainflow.shim.BoardShim(-1, brainflow._parameters(BrainFlowSource())).is_prepared()
    assert "cannot open source.board=cyton" in refused(*keys, "source.board=cyton")


@pytest.mark.slow
def test_a_session_from_brainflows_synthetic_board():
    with started(
        "session", *HEADLESS, *BRIEF, "task.trials=6", "source=brainflow", "source.board=synthetic", "output_dir=s"
    ) as child:
        assert child.finish() == 0, child.output
    recorded = Recorded("s")
    raw = recorded.raw(1)
    assert len(raw.ch_names) == 32 and recorded.manifest["simulated"] and len(recorded.table("trials")) == 12
    assert (np.diff(raw.get_data("package_num")[0]) % 256 == 1).all()
    assert 5e-6 < raw.get_data("Fz").std() < 20e-6  # the board's first channel is a wave of 10 uV RMS
    recorded.check_decisions()


@pytest.mark.slow
def test_a_session_from_mibci_play_outlives_a_lost_stream(study, tmp_path):
    name, source = f"test-{uuid.uuid4().hex[:8]}", read(study / "run-3.fif")
    save(read(study / "run-1.fif"), tmp_path / "first.fif")
    save(source, tmp_path / "second.fif")
    keys = [*HEADLESS, *BRIEF, "source=lsl", f"source.stream={name}", "output_dir=s", "source.wait=200"]
    with started("session", *keys, "task.trials=10") as child:
        with started("play", "first.fif", "--name", name, "--speed", 2, "--wait", 200):
            child.wait_for("Run 1")
            until(lambda: len(Recorded("s").table("trials")) >= 2)
        child.wait_for("The signal is lost")
        while child.process.poll() is None:  # however long the training takes
            with started("play", "second.fif", "--name", name, "--speed", 2, "--wait", 200) as player:
                until(lambda player=player: child.process.poll() is not None or player.process.poll() is not None)
        assert child.finish() == 0 and "The signal is back" in child.output, child.output
    recorded = Recorded("s")
    signal, events = recorded.raw(0).get_data(), recorded.events(0)
    drop = events[events.trial_type == "BAD_dropped"].iloc[0]
    back = drop["sample"] + round(drop.duration * 125)
    assert drop.duration >= 2 and np.isnan(signal[:, drop["sample"] : back]).all()
    start = np.abs(source.get_data() - signal[:, [back]]).sum(0).argmin()
    np.testing.assert_allclose(signal[:, back : back + 500], source.get_data()[:, start : start + 500], atol=1e-9)
    assert (recorded.table("trials").outcome != "aborted").sum() == 20 and not recorded.manifest["simulated"]
    assert not [path for path in recorded.root.rglob("*.*") if name.encode() in path.read_bytes()]
    recorded.check_decisions()


class FakeBoard:
    """BrainFlow's board on a virtual clock. `feed` holds the rows to come, and `calls` what was done to it."""

    board, feed, calls = None, None, None
    get_board_descr, disable_board_logger = brainflow.shim.BoardShim.get_board_descr, lambda: None

    def __init__(self, *arguments):
        self.rate = FakeBoard.get_board_descr(self.board)["sampling_rate"]

    def config_board(self, command):
        self.calls.append(command)
        self.rate = int(command.partition(":")[2] or self.rate)

    def __getattr__(self, name):
        answers = {"get_board_id": self.board, "get_board_sampling_rate": self.rate, "is_prepared": True}
        answers["get_board_data_count"] = len(self.feed)
        if name == "get_board_data":
            return lambda: self.feed.pop(0)
        return lambda *_: answers[name] if name in answers else self.calls.append(name)


@pytest.fixture
def board(monkeypatch):
    """board(name, numbers, count) opens that board, which sends those samples. Its first electrode holds the number."""

    def open_board(name, numbers, count, stamp=lambda seconds: 1.7e9 + seconds, **keys):
        layout = FakeBoard.get_board_descr(wanted := brainflow.board_id(name))
        rows = np.zeros((layout["num_rows"], len(numbers)))
        rows[layout["package_num_channel"]], rows[layout["eeg_channels"][0]] = count(numbers), numbers
        rows[layout["timestamp_channel"]] = stamp(numbers / layout["sampling_rate"])
        FakeBoard.board, FakeBoard.feed, FakeBoard.calls = wanted, np.array_split(rows, len(numbers) // 12, 1), []
        monkeypatch.setattr(brainflow.shim, "BoardShim", FakeBoard)
        monkeypatch.setattr(brainflow, "time", SimpleNamespace(perf_counter=time.perf_counter, sleep=lambda _: None))
        amplifier = brainflow.BrainFlowAmplifier(BrainFlowSource(board=name, **keys))
        return amplifier, np.hstack([amplifier.pull() for _ in range(len(FakeBoard.feed))])[layout["eeg_channels"][0]]

    return open_board


@pytest.mark.parametrize(
    ("name", "count", "volts"),
    [
        ("cyton", lambda n: n % 256, 1e-6),
        ("cyton_daisy", lambda n: (2 * n + 1) % 256, 1e-6),
        ("ganglion", lambda n: 100 + n // 2 % 100, 1e-6),
        ("muse_2", lambda n: n // 12, 1e-6),
        ("muse_s", lambda n: n // 12, 1e-6),
        ("crown", lambda n: n % 32, 1e-6),
        ("unicorn", lambda n: n + 1, 1e-6),
        ("ant_neuro_ee_411", lambda n: n, 1),
    ],
)
def test_each_boards_counter_and_unit(name, count, volts, board):
    numbers = np.delete(np.arange(1200), np.r_[240:252, 480:744])
    stamp = (lambda seconds: 1.7e12 + 1000 * seconds) if name == "crown" else (lambda seconds: 1.7e9 + seconds)
    amplifier, signal = board(name, numbers, count, stamp)
    assert np.flatnonzero(~np.isnan(signal)).tolist() == numbers.tolist() and amplifier.loss > 0
    np.testing.assert_allclose(signal[numbers], numbers * volts)


def test_a_board_takes_a_unit_and_commands_and_is_prepared_anew_when_lost(board):
    amplifier, signal = board("ant_neuro_ee_225", np.arange(24), np.asarray, unit="mV", commands=("sampling_rate:500",))
    start = ["prepare_session", "sampling_rate:2000", "sampling_rate:500", "start_stream"]
    assert FakeBoard.calls == start and amplifier.sfreq == 500 and signal[5] == 5e-3
    amplifier.now = lambda: time.perf_counter() + 6
    amplifier.pull()
    until(lambda: FakeBoard.calls == [*start, "release_session", *start])
    assert amplifier.lost


@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", "terminate"])
def test_a_killed_session_leaves_what_it_recorded_and_resumes(how, inline):
    with started("session", *VIRTUAL, *HEADLESS, *BRIEF, "source.speed=4", "output_dir=s") as child:
        child.wait_for("Run 1")
        until(lambda: len(Recorded("s").table("trials")) >= 2)
        getattr(child.process, how)()
        assert (child.finish() == 0) == (how == "terminate")
        assert "output_dir=s resume=true" in child.output
    recorded = Recorded("s")
    raw, trials = recorded.raw(0), recorded.table("trials")
    cues = [text.removeprefix("Comment/") for text in raw.annotations.description if text.endswith(("left", "right"))]
    assert cues[: len(trials)] == list(trials.target) and raw.times[-1] > 7
    before = raw.get_data()
    resumed = Recorded(play("s", *BRIEF, "resume=true"))
    np.testing.assert_array_equal(resumed.raw(0).get_data(), before)
    assert resumed.table("trials").query("outcome != 'aborted'").groupby("phase").size().to_dict() == {
        "calibration": 8,
        "online": 8,
    }
