"""Real Lab Streaming Layer, on loopback (see conftest.py) and bounded in time."""

import json
import signal
import subprocess
import threading
import uuid
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from mibci.cli.main import main
from mibci.core.settings.session import LslSource
from mibci.decoding.exported import open_decoder
from mibci.decoding.rules import Policy
from mibci.io.read import read_recording
from mibci.io.recording import Span
from mibci.io.timing import PAUSED
from mibci.live.control import Controller
from mibci.live.play import play_recording
from mibci.live.runner import LiveRunner
from mibci.live.streams import CueInlet
from mibci.sources import lsl_streams as lsl
from mibci.sources.lsl import LslAmplifier
from tests.helpers import CHANNELS, command, decoder_path, exported, read, save, train


@pytest.fixture
def name():
    return f"test-{uuid.uuid4().hex[:8]}"


@contextmanager
def started(*words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    interruptible = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's & has its children ignore Ctrl-C
    with subprocess.Popen(command(*words), preexec_fn=interruptible, **pipes) as process:
        (watchdog := threading.Timer(120, process.kill)).start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def runner_of(run, name, messages, markers=None):
    controller = Controller(*exported(run), Policy())
    amplifier = LslAmplifier(LslSource(stream=name), CHANNELS)
    return LiveRunner(
        amplifier, controller, messages.append, markers, CueInlet(markers, controller.cues, messages.append)
    )


@pytest.mark.slow
def test_play_into_run_gives_the_probabilities_of_predict(trained, study, name, tmp_path):
    decoder = decoder_path(trained("model=csp", "adapt=supervised"))
    save(read(study / "run-3.fif").crop(0, 45).reorder_channels(CHANNELS[::-1]), tmp_path / "short.fif")
    assert main(["predict", str(decoder), "short.fif"]) == 0
    options = ["--stream", name, "--markers", f"{name}-markers", "--name", name, "--jsonl"]
    with started("run", decoder, *options) as running:
        streams = [
            lsl.pylsl.resolve_byprop("name", f"{name}-{kind}", timeout=60)[0] for kind in ("probabilities", "commands")
        ]
        published, commands = map(lsl.open_inlet, streams)
        with started("play", "short.fif", "--name", name, "--speed", 8):
            lines = [running.stdout.readline() for _ in range(45 * 16)]
            heard = [inlet.pull_chunk(0.5)[0] for inlet in (published, commands)]
            running.terminate()
            errors = running.communicate(timeout=30)[1]
    assert running.returncode == 0, errors
    assert f"of {pd.read_csv('replay.csv').label.count()} cued trials" in errors
    decisions = [json.loads(line) for line in lines]
    live = [list(decision["probabilities"].values()) for decision in decisions]
    expected = pd.read_csv("replay.csv").set_index("end_sample").loc[[decision["sample"] for decision in decisions]]
    assert len(live) == 45 * 16
    np.testing.assert_allclose(live, expected.filter(regex="^p_"), atol=1e-6)
    np.testing.assert_allclose(heard[0], live)
    assert [sample[0] for sample in heard[1]] == [d["command"] for d in decisions if d["command"]] != []


@pytest.mark.slow
def test_ctrl_c_exits_cleanly_and_saves_what_was_adapted(trained, study, name, tmp_path):
    decoder = decoder_path(trained("model=adaptive"))
    options = ["--stream", name, "--markers", f"{name}-markers", "--jsonl", "--save-state", "state.pt"]
    with (
        started("play", study / "run-3.fif", "--name", name, "--speed", 5),
        started("run", decoder, *options) as running,
    ):
        for _ in range(160):
            assert running.stdout.readline()
        running.send_signal(signal.SIGINT)
        errors = running.communicate(timeout=30)[1]
    assert running.returncode == 0 and "Traceback" not in errors and "--resume" in errors
    chunk = torch.from_numpy(read(study / "run-4.fif").get_data(stop=400))
    (state, _), fresh = open_decoder(tmp_path / "state.pt"), open_decoder(decoder)[0](chunk)
    assert not torch.allclose(state(chunk), fresh)
    state.reset()
    assert torch.allclose(state(chunk), fresh)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sfreq", "channels", "message"),
    [(250, CHANNELS, "rate of 250 Hz"), (125, CHANNELS[1:], "no channel Fp1"), (125, [""] * 8, "--channels")],
)
def test_a_stream_that_does_not_fit_is_refused_by_name(sfreq, channels, message, trained, name, refused):
    outlet = lsl.signal_outlet(name, "EEG", sfreq, channels, "microvolts", name)
    assert message in refused("run", decoder_path(trained("model=csp")), "--stream", name)
    del outlet


def test_an_unknown_unit_is_refused(trained, name, refused):
    outlet = lsl.signal_outlet(name, "EEG", 125, CHANNELS, "counts", name)
    assert "no known unit. State it with --unit" in refused("run", decoder_path(trained("model=csp")), "--stream", name)
    del outlet


