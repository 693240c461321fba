"""The decoder in use. Whenever it has adapted it is saved again, so that a named file repeats each decision."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.decoding.exported import Reading, check_rate, open_decoder, read_out, save_decoder
from mibci.decoding.rules import NONE


class NamedDecoder:
    """name: its file under `folder`. Fed the current block from its start, that file returns what `feed` does."""

    def __init__(self, folder: Path, name: str, channels: list[str], sfreq: float, classes: Sequence[str]) -> None:
        self.folder, self.name = folder, name
        self._module, self.metadata = open_decoder(folder / name)
        check_rate(self.metadata, sfreq, "The source")
        self.picks = match_channels(self.metadata["channels"], channels, "The source")
        if sorted(own := self.metadata["classes"]) != sorted(classes):
            raise MibciError(f"The decoder tells {', '.join(own)} apart, and this task needs {', '.join(classes)}.")
        self._order = [own.index(name) for name in classes]
        self._module.reset(True)
        self._at_start: Any = None

    def feed(self, samples: np.ndarray) -> Reading:
        """samples: (its channels, n) in volts. The classes are in the task's order."""
        probabilities, command, evidence = read_out(self._module, self.metadata, samples)
        return Reading(probabilities[self._order], NONE if command == NONE else self._order.index(command), evidence)

    def set_budget(self, false_per_minute: float) -> None:
        self._module.set_budget(float(false_per_minute))

    def learn(self, label: str, run: int, sample: int) -> None:
        """Show it the class of its current window, if it learns from labels."""
        if not self.metadata["learns_from_labels"]:
            return
        self._module.update(self.metadata["classes"].index(label))
        # The file must start the block afresh, and differ from the one that began it only in what was learnt.
        if self._at_start is None:
            self._at_start = open_decoder(self.folder / self.name)[0]
            self._at_start.reset(True)
        _hand_on(self._module.learner, self._at_start.learner)
        self._save(self._at_start, f"run-{run}_sample-{sample}")

    def start_session(self) -> None:
        """Keep what labels have taught it, and re-centre afresh, since the cap sits otherwise on another day."""
        if not self.metadata.get("saved_state"):
            return
        self._module.reset(False)
        if self.metadata["learns_from_labels"]:
            _hand_on(open_decoder(self.folder / self.name)[0].learner, self._module.learner)
        self._save(self._module, "at-start")

    def end_block(self, run: int) -> None:
        self._module.reset(True)
        self._at_start = None
        if self.metadata["adapt"] != "none" or any(
            getattr(self._module, part, None) for part in ("recenter", "learner")
        ):
            self._save(self._module, f"after-run-{run}")

    def _save(self, module: Any, when: str) -> None:
        name = f"adapted/{Path(self.name).stem.partition('_')[0]}_{when}.pt"
        save_decoder(module, {**self.metadata, "saved_state": True}, self.folder / name)
        self.name = name


def _hand_on(learner: Any, other: Any) -> None:
    other.features, other.labels = learner.features, learner.labels
    other.head.weight, other.head.bias = learner.head.weight, learner.head.bias
