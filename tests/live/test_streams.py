"""Amplifiers and marker streams as real programs send them, on a simulated clock."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from mibci.core.settings.session import LslSource
from mibci.decoding.rules import Policy
from mibci.io.contents import Channel, Stream
from mibci.io.timeline import Batch
from mibci.live.control import Controller
from mibci.live.cues import CueReferee, CueTracker
from mibci.live.marker_reader import MarkerReader
from mibci.live.runner import LiveRunner
from mibci.live.streams import CueInlet
from mibci.sources import base
from mibci.sources import lsl_streams as lsl
from mibci.sources.lsl import LslAmplifier
from tests.io.scenes import Scene

S, NOW = Scene.make(rate=100), 7000.0
METADATA = {"classes": ["a", "b"], "markers": {"a": ["1"], "b": ["2"]}, "end_markers": ["9"], "window": [0, 2]}
METADATA |= {"sfreq": 100, "channels": ["C3"], "window_seconds": 0.1, "amplitude": None, "flat_channels": []}
METADATA |= {"preprocessing": {"band": [7, 30]}, "learns_from_labels": False}
EXPECTED = [*zip(S.cues.tolist(), (S.labels - 1).tolist(), strict=True)]


def cues_of(tracker):
    return [(trial.onset, trial.label) for trial in tracker.pending]


def controller_keeping_cues():
    controller = Controller(lambda chunk: torch.tensor([0.9, 0.1]), METADATA, Policy(hop=0.1))
    controller.cues.next_due = lambda: None
    return controller


class Scripted(base.Hardware):
    """The test sets its clock and its next batch."""

    time, batch = NOW, None

    def now(self):
        return self.time

    def read(self):
        return self.batch


def play(chunk=5, origin=NOW, cue_origin=NOW, sent=lambda time: time, stamped=True, lost=0):
    """sent: when a chunk that is complete at a time leaves. lost: samples that go missing after the 1500th."""
    moments = S.times + lost / 100 * (np.arange(S.n) >= 1500)
    amplifier, controller, messages = Scripted(100, [base.Channel("C3", "eeg")], 60), controller_keeping_cues(), []
    waiting, heard, pulled, decisions = [*zip(moments[S.cues], S.labels, strict=True)], [], [], []
    inlet = SimpleNamespace(inlets=[1], pull=lambda: [heard.pop(0) for _ in list(heard)])
    runner = LiveRunner(amplifier, controller, messages.append, cue_inlet=inlet)
    for first in range(0, S.n, chunk):
        times = moments[first : first + chunk]
        now = NOW + sent(times[-1])
        while waiting and NOW + waiting[0][0] <= now:
            time, label = waiting.pop(0)
            heard.append(("task", cue_origin + time, str(label)))
            amplifier.time = NOW + time
            decisions += runner.take(np.empty((1, 0)))
        stamps = origin + times if stamped else now + times - times[-1]
        amplifier.time, amplifier.batch = (
            now,
            Batch(S.eeg[:1, first : first + chunk], base.in_seconds(stamps * (1000 if origin > 2e9 else 1))),
        )
        pulled.append(amplifier.pull())
        decisions += runner.take(pulled[-1])
    signal = np.hstack(pulled)[0]
    assert signal[~np.isnan(signal)].tolist() == S.eeg[0].tolist()
    stale = np.repeat([decision.withheld == "catching up" for decision in decisions], 10)
    return SimpleNamespace(cues=controller.cues, gaps=np.flatnonzero(np.isnan(signal)).tolist(), stale=stale), messages


def stalls(seconds, pace=10):
    """Every 10 s, after which it catches up at `pace` times real time."""
    return lambda time: max(time, time // 10 * 10 + (seconds + time % 10 / pace) * (time > 10))


SENDERS = {
    "Unix time": {"origin": 1.7e9},
    "Unix time in milliseconds": {"origin": 2.1e9},
    "both from zero": {"origin": 0.0, "cue_origin": 0.0},
    "three clocks": {"origin": 40.0, "cue_origin": 1.7e9},
    "only the cues on another clock": {"cue_origin": 3.0},
    "chunks of 1 s": {"chunk": 100},
    "chunks of 2.5 s, from zero": {"chunk": 250, "origin": 0.0},
    "stalls, stamped when sent": {"sent": stalls(0.4), "stamped": False},
    "stalls with a slow recovery": {"chunk": 1, "sent": stalls(0.17, 1.5), "stamped": False},
    "a steady delay": {"sent": lambda time: time + 1.2},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SENDERS)
def test_every_cue_is_placed_and_nothing_is_withheld(name):
    controller, messages = play(**SENDERS[name])
    assert cues_of(controller.cues) == EXPECTED and not controller.gaps and not any(controller.stale[600:])
    assert not any("behind" in message for message in messages)


@pytest.mark.parametrize("stamped", [True, False])
def test_a_long_stall_loses_no_cue_but_what_it_delayed_is_stale(stamped):
    controller, messages = play(sent=stalls(3), stamped=stamped)
    assert cues_of(controller.cues) == EXPECTED and not controller.gaps and "behind" in messages[0]
    assert all(controller.stale[1000:1250]) and not any(controller.stale[1400:2000])


def test_a_long_chunk_that_is_stamped_late_is_no_gap():
    controller, _ = play(100, sent=lambda time: time + 0.4 * (int(time) % 7 == 5), stamped=False)
    assert cues_of(controller.cues) == EXPECTED and not controller.gaps


@pytest.mark.parametrize("sender", [{}, {"stamped": False}, {"chunk": 100, "origin": 0.0}])
def test_lost_samples_are_still_a_gap(sender):
    controller, _ = play(lost=30, **sender)
    assert controller.gaps == list(range(1500, 1530))
    assert cues_of(controller.cues) == [(at + 30 * (at >= 1500), label) for at, label in EXPECTED]


AT = S.cues / 100
MARKERS = {
    "levels with a button": (100, S.times, S.line(hold=200) + S.line(128, 20, 50)),
    "bits that settle apart": (100, S.times, S.line(hold=20) + S.line(7, 1, 60) + S.line(15, 9, 61) + S.line(2, 1, 70)),
    "one-hot levels": (100, S.times, np.c_[S.line(S.labels == 1, 99), S.line(S.labels == 2, 99)]),
    "a declared rate": (100, AT, S.labels),
    "the time beside the value": (0, AT, np.c_[1.6e9 + AT, S.labels]),
    "texts that are not UTF-8": (
        0,
        np.sort(np.r_[AT, AT + 1]),
        np.array([t for k in S.labels for t in (b"%d" % k, b"\xfcber")], object),
    ),
}


@pytest.mark.parametrize("name", MARKERS)
@pytest.mark.parametrize("chunk", [1, 37])
def test_live_markers_are_read_as_saved_ones(name, chunk):
    rate, times, values = MARKERS[name]
    values, tracker = values.reshape(len(times), -1), CueTracker(METADATA)
    channels = [Channel(f"ch{at + 1}") for at in range(values.shape[1])]
    reader = MarkerReader(Stream("task", "Markers", "", rate, channels, np.empty(0), values[:0]), tracker, pytest.fail)
    for first in range(0, len(times), chunk):
        found = reader.add(times[first : first + chunk], values[first : first + chunk])
        for stamp, text in found + (reader.add(times[:0], values[:0]) if len(times) < 99 else []):
            tracker.add(round(100 * stamp), text)
    assert cues_of(tracker) == EXPECTED


@pytest.mark.parametrize(("delay", "agreed"), [(3, True), (150, False)])
def test_two_sources_count_once_or_not_at_all(delay, agreed):
    tracker, messages = CueTracker(METADATA), []
    referee = CueReferee(tracker, 100, messages.append)
    for cue, label in zip(S.cues.tolist(), S.labels, strict=True):
        referee.add("task", cue, str(label))
        referee.add("other", cue + delay, str(label))
        referee.check(cue + 300)
    assert cues_of(tracker) == EXPECTED * agreed and len(messages) == (not agreed)


@pytest.mark.slow
def test_over_lsl_a_trigger_within_the_eeg_and_a_note_in_a_legacy_code_page():
    names, controller = ["Counter", "C3", "TRG"], controller_keeping_cues()
    eeg, notes = lsl.signal_outlet("within", "EEG", 100, names, "uV", "within"), lsl.marker_outlet("notes", "notes")
    amplifier, inlet = LslAmplifier(LslSource(stream="within")), CueInlet(None, controller.cues, print)
    assert [channel.kind for channel in amplifier.channels] == ["misc", "eeg", "stim"]
    inlet.connect([info for info in lsl.find_streams() if info.name() == "notes"])
    amplifier.pull()
    notes.push_sample(["Übung".encode("cp1252")])
    eeg.push_chunk(np.c_[np.arange(S.n), S.eeg[0], S.line()], lsl.pylsl.local_clock())
    runner = LiveRunner(amplifier, controller, print, cue_inlet=inlet)
    while controller.chain.received < S.n:
        list(runner.take(amplifier.pull()))
    assert cues_of(controller.cues) == EXPECTED and "Übung" in controller.cues.seen


def test_silence_adds_no_samples_and_a_signal_that_stays_away_is_given_up():
    amplifier, tries = Scripted(100, [base.Channel("C3", "eeg")], wait=10), []
    amplifier.reopen = lambda: tries.append(amplifier.time)
    for seconds, lost in ((1, False), (2.5, True), (11, True)):
        amplifier.time = NOW + seconds
        assert not amplifier.pull().size and amplifier.lost == lost
    amplifier.time = NOW + 13
    with pytest.raises(base.SignalLost, match="did not come back within 10 s"):
        amplifier.pull()
    amplifier._reopening.join()
    assert tries


def test_a_source_that_gives_twice_its_rate_is_told_of():
    amplifier = Scripted(100, [base.Channel("C3", "eeg")], wait=10)
    for stamps in NOW + np.arange(6000).reshape(-1, 20) / 200:
        amplifier.time, amplifier.batch = stamps[-1], Batch(stamps[None], stamps)
        amplifier.pull()
    assert "about twice the 100 samples" in amplifier.take_warnings()[0]
