"""`output=mqtt`. Commands go with QoS 0 in a clean session, so neither paho nor the broker keeps one for later."""

import os
import socket
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from mibci.core.errors import MibciError, require
from mibci.core.settings.session import OutputKeys
from mibci.live.outputs.base import HeartbeatOutput
from mibci.live.outputs.home_assistant import discovery_messages

mqtt = require("paho.mqtt.client", "outputs")
PASSWORD_VARIABLE = "MIBCI_MQTT_PASSWORD"
DIED = "died"  # the last will: the status that the broker publishes if mibci vanishes
_PORT = 1883
_TLS_PORT = 8883
_CONNECT_SECONDS = 10
_KEEPALIVE_SECONDS = 5  # the broker sends the last will after 1.5 times this much silence
_SLOW_SECONDS = 1.0  # commands are dropped while a probe has been unanswered for this long
_RECONNECT_SECONDS = (1, 2)  # the shortest and the longest wait between two attempts
_FAREWELL_SECONDS = 1  # the longest wait for the last status to go out


class MqttOutput(HeartbeatOutput):
    """An output to the topics PREFIX/command and PREFIX/status of an MQTT broker.

    Each heartbeat also probes the broker. While a probe stays unanswered for too long, commands are dropped.
    """

    def __init__(self, keys: OutputKeys) -> None:
        port = keys.port or (_TLS_PORT if keys.tls else _PORT)
        self._address = f"{keys.host}:{port}"
        self._status_topic = f"{keys.prefix}/status"
        self._answered = threading.Event()  # the broker has accepted or ended the connection
        self._refusal = ""  # the broker's reason for refusing the connection
        self._published_status: str | None = None
        self._status_message: Any = None  # paho's handle on the last status that was published
        self._probe_sent: float | None = None  # when the probe was sent that is still unanswered
        self._announcements: dict[str, str] = {}  # by their topics
        self._client = self._make_client(keys)
        self._connect(keys.host, port)
        super().__init__(keys)

    def _make_client(self, keys: OutputKeys) -> Any:
        """Return paho's client, set up with the callbacks, the last will, the login and TLS."""
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, f"mibci-{uuid.uuid4().hex[:12]}")
        client.on_connect = self._on_connect
        client.on_unsubscribe = self._on_probe
        client.on_disconnect = lambda *_: self._answered.set()
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.will_set(self._status_topic, DIED, qos=1, retain=True)
        client.reconnect_delay_set(*_RECONNECT_SECONDS)
        if keys.username is not None:
            client.username_pw_set(keys.username, os.environ.get(PASSWORD_VARIABLE))
        if keys.tls:
            try:
                client.tls_set(keys.ca_file and os.path.expanduser(keys.ca_file))  # noqa: PTH111
            except OSError as error:
                raise MibciError(f"output.ca_file={keys.ca_file} cannot be read as a certificate ({error}).") from error
        return client

    def _connect(self, host: str, port: int) -> None:
        """Connect to the broker and wait for its answer, or raise an error that says what to check."""
        try:
            self._client.connect(host, port, _KEEPALIVE_SECONDS)
        except (OSError, ValueError) as error:
            raise MibciError(
                f"The MQTT broker at {self._address} cannot be reached ({error}). "
                "Start it, or check output.host, output.port and output.tls."
            ) from error
        self._client.loop_start()
        self._answered.wait(_CONNECT_SECONDS)
        if self._client.is_connected() and not self._refusal:
            return
        self._disconnect()
        if self._refusal:
            raise MibciError(
                f"The MQTT broker at {self._address} refused: {self._refusal}. "
                f"Check output.username, and the password in {PASSWORD_VARIABLE}."
            )
        raise MibciError(f"{self._address} does not answer as an MQTT broker. Check output.port and output.tls.")

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        """Note the broker's answer to a first or a renewed connection, after which the status is published again."""
        self._refusal = str(reason) if reason.is_failure else ""
        self._published_status = None
        self._probe_sent = None
        self._publish_announcements()  # a broker that was restarted may have forgotten them
        self._answered.set()

    def announce(self, commands: Sequence[str]) -> None:
        """Tell Home Assistant of the commands, if `output.discovery` asks for that."""
        if self.keys.discovery:
            self._announcements = discovery_messages(self.keys.prefix, commands)
            self._publish_announcements()

    def _publish_announcements(self) -> None:
        """Publish the discovery messages, retained, so that a Home Assistant that starts later finds them too."""
        for topic, message in self._announcements.items():
            self._client.publish(topic, message, retain=True)

    def _on_probe(self, *_: Any) -> None:
        """Note that the broker has answered the probe."""
        self._probe_sent = None

    @property
    def problem(self) -> str | None:  # type: ignore[override]
        """Return why commands are being dropped, or None if the broker answers."""
        if not self._client.is_connected():
            return f"The MQTT broker at {self._address} is gone. Commands are dropped until it is back."
        probe_sent = self._probe_sent  # read once, because paho's thread may clear it
        if probe_sent is not None and time.perf_counter() - probe_sent > _SLOW_SECONDS:
            return f"The MQTT broker at {self._address} is slow to answer. Commands are dropped until it does."
        return None

    def send(self, command: str) -> bool:
        """Publish the command, unless the broker is gone or slow."""
        if self.problem:  # the command would wait in the socket, and arrive late
            return False
        return bool(self._client.publish(f"{self.keys.prefix}/command", command).rc == mqtt.MQTT_ERR_SUCCESS)

    def beat(self, status: str) -> None:
        """Publish the status if it has changed, and send a probe unless one is still unanswered."""
        if not self._client.is_connected():
            return
        if status != self._published_status:
            self._published_status = status
            self._status_message = self._client.publish(self._status_topic, status, retain=True)
        if self._probe_sent is None:
            self._probe_sent = time.perf_counter()
            self._client.unsubscribe(self._status_topic)  # the probe: it changes nothing, and paho never resends it

    def close(self) -> None:
        """Publish STOPPED, give it a moment to go out, and disconnect."""
        super().close()
        if self._status_message is not None:
            with suppress(RuntimeError, ValueError):
                self._status_message.wait_for_publish(_FAREWELL_SECONDS)
        self._disconnect()

    def _disconnect(self) -> None:
        """Close the connection, and stop paho's thread."""
        self._client.disconnect()
        self._client.loop_stop()
        # paho closes its last sockets when the client is freed, which a cycle through these callbacks would delay.
        self._client.on_connect = None
        self._client.on_unsubscribe = None
        self._client.on_disconnect = None
