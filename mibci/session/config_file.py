"""A session's config.yaml: what it holds, and which settings may change when the session is resumed."""

from pathlib import Path
from typing import Any

import yaml

from mibci.config.session import SessionConfig
from mibci.config.stored import differing_keys, dump_config, flatten, read_config
from mibci.core.errors import MibciError
from mibci.core.settings.declare import plain
from mibci.core.storage import natural_key, write_text

_UNUSED_KEYS = ("output_dir", "resume", "simulator", "search", "report", "cache")
_STORED_SOURCE_KEYS = ("name", "board", "ch_names", "unit", "skill", "channels", "sfreq")  # none holds a serial number
# By the start of their names: the keys that a resumed session may always change, and those that it never may.
_FREE_KEYS = (
    *("source.", "output.", "session.display", "session.port", "session.open"),
    *("session.participant", "session.markers", "session.patch", "task.texts.", "simulated"),
)
_FIXED_KEYS = ("task.", "session.", "seed")
_NEWER_MODEL_KEYS = ("model.head.fade",)  # which the sessions of earlier releases lack
_MOST_KEYS_NAMED = 5  # in a message


def stored_config(config: SessionConfig) -> dict[str, Any]:
    """Return the content of config.yaml, without the folders and addresses that could identify a person or a device."""
    all_training = yaml.safe_load(dump_config(config.settings))
    training = {key: value for key, value in all_training.items() if key not in _UNUSED_KEYS}
    for key in ("cohort", "checkpoint"):
        if isinstance(training.get(key), str):
            training[key] = Path(training[key]).name
    source = config.source
    decoder = config.session.decoder and Path(config.session.decoder).name
    return {
        "simulated": source.name == "virtual" or getattr(source, "board", "") == "synthetic",
        "task": dict(config.task),
        "source": {key: value for key, value in plain(source).items() if key in _STORED_SOURCE_KEYS},
        "session": {**plain(config.session), "decoder": decoder},
        "output": {"name": config.output.name},
        **training,
    }


def config_files(folder: Path) -> list[Path]:
    """Return a session's config.yaml and any later corrections of it, the newest last."""
    return sorted(folder.glob("config*.yaml"), key=lambda path: natural_key(path.stem))


def save_config(config: SessionConfig, folder: Path, trained: bool) -> None:
    """Write config.yaml into a new session's folder, or check that a resumed session has the settings it had.

    trained: whether the session has a decoder other than its starter. Until then, the training's settings may be
        corrected, and are then written to a further file, such as config-2.yaml.
    """
    earlier_files = config_files(folder)
    if earlier_files:
        changed = _changed_keys(config, earlier_files[-1])
        forbidden = [key for key in changed if trained or key.startswith(_FIXED_KEYS)]
        if forbidden:
            raise MibciError(
                f"{folder} was run with other settings ({', '.join(forbidden[:_MOST_KEYS_NAMED])}), so it cannot be "
                "resumed. Repeat its command, or leave out resume=true for a new session."
            )
        if not changed:
            return
    name = f"config-{len(earlier_files) + 1}.yaml" if earlier_files else "config.yaml"
    write_text(folder / name, yaml.safe_dump(stored_config(config), sort_keys=False, allow_unicode=True))


def _changed_keys(config: SessionConfig, earlier_file: Path) -> list[str]:
    """Return the dotted keys whose values differ from those in an earlier file, other than the free ones."""
    earlier = read_config(earlier_file)
    differing = differing_keys([earlier, {**earlier, **stored_config(config)}])
    known = flatten(earlier)  # a key that is newer than the session changes nothing about it, unless it is a model's
    changed = [key for key in differing if key in known or (key.startswith("model.") and key not in _NEWER_MODEL_KEYS)]
    return [key for key in changed if not key.startswith(_FREE_KEYS)]
