"""The sampler of `sweep=`: Optuna's TPE, but no setting is proposed twice."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from optuna.samplers import TPESampler

from mibci.config.compose import read_config


def _values(distribution: Any) -> list[Any] | None:
    """All that it can give, or None for an interval of real numbers."""
    if hasattr(distribution, "choices"):
        return list(distribution.choices)
    if (step := getattr(distribution, "step", None) or getattr(distribution, "q", None)) is None:
        return None
    return [distribution.low + at * step for at in range(round((distribution.high - distribution.low) / step) + 1)]


def space_size(distributions: Iterable[Any]) -> float:
    return math.prod(math.inf if (values := _values(each)) is None else len(values) for each in distributions)


class FreshTPE(TPESampler):
    """A setting that was tried gives way to the nearest that was not, so a small space is searched whole."""

    folder = Path()  # of the sweep. Hydra builds the sampler, and has no argument for it

    def sample_independent(self, study: Any, trial: Any, param_name: str, param_distribution: Any) -> Any:
        value = super().sample_independent(study, trial, param_name, param_distribution)
        if (saved := self.folder / str(trial.number) / "config.yaml").exists():  # a resumed search keeps its jobs
            earlier = OmegaConf.select(OmegaConf.create(read_config(saved)), param_name)
            if isinstance(earlier, int | float) and not hasattr(param_distribution, "choices"):
                return earlier
        *others, own = study.get_trials(deepcopy=False)[: trial.number + 1]
        if not others or (values := _values(param_distribution)) is None:
            return value
        later = [each for name, each in others[0].distributions.items() if name not in (*own.params, param_name)]

        def is_open(candidate: Any) -> bool:
            start = {**own.params, param_name: candidate}.items()
            tried = {str(sorted(other.params.items())) for other in others if start <= other.params.items()}
            return len(tried) < space_size(later)

        at = values.index(value) if value in values else min(range(len(values)), key=lambda at: abs(values[at] - value))
        nearest = sorted(range(len(values)), key=lambda place: abs(place - at))
        return next((values[place] for place in nearest if is_open(values[place])), value)
