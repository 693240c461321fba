"""The outputs that send commands to other programs. A command is sent at once or not at all; sending never waits."""

import pkgutil

from mibci.core.settings.session import OutputKeys
from mibci.live.outputs.base import Output

__all__ = ["Output", "open_output"]
_OUTPUTS = {"none": "base:Output", "lsl": "lsl:LslOutput", "osc": "osc:OscOutput", "mqtt": "mqtt:MqttOutput"}


def open_output(keys: OutputKeys) -> Output:
    """Open the output that `output=` chose. Only its module is imported, because each needs an extra of its own."""
    output: Output = pkgutil.resolve_name(f"{__name__}.{_OUTPUTS[keys.name]}")(keys)
    return output
