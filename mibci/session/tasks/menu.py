"""Harrigan et al.: a smart-home menu. At each prompt the left hand cycles, the right selects, and rest does nothing."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE
from mibci.evaluation.metrics import bits_per_trial
from mibci.session.tasks.base import REST, Block, Outcome, Script, Task, View, check_range, mean_seconds, share

_MOST_ENTRIES = 7  # that fit on the screen


@dataclass(frozen=True, kw_only=True)
class MenuKeys(TaskKeys):
    home: Any = required("A YAML file with each room and its list of devices.")
    baseline: float = required("Rest before the first block; 0 leaves it out.")
    calibration_trials: int = required("Cued trials in a calibration block, unless task.trials is set.", 1, 1000)
    selections: int = required("Requested selections in an online block, unless task.trials is set.", 1, 1000)
    signal: float = required("The action signal, and online each prompt.", 0.1)
    pause: tuple[float, float] = required("The shortest and longest pause after it.")
    select_after: int = required("The selection time threshold: prompts in a row that must say select.", 1, 10)
    most_prompts: int = required("Prompts after which a request times out.", 2, 1000)
    free_seconds: float = required("The last block, without requests; 0 leaves it out.")

    def __post_init__(self) -> None:
        check_range("pause", self.pause)
        if self.signal < self.window + self.hop:
            raise MibciError("task.signal must be longer than task.window, which is decided on within it.")
        object.__setattr__(self, "home", _read_home(self.home))  # so that config.yaml holds the rooms themselves

    @property
    def devices(self) -> list[str]:
        return [f"{room}/{device}" for room, devices in self.home.items() for device in devices]


def _read_home(home: Any) -> dict[str, list[str]]:
    where = f"task.home={home}" if isinstance(home, str) else "task.home"
    if isinstance(home, str):
        try:
            home = yaml.load(
                Path(home).expanduser().read_text(encoding="utf-8-sig"), yaml.BaseLoader
            )  # `On` stays text
        except (OSError, ValueError, yaml.YAMLError) as error:
            raise MibciError(f"{where} cannot be read as YAML ({' '.join(str(error).split())}).") from error
    if isinstance(home, list) and all(isinstance(room, Mapping) for room in home):
        home = {name: devices for room in home for name, devices in room.items()}
    if not (isinstance(home, Mapping) and home and all(isinstance(each, list) and each for each in home.values())):
        raise MibciError(f"{where} must give each room a list of devices, as in `Kitchen: [Light, Radio]`.")
    rooms = {str(room): [str(device) for device in devices] for room, devices in home.items()}
    for names in (list(rooms), *rooms.values()):
        if len(names) > _MOST_ENTRIES or len(set(names)) < len(names):
            raise MibciError(f"{where}: a menu takes up to {_MOST_ENTRIES} different names, not {', '.join(names)}.")
        if odd := [name for name in names if not name.strip() or not name.isprintable() or set(name) & set('/"{[')]:
            raise MibciError(f'{where}: {odd[0]!r} is no name. It must be one line of text, without / " {{ or [.')
    return rooms


class Cued(Task[MenuKeys]):
    classes = ("left", "right", "rest")

    def trial(self, target: str) -> Script:
        self.begin(target)
        self.show("imagine", cue=target)
        yield from self.wait(self.keys.signal)
        self.finish("")
        self.show("cross")
        yield from self.lead_in(self.keys.pause)


class _Home(Task[MenuKeys]):
    """room: the open one. entry: the highlighted one; a room's last is Back."""

    classes = Cued.classes

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.room: str | None = None
        self.entry = self._selects = 0
        self.on: set[str] = set()

    def stand_by(self) -> None:
        self._selects = 0
        self.show_menu(None)

    def show_menu(self, request: str | None, **more: Any) -> None:
        state = {"room": self.room, "entry": self.entry, "on": sorted(self.on), "selects": self._selects}
        self.show("menu", request=request, feedback=state, **more)

    def prompt(self, request: str | None) -> Generator[None, None, str | None]:
        """A pause, then one decision. Returns the device that it switched, if any."""
        keys = self.keys
        self.show_menu(request)
        yield from self.lead_in(keys.pause)
        self.show_menu(request, prompt=True)
        self.call_for(_way_to(keys, self.view)) if request else self.mark("prompt")
        name = yield from (self._await_command() if keys.control == "self_paced" else self._take_decision())
        self.release()
        self.mark(f"step_{name}")
        self._selects = self._selects + 1 if name == "right" else 0
        entries = list(keys.home) if self.room is None else [*keys.home[self.room], None]
        if name == "left":
            self.entry = (self.entry + 1) % len(entries)
            self.command("cycle")
        return self._select(entries[self.entry]) if self._selects == keys.select_after else None

    def _take_decision(self) -> Generator[None, None, str]:
        yield from self.wait(self.keys.window)
        name = "none" if self.decision == NONE else self.classes[self.decision]
        yield from self.wait(self.keys.signal - self.keys.window)
        return name

    def _await_command(self) -> Generator[None, None, str]:
        for _ in self.wait(self.keys.signal):
            yield
            if self.commanded != NONE:
                return self.classes[self.commanded]
        return "rest"

    def _select(self, chosen: str | None) -> str | None:
        self._selects = 0
        self.command("back" if chosen is None else "select")
        if self.room is None or chosen is None:
            self.room, self.entry = chosen, 0
            return None
        self.on ^= {device := f"{self.room}/{chosen}"}
        self.command(f"{device}/{'on' if device in self.on else 'off'}")
        return device


