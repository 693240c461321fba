"""`output=mqtt`. Commands go with QoS 0 in a clean session, so neither paho nor the broker keeps one for later."""

import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from mibci.core.errors import MibciError, require
from mibci.core.settings.session import OutputKeys
from mibci.live.outputs.base import Beating

mqtt = require("paho.mqtt.client", "outputs")
PASSWORD_VARIABLE = "MIBCI_MQTT_PASSWORD"
DIED = "died"
_CONNECT_SECONDS = 10
_KEEPALIVE_SECONDS = 5  # the broker sends the last will after 1.5 times this much silence
_SLOW_SECONDS = 1.0


class MqttOutput(Beating):
    def __init__(self, keys: OutputKeys) -> None:
        port = keys.port or (8883 if keys.tls else 1883)
        self._where, self._topic = f"{keys.host}:{port}", f"{keys.prefix}/status"
        self._answered, self._refusal = threading.Event(), ""
        self._told: str | None = None  # the status that the broker has
        self._asked: float | None = None  # when the probe that is still unanswered was sent
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, f"mibci-{uuid.uuid4().hex[:12]}")
        client.on_connect, client.on_unsubscribe = self._on_connect, self._on_probe
        client.on_disconnect = lambda *_: self._answered.set()
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.will_set(self._topic, DIED, qos=1, retain=True)
        client.reconnect_delay_set(1, 2)
        if keys.username is not None:
            client.username_pw_set(keys.username, os.environ.get(PASSWORD_VARIABLE))
        if keys.tls:
            try:
                client.tls_set(keys.ca_file and os.path.expanduser(keys.ca_file))  # noqa: PTH111
            except OSError as error:
                raise MibciError(f"output.ca_file={keys.ca_file} cannot be read as a certificate ({error}).") from error
        self._connect(keys.host, port)
        super().__init__(keys)

    def _connect(self, host: str, port: int) -> None:
        try:
            self._client.connect(host, port, _KEEPALIVE_SECONDS)
        except (OSError, ValueError) as error:
            raise MibciError(
                f"The MQTT broker at {self._where} cannot be reached ({error}). "
                "Start it, or check output.host, output.port and output.tls."
            ) from error
        self._client.loop_start()
        self._answered.wait(_CONNECT_SECONDS)
        if not self._client.is_connected() or self._refusal:
            self._disconnect()
            raise MibciError(
                f"The MQTT broker at {self._where} refused: {self._refusal}. "
                f"Check output.username, and the password in {PASSWORD_VARIABLE}."
                if self._refusal
                else f"{self._where} does not answer as an MQTT broker. Check output.port and output.tls."
            )

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._refusal, self._told, self._asked = str(reason) if reason.is_failure else "", None, None
        self._answered.set()

    def _on_probe(self, *_: Any) -> None:
        self._asked = None

    @property
    def problem(self) -> str | None:  # type: ignore[override]
        if not self._client.is_connected():
            return f"The MQTT broker at {self._where} is gone. Commands are dropped until it is back."
        if (asked := self._asked) is not None and time.perf_counter() - asked > _SLOW_SECONDS:
            return f"The MQTT broker at {self._where} is slow to answer. Commands are dropped until it does."
        return None

    def send(self, command: str) -> bool:
        if self.problem:  # it would wait in the socket, and arrive late
            return False
        return bool(self._client.publish(f"{self.keys.prefix}/command", command).rc == mqtt.MQTT_ERR_SUCCESS)

    def beat(self, status: str) -> None:
        if not self._client.is_connected():
            return
        if status != self._told:
            self._told, self._last = status, self._client.publish(self._topic, status, retain=True)
        if self._asked is None:
            self._asked = time.perf_counter()
            self._client.unsubscribe(self._topic)  # a round trip that changes nothing, and is never sent again

    def close(self) -> None:
        super().close()
        with suppress(RuntimeError, ValueError, AttributeError):
            self._last.wait_for_publish(1)
        self._disconnect()

    def _disconnect(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()
        # paho closes its last sockets when it is dropped, which these references back would put off.
        self._client.on_connect = self._client.on_unsubscribe = self._client.on_disconnect = None
