"""Commands on an OSC socket, and through a real mosquitto broker that each test starts on loopback."""

import gc
import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
import uuid
from contextlib import closing, suppress
from pathlib import Path

import jinja2
import numpy as np
import paho.mqtt.client as mqtt
import pytest
from pythonosc.osc_message import OscMessage

from mibci.core.errors import MibciError
from mibci.core.settings.session import OutputKeys
from mibci.live.outputs import open_output
from mibci.sources import lsl_streams as lsl
from tests.helpers import decoder_path, read, save
from tests.session.helpers import BRIEF, HEADLESS, VIRTUAL, Recorded, play, started, until

HOST = "127.0.0.1"


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


class Broker:
    def __init__(self):
        self.program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        if self.program is None:
            pytest.skip("mosquitto is not installed")
        self.port, self.process, self.clients = free_port(), None, []
        self.keys = ["output=mqtt", f"output.port={self.port}"]

    def start(self, *settings):
        lines = [f"user {getpass.getuser()}", f"listener {self.port} {HOST}", *(settings or ["allow_anonymous true"])]
        Path("broker.conf").write_text("\n".join(lines) + "\n")
        self.process = subprocess.Popen([self.program, "-c", "broker.conf"], stderr=subprocess.DEVNULL)
        until(self._answers)

    def _answers(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def listen(self, topic="mibci/#"):
        """A list that fills with (topic, text, retained)."""
        heard, ready, client = (
            [],
            threading.Event(),
            mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False),
        )
        client.on_message = lambda _, __, message: heard.append(
            (message.topic, message.payload.decode(), message.retain)
        )
        client.on_connect = lambda *_: client.subscribe(topic)
        client.on_subscribe = lambda *_: ready.set()
        client.connect(HOST, self.port)
        client.loop_start()
        self.clients.append(client)
        assert ready.wait(60)
        return heard

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
        while self.clients:
            (client := self.clients.pop()).disconnect()
            client.loop_stop()


@pytest.fixture
def broker():
    yield (broker := Broker())
    broker.kill()


@pytest.fixture
def osc():
    """The keys that send to a socket, and a list that fills with (address, text)."""
    heard, done = [], threading.Event()
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind((HOST, 0))
        receiver.settimeout(0.05)

        def listen():
            while not done.is_set():
                with suppress(TimeoutError):
                    message = OscMessage(receiver.recv(4096))
                    heard.append((message.address, *message.params))

        (thread := threading.Thread(target=listen)).start()
        yield ["output=osc", f"output.port={receiver.getsockname()[1]}"], heard
        done.set()
        thread.join()


def texts(heard, ending):
    return [message[1] for message in heard if message[0].endswith(ending)]


def commands_of(recorded, run):
    """Those that were sent, by the recording's own account."""
    events = recorded.events(run)
    kept = events[~events["sample"].isin(events["sample"][events.trial_type == "not_sent"])].trial_type
    return [text.removeprefix("command_") for text in kept if text.startswith("command_")]


@pytest.mark.slow
def test_osc_gets_the_real_steps_and_no_sham_one(osc, inline):
    keys, heard = osc
    plan = ["task.practice_trials=0", "task.calibration_blocks=1", "task.online_blocks=1", "task.trials=6"]
    recorded = Recorded(play("s", "task=cursor", *plan, "task.pause=[0.5,0.5]", "task.result=0", *keys))
    until(lambda: ("/mibci/heartbeat", "stopped") in heard)
    steps = [
        text.removeprefix("step_") for text in recorded.events(1).trial_type if text in ("step_left", "step_right")
    ]
    assert texts(heard, "/mibci/command") == steps and len(steps) >= 18
    assert set(texts(heard, "heartbeat")) == {"idle", "active", "stopped"}


def test_an_absent_osc_receiver_is_noticed_and_so_is_its_return():
    port = free_port(socket.SOCK_DGRAM)
    with (
        closing(open_output(OutputKeys("osc", port=port))) as output,
        socket.socket(type=socket.SOCK_DGRAM) as receiver,
    ):
        output.send("left")
        assert "Nothing listens" in until(lambda: output.problem)
        receiver.bind((HOST, port))
        assert output.send("right")
        messages = (OscMessage(receiver.recv(4096)) for _ in range(100))
        assert next(message.params for message in messages if message.address == "/mibci/command") == ["right"]
        until(lambda: output.problem is None)


def test_lsl_publishes_commands_and_the_status():
    name = f"test-{uuid.uuid4().hex[:8]}"
    with closing(open_output(OutputKeys("lsl", prefix=name))) as output:
        assert "Nothing listens" in until(lambda: output.problem)
        found = (lsl.pylsl.resolve_byprop("name", f"{name}-{kind}", timeout=60)[0] for kind in ("commands", "status"))
        commands, status = map(lsl.open_inlet, found)
        output.send("left")
        assert commands.pull_sample(60)[0] == ["left"] and status.pull_sample(60)[0] == ["idle"]


def test_mqtt_gets_each_command_and_retains_none(broker, decoder):
    broker.start()
    heard = broker.listen()
    recorded = Recorded(play("s", *BRIEF, decoder, "task.trials=4", *broker.keys))
    until(lambda: "stopped" in texts(heard, "status"))
    assert texts(heard, "mibci/command") == commands_of(recorded, 0) != []
    late = broker.listen()
    assert until(lambda: late) == [("mibci/status", "stopped", True)]


