"""`output=osc`: Open Sound Control over UDP."""

import socket
import time
from contextlib import suppress

import numpy as np

from mibci.core.errors import MibciError, require
from mibci.core.settings.session import OutputKeys
from mibci.live.outputs.base import HeartbeatOutput

builder = require("pythonosc.osc_message_builder", "outputs")
_PORT = 9000
_REMEMBERED_SECONDS = 1.5  # a refusal shows only after the datagram that caused it


class OscOutput(HeartbeatOutput):
    """An output to the OSC addresses /PREFIX/command, /PREFIX/heartbeat and /PREFIX/probabilities.

    It has a socket of its own, because python-osc's client does not connect its socket and so never learns that
    nothing listens.
    """

    def __init__(self, keys: OutputKeys) -> None:
        port = keys.port or _PORT
        self._receiver = f"{keys.host}:{port}"
        self._refused_at = -float("inf")  # when a datagram was last refused
        try:
            # `min` prefers IPv4: most receivers listen on that alone, even where `localhost` means ::1 first.
            family, kind, _, _, address = min(socket.getaddrinfo(keys.host, port, type=socket.SOCK_DGRAM))
            self._socket = socket.socket(family, kind)
            self._socket.connect(address)
        except (OSError, UnicodeError) as error:
            raise MibciError(
                f"The OSC receiver {self._receiver} cannot be reached ({error}). Check output.host."
            ) from error
        self._socket.setblocking(False)
        super().__init__(keys)

    def _send(self, address: str, *values: str | float) -> bool:
        """Send the values to /PREFIX/`address`, and return False if the socket refused it."""
        message = builder.OscMessageBuilder(f"/{self.keys.prefix}/{address}")
        for value in values:
            message.add_arg(value)
        for _ in range(2):  # the first try may fail only because an earlier datagram was refused
            try:
                self._socket.send(message.build().dgram)
            except OSError:
                self._refused_at = time.perf_counter()
            else:
                return True
        return False

    def send(self, command: str) -> bool:
        return self._send("command", command)

    def stream(self, probabilities: np.ndarray, allowed: bool) -> None:
        """Send the probabilities if `output.probabilities` asks for them. They are uniform unless they are allowed."""
        if self.keys.probabilities:
            uniform = np.full(len(probabilities), 1 / len(probabilities))
            self._send("probabilities", *(probabilities if allowed else uniform).tolist())

    def beat(self, status: str) -> None:
        """Send the status, and set `problem` if a datagram was refused a moment ago."""
        self._send("heartbeat", status)
        try:
            with suppress(BlockingIOError):
                self._socket.recv(2**16)  # only to learn of a refusal
        except OSError:
            self._refused_at = time.perf_counter()
        absent = time.perf_counter() < self._refused_at + _REMEMBERED_SECONDS
        self.problem = f"Nothing listens for OSC at {self._receiver}." if absent else None

    def close(self) -> None:
        super().close()
        self._socket.close()
