"""The design of an experiment: a task together with its `task.` keys."""

import importlib
import pkgutil
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any

from mibci.core.errors import MibciError, check_choice
from mibci.core.settings.declare import Section, parse
from mibci.core.settings.session import TaskKeys
from mibci.session import tasks
from mibci.session.tasks.base import REST_BLOCK, Block, Script, Task
from mibci.sources.view import View

_REST_SECONDS = 20  # of a rest block, where the task has no `task.baseline`


class Rest(Task[Any]):
    """Plays `REST_BLOCK`: the person sits still for `task.baseline` seconds, without trials."""

    def opening(self) -> Script:
        """Mark the baseline, and rest."""
        self.mark("baseline")
        return self.rest_until(getattr(self.keys, "baseline", 0) or _REST_SECONDS)


@dataclass(frozen=True)
class Design:
    """A task's class with its keys."""

    task: type[Task[Any]]
    keys: TaskKeys

    @property
    def self_paced(self) -> bool:
        """Return whether the task follows the commands of the decoder's own rule (`control=self_paced`)."""
        return self.task.can_pace_itself and self.keys.control == "self_paced"

    def start(self, block: Block, seed: Sequence[int], threshold: float) -> Task[Any]:
        """Return a new instance of the task that plays this block."""
        return self.task_for(block.part)(self.keys, block, seed, threshold)

    def task_for(self, part: str) -> type[Task[Any]]:
        """Return the class that plays the blocks with this `Block.part`."""
        parts: dict[str, type[Task[Any]]] = {REST_BLOCK.part: Rest, **self.task.parts}
        return parts.get(part, self.task)

    def block_to_train_on(self, has_decoder: bool) -> Block:
        """Return the block that the operator's "one more block" adds.

        That is a calibration block, unless it gives feedback and there is no decoder yet. The task's starter then
        needs a block of rest first.
        """
        plan = self.task.plan(replace(self.keys, calibration_blocks=1))
        block = next(block for block in plan if block.phase == "calibration")
        return REST_BLOCK if block.feedback == "real" and not has_decoder else block

    def intent(self, view: View) -> str | None:
        """Return the class that a person imagines on seeing this view, or None for rest."""
        return self.task.intent(self.keys, view)


def load_design(values: Section) -> Design:
    """Import the task that `task.name` names, and parse its keys from the plain `values` of the `task.` section."""
    check_choice("task.name", values.get("name"), {module.name for module in pkgutil.iter_modules(tasks.__path__)})
    name = values["name"]
    task = getattr(importlib.import_module(f"{tasks.__name__}.{name}"), "TASK", None)
    if task is None:
        raise MibciError(f"task.name={name} is a module without a task.")
    for key in fields(task.key_type):
        if key.default is MISSING and key.name not in values:
            raise MibciError(f"The task's file sets no task.{key.name}. Start it with `defaults: [{name}]`.")
    keys = parse(task.key_type, values, "task.")
    return Design(task.specialised(keys), keys)
