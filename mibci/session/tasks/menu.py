"""`task=menu`, after Harrigan et al.: a smart-home menu of rooms and their devices.

The menu prompts every few seconds. At a prompt the left hand moves to the next entry, the right hand selects, and rest
does nothing. Online, each trial is a request to switch one device.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import pandas as pd
import yaml

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE
from mibci.evaluation.metrics import bits_per_trial
from mibci.session.measures import class_called_for, mean_seconds, share
from mibci.session.tasks.base import REST_BLOCK, Block, Scenery, Script, Task, check_range
from mibci.sources.view import View

_MOST_ENTRIES = 7  # that fit on the screen
_FORBIDDEN_CHARACTERS = '/"{['  # in the name of a room or a device
_SELECTIONS = ("command_select", "command_back")  # the markers of choosing an entry


class MenuState(TypedDict):
    """What the decoder moves in the menu."""

    room: str | None  # the open room, or None in the list of rooms
    entry: int  # the index of the highlighted entry; a room's last is Back
    on: list[str]  # the devices that are switched on, as `room/device`
    selects: int  # how many prompts in a row have said select


class MenuView(View):
    """The scene `menu`."""

    request: str | None  # the device to switch, as `room/device`
    feedback: MenuState
    prompt: NotRequired[bool]  # the frame is lit, so the person should act now


class MenuScenery(Scenery):
    """The home, as each room with its devices, and `task.select_after`."""

    rooms: list[tuple[str, list[str]]]
    selectAfter: int


@dataclass(frozen=True, kw_only=True)
class MenuKeys(TaskKeys):
    """The `task.` keys of `task=menu`. Times are in seconds. Once parsed, `home` maps each room to its devices."""

    home: Any = required("A YAML file with each room and its list of devices.")
    baseline: float = required("Rest before the first block; 0 leaves it out.")
    calibration_trials: int = required("Cued trials in a calibration block, unless task.trials is set.", 1, 1000)
    selections: int = required("Requested selections in an online block, unless task.trials is set.", 1, 1000)
    signal: float = required("The length of each cue, and online of each prompt.", 0.1)
    pause: tuple[float, float] = required("The shortest and longest pause between two cues or prompts.")
    select_after: int = required("The selection time threshold: prompts in a row that must say select.", 1, 10)
    most_prompts: int = required("Prompts after which a request times out.", 2, 1000)
    free_seconds: float = required("The last block, without requests; 0 leaves it out.")

    def __post_init__(self) -> None:
        check_range("pause", self.pause)
        if self.signal < self.window + self.hop:
            raise MibciError("task.signal must be at least task.window plus task.hop, so that a decision fits into it.")
        object.__setattr__(self, "home", _read_home(self.home))  # so that config.yaml holds the rooms themselves

    @property
    def devices(self) -> list[str]:
        """Return every device, as `room/device`."""
        return [f"{room}/{device}" for room, devices in self.home.items() for device in devices]


def _read_home(home: Any) -> dict[str, list[str]]:
    """Return each room's devices from `task.home`: a YAML file's name, a mapping, or a list of mappings."""
    where = f"task.home={home}" if isinstance(home, str) else "task.home"
    if isinstance(home, str):
        try:
            text = Path(home).expanduser().read_text(encoding="utf-8-sig")
            home = yaml.load(text, yaml.BaseLoader)  # with this loader, `On` stays text
        except (OSError, ValueError, yaml.YAMLError) as error:
            raise MibciError(f"{where} cannot be read as YAML ({' '.join(str(error).split())}).") from error
    if isinstance(home, list) and all(isinstance(room, Mapping) for room in home):
        home = {name: devices for room in home for name, devices in room.items()}
    has_rooms = isinstance(home, Mapping) and bool(home)
    if not has_rooms or not all(isinstance(devices, list) and devices for devices in home.values()):
        raise MibciError(f"{where} must give each room a list of devices, as in `Kitchen: [Light, Radio]`.")
    rooms = {str(room): [str(device) for device in devices] for room, devices in home.items()}
    for names in (list(rooms), *rooms.values()):
        _check_entries(names, where)
    return rooms


def _check_entries(names: list[str], where: str) -> None:
    """Refuse the entries of one menu if they are too many, repeated or not plain names. `where` starts the message."""
    if len(names) > _MOST_ENTRIES or len(set(names)) < len(names):
        raise MibciError(f"{where}: a menu takes up to {_MOST_ENTRIES} different names, not {', '.join(names)}.")
    for name in names:
        if not name.strip() or not name.isprintable() or set(name) & set(_FORBIDDEN_CHARACTERS):
            raise MibciError(f'{where}: {name!r} is no name. It must be one line of text, without / " {{ or [.')


class Cued(Task[MenuKeys]):
    """Plays the calibration: short cued trials of each class, without the menu."""

    classes = ("left", "right", "rest")

    def trial(self, target: str) -> Script:
        """Show the cue, and then a cross until the next one."""
        self.begin(target)
        self.show("imagine", cue=target)
        yield from self.wait(self.keys.signal)
        self.finish("")
        self.show("cross")
        yield from self.lead_in(self.keys.pause)


class _Home(Task[MenuKeys]):
    """What the blocks with and without requests share: the menu's state, and one prompt."""

    classes = Cued.classes

    def __init__(self, keys: MenuKeys, block: Block, seed: Sequence[int], threshold: float) -> None:
        super().__init__(keys, block, seed, threshold)
        # The menu's state, as in `MenuState`.
        self.room: str | None = None
        self.entry = 0
        self.on: set[str] = set()
        self._selects = 0
        self.unreached = False  # whether the last device that was chosen did not get its command

    def stand_by(self) -> None:
        """Show the menu without a request, and forget a selection that was under way."""
        self._selects = 0
        self.show_menu(None)

    def show_menu(self, request: str | None) -> MenuView:
        """Show the menu as it stands, with the requested device if there is one. Return that view, to add to it."""
        state = MenuState(room=self.room, entry=self.entry, on=sorted(self.on), selects=self._selects)
        view = MenuView(scene="menu", request=request, feedback=state)
        self.view = view
        return view

    def prompt(self, request: str | None) -> Generator[None, None, str | None]:
        """Play a pause and one prompt, and act on its decision. Return the device that was chosen, if one was."""
        keys = self.keys
        self.show_menu(request)
        yield from self.lead_in(keys.pause)
        view = self.show_menu(request)
        view["prompt"] = True
        if request:
            self.call_for(_class_towards(request, view["feedback"], keys))
        else:
            self.mark("prompt")
        if keys.control == "self_paced":
            name = yield from self._await_command()
        else:
            name = yield from self._take_decision()
        self.end_call()
        self.mark(f"step_{name}")
        self._selects = self._selects + 1 if name == "right" else 0
        entries = list(keys.home) if self.room is None else [*keys.home[self.room], None]  # None is Back
        if name == "left":
            self.entry = (self.entry + 1) % len(entries)
            self.command("cycle")
        return self._select(entries[self.entry]) if self._selects == keys.select_after else None

    def say_unreached(self) -> Script:
        """Tell the person that the device was not switched, through no fault of theirs."""
        self.show("text", text="unreached")
        yield from self.wait(self.keys.pause)

    def _take_decision(self) -> Generator[None, None, str]:
        """Play the prompt, and return the class that was decided on its first window, or `none`."""
        yield from self.wait(self.keys.window)
        name = "none" if self.decision == NONE else self.classes[self.decision]
        yield from self.wait(self.keys.signal - self.keys.window)
        return name

    def _await_command(self) -> Generator[None, None, str]:
        """Return the class of the self-paced decoder's first command within the prompt, or else `rest`."""
        for _ in self.wait(self.keys.signal):
            yield
            if self.commanded != NONE:
                return self.classes[self.commanded]
        return "rest"

    def _select(self, chosen: str | None) -> str | None:
        """Open the chosen room, switch the chosen device, or with None go back. Return a device that was chosen."""
        self._selects = 0
        self.command("back" if chosen is None else "select")
        if self.room is None or chosen is None:
            self.room = chosen
            self.entry = 0
            return None
        device = f"{self.room}/{chosen}"
        self.unreached = not self.command(f"{device}/{'off' if device in self.on else 'on'}")
        if not self.unreached:
            self.on ^= {device}
        return device


