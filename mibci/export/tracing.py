"""Tracing a model, and refusing one whose trace would not be the model."""

import traceback
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError

_READING = {
    *("item", "tolist", "numpy", "equal", "allclose"),
    *("__array__", "__bool__", "__float__", "__int__", "__index__"),
}


class NotTraceable(MibciError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The model cannot be exported: {cause}")


class _Signal(Tensor):
    """Whatever is computed from it is one too, so it notices when Python takes a value from the signal."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _READING:
            raise NotTraceable(
                f"{_place(traceback.extract_stack()[:-1])} takes a value of the signal into Python, and a trace would "
                "keep that of one window for ever. Use tensor operations there, such as torch.where."
            )
        return super().__torch_function__(func, types, args, kwargs)


def _place(stack: Any) -> str:
    """The innermost line that is not in a library."""
    own = [frame for frame in stack if not {"torch", "numpy", "scipy"} & set(Path(frame.filename).parts)]
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno} (`{own[-1].line}`)"


@torch.no_grad()
def trace_checked(classifier: nn.Module, windows: Tensor) -> Any:
    """For a user's layers. windows: (2 or more, bands, rows, samples) of a realistic size."""
    try:
        classifier(windows[0].as_subclass(_Signal))
        traced = torch.jit.trace(classifier, windows[0], check_trace=False)
        outputs = [(traced(window), classifier(window)) for window in windows]
    except NotTraceable:
        raise
    except Exception as error:
        raise NotTraceable(
            f"tracing fails with {type(error).__name__}: {str(error).strip().splitlines()[0]}"
        ) from error
    graph = traced.inlined_graph  # its nodes live only as long as it does
    if python := graph.findAllNodes("prim::PythonOp"):
        raise NotTraceable(f"{python[0].pyname()} is a torch.autograd.Function, which only Python can run.")
    if not all(torch.allclose(first, second, atol=1e-4) for first, second in outputs):
        raise NotTraceable(
            "its trace gives other outputs than it does. In eval mode it must draw no random numbers and keep no state."
        )
    return traced
