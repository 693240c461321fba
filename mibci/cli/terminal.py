"""Printing: text, tables and a progress bar."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table


def console() -> Console:
    """Names from files are printed as they are, never as markup. A pipe gets lines of any length."""
    screen = Console(markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 200
    return screen


def print_lines(*lines: str, style: str | None = None) -> None:
    for line in lines:
        console().print(line, style=style, soft_wrap=True)


def warn(notes: Iterable[str]) -> None:
    print_lines(*(f"Note: {note}" for note in notes), style="yellow")


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]], n_footer: int = 0) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for position, title in enumerate(header):
        table.add_column(title, justify="right" if position else "left", overflow="fold")
    for position, row in enumerate(rows):
        table.add_row(*row, style="bold" if position >= len(rows) - n_footer else None)
    console().print(table)


@contextmanager
def progress_bar() -> Iterator[Any]:
    """Yields a function of (done, total, what). Where there is no terminal, it prints a line for each step."""
    screen = Console(stderr=True, markup=False, highlight=False)
    if not screen.is_terminal:
        yield lambda done, total, what: screen.print(f"[{done + 1}/{total}] {what}")
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=screen, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total, what: bar.update(task, completed=done, total=total, description=what)