def _class_towards(request: str, state: MenuState, keys: MenuKeys) -> str:
    """Return the class that leads towards the requested device: `right` to select this entry, or `left` to move on."""
    room, device = request.split("/")
    if state["room"] is None:
        wanted = list(keys.home).index(room)
    elif state["room"] == room:
        wanted = keys.home[room].index(device)
    else:
        wanted = len(keys.home[state["room"]])  # Back
    return "right" if state["entry"] == wanted else "left"


class Free(_Home):
    """Plays the last block, in which the person uses the menu without requests."""

    def opening(self) -> Script:
        """Prompt again and again for `task.free_seconds`. The block has no trials."""
        while self.seconds < self.keys.free_seconds:
            chosen = yield from self.prompt(None)
            if chosen and self.unreached:
                yield from self.say_unreached()


class Menu(_Home):
    """The task, which itself plays the blocks with requests."""

    key_type = MenuKeys
    can_pace_itself = True
    ends_at_command = True
    rule_meaning = "Each prompt takes the most probable class of its first window, if that is above the threshold."
    parts = {"cued": Cued, "free": Free}  # noqa: RUF012

    @classmethod
    def plan(cls, keys: MenuKeys) -> list[Block]:
        """Return a rest, the cued calibration blocks, the blocks with requests, and the free block."""
        blocks = [REST_BLOCK] if keys.baseline else []
        cued = Block("calibration", "none", keys.trials or keys.calibration_trials, "cued")
        online = Block("online", "real", keys.trials or keys.selections)
        blocks += [cued] * keys.calibration_blocks + [online] * keys.online_blocks
        if keys.free_seconds:
            blocks.append(Block("online", "real", 0, "free"))
        return blocks

    @classmethod
    def command_names(cls, keys: MenuKeys) -> list[str]:
        """Return the moves in the menu, and each device's two states."""
        return ["cycle", "select", "back", *(f"{device}/{state}" for device in keys.devices for state in ("on", "off"))]

    @classmethod
    def scenery(cls, keys: MenuKeys) -> MenuScenery:
        """Return the home, for the drawing."""
        return {"rooms": list(keys.home.items()), "selectAfter": keys.select_after}

    @classmethod
    def intent(cls, keys: MenuKeys, view: View) -> str | None:
        """Return the cued class, or at a prompt the class that leads towards the requested device."""
        if view["scene"] != "menu":
            return super().intent(keys, view)
        menu = cast(MenuView, view)
        if menu.get("prompt") and menu["request"]:
            return _class_towards(menu["request"], menu["feedback"], keys)
        return None

    def targets(self) -> list[str]:
        """Return each trial's requested device."""
        return self.shuffled(self.keys.devices)

    def trial(self, target: str) -> Script:
        """Prompt from the list of rooms on, until any device is chosen or the prompts are used up."""
        self.room = None
        self.entry = 0
        self._selects = 0
        switched = None
        self.begin(target)
        for _ in range(self.keys.most_prompts):
            switched = yield from self.prompt(target)
            if switched:
                break
        if switched and self.unreached:
            self.finish("aborted")
            yield from self.say_unreached()
            return
        outcome = self.outcome_of(switched)
        self.finish(outcome)
        view = self.show_menu(target)
        view["outcome"] = outcome
        yield from self.wait(self.keys.pause)

    @classmethod
    def measures(cls, keys: MenuKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the prompts' accuracy, the transfer rate and the false selections. Rates count the pauses too."""
        period = keys.signal + sum(keys.pause) / 2  # the mean seconds from one prompt to the next
        requested = markers.trial_type[markers.part == ""]  # the markers of the blocks with requests
        free = markers.trial_type[markers.part == "free"]
        called = class_called_for(requested, cls.classes)
        prompts = requested.str.startswith("step_")  # each prompt ends with one step
        accuracy = (requested == "step_" + called)[prompts].mean()
        bits = bits_per_trial(accuracy, len(cls.classes))
        n_false = (requested.isin(_SELECTIONS) & (called != "right")).sum()
        hits = (trials.outcome == "hit").sum()
        measures = {
            "Prompts decided as the request needed": share(accuracy, 1),
            "Transfer rate, bits a prompt": f"{bits:.2f}",
            "Transfer rate, bits a second": f"{bits / period:.2f}",
            "Time to switch the requested device": mean_seconds(trials.seconds[trials.outcome == "hit"]),
            "Devices switched as requested, per minute": f"{60 * hits / trials.seconds.sum():.1f}",
            "False selections per minute": f"{60 * n_false / (prompts.sum() * period):.2f}",
        }
        free_minutes = (free == "prompt").sum() * period / 60
        if free_minutes:
            label = "Selections per minute in the free run; all are false if the person rested"
            measures[label] = f"{free.isin(_SELECTIONS).sum() / free_minutes:.2f}"
        return measures


TASK = Menu
