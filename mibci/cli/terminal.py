"""Printing: text, tables and a progress bar."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

_PIPE_WIDTH = 200  # characters: wide enough that a table in a pipe or a file is not folded


def console() -> Console:
    """Return a console for standard output, which prints names from files as they are and never as markup."""
    screen = Console(markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = _PIPE_WIDTH
    return screen


def print_lines(*lines: str, style: str | None = None) -> None:
    """Print each line unbroken, in a Rich style such as "bold" or "red"."""
    for line in lines:
        console().print(line, style=style, soft_wrap=True)


def warn(notes: Iterable[str]) -> None:
    """Print each note in yellow."""
    print_lines(*(f"Note: {note}" for note in notes), style="yellow")


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str, n_footer: int = 0) -> None:
    """Print a table and its caption, with its first column aligned left and its last `n_footer` rows in bold."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for position, title in enumerate(header):
        table.add_column(title, justify="right" if position else "left", overflow="fold")
    for position, row in enumerate(rows):
        table.add_row(*row, style="bold" if position >= len(rows) - n_footer else None)
    console().print(table)
    print_lines(caption, "", style="dim")


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int, str], None]]:
    """Show a progress bar, or without a terminal a line for each step.

    Yields the function to call at each step, with the steps done, their total, and the name of the current one.
    """
    screen = Console(stderr=True, markup=False, highlight=False)
    if not screen.is_terminal:
        yield lambda done, total, what: screen.print(f"[{done + 1}/{total}] {what}")
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=screen, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total, what: bar.update(task, completed=done, total=total, description=what)
