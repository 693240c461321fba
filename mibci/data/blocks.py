"""A subject's data once read: blocks of signal at the working rate, and where their windows end."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from mibci.data.sources.base import CALIBRATION as CALIBRATION

# One row for each window. `onset` and `end_sample` count the file's own samples, `end` those at the working rate.
WINDOW = np.dtype([(name, np.int64) for name in ("segment", "trial", "label", "onset", "end_sample", "end")])


@dataclass(frozen=True)
class Block:
    """One file, or one phase of a file.

    signal: (segments, channels, samples), volts, at the working rate. sfreq: the file's own rate.
    windows: WINDOW rows in time order. left_out: the number of trials that were, by reason.
    cued: (onset, end_sample, label) of every trial, left out or not. start: the second at which this phase begins.
    """

    name: str
    session: str
    sfreq: float
    signal: Tensor
    windows: np.ndarray
    epoched: bool = False
    left_out: Counter[str] = field(default_factory=Counter)
    cued: tuple[tuple[int, int, int], ...] = ()
    start: float = 0.0
    tasks: tuple[tuple[int, int, int], ...] = ()  # as `cued`, but each until the person stops
    fingerprint: str | None = None  # of the file
    withheld: tuple[tuple[int, int], ...] = ()  # the decoder waits, for lost samples, between two such counts

    @property
    def n_trials(self) -> int:
        return len(np.unique(self.windows["trial"]))

    def select(self, keep: np.ndarray, reason: str | None = None) -> "Block":
        """The same signal with only some windows. With a `reason`, trials that lose all theirs are counted."""
        block = replace(self, windows=self.windows[keep])
        if reason is None:
            return block
        return replace(block, left_out=self.left_out + Counter({reason: self.n_trials - block.n_trials}))


def select_windows(blocks: list[Block], keep: np.ndarray, reason: str | None = None) -> list[Block]:
    """`Block.select` with one mask over the windows of all blocks."""
    parts = np.split(keep, np.cumsum([len(block.windows) for block in blocks])[:-1])
    return [block.select(part, reason) for block, part in zip(blocks, parts, strict=True)]


def by_session(blocks: list[Block]) -> dict[str, list[Block]]:
    names = dict.fromkeys(block.session for block in blocks)
    return {name: [block for block in blocks if block.session == name] for name in names}


@dataclass(frozen=True)
class WindowIndex:
    """The windows of several blocks as flat arrays. `groups` numbers the trials across blocks, in time order."""

    blocks: list[Block]
    rows: np.ndarray
    runs: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, blocks: list[Block]) -> "WindowIndex":
        rows = np.concatenate([np.empty(0, WINDOW), *(block.windows for block in blocks)])
        runs = np.repeat(np.arange(len(blocks)), [len(block.windows) for block in blocks])
        groups = np.unique(runs * (rows["trial"].max(initial=0) + 1) + rows["trial"], return_inverse=True)[1]
        return cls(blocks, rows, runs, groups)

    @property
    def labels(self) -> np.ndarray:
        return np.ascontiguousarray(self.rows["label"])

    def tensors(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        """The labels and the groups."""
        return torch.as_tensor(self.labels, device=device), torch.as_tensor(self.groups, device=device)

    @property
    def seconds_since_cue(self) -> np.ndarray:
        rates = np.array([block.sfreq for block in self.blocks])[self.runs]
        return (self.rows["end_sample"] - self.rows["onset"]) / rates


@dataclass
class Subject:
    """sfreq: the working rate. amplitude: the calibration's typical RMS at 5-35 Hz, in volts."""

    name: str
    ch_names: list[str]
    classes: list[str]
    sfreq: float
    n_times: int
    amplitude: float
    calibration: list[Block]
    online: list[Block]
    notes: list[str]
    simulated: bool = False

    @property
    def flat_channels(self) -> list[str]:
        """Those that are constant throughout a calibration block."""
        flat = [(block.signal.amax((0, 2)) - block.signal.amin((0, 2)) < 1e-12).tolist() for block in self.calibration]
        return [name for name, *blocks in zip(self.ch_names, *flat, strict=True) if any(blocks)]
