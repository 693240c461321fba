"""What is on the participant's screen. A task produces it, and both the pages and a simulated participant read it."""

from collections.abc import Callable
from typing import NotRequired, TypedDict


class View(TypedDict):
    """One state of the participant's screen, as plain values for JSON.

    A task with more to draw declares a subclass. Whatever the decoder moves goes under the key `feedback`.
    """

    scene: str  # `blank`, `cross`, `text`, `break`, or a scene of the task's own, such as `imagine` or `result`
    text: NotRequired[str]  # a key of `task.texts`, whose text replaces the drawing
    instruction: NotRequired[str | None]  # a key of `task.texts`, whose text is shown below `text`
    cue: NotRequired[str | None]  # the class that is cued
    outcome: NotRequired[str]  # `hit`, `miss` or `timeout`, once the trial is over


Intent = Callable[[View], str | None]
"""Returns the class that a person who follows the instructions imagines on seeing a view, or None for rest."""
