"""Tracing a user's model, and refusing one whose trace would compute something else.

A trace records the tensor operations of one call. Whatever Python decided in that call, such as a branch on the
signal's values, stays fixed in the trace, and the export would be silently wrong.
"""

import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError

# The tensor methods that hand a value over to Python.
_VALUE_READERS = {
    *("item", "tolist", "numpy", "equal", "allclose"),
    *("__array__", "__bool__", "__float__", "__int__", "__index__"),
}
_LIBRARIES = {"torch", "numpy", "scipy"}
_TOLERANCE = 1e-4  # between the outputs of the model and of its trace


class NotTraceable(MibciError):
    """An error for a model that can be trained and evaluated, but not exported."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The model cannot be exported: {cause}")


class _WatchedSignal(Tensor):
    """A tensor that raises `NotTraceable` when Python reads a value from it, or from any tensor computed from it."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _VALUE_READERS:
            line = _users_line(traceback.extract_stack()[:-1])
            raise NotTraceable(
                f"{line} takes a value of the signal into Python, and a trace would "
                "keep that of one window for ever. Use tensor operations there, such as torch.where."
            )
        return super().__torch_function__(func, types, args, kwargs)


def _users_line(stack: Sequence[traceback.FrameSummary]) -> str:
    """Name and quote the innermost line of a call stack that is not in a library."""
    frame = next(frame for frame in reversed(stack) if _LIBRARIES.isdisjoint(Path(frame.filename).parts))
    return f"{Path(frame.filename).name}, line {frame.lineno} (`{frame.line}`)"


@torch.no_grad()
def trace_checked(classifier: nn.Module, windows: Tensor) -> Any:
    """Trace a classifier that holds a user's layers, and raise `NotTraceable` unless the trace can stand in for it.

    windows: (2 or more, bands, rows, samples) of a realistic amplitude. The first is traced, and all are compared.
    """
    try:
        classifier(windows[0].as_subclass(_WatchedSignal))
        traced = torch.jit.trace(classifier, windows[0], check_trace=False)
        outputs = [(traced(window), classifier(window)) for window in windows]
    except NotTraceable:
        raise
    except Exception as error:
        first_line = str(error).strip().splitlines()[0]
        raise NotTraceable(f"tracing fails with {type(error).__name__}: {first_line}") from error
    graph = traced.inlined_graph  # held in a variable, since its nodes live only as long as it does
    if python_calls := graph.findAllNodes("prim::PythonOp"):
        raise NotTraceable(f"{python_calls[0].pyname()} is a torch.autograd.Function, which only Python can run.")
    if not all(torch.allclose(from_trace, from_model, atol=_TOLERANCE) for from_trace, from_model in outputs):
        raise NotTraceable(
            "its trace gives other outputs than it does. In eval mode it must draw no random numbers and keep no state."
        )
    return traced
