"""All the keys of `mibci train`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from mibci.core.errors import MibciError
from mibci.core.settings.control import Control
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import Section, declared_keys, key, unknown_key
from mibci.core.settings.decoding import Adapt, Preprocess
from mibci.core.settings.evaluation import Evaluation

NEWEST_BUILTIN = "builtin-1"
_HYDRA_GROUPS = ("experiment", "sweep", "hydra")  # valid on the command line, though they are no keys of `Settings`


@dataclass(frozen=True)
class Settings:
    """All the settings of one run.

    `config/` composes them. Only the code that sets up a run holds them whole: every other part gets its own section.
    """

    seed: int = key(0, "The random seed for folds, subsamples and training.", 0, 2**31)
    output_dir: str | None = key(None, "The run's folder. By default a new one under checkpoints/.")
    resume: bool = key(False, "Go on with the run or sweep in output_dir.")
    checkpoint: str | None = key(None, "A model.ckpt, or a run folder, whose weights training starts from.")
    pretrain: bool = key(False, "As cohort=others for a trained model, but from the others' calibration alone.")
    cohort: str | None = key(
        None,
        "For multiview and every trained model: learn from other people first. `builtin` comes with mibci, `others` "
        "are the other subjects in the data, and any other value is a file from mibci cohort.",
    )
    report: bool = key(True, "Write report.html.")
    cache: bool = key(True, "Keep resampled recordings on disk for the next run.")
    threads: int = key(
        1, "CPU threads for each subject. Every launcher uses this number, so that all give the same results.", 1
    )
    workers: int | Literal["auto"] = key(
        "auto", "How many subjects run at once, each in a process; auto follows the cores and the memory.", 1
    )
    search: bool = key(
        False, "Set by sweep=: score each setting on the calibration alone, then run the best setting in full."
    )
    preprocess: Preprocess = Preprocess()
    evaluation: Evaluation = Evaluation()
    simulator: Simulation = Simulation()
    data: Data = Data()
    adapt: Adapt = Adapt()
    control: Control = Control()
    model: Section = key({}, "Set by model=: a name, a layer with its arguments, a head, and any training.")
    trainer: Section = key({}, "Any arguments of Lightning's Trainer. trainer=none solves without it.")
    callbacks: Section = key({}, "More Lightning callbacks: +callbacks.NAME._target_=CLASS, with arguments.")
    logger: Section = key({}, "Set by logger=: a Lightning logger with its arguments.")
    extra: Section = key(
        {}, "Your own top-level keys, added with +. They are saved in config.yaml, and have no effect."
    )

    @property
    def builtin(self) -> str | None:
        """Return the name and version of the built-in cohort, such as `builtin-1`, or None if it is not used."""
        return self.cohort if re.fullmatch(r"builtin-\d+", self.cohort or "") else None

    def __post_init__(self) -> None:
        if self.cohort == "builtin":  # so that config.yaml says which one, and a repeat gets the same
            object.__setattr__(self, "cohort", NEWEST_BUILTIN)
        if self.evaluation.accumulate and self.data.steps.length is None:
            raise MibciError("evaluation.accumulate needs several windows in each trial. Set data.steps.length.")
        if self.control.self_paced:
            self._check_self_paced()
        if self.data.calibration_trials == 0:
            self._check_without_calibration()

    def _check_self_paced(self) -> None:
        """Refuse the settings that `control=self_paced` cannot work with."""
        if self.data.calibration_trials == 0:
            raise MibciError(
                "control=self_paced sets its threshold on the person's own rest, so it needs a calibration."
            )
        if self.adapt.supervised is not None or self.preprocess.zero_phase:
            raise MibciError(
                "control=self_paced decides without cues and as the signal comes, so it goes neither with "
                "adapt=supervised nor with preprocess.zero_phase."
            )

    def _check_without_calibration(self) -> None:
        """Refuse the settings that need calibration trials, in a run that has none."""
        if self.cohort is None and not self.pretrain:
            raise MibciError("data.calibration_trials=0 needs a cohort: add model=multiview cohort=builtin.")
        # A trained model re-centres by itself where it has no calibration to be whitened by.
        has_fixed_reference = self.adapt.recenter is None and not self.model.get("training")
        fits_preprocessing = self.preprocess.ica or self.preprocess.reject or has_fixed_reference
        scores_calibration = self.search or self.evaluation.conditions == ("calibCV",)
        if fits_preprocessing or scores_calibration:
            raise MibciError(
                "With data.calibration_trials=0 there is nothing to fit ICA, rejection or a fixed reference on, "
                "and nothing to search by or to cross-validate."
            )


def refuse_mistyped_keys(overrides: Iterable[str]) -> None:
    """Refuse a `key=value` override whose key does not exist, as far as that can be told without Hydra.

    Importing Hydra alone takes longer than a user should wait to hear of a typing error.
    """
    known = [name for name, _ in declared_keys(Settings)]
    for override in overrides:
        name, equals, _ = override.partition("=")
        is_plain = equals and re.fullmatch(r"[\w.]+", name)  # Hydra checks its own forms, such as +key and model/head
        if is_plain and not any(_on_one_path(name, other) for other in (*known, *_HYDRA_GROUPS)):
            raise unknown_key(name, known)


def _on_one_path(name: str, other: str) -> bool:
    """Return whether two dotted names are equal, or one is a section that holds the other."""
    return f"{name}.".startswith(f"{other}.") or other.startswith(f"{name}.")
