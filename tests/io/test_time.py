"""When each sample and each event happened."""

import re
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.read import read_recording
from tests.io.scenes import Scene, amplifier, assert_read, stream, write_edf, write_gdf, write_table, write_xdf

S = Scene.make()
AT = S.cues / S.rate


@pytest.mark.parametrize("ending", [".edf", ".bdf"])
def test_channels_at_four_rates(ending, tmp_path):
    pulses = np.zeros(4 * S.n)
    fast = np.random.default_rng(0).normal(0, 99, 4 * S.n).round()
    pulses[4 * S.cues + 1] = S.labels
    extra = {"EMG": fast, "Microphone": fast[: 2 * S.n], "Trigger": pulses, "Belt": fast[: S.n // 10]}
    path = write_edf(tmp_path / f"a{ending}", S, extra)
    recording = assert_read(path, S)
    np.testing.assert_array_equal(recording.read(333, 1001), recording.read(0, S.n)[..., 333:1001])
    muscle = read_recording(path, ReadOptions(channels="emg"))
    assert muscle.sfreq == 1000 and [marker.sample for marker in muscle.markers] == list(4 * S.cues + 1)
    np.testing.assert_allclose(muscle.source(1234, 5000)[0, 4], fast[1234:5000])


def test_gdf_with_a_faster_channel(tmp_path):
    assert_read(write_gdf(tmp_path / "a.gdf", S, {"EMG": np.resize(S.noise(9), 4 * S.n)}), S)


def test_a_slow_line_of_markers(tmp_path):
    coarse = replace(S, cues=S.cues // 10 * 10)
    assert_read(write_edf(tmp_path / "a.edf", S, {"Marker": coarse.line(hold=10)[::10]}), coarse)


@pytest.mark.parametrize("ending", [".edf", ".bdf", ".vhdr", ".set"])
def test_our_readers_agree_with_mne(ending, tmp_path):
    S.raw().export(tmp_path / f"a{ending}", verbose="error")
    ours = assert_read(tmp_path / f"a{ending}", S)
    theirs = mne.io.read_raw(tmp_path / f"a{ending}", verbose="error")
    np.testing.assert_allclose(ours.read(0, S.n)[0], theirs.get_data(), atol=1e-12)


def test_discontinuous_edf(tmp_path):
    """Saving stops for 50 s within the third trial, before record 11."""
    path = write_edf(tmp_path / "a.edf", S, notes=[*zip(AT, S.labels, strict=True)])

    def later(match):
        return b"+%d" % (int(match[1]) + 50 * (int(match[1]) >= 11))

    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(re.sub(rb"\+(\d\d)(?=(\.\d+)?\x14[\x1412]\x14?)", later, content))
    assert "paused 1 times" in assert_read(path, S.without(2)).notes[0]


def test_a_pause_that_only_biosemis_status_shows(tmp_path):
    status = S.line() - 2**23 + 2**20 + 2**16 * ((np.arange(S.n) < 250) | (np.arange(S.n) == S.cues[5] + 300))
    assert_read(write_edf(tmp_path / "a.bdf", S, {"Status": status}), S.without(5))


def test_a_counter_shows_a_loss_in_any_format(tmp_path):
    counter = (np.arange(S.n) + 7 * (np.arange(S.n) > S.cues[3] + 300)) % 129
    counter = np.where(counter == 128, 230, counter)  # Emotiv puts the battery's level there
    assert_read(write_edf(tmp_path / "a.edf", S, {"COUNTER": counter, "MARKER": S.line()}), S.without(3))


def test_a_count_that_starts_again_with_each_trial_shows_no_loss(tmp_path):
    count = np.arange(S.n) - np.r_[0, S.cues][np.searchsorted(S.cues, np.arange(S.n), "right")]
    assert not assert_read(write_edf(tmp_path / "a.edf", S, {"Sample": count, "Marker": S.line()}), S).bad_spans


def test_a_pause_in_a_table_with_uneven_stamps(tmp_path):
    times = S.times + 40 * (np.arange(S.n) > S.cues[4] + 300) + np.random.default_rng(0).uniform(0, 0.01, S.n)
    assert_read(write_table(tmp_path / "a.csv", {"time": times, **S.channels, "marker": S.line()}), S.without(4))


@pytest.mark.parametrize("clock", ["seconds", "ms", "from zero", "of the recording", "none"])
def test_epochs_in_a_table(clock, tmp_path):
    start = -1 if clock in ("seconds", "ms") else 0
    frames = []
    for number, (epoch, label, cue) in enumerate(zip(S.epochs(start), S.labels, AT, strict=True)):
        times = start + np.arange(epoch.shape[1]) / S.rate + cue * (clock == "of the recording")
        frame = pd.DataFrame({"time": times * (1000 if clock == "ms" else 1), "trial": number, "condition": label})
        frames.append(frame.assign(**dict(zip(S.channels, epoch, strict=True)))[: len(times) - 9 * number])
    table = pd.concat(frames).drop(columns=["time"] * (clock == "none"))
    assert_read(write_table(tmp_path / "a.csv", table), S, **({"sfreq": 250} if clock == "none" else {}))


def test_two_runs_in_one_table(tmp_path):
    other = Scene.make(1)
    runs = [pd.DataFrame({"time": run.times, **run.channels, "marker": run.line()}) for run in (S, other)]
    assert_read(write_table(tmp_path / "a.csv", pd.concat(runs)), [S, other])


@pytest.mark.parametrize(
    "variables",
    [
        {"onsets": AT},
        {"event_times": 1000 * AT},
        {"when": S.cues},
        {"marker_times": 1.7e9 + AT, "timestamps": 1.7e9 + S.times},
        {"start": S.cues, "end": S.cues + 500},
    ],
    ids="+".join,
)
def test_positions_in_any_unit(variables, tmp_path):
    np.savez(tmp_path / "a.npz", eeg=S.eeg, fs=S.rate, labels=S.labels, **variables)
    assert_read(tmp_path / "a.npz", S)


def test_whole_seconds_are_no_sample_numbers(tmp_path):
    whole = replace(S, cues=S.cues // 250 * 250)
    np.savez(tmp_path / "a.npz", eeg=S.eeg, fs=S.rate, labels=S.labels, positions=S.cues // 250)
    assert_read(tmp_path / "a.npz", whole)


def test_positions_that_fit_two_units_are_refused(tmp_path):
    fast = Scene.make(rate=1200)
    np.savez(tmp_path / "a.npz", eeg=fast.eeg, fs=1200, labels=fast.labels, onsets=fast.cues)
    with pytest.raises(MibciError, match="samples or milliseconds"):
        assert_read(tmp_path / "a.npz", fast)
    assert_read(tmp_path / "a.npz", fast, positions_in="samples")


@pytest.mark.parametrize(("eeg", "cues"), [(0, 8000), (8000, 1.7e9), (500, 520)])
def test_streams_on_different_clocks_are_refused(eeg, cues, tmp_path):
    with pytest.raises(MibciError, match="different clocks"):
        assert_read(write_xdf(tmp_path / "a.xdf", amplifier(S, eeg), stream("task", cues + AT, S.labels)), S)


def test_a_stream_on_another_clock_does_no_harm_if_it_is_not_needed(tmp_path):
    streams = amplifier(S, 0, {"Trigger": S.line()}), stream("task", 8000 + AT, S.labels)
    assert_read(write_xdf(tmp_path / "a.xdf", *streams), S)


def test_an_amplifier_that_died_early_keeps_its_trials(tmp_path):
    streams = amplifier(replace(S, eeg=S.eeg[:, :3400])), stream("task", 500 + AT, S.labels)
    assert_read(write_xdf(tmp_path / "a.xdf", *streams), S.without(3, 4, 5, 6, 7))


@pytest.mark.parametrize("shown_by", ["a counter", "the clock", "both", "a counter, with each row twice"])
def test_single_lost_samples_get_their_places_back(shown_by, tmp_path):
    there = (np.random.default_rng(0).random(S.n) > 0.02) | (S.line() > 0)
    there[[0, -1]] = True
    columns = {"time": S.times, "Counter": np.arange(S.n) % 256, **S.channels, "marker": S.line()}
    table = pd.DataFrame(columns)[there].drop(columns={"both": [], "the clock": "Counter"}.get(shown_by, "time"))
    table = table.loc[table.index.repeat(1 + ("twice" in shown_by))]
    recording = read_recording(write_table(tmp_path / "a.csv", table), ReadOptions(sfreq=S.rate))
    signal = recording.read(0, recording.n_samples)[0, recording.ch_names.index(next(iter(S.channels)))]
    np.testing.assert_array_equal(np.isnan(signal), ~there)
    assert [marker.sample for marker in recording.markers] == S.cues.tolist()