def sender(name, described, form="float32"):
    info = lsl.pylsl.StreamInfo(name, "EEG", len(described), 250, form, uuid.uuid4().hex)
    channels = info.desc().append_child("channels")
    for fields in described:
        node = channels.append_child("channel")
        for key, value in fields.items():
            node.append_child_value(key, value)
    return lsl.pylsl.StreamOutlet(info)


def test_raw_counts_are_scaled_and_external_leads_are_no_eeg(name):
    common = {"unit": "microvolts", "scaling_factor": "0.100000"}
    outlet = sender(
        name, [{"label": "C3", "type": "EEG", **common}, {"label": "EX1", "type": "EXG", **common}], "int16"
    )
    amplifier = LslAmplifier(LslSource(stream=name))
    amplifier.pull()
    outlet.push_sample([150, -20])
    while not (chunk := amplifier.pull()).size:
        pass
    np.testing.assert_allclose(chunk[:, 0], [15e-6, -2e-6])
    assert [channel.kind for channel in amplifier.channels] == ["eeg", "misc"]


@pytest.mark.slow
def test_a_sender_that_hangs_is_replaced_by_its_successor_and_time_is_kept(name):
    hanging = sender(name, [{"label": "C3"}, {"label": "C4"}])
    amplifier, rng = LslAmplifier(LslSource(stream=name, wait=60)), np.random.default_rng(0)
    start, pulled = lsl.pylsl.local_clock(), [amplifier.pull()]

    def send(outlet, order, until):
        """C3 holds the true time."""
        while not until():
            now = lsl.pylsl.local_clock()
            if (n := int((now - start) * 250) - send.sent) > 0:
                times = (send.sent + np.arange(n)) / 250
                outlet.push_chunk(np.c_[1e6 * times, rng.normal(size=n)][:, order].astype("f4"), start + times[-1])
                send.sent += n
            pulled.append(amplifier.pull())

    send.sent = 0
    send(hanging, [0, 1], lambda: amplifier.timeline.count > 250)
    successor = sender(name, [{"label": "C4"}, {"label": "C3"}])
    send(successor, [1, 0], lambda: amplifier.timeline.count - amplifier.timeline.n_lost > 750)
    times = np.hstack(pulled)[0]
    assert np.isnan(times).sum() > 500 and np.nanmax(np.abs(times - np.arange(len(times)) / 250)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["source=virtual", "source.speed=null", "--duration", "60"], "of 6 cued trials"),
        (["source=brainflow", "source.board=synthetic", "--duration", "3"], "Stopped after 3.0 s"),
    ],
)
def test_run_takes_the_sources_of_a_session(words, said, tmp_path, capsys):
    names = "data.channels=[Fz,C3,Cz,C4,Pz]"
    run = train(tmp_path / "run", "simulator.subjects=1", "simulator.sfreq=250", "simulator.online_blocks=1", names)
    assert main(["run", str(decoder_path(run)), *words, "output=osc"]) == 0
    assert said in capsys.readouterr().err


@pytest.mark.slow
def test_a_pause_is_played_as_a_fault_and_missing_cues_are_told(trained, study, name):
    recording, messages = read_recording(study / "run-3.fif"), []
    recording = replace(recording, n_samples=1500, markers=[], bad_spans=[Span(0, 600, 702, PAUSED)])
    player = threading.Thread(target=play_recording, args=(recording, name, 10, 30, lambda message: None))
    player.start()
    runner = runner_of(trained("model=csp"), name, messages, "typo")
    decision = next(decision for decision in runner.decisions() if decision.sample > 720)
    player.join()
    assert "gap" in decision.withheld and "no stream typo" in "".join(messages)


def test_a_missing_stream_is_reported(trained, name, refused):
    assert "No stream named" in refused("run", decoder_path(trained("model=csp")), "--stream", name, "--wait", 0.5)


@pytest.mark.slow
def test_a_lost_stream_is_reported_gives_no_command_and_is_picked_up_again(trained, study, name, tmp_path):
    save(read(study / "run-3.fif").crop(0, 20, include_tmax=False), tmp_path / "short.fif")
    messages, decisions, stream = [], [], None
    for count in (1, 2):
        with started("play", "short.fif", "--name", name, "--speed", 10):
            stream = stream or (runner := runner_of(trained("model=csp"), name, messages)).decisions()
            while not decisions or decisions[-1].sample - runner.amplifier.timeline.n_lost < 2500 * count - 8:
                decisions.append(next(stream))
    back = 2500 + runner.amplifier.timeline.n_lost
    assert "was lost" in " ".join(messages) and "is back" in " ".join(messages)
    blind = [d for d in decisions if 2500 < d.sample < back + 375]
    assert not any(d.command for d in blind)
    assert {d.withheld for d in blind if d.sample > 2500 + 0.15 * 375} == {"a gap in the signal"}  # past the bridge
    assert any(d.command for d in decisions if d.sample > back + 500)
