"""Which events are the cues."""

from dataclasses import replace

import numpy as np
import pytest

from mibci.core.errors import MibciError
from mibci.io.meaning.levels import Levels
from mibci.io.meaning.triggers import readings
from tests.io.scenes import Scene, amplifier, assert_read, stream, write_bci2000, write_edf, write_table, write_xdf

S = Scene.make()
AT = 500 + S.cues / S.rate
SECONDS = S.cues / S.rate
CODES = np.array([3, 6])[S.labels - 1]
SQUARE = (np.arange(S.n) + 7) // 131 % 2


def skewed():
    """The low bits rise a sample early and fall a sample late."""
    return S.line(CODES, 20) + S.line(CODES & 3 & -CODES, 1, -1) + S.line(2, 1, 20)


TRIGGERS = {
    "a button that outlasts the cue": (S.line(hold=200) + S.line([64, 0], 300, 100), (1, 2)),
    "a button pressed twice": (S.line(hold=600) + S.line(4, 30, 100) + S.line(4, 30, 300), (1, 2)),
    "a button held as the cue comes": (S.line(hold=50) + S.line([0, 0, 32], 200, -100), (1, 2)),
    "a second byte of responses": (S.line(hold=400) + S.line([256, 768, 512], 40, 200), (1, 2)),
    "a square wave on another bit": (S.line(hold=300) + 16 * SQUARE, (1, 2)),
    "inputs pulled high": (S.line() + 0x7F00, (1, 2)),
    "inputs pulled high, by the full code": (S.line() + 0x7F00, (0x7F01, 0x7F02)),
    "bits that are on when low": (255 - S.line(), (1, 2)),
    "bits that settle apart": (skewed(), (3, 6)),
    "a trial's start that the cue replaces": (S.line(16, 200, -100) + S.line(hold=100), (17, 18)),
    "labels with no pause between": (np.where(S.line(hold=500), S.line(hold=500), 3), (1, 2)),
    "a contact that bounces": (S.line(hold=3) + S.line(hold=30, delay=6), (1, 2)),
    "a gain that rounds": ((S.line(), (-1000, 1000)), (1, 2)),
    "a gain and an offset": (((S.line() + 0.5) * 6553.4 / 65535, (-3276.7, 3276.7)), (1, 2)),
    "volts for microvolts": ((S.line(CODES) * 1e-3, (0, 0.1)), (3, 6)),
}


@pytest.mark.parametrize("name", TRIGGERS)
def test_a_trigger_line(name, tmp_path):
    line, classes = TRIGGERS[name]
    assert_read(write_edf(tmp_path / "a.edf", S, {"Trigger": line}), S, classes)


def test_a_passing_value_is_no_cue_of_its_own():
    assert {marker.text for marker in readings(Levels.of(skewed()), S.rate)[0]} == {"3", "6"}


