"""The sampler of `sweep=`: Optuna's tree-structured Parzen estimator (TPE), changed to propose no setting twice.

Optuna asks for a trial's values one key at a time. A value is exhausted if, together with the values that the trial
has so far, every combination of the remaining keys has been tried. When TPE proposes such a value, the nearest value
that is not exhausted is taken instead. A small space is therefore searched whole.
"""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from optuna.samplers import TPESampler

from mibci.config.stored import read_config


def _possible_values(distribution: Any) -> list[Any] | None:
    """Return all values of an Optuna distribution, or None for an interval of real numbers."""
    if hasattr(distribution, "choices"):
        return list(distribution.choices)
    step = getattr(distribution, "step", None) or getattr(distribution, "q", None)  # `q` for a grid of floats
    if step is None:
        return None
    n_steps = round((distribution.high - distribution.low) / step)
    return [distribution.low + index * step for index in range(n_steps + 1)]


def space_size(distributions: Iterable[Any]) -> float:
    """Return the number of combinations of the distributions' values, which is infinite if any is an interval."""
    all_values = map(_possible_values, distributions)
    return math.prod(math.inf if values is None else len(values) for values in all_values)


class FreshTPE(TPESampler):
    """A TPE sampler that proposes no setting twice, and that repeats the settings of a resumed sweep's jobs."""

    folder = Path()  # of the sweep. It is set on the class, because Hydra builds the sampler and cannot pass it

    def sample_independent(self, study: Any, trial: Any, param_name: str, param_distribution: Any) -> Any:
        """Return the value of the key `param_name` for this trial."""
        proposed = super().sample_independent(study, trial, param_name, param_distribution)
        is_categorical = hasattr(param_distribution, "choices")
        saved = self._saved_value(trial.number, param_name)
        if isinstance(saved, int | float) and not is_categorical:
            return saved
        *earlier_trials, current = study.get_trials(deepcopy=False)[: trial.number + 1]
        values = _possible_values(param_distribution)
        if not earlier_trials or values is None:
            return proposed
        for value in _nearest_first(values, proposed):
            if not _is_exhausted({**current.params, param_name: value}, earlier_trials):
                return value
        return proposed

    def _saved_value(self, number: int, key: str) -> object:
        """Return the key's value in the job with this number if the sweep has run it before, and otherwise None."""
        config = self.folder / str(number) / "config.yaml"
        return OmegaConf.select(OmegaConf.create(read_config(config)), key.lstrip("+")) if config.exists() else None


def _nearest_first(values: list[Any], proposed: Any) -> list[Any]:
    """Order the values by how far they lie from the proposed value within their list."""
    indices = range(len(values))
    if proposed in values:
        centre = values.index(proposed)
    else:  # a float that differs from its grid point by rounding
        centre = min(indices, key=lambda index: abs(values[index] - proposed))
    return [values[index] for index in sorted(indices, key=lambda index: abs(index - centre))]


def _is_exhausted(chosen: dict[str, object], trials: list[Any]) -> bool:
    """Return whether the trials cover every setting that has the `chosen` values for some of its keys."""
    remaining = [distribution for key, distribution in trials[0].distributions.items() if key not in chosen]
    tried = {str(sorted(trial.params.items())) for trial in trials if chosen.items() <= trial.params.items()}
    return len(tried) >= space_size(remaining)
