"""Each task is a module here whose `TASK` is its class, a file in conf/task/ and a drawing in web/static/tasks/."""

import importlib
import pkgutil
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from mibci.core.errors import MibciError, check_choice
from mibci.core.settings.declare import parse
from mibci.session.tasks.base import Design


def load_design(values: Mapping[str, Any]) -> Design:
    """From the plain values of the `task.` keys."""
    check_choice("task.name", values.get("name"), {module.name for module in pkgutil.iter_modules(__path__)})
    if (task := getattr(importlib.import_module(f"{__name__}.{values['name']}"), "TASK", None)) is None:
        raise MibciError(f"task.name={values['name']} is a module without a task.")
    if missing := [key.name for key in fields(task.key_type) if key.default is MISSING and key.name not in values]:
        raise MibciError(f"The task's file sets no task.{missing[0]}. Start it with `defaults: [{values['name']}]`.")
    keys = parse(task.key_type, values, "task.")
    return Design(task.fitted_to(keys), keys)