@pytest.mark.parametrize(
    ("lines", "classes"),
    [
        ({"DIN1": S.line(S.labels == 1), "DIN2": S.line(S.labels == 2)}, (1, 2)),
        ({"left": S.line(S.labels == 1, 500), "right": S.line(S.labels == 2, 500)}, ("left", "right")),
        ({f"TTL{bit}": 5 * S.line(CODES >> bit & 1) for bit in range(3)}, (3, 6)),
        ({"Sync": SQUARE, "Marker": S.line()}, (1, 2)),
        ({"Analog 2": S.line(), "Analog 3": S.noise(50)}, (1, 2)),
        ({"Trigger": S.line() + S.noise(0.03)}, (1, 2)),
        (
            {
                "MarkerIndex": S.line(np.arange(1, 9), 1),
                "MarkerType": S.line([1, 2], 1),
                "MarkerValueInt": S.line(hold=1),
            },
            (1, 2),
        ),
        ({"predicted_label": S.line(3 - S.labels, delay=400), "label": S.line()}, (1, 2)),
        ({"cue": np.where(S.line(), S.line() - 1, np.nan)}, (0, 1)),
        ({"Trigger": S.line(hold=12) + S.line(S.labels / 3, 1, -1) + S.line(S.labels / 2, 1, 12)}, (1, 2)),
        ({"label": S.line(S.labels + 0.5)}, (1.5, 2.5)),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_several_lines(lines, classes, tmp_path):
    assert_read(write_table(tmp_path / "a.csv", {"time": S.times, **S.channels, **lines}), S, classes)


def test_a_run_with_one_class_of_two_switches_keeps_its_number(tmp_path):
    only = replace(S, labels=np.full(8, 2))
    assert_read(write_edf(tmp_path / "a.edf", S, {"DIN1": 0 * S.line(), "DIN2": S.line(1)}), only)


def test_a_sync_signal_is_no_second_class_for_a_run_that_has_one(tmp_path):
    only = replace(S, labels=np.full(8, 1))
    assert_read(write_edf(tmp_path / "a.edf", S, {"MARKER": S.line(1), "SYNC": SQUARE}), only)


def test_a_cue_that_is_annotated_and_triggered_counts_once(tmp_path):
    notes = [*zip(SECONDS, S.words, strict=True)]
    assert_read(write_edf(tmp_path / "a.edf", S, {"Trigger": S.line(delay=9)}, notes), S, (["left", 1], ["right", 2]))


def test_two_lines_that_disagree_are_both_named(tmp_path):
    path = write_edf(tmp_path / "a.edf", S, {"Marker": S.line(), "Event": S.line(3 - S.labels, delay=200)})
    with pytest.raises(MibciError, match=r"Marker, with .* or those of Event, with .* data\.markers"):
        assert_read(path, S)
    assert_read(path, S, markers="marker")


HELD = 500 + np.arange(0, S.n, 5) / S.rate
GRID = replace(S, cues=-(-S.cues // 5) * 5)
CUES = stream("task", AT, S.labels.astype(str))
STREAMS = {
    "another decoder's predictions": [CUES, stream("classifier", AT + 2, 3 - S.labels)],
    "our commands under another name": [CUES, stream("x", AT + 1, S.labels, source="mibci-run-1-commands")],
    "a keyboard": [stream("Keyboard", AT + 0.7, S.labels.astype(str)), CUES],
    "a heart rate": [CUES, stream("belt", 500 + np.arange(30.0), np.resize([1, 2, 2], 30), "HR")],
    "an eye tracker": [CUES, stream("eyes", HELD, S.noise(1)[::5], "Gaze")],
    "the same cues twice": [CUES, stream("copy", AT + 0.02, S.labels)],
    "a program that was started again": [stream("task", AT[:3], S.labels[:3]), stream("task", AT[3:], S.labels[3:])],
    "a stream for each class": [stream(f"s{k}", AT[S.labels == k], np.full(4, k)) for k in (1, 2)],
    "a rate that is only declared": [stream("task", AT, S.labels, rate=100)],
    "a counter beside the value": [stream("task", AT, np.c_[np.arange(1, 9), S.labels])],
    "texts in several channels": [stream("task", AT, np.c_[["cue"] * 8, S.labels.astype(str)])],
    "one-hot": [stream("task", AT, np.eye(2)[S.labels - 1])],
    "one-hot and held": [
        stream("task", 500 + S.times, np.c_[S.line(S.labels == 1, 99), S.line(S.labels == 2, 99)], rate=250)
    ],
    "a level of another type": [stream("port", 500 + S.times, S.line(hold=99), "Digital", 250)],
    "a type that nobody stated": [stream("task", AT, S.labels, "")],
    "a second amplifier's sensors": [
        CUES,
        stream("amp", HELD, np.c_[S.noise(1), S.noise(1, 2)][::5], "EEG", 50, ["AccX", "AccY"]),
    ],
}


@pytest.mark.parametrize("name", STREAMS)
def test_marker_streams(name, tmp_path):
    assert_read(write_xdf(tmp_path / "a.xdf", *STREAMS[name], amplifier(S)), S)


@pytest.mark.parametrize("rate", [0, 50])
def test_words_that_are_sent_on_every_frame(rate, tmp_path):
    words = np.array(["", "left", "right"])[GRID.line(hold=500)[::5].astype(int)]
    assert_read(
        write_xdf(tmp_path / "a.xdf", amplifier(S), stream("task", HELD, words, rate=rate)), GRID, ("left", "right")
    )


def test_two_streams_that_disagree_are_both_named(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", amplifier(S), CUES, stream("other", AT + 1, S.labels))
    with pytest.raises(MibciError, match=r"task, with .* other, with"):
        assert_read(path, S)
    assert_read(path, S, markers="task")


def test_our_own_commands_are_never_the_cues(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", amplifier(S), stream("x", AT, S.labels, source="mibci-run-1-commands"))
    assert_read(path, S, markers="x")
    with pytest.raises(AssertionError):
        assert_read(path, S)


def test_a_trigger_within_the_eeg_stream_with_the_amplifiers_own_bits(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", amplifier(S, extra={"Trig1": S.line() + 2**20 + 2**23}))
    assert_read(path, S)
    assert_read(path, S, markers="Trig1")


@pytest.mark.parametrize(
    ("columns", "classes"),
    [
        ({"trial_type": S.words, "value": 3 - S.labels}, ("left", "right")),
        ({"trial_type": S.words, "value": S.labels, "response": 3 - S.labels}, (1, 2)),
        ({"trial_type": S.labels * 10 - 9, "value": S.labels}, (1, 2)),
        ({"block": np.repeat([1, 2], 4), "condition": S.labels}, (1, 2)),
        ({"trial_type": "cue", "hand": S.words, "sample": S.cues}, ("left", "right")),
    ],
)
def test_columns_of_a_bids_table(columns, classes, tmp_path):
    write_table(tmp_path / "sub-1_task-a_events.tsv", {"onset": SECONDS, "duration": "n/a", **columns}, sep="\t")
    assert_read(write_edf(tmp_path / "sub-1_task-a_eeg.edf", S, notes=[(1, 1), (9, 2)]), S, classes)


def test_a_bids_table_of_times_alone_leaves_the_files_markers(tmp_path):
    write_table(tmp_path / "sub-1_task-a_events.tsv", {"onset": SECONDS, "duration": 1}, sep="\t")
    assert_read(write_edf(tmp_path / "sub-1_task-a_eeg.edf", S, {"Status": S.line()}), S)


@pytest.mark.parametrize("kind", ["int16", "float32"])
def test_bci2000_with_gains_and_states_across_bytes(kind, tmp_path):
    states = {
        "Running": (1, np.ones(S.n)),
        "SourceTime": (16, np.arange(S.n) // 8 * 32),
        "Feedback": (1, S.line(1, 300, 99)),
    }
    states |= {"ResultCode": (5, S.line(3 - S.labels, 50, 600)), "TargetCode": (8, S.line(hold=650))}
    assert_read(write_bci2000(tmp_path / "a.dat", S, states, kind), S)
