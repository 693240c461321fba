"""`output=lsl`: commands and the status as two marker streams."""

import uuid

from mibci.core.settings.session import OutputKeys
from mibci.live.outputs.base import HeartbeatOutput
from mibci.sources import lsl_streams as lsl


class LslOutput(HeartbeatOutput):
    """An output to the LSL marker streams PREFIX-commands and PREFIX-status."""

    def __init__(self, keys: OutputKeys) -> None:
        source = f"{lsl.OWN_SOURCE}{uuid.uuid4().hex}"  # so that no mibci takes these for cues
        self._commands = lsl.marker_outlet(f"{keys.prefix}-commands", f"{source}-commands")
        self._status = lsl.marker_outlet(f"{keys.prefix}-status", f"{source}-status")
        super().__init__(keys)

    def send(self, command: str) -> bool:
        self._commands.push_sample([command])
        return True

    def beat(self, status: str) -> None:
        """Send the status, and set `problem` if nothing listens to the commands."""
        self._status.push_sample([status])
        has_listener = self._commands.have_consumers()
        self.problem = None if has_listener else f"Nothing listens to the stream {self.keys.prefix}-commands."
