"""The messages by which Home Assistant's MQTT discovery learns of mibci."""

import json
import re
from collections.abc import Sequence

import mibci

_DISCOVERY_PREFIX = "homeassistant"


def discovery_messages(prefix: str, commands: Sequence[str]) -> dict[str, str]:
    """Return the JSON for each discovery topic. They make one device, with an event for commands and a status."""
    node = re.sub(r"\W", "_", prefix)
    device = {"identifiers": [node], "name": prefix, "model": "mibci", "sw_version": mibci.__version__}
    entities: dict[str, dict[str, object]] = {
        "event/{}/command": {
            "name": "Command",
            "unique_id": f"{node}_command",
            "state_topic": f"{prefix}/command",
            "event_types": list(commands),
            "value_template": "{{ {'event_type': value} | tojson }}",  # an event entity takes JSON
        },
        "sensor/{}/status": {"name": "Status", "unique_id": f"{node}_status", "state_topic": f"{prefix}/status"},
    }
    return {
        f"{_DISCOVERY_PREFIX}/{path.format(node)}/config": json.dumps({**entity, "device": device})
        for path, entity in entities.items()
    }
