"""The decoder in use. It is saved again whenever it has adapted, so that each decision can be repeated from a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.decoding.chain import GuardedDecoder
from mibci.decoding.exported import check_rate, open_decoder, save_decoder
from mibci.decoding.rules import NONE, Reading

# The argument of an exported decoder's `reset`.
_KEEP_ADAPTATION = True
_FORGET_ADAPTATION = False


class NamedDecoder:
    """An exported decoder that always knows a file with its current state.

    Fed the current block from its start, that file returns what `feed` does. decisions.csv names it in each row.

    name: the file's path under `folder`. It changes as the decoder adapts.
    channels, sfreq: the source's channel names and its rate in Hz, which must suit the decoder.
    classes: the task's, which must be the decoder's in any order.
    """

    def __init__(self, folder: Path, name: str, channels: list[str], sfreq: float, classes: Sequence[str]) -> None:
        self.folder = folder
        self.name = name
        self._module, self.metadata = open_decoder(folder / name)
        check_rate(self.metadata, sfreq, "The source")
        self.picks = match_channels(self.metadata["channels"], channels, "The source")
        known = self.metadata["classes"]
        if sorted(known) != sorted(classes):
            raise MibciError(f"The decoder tells {', '.join(known)} apart, and this task needs {', '.join(classes)}.")
        self._order = [known.index(name) for name in classes]  # the decoder's index of each of the task's classes
        self._module.reset(_KEEP_ADAPTATION)
        self._guarded = GuardedDecoder(self._module, self.metadata)
        self._block_start: Any = None  # a second copy of the module, as it was at the block's start

    def feed(self, samples: np.ndarray) -> Reading:
        """Decode the next samples (the decoder's channels, n), in volts. The result has the task's order of classes."""
        reading = self._guarded.read(samples)
        command = NONE if reading.command == NONE else self._order.index(reading.command)
        return reading._replace(probabilities=reading.probabilities[self._order], command=command)

    def blamed_channels(self) -> list[str]:
        """Return the electrodes that the guard blames just now."""
        return self._guarded.blamed_channels()

    def set_budget(self, false_per_minute: float, run: int) -> None:
        """Set how many false commands a minute a self-paced decoder may give, from the run with this number on."""
        self._module.set_budget(float(false_per_minute))
        control = self.metadata["control"]
        if control["false_per_minute"] != false_per_minute:
            control["false_per_minute"] = false_per_minute
            self._save(self._module, f"before-run-{run}")

    def learn(self, label: str, run: int, sample: int) -> None:
        """Tell a decoder that learns from labels the class of its current window, and save what it has learnt.

        run, sample: the run's number and its sample count, for the new file's name.
        """
        if not self.metadata["learns_from_labels"]:
            return
        self._module.update(self.metadata["classes"].index(label))
        # A replay starts at the block's first sample, so save the state of that moment with only the learning added.
        if self._block_start is None:
            self._block_start = open_decoder(self.folder / self.name)[0]
            self._block_start.reset(_KEEP_ADAPTATION)
        _copy_learning(self._module.learner, self._block_start.learner)
        self._save(self._block_start, f"run-{run}_sample-{sample}")

    def start_session(self) -> None:
        """Prepare a decoder that has adapted in an earlier session.

        It keeps what labels have taught it, and re-centres afresh, since the cap sits differently on another day.
        """
        if not self.metadata.get("saved_state"):
            return
        self._module.reset(_FORGET_ADAPTATION)
        if self.metadata["learns_from_labels"]:
            _copy_learning(open_decoder(self.folder / self.name)[0].learner, self._module.learner)
        self._save(self._module, "at-start")

    def end_block(self, run: int) -> None:
        """Forget the block's signal, and save the decoder if it adapts. `run` is the run's number."""
        self._module.reset(_KEEP_ADAPTATION)
        self._guarded = GuardedDecoder(self._module, self.metadata)
        self._block_start = None
        has_adapting_part = any(getattr(self._module, part, None) for part in ("recenter", "learner"))
        if self.metadata["adapt"] != "none" or has_adapting_part:
            self._save(self._module, f"after-run-{run}")

    def _save(self, module: Any, when: str) -> None:
        """Save a module under adapted/, with `when` in its name, and make that file the current one."""
        original = Path(self.name).stem.partition("_")[0]  # such as decoder-1
        name = f"adapted/{original}_{when}.pt"
        save_decoder(module, {**self.metadata, "saved_state": True}, self.folder / name)
        self.name = name


def _copy_learning(source: Any, target: Any) -> None:
    """Give one decoder's learner the labelled examples and the weights of another's."""
    target.features = source.features
    target.labels = source.labels
    target.head.weight = source.head.weight
    target.head.bias = source.head.bias