def _way_to(keys: MenuKeys, view: View) -> str:
    (room, device), state = view["request"].split("/"), view["feedback"]
    if state["room"] is None:
        wanted = list(keys.home).index(room)
    else:
        wanted = keys.home[room].index(device) if state["room"] == room else len(keys.home[state["room"]])
    return "right" if state["entry"] == wanted else "left"


class Free(_Home):
    def opening(self) -> Script:
        while self.seconds < self.keys.free_seconds:
            yield from self.prompt(None)


class Menu(_Home):
    key_type = MenuKeys
    can_pace_itself = True
    parts = {"cued": Cued, "free": Free}  # noqa: RUF012

    @classmethod
    def plan(cls, keys: MenuKeys) -> list[Block]:
        return (
            [REST] * bool(keys.baseline)
            + [Block("calibration", "none", keys.trials or keys.calibration_trials, "cued")] * keys.calibration_blocks
            + [Block("online", "real", keys.trials or keys.selections)] * keys.online_blocks
            + [Block("online", "real", 0, "free")] * bool(keys.free_seconds)
        )

    @classmethod
    def scenery(cls, keys: MenuKeys) -> dict[str, Any]:
        return {"rooms": list(keys.home.items()), "selectAfter": keys.select_after}

    @classmethod
    def intent(cls, keys: MenuKeys, view: View) -> str | None:
        return _way_to(keys, view) if view.get("prompt") and view["request"] else super().intent(keys, view)

    def targets(self) -> list[str]:
        return self.shuffled(self.keys.devices)

    def trial(self, target: str) -> Script:
        self.room, self.entry, self._selects, switched = None, 0, 0, None
        self.begin(target)
        for _ in range(self.keys.most_prompts):
            if switched := (yield from self.prompt(target)):
                break
        outcome: Outcome = "timeout" if switched is None else "hit" if switched == target else "miss"
        self.finish(outcome)
        self.show_menu(target, outcome=outcome)
        yield from self.wait(self.keys.pause)

    @classmethod
    def measures(cls, keys: MenuKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Rates count the time of the prompts and their pauses."""
        period, selections = keys.signal + sum(keys.pause) / 2, ["command_select", "command_back"]
        cued, free = (markers.trial_type[markers.part == part] for part in ("", "free"))
        called, prompts = cued.where(cued.isin(cls.classes)).ffill(), cued.str.startswith("step_")
        accuracy = (cued == "step_" + called)[prompts].mean()
        bits = bits_per_trial(accuracy, len(cls.classes))
        false = (cued.isin(selections) & (called != "right")).sum()
        hits = (trials.outcome == "hit").sum()
        measures = {
            "Prompts decided as the request needed": share(accuracy, 1),
            "Transfer rate, bits a prompt": f"{bits:.2f}",
            "Transfer rate, bits a second": f"{bits / period:.2f}",
            "Time to switch the requested device": mean_seconds(trials.seconds[trials.outcome == "hit"]),
            "Devices switched as requested, per minute": f"{60 * hits / trials.seconds.sum():.1f}",
            "False selections per minute": f"{60 * false / (prompts.sum() * period):.2f}",
        }
        if minutes := (free == "prompt").sum() * period / 60:
            label = "Selections per minute in the free run; all are false if the person rested"
            measures[label] = f"{free.isin(selections).sum() / minutes:.2f}"
        return measures


TASK = Menu
