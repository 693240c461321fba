"""Which channels are the EEG, in the exports of headsets."""

import numpy as np
import pandas as pd
import pytest

from tests.io.scenes import Scene, amplifier, assert_read, write_edf, write_table, write_xdf

S = Scene.make(rate=128)
EIGHT = Scene.make(channels=8)


def sparse(values, every):
    return np.where(np.arange(len(values)) % every == 0, values, np.nan)


def unnamed(path, rows, **options):
    return write_table(path, np.array(rows).T, header=False, **options)


def test_emotivpro_with_a_title_above_the_header(tmp_path):
    columns = {"Timestamp": 1.6e9 + S.times, "EEG.Counter": np.arange(S.n) % 128, "EEG.Interpolated": 0}
    columns |= {f"EEG.{name}": row for name, row in S.channels.items()}
    columns |= {
        "EEG.RawCq": 500 + S.noise(99).round(),
        "EEG.Battery": 4,
        "MarkerValueInt": np.where(S.line(hold=1), S.line(), np.nan),
    }
    columns |= {
        "EEG.MarkerHardware": 0,
        "CQ.F3": 4,
        "EQ.OVERALL": sparse(S.noise(9), 64),
        "MOT.Q0": sparse(S.noise(1), 4),
    }
    columns |= {"POW.F3.Theta": sparse(S.noise(5), 16), "PM.Engagement.Scaled": sparse(S.noise(1), 1280)}
    title = "title:a, start timestamp:1600000000.0, headset type:EPOCX, sampling rate:eeg_128;mot_32, samples:4480\n"
    assert_read(write_table(tmp_path / "a.csv", columns, title), S)


def test_emotiv_with_the_names_in_its_title(tmp_path):
    names = ["COUNTER", "INTERPOLATED", *S.channels, "RAW_CQ", "GYROX", "MARKER", "TIME_STAMP_s", "TIME_STAMP_ms"]
    rows = [
        np.arange(S.n) % 129,
        np.zeros(S.n),
        *S.eeg,
        S.noise(99),
        S.noise(9, 2),
        S.line(hold=1),
        S.times // 1,
        S.times % 1 * 1000 // 1,
    ]
    title = f"title:a, recorded:01.02.16 10.00.00, sampling:128, labels:{' '.join(names)}, chan:11\n"
    assert_read(unnamed(tmp_path / "a.csv", rows, title=title), S)


def test_title_lines_with_the_rate_and_the_names_and_a_column_of_dates(tmp_path):
    title = "Sampling rate: 128 Hz\nChannels: Day; F3; F4; C3; C4; Trigger\n"
    columns = {"day": "01.02.2020", **S.channels, "line": S.line()}
    recording = assert_read(write_table(tmp_path / "a.txt", columns, title, header=False, sep=";", decimal=","), S)
    assert recording.ch_names == list(S.channels)


def test_a_header_that_numpy_wrote_as_a_remark(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.c_[S.times, S.eeg.T, S.line()], "%.6f", header="time F3 F4 C3 C4 marker")
    assert assert_read(tmp_path / "a.txt", S).ch_names == list(S.channels)


def test_sensors_whose_names_say_nothing(tmp_path):
    extra = {
        "K1": np.arange(S.n) % 200,
        "K2": np.repeat(S.noise(300), 16)[: S.n],
        "K3": S.noise(1).round().clip(-2, 2),
        "Level": np.full(S.n, 87),
    }
    recording = assert_read(write_edf(tmp_path / "a.edf", S, {**extra, "C3 fit": S.noise(99), "Marker": S.line()}), S)
    assert list(recording.unlike_eeg) == list(extra)


def test_a_faulty_electrode_stays_an_electrode(tmp_path):
    faulty = Scene.make(rate=128)
    faulty.eeg[1] = 0
    faulty.eeg[2, 300:] = 187500
    assert_read(write_table(tmp_path / "a.csv", {"time": S.times, **faulty.channels, "marker": S.line()}), faulty)


def unicorn(scene):
    motion = [scene.noise(size, seed) for seed, size in enumerate([0.01] * 3 + [9] * 3)]
    return [*scene.eeg, *motion, np.full(scene.n, 93.3), 1 + np.arange(scene.n), np.ones(scene.n)]


def test_unicorn_recorder(tmp_path):
    assert_read(unnamed(tmp_path / "a.csv", [*unicorn(EIGHT), EIGHT.line()]), EIGHT)


def test_a_homemade_logger_without_a_header(tmp_path):
    rows = [
        5000 + 1000 * S.times,
        np.arange(S.n) % 256,
        *S.eeg,
        *(S.noise(0.02, seed) for seed in range(3)),
        np.full(S.n, 3.7),
        S.line(),
    ]
    assert_read(unnamed(tmp_path / "a.csv", rows), S)


