"""All the keys of `mibci train`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from mibci.core.errors import MibciError
from mibci.core.settings.control import Control
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import declared_keys, key, unknown_key
from mibci.core.settings.decoding import Adapt, Preprocess
from mibci.core.settings.evaluation import Evaluation

NEWEST_BUILTIN = "builtin-1"
_GROUPS = ("experiment", "sweep", "hydra")


@dataclass(frozen=True)
class Settings:
    """A run. Only `runs/` and `cli/` hold it whole; they hand each part its own section."""

    seed: int = key(0, "For folds, subsamples and training.", 0, 2**31)
    output_dir: str | None = key(None, "The run's folder. By default a new one under checkpoints/.")
    resume: bool = key(False, "Go on with the run or sweep in output_dir.")
    checkpoint: str | None = key(None, "A model.ckpt, or a run folder, whose weights training starts from.")
    pretrain: bool = key(False, "Train on the other subjects' calibration first.")
    cohort: str | None = key(
        None, "For model=multiview: start from the `builtin` cohort, the `others` in the data, or a cohort's file."
    )
    report: bool = key(True, "Write report.html.")
    cache: bool = key(True, "Keep resampled recordings on disk for the next run.")
    threads: int = key(1, "Threads for each subject. It is the same on every launcher, so that results are too.", 1)
    workers: int | Literal["auto"] = key("auto", "Processes for subjects; auto follows the cores and the memory.", 1)
    search: bool = key(False, "Set by sweep=: score the calibration alone, then run the winner.")
    preprocess: Preprocess = Preprocess()
    evaluation: Evaluation = Evaluation()
    simulator: Simulation = Simulation()
    data: Data = Data()
    adapt: Adapt = Adapt()
    control: Control = Control()
    model: Mapping[str, Any] = key({}, "Set by model=: a name, a layer with its arguments, a head, and any training.")
    trainer: Mapping[str, Any] = key({}, "Any arguments of Lightning's Trainer. trainer=none solves without it.")
    callbacks: Mapping[str, Any] = key({}, "More Lightning callbacks: +callbacks.NAME._target_=CLASS, with arguments.")
    logger: Mapping[str, Any] = key({}, "Set by logger=: a Lightning logger with its arguments.")
    extra: Mapping[str, Any] = key({}, "Your own top-level keys, added with +. They are only written down.")

    @property
    def builtin(self) -> str | None:
        """The version of the built-in cohort, if that is the one."""
        return self.cohort if re.fullmatch(r"builtin-\d+", self.cohort or "") else None

    def __post_init__(self) -> None:
        if self.cohort == "builtin":  # so that config.yaml says which one, and a repeat gets the same
            object.__setattr__(self, "cohort", NEWEST_BUILTIN)
        if self.evaluation.accumulate and self.data.steps.length is None:
            raise MibciError("evaluation.accumulate needs several windows in each trial. Set data.steps.length.")
        if self.control.self_paced and self.data.calibration_trials == 0:
            raise MibciError(
                "control=self_paced sets its threshold on the person's own rest, so it needs a calibration."
            )
        if self.control.self_paced and (self.adapt.supervised is not None or self.preprocess.zero_phase):
            raise MibciError(
                "control=self_paced decides without cues and as the signal comes, so it goes neither with "
                "adapt=supervised nor with preprocess.zero_phase."
            )
        if self.data.calibration_trials == 0:
            if self.cohort is None:
                raise MibciError("data.calibration_trials=0 needs a cohort: add model=multiview cohort=builtin.")
            learnt = self.preprocess.ica or self.preprocess.reject or self.search or self.adapt.recenter is None
            if learnt or self.evaluation.conditions == ("calibCV",):
                raise MibciError(
                    "With data.calibration_trials=0 there is nothing to fit ICA, rejection or a fixed reference on, "
                    "and nothing to search by or to cross-validate."
                )


def refuse_mistyped_keys(overrides: Iterable[str]) -> None:
    """Those that can be told without Hydra, whose import alone takes longer than a user should wait for this."""
    known = [name for name, _ in declared_keys(Settings)]
    for word in overrides:
        name, equals, _ = word.partition("=")
        fits = (f"{name}.".startswith(f"{other}.") or other.startswith(f"{name}.") for other in (*known, *_GROUPS))
        if equals and re.fullmatch(r"[\w.]+", name) and not any(fits):
            raise unknown_key(name, known)