def test_an_unreachable_broker_is_refused_at_the_start(refused):
    keys = ["session", *VIRTUAL, *HEADLESS, "output_dir=s", "output=mqtt", f"output.port={free_port()}"]
    assert "cannot be reached" in refused(*keys) and not Path("s").exists()
    assert "output.password is not a configuration key" in refused(*keys, "output.password=secret")


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="this system cannot freeze a process")
def test_a_frozen_broker_gets_no_command_to_deliver_late(broker):
    broker.start()
    heard = broker.listen()
    with closing(open_output(OutputKeys("mqtt", port=broker.port))) as output:
        broker.process.send_signal(signal.SIGSTOP)
        assert "Commands are dropped" in until(lambda: output.problem) and not output.send("late")
        broker.process.send_signal(signal.SIGCONT)
        until(lambda: output.send("timely"))
        assert until(lambda: texts(heard, "command")) == ["timely"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket")  # paho leaves it after a failed handshake
def test_mqtt_takes_tls_and_a_password_that_is_not_stored(broker, decoder, monkeypatch, tmp_path):
    subject = ["-subj", "/CN=test", "-addext", f"subjectAltName=IP:{HOST}", "-keyout", "key.pem", "-out", "cert.pem"]
    curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    subprocess.run(["openssl", "req", "-x509", "-nodes", *curve, *subject], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-b", "-c", "users", "lab", "s3cret"], check=True, capture_output=True)
    broker.start("certfile cert.pem", "keyfile key.pem", "password_file users")
    monkeypatch.setenv("MIBCI_MQTT_PASSWORD", "wrong")
    for message, more in (("refused: Not authorized", {"ca_file": "cert.pem"}), ("certificate verify failed", {})):
        with pytest.raises(MibciError, match=message):
            open_output(OutputKeys("mqtt", port=broker.port, tls=True, username="lab", **more))
    gc.collect()
    monkeypatch.setenv("MIBCI_MQTT_PASSWORD", "s3cret")
    keys = [*broker.keys, "output.tls=true", "output.ca_file=cert.pem", "output.username=lab"]
    recorded = Recorded(play("s", *BRIEF, decoder, "task.trials=2", *keys))
    assert commands_of(recorded, 0) and not [path for path in Path("s").rglob("*.*") if b"s3cret" in path.read_bytes()]


@pytest.mark.slow
def test_the_broker_is_killed_in_mid_session_and_then_mibci(broker, decoder):
    broker.start()
    before = broker.listen()
    keys = [*VIRTUAL, *HEADLESS, *BRIEF, decoder, "source.speed=4", "task.trials=1000", "output_dir=s", *broker.keys]
    with started("session", *keys) as child:
        until(lambda: texts(before, "command"), lambda: child.output)
        broker.kill()
        child.wait_for("Warning: The MQTT broker .* is gone")
        until(lambda: (Recorded("s").events(0).trial_type == "not_sent").sum() >= 3)  # the session goes on
        broker.start()
        after = broker.listen()
        child.wait_for("The output works again")
        until(lambda: len(texts(after, "command")) >= 2)
    until(lambda: texts(after, "status")[-1] == "died")
    events = Recorded("s").events(0)
    since = events[events["sample"] > events["sample"][events.trial_type == "not_sent"].max()].trial_type
    assert len(texts(after, "command")) <= since.str.startswith("command_").sum() + 1  # none was kept for later


@pytest.mark.slow
def test_mibci_run_sends_its_commands_too(osc, trained, study, tmp_path):
    (keys, heard), name = osc, f"test-{uuid.uuid4().hex[:8]}"
    save(read(study / "run-3.fif").crop(0, 40), tmp_path / "short.fif")
    flags = ["--stream", name, "--name", name, "--duration", 30, "--wait", 200]
    with (
        started("run", decoder_path(trained("model=csp")), *flags, *keys) as child,
        started("play", "short.fif", "--name", name, "--speed", 3, "--wait", 200),
    ):
        assert child.finish() == 0, child.output
    until(lambda: ("/mibci/heartbeat", "stopped") in heard)
    printed = [line.split()[-1] for line in child.lines if line.split()[-2:] in (["s:", "left"], ["s:", "right"])]
    assert texts(heard, "command") == printed != []


def test_osc_can_send_each_hops_probabilities(osc, decoder):
    keys, heard = osc
    recorded = Recorded(
        play("s", *BRIEF, "task.trials=2", "source.speed=30", decoder, *keys, "output.probabilities=true")
    )
    until(lambda: ("/mibci/heartbeat", "stopped") in heard)
    sent = [message[1:] for message in heard if message[0] == "/mibci/probabilities"]
    np.testing.assert_allclose(sent, recorded.table("decisions").filter(regex="^p_"), atol=1e-6)


def test_mqtt_announces_itself_to_home_assistant_also_after_the_brokers_restart(broker):
    broker.start()
    with closing(open_output(OutputKeys("mqtt", port=broker.port, prefix="lab/bci", discovery=True))) as output:
        output.announce(["left", "right"])
        broker.kill()
        broker.start()
        heard = broker.listen("homeassistant/#")
        until(lambda: len(heard) >= 2)
    configs = {topic: json.loads(text) for topic, text, _ in heard}
    event = configs["homeassistant/event/lab_bci/command/config"]
    assert (event["state_topic"], event["event_types"]) == ("lab/bci/command", ["left", "right"])
    assert json.loads(jinja2.Template(event["value_template"]).render(value="left")) == {"event_type": "left"}
    assert configs["homeassistant/sensor/lab_bci/status/config"]["state_topic"] == "lab/bci/status"