BOARDS = {
    "unicorn": (250, 8, lambda s: unicorn(s)[1:], 0),
    "ganglion": (200, 4, lambda s: [*s.eeg, *np.zeros((8, s.n))], 1),
    "brainbit": (250, 4, lambda s: [*s.eeg, *np.zeros((4, s.n)), np.full(s.n, 80)], 1),
    "crown": (256, 8, lambda s: [*s.eeg, np.zeros(s.n)], 1),
    "muse": (256, 4, lambda s: [*s.eeg, s.noise(20)], 1),
    "pieeg": (250, 8, lambda s: [*s.eeg], 1),
    "cyton over wifi": (1000, 8, lambda s: [*s.eeg, *(s.noise(20, seed) for seed in range(13))], 1),
    "daisy": (125, 16, lambda s: [*s.eeg, *np.zeros((13, s.n))], 1),
    "galea": (250, 16, lambda s: [*(s.noise(20, seed) for seed in range(8)), *s.eeg, *np.zeros((2, s.n))], 1),
    "a board that is not listed": (500, 6, lambda s: [*s.eeg], 1),
}


@pytest.mark.parametrize("name", BOARDS)
def test_brainflow(name, tmp_path):
    rate, channels, middle, counted = BOARDS[name]
    scene = Scene.make(rate=rate, channels=channels, trials=2 if rate > 256 else 4)
    arrivals = 1.7e9 + (np.arange(scene.n) // 10 + 1) * 10 / rate
    rows = [np.arange(scene.n) % 256 if counted else scene.eeg[0], *middle(scene), arrivals, scene.line(hold=1)]
    assert_read(unnamed(tmp_path / "a.csv", rows, sep="\t", float_format="%.4f"), scene)


@pytest.mark.parametrize("n_channels", [4, 16])
def test_openbci_without_a_count_of_channels(n_channels, tmp_path):
    scene = Scene.make(rate=200, channels=n_channels, trials=4)
    frame = pd.DataFrame(np.c_[np.arange(scene.n) % 201, scene.eeg.T, np.zeros((scene.n, 2)), scene.line()])
    frame["clock"] = pd.to_datetime(scene.times, unit="s").strftime("%H:%M:%S.%f")
    assert_read(
        write_table(tmp_path / "a.txt", frame, "%OpenBCI Raw EEG Data\n%Sample Rate = 200.0 Hz\n", header=False), scene
    )


@pytest.mark.parametrize("style", ["%Y-%m-%dT%H:%M:%S.%f+02:00", "%d/%m/%Y %I:%M:%S.%f %p", "%H:%M:%S:%f"])
def test_dates_across_midnight_and_markers_on_rows_of_their_own(style, tmp_path):
    samples = pd.DataFrame({**S.channels, "Battery": 80, "Note": None})
    others = pd.DataFrame({"Note": [*S.words, "blink"]}, index=np.r_[S.cues, 77] - 0.5)
    motion = pd.DataFrame({"AccX": S.noise(1)[:400]}, index=np.arange(400) * 10 + 0.25)
    frame = pd.concat([samples, others, motion]).sort_index()
    frame.insert(
        0, "When", (pd.Timestamp("2021-03-01 23:59:50") + pd.to_timedelta(frame.index / S.rate, "s")).strftime(style)
    )
    assert_read(write_table(tmp_path / "a.csv", frame), S, ("left", "right"))


def test_markers_in_short_rows_between_the_samples(tmp_path):
    lines = write_table(tmp_path / "a.csv", {"time": S.times, **S.channels}).read_text().splitlines()
    for cue, word in list(zip(S.cues, S.words, strict=True))[::-1]:
        lines.insert(cue + 1, f"{cue / S.rate},{word}")
    (tmp_path / "a.csv").write_text("\n".join(lines))
    assert_read(tmp_path / "a.csv", S, ("left", "right"))


def test_markers_that_were_appended_are_placed_by_their_stamps(tmp_path):
    samples = {"time": 1000 * S.times, **S.channels}
    markers = {"time": 1000 * S.cues / S.rate, "Event": S.labels}
    assert_read(write_table(tmp_path / "a.csv", pd.concat(map(pd.DataFrame, (samples, markers))), "samples: 4480\n"), S)


@pytest.mark.parametrize("style", ["names", "numbers", "pandas", "semicolons"])
def test_a_row_for_each_channel(style, tmp_path):
    frame = pd.DataFrame([S.times, *S.eeg, S.line()], index=["", *S.channels, "Events"])
    options = {"names": {"header": False}, "numbers": {"header": False, "index": False}, "pandas": {}}
    frame.to_csv(tmp_path / "a.csv", **options.get(style, {"header": False, "sep": ";", "decimal": ","}))
    assert_read(tmp_path / "a.csv", S)


def test_the_same_in_a_stream(tmp_path):
    extra = {
        "Timestamp": 1.6e9 + S.times,
        "Counter": np.arange(S.n) % 128,
        "Right AUX": S.noise(30),
        "HardwareMarker": S.line(),
    }
    assert_read(write_xdf(tmp_path / "a.xdf", amplifier(S, extra=extra, kind="ExG")), S)


def test_names_go_to_the_eeg_and_not_to_the_counter_before_it(tmp_path):
    path = unnamed(tmp_path / "a.csv", [np.arange(S.n), *S.eeg, S.line()])
    assert assert_read(path, S, sfreq=128, ch_names=tuple(S.channels)).ch_names[1:5] == list(S.channels)
