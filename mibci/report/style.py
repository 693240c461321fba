"""The colours, sizes and layout helpers that all figures share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Six of Okabe and Ito's colours, which readers with any common colour blindness can tell apart, then six of Paul Tol's.
COLOURS = [
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#332288", "#999933", "#882255", "#BBBBBB", "#AA4499", "#DDCC77"),
]
GREY = "#666666"
WIDTH = 6.4  # inches: narrow enough to stay readable on a phone
MAX_SUBJECTS = 12  # in a figure with a line or a panel for each
N_SOLID_LINES = 7  # later subjects get dashed lines, as the colours run out

_LABEL_HEIGHT = 0.7  # inches that a figure gets for its legend and labels
_MAX_TICK_CHARACTERS = 60  # that fit side by side under an axis
_MAX_TICKS = 30


class Plot(NamedTuple):
    """A figure, its file name and its caption. Without a figure, the caption says why there is none."""

    name: str
    caption: str
    figure: Figure | None = None


@contextmanager
def house_style() -> Iterator[None]:
    """Apply the reports' Matplotlib settings. Figures must be both drawn and saved within this context."""
    settings: Any = {
        "axes.prop_cycle": f"cycler(color={[code[1:] for code in COLOURS]})",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 10,
        "font.size": 10,
        "legend.frameon": False,
        "svg.fonttype": "none",  # so that a drawing program can edit the text
        "svg.hashsalt": "mibci",
        "text.parse_math": False,  # a name may hold a dollar sign
    }
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def colour(index: int) -> str:
    """Return the colour with this index. The colours repeat once they run out."""
    return COLOURS[index % len(COLOURS)]


def short(name: str, length: int = 22) -> str:
    """Cut a name to at most `length` characters, with an ellipsis."""
    return name if len(name) <= length else name[: length - 1] + "\u2026"


def panels(count: int, columns: int = 3, height: float = 2.0, **shared: Any) -> tuple[Figure, list[Any]]:
    """Make a figure with a grid of `count` axes, and return the figure and the axes row by row.

    height: of one row, in inches.
    shared: `sharex` and `sharey`, as Matplotlib takes them.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, height * rows + _LABEL_HEIGHT), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].tick_params(labelbottom=True)  # the axes above are now the lowest of their column
    return figure, axes[:count]


def label_axes(figure: Figure, x: str, y: str) -> None:
    """Give all of a figure's panels one common label for each axis."""
    figure.supxlabel(x, fontsize=10)
    figure.supylabel(y, fontsize=10)


def legend_above(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Put the legend of one panel above the whole figure, with each label once."""
    handles, labels = axes.get_legend_handles_labels()
    by_label = dict(zip(labels, handles, strict=True))
    figure.legend(by_label.values(), by_label, loc="outside upper center", ncols=columns, fontsize=9)


def name_ticks(axes: Axes, names: list[str]) -> None:
    """Write names at x = 0, 1, 2 and so on. They are slanted if they are crowded, and thinned if there are many."""
    every = math.ceil(len(names) / _MAX_TICKS)
    positions = range(0, len(names), every)
    labels = [short(name) for name in names[::every]]
    n_characters = sum(len(name) + 2 for name in names)
    if n_characters > _MAX_TICK_CHARACTERS:
        axes.set_xticks(positions, labels, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(positions, labels)
