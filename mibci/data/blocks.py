"""A subject's data once it is read: blocks of signal at the working rate, and where their windows end."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from mibci.data.sources.base import CALIBRATION as CALIBRATION
from mibci.io.recording import Recording, Span

# The row that describes one window.
WINDOW = np.dtype(
    [
        ("segment", np.int64),  # the epoch that holds it; always 0 in a continuous recording
        ("trial", np.int64),  # its trial's number within the file
        ("label", np.int64),  # the index of the trial's class
        ("onset", np.int64),  # the trial's cue, in the file's own samples
        ("end_sample", np.int64),  # the window's end, in the file's own samples
        ("end", np.int64),  # the window's end, in samples at the working rate
    ]
)
_FLAT_VOLTS = 1e-12  # a channel whose whole range is below this is constant


@dataclass(frozen=True)
class Block:
    """One file, or one phase of a file: its signal, and where its windows are.

    session: `calibration`, or the name of an online session.
    sfreq: the file's own rate in Hz, in which `cued`, `tasks` and `withheld` count samples.
    signal: (segments, channels, samples) in volts, at the working rate and not yet band-passed.
    windows: a WINDOW row for each usable window, in time order.
    epoched: each segment is an epoch. Otherwise there is one continuous segment.
    left_out: how many trials were left out, for each reason.
    cued: (cue, end of the last window, label) of every trial, left out or not.
    start: the second of the signal at which this phase begins; above 0 only for the online phase of a split file.
    tasks: (cue, end of the person's task, label) of every trial, left out or not.
    fingerprint: a short hash of the file.
    withheld: (start, stop) of each stretch in which too many samples were lost for the decoder to decide.
    reopen: opens the file again, in volts at its own rate, for whatever must see the very samples that arrived.
    faults: the stretches in which the guard keeps the decoder from adapting; see `data/faults.py`.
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
    tasks: tuple[tuple[int, int, int], ...] = ()
    fingerprint: str | None = None
    withheld: tuple[tuple[int, int], ...] = ()
    reopen: Callable[[], Recording] | None = None
    faults: tuple[Span, ...] = ()

    @property
    def n_trials(self) -> int:
        """Return the number of trials that have a window."""
        return len(np.unique(self.windows["trial"]))

    @property
    def first_segment(self) -> int:
        """The index of the first epoch that belongs to this phase, or 0 for a continuous recording."""
        return int(self.windows["segment"].min()) if self.epoched and len(self.windows) else 0

    @property
    def is_whole(self) -> bool:
        """Whether the block starts where its file does. A split file's later part has the file's fingerprint too."""
        return self.start == 0 and self.first_segment == 0

    def select(self, keep: np.ndarray, reason: str | None = None) -> "Block":
        """Return the block with the same signal, but only the windows in the mask `keep`.

        reason: if given, the trials that lose all their windows are counted under it in `left_out`.
        """
        block = replace(self, windows=self.windows[keep])
        if reason is None:
            return block
        n_dropped = self.n_trials - block.n_trials
        return replace(block, left_out=self.left_out + Counter({reason: n_dropped}))


def select_windows(blocks: list[Block], keep: np.ndarray, reason: str | None = None) -> list[Block]:
    """Apply `Block.select` to several blocks, with one mask over all their windows."""
    boundaries = np.cumsum([len(block.windows) for block in blocks])[:-1]
    masks = np.split(keep, boundaries)
    return [block.select(mask, reason) for block, mask in zip(blocks, masks, strict=True)]


def by_session(blocks: list[Block]) -> dict[str, list[Block]]:
    """Group the blocks by the name of their session, keeping their order."""
    names = dict.fromkeys(block.session for block in blocks)
    return {name: [block for block in blocks if block.session == name] for name in names}


@dataclass(frozen=True)
class WindowIndex:
    """The windows of several blocks, as flat arrays with an entry for each window.

    rows: the WINDOW rows of all blocks.
    runs: the index of the window's block.
    groups: the number of the window's trial, counted across all blocks in time order.
    """

    blocks: list[Block]
    rows: np.ndarray
    runs: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, blocks: list[Block]) -> "WindowIndex":
        """Index the windows of the blocks, of which there may be none."""
        rows = np.concatenate([np.empty(0, WINDOW), *(block.windows for block in blocks)])
        runs = np.repeat(np.arange(len(blocks)), [len(block.windows) for block in blocks])
        trial_ids = runs * (rows["trial"].max(initial=0) + 1) + rows["trial"]
        _, groups = np.unique(trial_ids, return_inverse=True)
        return cls(blocks, rows, runs, groups)

    @property
    def labels(self) -> np.ndarray:
        """Return each window's class index."""
        return np.ascontiguousarray(self.rows["label"])

    def tensors(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        """Return `labels` and `groups` as tensors."""
        return torch.as_tensor(self.labels, device=device), torch.as_tensor(self.groups, device=device)

    def session_tensors(self) -> tuple[Tensor, ...]:
        """Return `tensors`. If any window ends within a fault, a mask of the other windows follows them."""
        trusted = np.ones(len(self.rows), dtype=bool)
        for run, block in enumerate(self.blocks):
            for fault in block.faults:
                ends_within = (fault.start <= self.rows["end_sample"]) & (self.rows["end_sample"] < fault.stop)
                trusted &= ~(ends_within & (self.runs == run) & (self.rows["segment"] == fault.segment))
        return self.tensors() if trusted.all() else (*self.tensors(), torch.from_numpy(trusted))

    @property
    def seconds_since_cue(self) -> np.ndarray:
        """Return for each window the seconds from its trial's cue to its end."""
        rates = np.array([block.sfreq for block in self.blocks])[self.runs]
        return (self.rows["end_sample"] - self.rows["onset"]) / rates


@dataclass
class Subject:
    """One person's calibration and online blocks, which share their channels, classes and working rate.

    sfreq: the working rate in Hz.
    n_times: a window's length in samples at the working rate.
    amplitude: the calibration's typical RMS at 5-35 Hz, in volts.
    notes: what the user should be told about the recordings.
    sites: for a cap with its maker's own names, the name by which each channel is placed.
    """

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
    sites: dict[str, str] = field(default_factory=dict)

    @property
    def site_names(self) -> list[str]:
        """Return the channels' names as they place them on the scalp."""
        return [self.sites.get(name, name) for name in self.ch_names]

    @property
    def flat_channels(self) -> list[str]:
        """Return the names of the channels that are constant throughout any calibration block."""
        flat = np.zeros(len(self.ch_names), dtype=bool)
        for block in self.calibration:
            value_range = block.signal.amax((0, 2)) - block.signal.amin((0, 2))
            flat |= (value_range < _FLAT_VOLTS).tolist()
        return [name for name, is_flat in zip(self.ch_names, flat, strict=True) if is_flat]
