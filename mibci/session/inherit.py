"""The training's settings for a session that starts from a given decoder, or that is resumed.

Retrain should give the same kind of decoder again. So unless the command names a model, the settings come from the
session or the run that made the decoder.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mibci.config.compose import load_settings
from mibci.config.session import SessionConfig
from mibci.config.stored import ConfigTree, as_config, from_config, read_config
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.decoding.records import DecoderMetadata
from mibci.session.config_file import config_files

_INHERITED = ("model", "adapt", "preprocess", "trainer")


def inherit_settings(
    config: SessionConfig, folder: Path, given: Path | None, metadata: DecoderMetadata | None
) -> SessionConfig:
    """Return the settings with the model, its preprocessing and its adaptation of the decoder that is `given`.

    A resumed session takes them from its own folder, and only if it has another model than the command gives.
    """
    if config.names("model"):
        return config
    if own_files := config_files(folder):
        earlier = read_config(own_files[-1])
        if given is None and earlier["model"]["name"] == config.settings.model["name"]:
            return config
    elif given is not None and metadata is not None:
        earlier = _settings_behind(given, metadata) or as_config(config.settings)
    else:
        return config

    values = as_config(config.settings)
    for section in _INHERITED:
        if not config.names(section):
            values[section] = earlier[section]
    if not config.names("cohort") and str(earlier["cohort"]).startswith("builtin"):  # a file's folder is not stored
        values["cohort"] = earlier["cohort"]
    if not config.names("data.channels") and "session" in earlier:  # a run may have had other electrodes
        values["data"]["channels"] = earlier["data"]["channels"]
    return replace(config, settings=from_config(values))


def _settings_behind(decoder: Path, metadata: DecoderMetadata) -> ConfigTree | None:
    """Return the settings of the session or the run that holds a decoder's file, or else its model's defaults."""
    for folder in decoder.resolve().parents[:2]:
        with suppress(MibciError, IndexError):
            config = read_config(config_files(folder)[-1])
            if config["model"]["name"] == metadata["model"]:
                return config
    with suppress(MibciError):
        return as_config(load_settings([f"model={metadata['model']}", f"adapt={metadata['adapt']}"]))
    return None


def describe_retraining(settings: Settings, metadata: DecoderMetadata) -> tuple[str, bool]:
    """Say what Retrain would make, and return too whether that differs from the given decoder."""
    given = f"model={metadata['model']} adapt={metadata['adapt']}"
    next_one = f"model={settings.model['name']} adapt={settings.adapt.name}"
    if given == next_one:
        return f"The decoder is {given}, and Retrain keeps that.", False
    return f"The decoder is {given}, but Retrain would make {next_one}.", True
