"""The private names of Hydra and its Optuna plugin that sweeps depend on, kept in one place.

pyproject.toml bounds the versions of both.
"""

from collections.abc import Sequence
from typing import Any

from hydra.core.utils import JobReturn


def job_error(result: JobReturn) -> BaseException:
    """Return the exception of a failed job. The public `return_value` would print it and raise it."""
    error: BaseException = result._return_value
    return error


def search_space(overrides: Sequence[str]) -> list[Any]:
    """Return Optuna's distribution for each key that the overrides sweep and do not fix."""
    from hydra_plugins.hydra_optuna_sweeper._impl import create_params_from_overrides

    space, fixed = create_params_from_overrides(list(overrides))
    return [distribution for name, distribution in space.items() if name not in fixed]
