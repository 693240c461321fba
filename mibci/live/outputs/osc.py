"""`output=osc`: Open Sound Control over UDP."""

import socket
import time
from contextlib import suppress

from mibci.core.errors import MibciError, require
from mibci.core.settings.session import OutputKeys
from mibci.live.outputs.base import Beating

builder = require("pythonosc.osc_message_builder", "outputs")
_PORT = 9000
_REMEMBERED_SECONDS = 1.5  # a refusal shows only after the datagram that caused it


class OscOutput(Beating):
    """python-osc's own client does not connect its socket, and so never learns that nothing listens."""

    def __init__(self, keys: OutputKeys) -> None:
        self._where, self._refused = f"{keys.host}:{keys.port or _PORT}", -float("inf")
        try:
            # Receivers mostly listen on IPv4 alone, also where `localhost` means ::1 first.
            family, kind, _, _, address = min(socket.getaddrinfo(keys.host, keys.port or _PORT, type=socket.SOCK_DGRAM))
            self._socket = socket.socket(family, kind)
            self._socket.connect(address)
        except (OSError, UnicodeError) as error:
            raise MibciError(
                f"The OSC receiver {self._where} cannot be reached ({error}). Check output.host."
            ) from error
        self._socket.setblocking(False)
        super().__init__(keys)

    def _send(self, address: str, text: str) -> bool:
        message = builder.OscMessageBuilder(f"/{self.keys.prefix}/{address}")
        message.add_arg(text)
        for _ in range(2):  # the first try may only report an earlier datagram's fate
            try:
                self._socket.send(message.build().dgram)
            except OSError:
                self._refused = time.perf_counter()
            else:
                return True
        return False

    def send(self, command: str) -> bool:
        return self._send("command", command)

    def beat(self, status: str) -> None:
        self._send("heartbeat", status)
        try:
            with suppress(BlockingIOError):
                self._socket.recv(2**16)
        except OSError:
            self._refused = time.perf_counter()
        absent = time.perf_counter() < self._refused + _REMEMBERED_SECONDS
        self.problem = f"Nothing listens for OSC at {self._where}." if absent else None

    def close(self) -> None:
        super().close()
        self._socket.close()
