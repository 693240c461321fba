"""Composing the files in conf/ and a command's overrides into typed settings, with Hydra."""

import pkgutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import mibci
from mibci.config.overrides import as_hydra_override, explain, quoted
from mibci.config.stored import ConfigTree, as_config, from_config
from mibci.core.errors import MibciError
from mibci.core.renamed import with_current_names
from mibci.core.settings.run import Settings

# conf/config.yaml starts from this, so that a default stands only where its key is declared.
ConfigStore.instance().store("declared", as_config(Settings()))
OmegaConf.register_new_resolver("unless_null", lambda key, value: None if key is None else value, replace=True)
# conf/data/session.yaml reads its trial rules from the recorded session.
OmegaConf.register_new_resolver(
    "recorded", lambda *words: pkgutil.resolve_name("mibci.data.sources.session:recorded")(*words), replace=True
)
OmegaConf.register_new_resolver(
    "moabb_window", lambda *words: pkgutil.resolve_name("mibci.data.sources.public:moabb_window")(*words), replace=True
)


def load_settings(overrides: Sequence[str], config_dir: Path | None = None) -> Settings:
    """Return the settings of `mibci train` with these overrides.

    config_dir: a folder of the user's own, with more files for the groups in conf/.
    """
    settings = to_settings(compose_config(overrides, config_dir))
    # Only what was typed is refused, since an experiment's file shapes the simulator for when no data are named.
    typed = next((word.partition("=")[0] for word in overrides if word.startswith("simulator.")), None)
    if typed and settings.data.source.startswith("mibci.data.sources."):
        raise MibciError(f"{typed} applies only to data=simulated. Remove it.")
    return settings


def compose_config(
    overrides: Sequence[str], config_dir: Path | None = None, name: str = "config", with_hydra: bool = False
) -> DictConfig:
    """Compose conf/`name`.yaml with the overrides. with_hydra: keep Hydra's own `hydra` section too."""
    # Of a key that is given twice the last value counts, where Hydra would merge two dictionaries.
    last_by_key = {override.partition("=")[0]: override for override in overrides}
    try:
        words = [*map(as_hydra_override, last_by_key.values()), *search_path(config_dir)]
        with own_hydra(), initialize_config_dir(str(conf_folder()), version_base="1.3"):
            return compose(name, words, with_hydra)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise explain(error) from error


def to_settings(composed: DictConfig) -> Settings:
    """Resolve a composed configuration, fill in the data set's presets, and check every key."""
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise explain(error) from error
    if "experiment" in config or "model" in config["model"]:
        raise MibciError(
            "A file in experiment/ or model/ must start with the line `# @package _global_`, or its keys do not apply."
        )
    _apply_preset(config["data"])
    return from_config(with_current_names(config))


def _apply_preset(data: ConfigTree) -> None:
    """Give each `data.` key that is still null the named set's own value.

    The set's values are kept apart until now, because Hydra would merge a user's classes into the set's.
    """
    for key, value in data["preset"].items():
        if data[key] is None:
            data[key] = value
    # The set's own window stays, so that loading can warn of a window that misses the task.
    data["preset"] = {key: value for key, value in data["preset"].items() if key == "window"}


def conf_folder() -> Path:
    """Find conf/: inside the package when it was installed from a wheel, and beside it in a checkout."""
    package = Path(mibci.__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def search_path(config_dir: Path | None) -> list[str]:
    """Return the override that adds the user's folder to Hydra's search path, or none without a folder.

    A file there with the name of one of mibci's is refused, because Hydra would pass over it in silence.
    """
    if config_dir is None:
        return []
    folder = config_dir.expanduser().absolute()
    if not folder.is_dir():
        raise MibciError(f"--config-dir {config_dir} is not a folder.")
    for path in folder.glob("*/**/*.yaml"):
        shipped = conf_folder() / path.relative_to(folder)
        if shipped.is_file() and shipped.read_bytes() != path.read_bytes():
            raise MibciError(
                f"{path} has the name of one of mibci's own files, which Hydra would take instead. Rename it; "
                f"with `defaults: [{path.stem}, _self_]` it builds on mibci's."
            )
    return [f"hydra.searchpath=[{quoted(f'file://{folder}')}]"]


@contextmanager
def own_hydra() -> Iterator[None]:
    """Clear Hydra's global state for a while, and put it back, since the caller may be a Hydra program itself."""
    earlier = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = earlier
