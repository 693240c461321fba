"""What all figures share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442"]
GREY = "#666666"
WIDTH = 6.4  # inches: narrow enough to stay readable on a phone
MOST_PANELS = 12


class Plot(NamedTuple):
    """A figure, its file name and its caption. Without a figure, the caption says why there is none."""

    name: str
    caption: str
    figure: Figure | None = None


@contextmanager
def house_style() -> Iterator[None]:
    settings: Any = {
        "axes.prop_cycle": f"cycler(color={[code[1:] for code in COLOURS]})",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 10,
        "font.size": 10,
        "legend.frameon": False,
        "svg.hashsalt": "mibci",
        "text.parse_math": False,  # a name may hold a dollar sign
    }
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def short(name: str, length: int = 22) -> str:
    return name if len(name) <= length else name[: length - 1] + "\u2026"


def panels(count: int, columns: int = 3, height: float = 2.0, **shared: Any) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, height * rows + 0.7), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def label_axes(figure: Figure, x: str, y: str) -> None:
    figure.supxlabel(x, fontsize=10)
    figure.supylabel(y, fontsize=10)


def legend_above(figure: Figure, axes: Any, columns: int = 4) -> None:
    entries = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, fontsize=9)


def name_ticks(axes: Any, names: list[str]) -> None:
    crowded = sum(map(len, names)) + 2 * len(names) > 60
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    every = math.ceil(len(names) / 30)
    axes.set_xticks(range(0, len(names), every), [short(name) for name in names[::every]], **slant)
