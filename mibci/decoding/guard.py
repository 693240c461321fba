"""Judging whether a signal can be trusted just now, because a wrong command is worse than none.

The guard watches every sample for losses and for a channel that is stuck at one value. At the end of each frame it asks
`ContactCheck` whether the last second looks like this person's EEG. A fault lasts until it has left the decoder's
window and the filters have settled. Each decoder has a guard inside it, so its verdict is the same in every host.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mibci.decoding.contact import LOWEST_RATE, N_FRAMES, ContactCheck, frame_basis
from mibci.decoding.records import DecoderMetadata, Profile
from mibci.layers.filters.losses import LossWatch, too_many_lost
from mibci.layers.filters.streaming import LARGEST_SAMPLE, hold

GAP = "a gap in the signal"
WRONG_AMPLITUDE = "amplitude far from the calibration's"
FILLING = "filling the window"  # withholds commands, but is no fault of the signal
_FIRST_SECONDS = 1.0  # of signal that must have come before any command
_STUCK_SECONDS = 0.1  # no working electrode repeats one value for this long; a flat or saturated one does
_MIN_STUCK_SAMPLES = 8  # the least number of repeats, for low rates
_EMG_BAND_HZ = 80  # a decoder whose band reaches above this is taken to read EMG
_LISTED_CHANNELS = 4  # in a fault's description
_LONGEST_SIGN_SECONDS = 5  # no sign of a fault depends on older signal than this, apart from a window's losses


class Fault(IntEnum):
    """The guard's verdict. Exports give these numbers, so they never change. Of several faults, the lowest is named."""

    NONE = 0
    LOST = 1
    FLAT = 2
    AMPLITUDE = 3
    CAP_OFF = 4
    NOISE = 5
    FILLING = 6


_DESCRIPTIONS = {
    Fault.LOST: "NaN in {}",
    Fault.FLAT: "flat or saturated signal in {}",
    Fault.AMPLITUDE: WRONG_AMPLITUDE,
    Fault.CAP_OFF: "the cap seems off",
    Fault.NOISE: "noise in {}",
    Fault.FILLING: FILLING,
}


def describe_fault(code: int, faulty: Sequence[int], channels: Sequence[str]) -> str | None:
    """Put a verdict into words, or return None if all is well. faulty: the indices of the channels to blame."""
    if code == Fault.NONE:
        return None
    if code == Fault.LOST and len(faulty) == len(channels):
        return GAP
    listed = ", ".join(channels[index] for index in faulty[:_LISTED_CHANNELS])
    n_more = len(faulty) - _LISTED_CHANNELS
    return _DESCRIPTIONS[Fault(code)].format(f"{listed} and {n_more} more" if n_more > 0 else listed)


def reads_emg(upper_edge: float | None) -> bool:
    """Tell by its band's upper edge in Hz whether a decoder reads EMG, in which large bursts are the signal itself."""
    return (upper_edge or 0) > _EMG_BAND_HZ


class Expected(NamedTuple):
    """What a valid signal is like.

    amplitude: the calibration's, in volts RMS at 5-35 Hz. With None, only losses and stuck channels are faults.
    window: the seconds of signal behind each decision.
    max_missing: the share of a window's samples that may be lost.
    ignored: the channels that are not watched, because they were flat in the calibration too or are not used.
    """

    channels: Sequence[str]
    sfreq: float
    amplitude: float | None
    window: float
    max_missing: float
    ignored: Sequence[str] = ()
    profile: Profile | None = None

    @classmethod
    def of(cls, metadata: DecoderMetadata) -> "Expected":
        """Read from its metadata what a decoder of an early release expects, which has no guard of its own."""
        preprocessing = metadata["preprocessing"]
        return cls(
            channels=metadata["channels"],
            sfreq=metadata["sfreq"],
            amplitude=None if reads_emg(preprocessing["band"][1]) else metadata["amplitude"],
            window=metadata["window_seconds"],
            max_missing=preprocessing.get("max_missing", 0.0),  # a decoder from before this key bridges nothing
            ignored=metadata["flat_channels"],
        )


class Guard(nn.Module):
    """A module that watches a stream for faults. Give every sample to `take`, in order, and ask `fault` at any time.

    How the stream is cut into chunks does not change a verdict. All of it is scriptable, and ONNX traces `watch`,
    `end_frame` and `verdict`. Lengths count samples.
    """

    basis: Tensor  # (frame, coefficients)
    watched: Tensor  # (channels,)
    pending: list[Tensor]  # the chunks that have been taken, but not watched yet

    def __init__(self, expected: Expected) -> None:
        super().__init__()
        sfreq = expected.sfreq
        watched = torch.tensor([name not in expected.ignored for name in expected.channels], dtype=torch.float64)
        self.register_buffer("watched", watched)
        self.register_buffer("basis", frame_basis(sfreq))
        amplitude = expected.amplitude if sfreq >= LOWEST_RATE else None
        self.contact: nn.Module = ContactCheck(watched, amplitude, expected.profile)

        losses = LossWatch(max(1, round(expected.window * sfreq)), expected.max_missing, sfreq)
        self.window = losses.window
        self.allowed_losses = losses.allowed
        self.recovery = losses.recovery
        self.frame = len(self.basis)
        self.ready = max(self.window, round(_FIRST_SECONDS * sfreq))
        self.stuck_length = max(_MIN_STUCK_SAMPLES, round(_STUCK_SECONDS * sfreq))
        self.memory = self.window + self.recovery + round(_LONGEST_SIGN_SECONDS * sfreq)
        # A fault disturbs the frames that are judged with it. While it has more than this to wait, it explains them.
        self.explaining = max(2 * self.frame, self.recovery - (N_FRAMES + 1) * self.frame)
        # As attributes, since TorchScript cannot read a module's constants.
        self.n_frames = N_FRAMES
        self.n_kinds = int(Fault.NOISE)
        self.largest_sample = LARGEST_SAMPLE

        self.pending = []
        self.n_pending = 0
        self.received = 0  # without those that are pending
        self.reset()

    def reset(self) -> None:
        """Start a new run."""
        self.pending.clear()
        self.n_pending = 0
        self.received = 0
        self._forget()

    def _forget(self) -> None:
        """Clear all that is known of the signal."""
        n_channels = self.watched.size(0)
        self.waits = self.watched.new_zeros([self.n_kinds, n_channels])  # until each fault of each channel is over
        self.lost = self.watched.new_zeros([self.window])  # 1 for each lost sample of the last window
        self.repeats = self.watched.new_zeros([n_channels, self.stuck_length])  # 1 where a value was repeated
        self.previous = self.watched.new_zeros([n_channels, 1])  # the last valid sample
        self.current = self.watched.new_zeros([n_channels, self.basis.size(1)])  # the unfinished frame's coefficients
        self.coefficients = self.watched.new_zeros([n_channels, self.n_frames * self.basis.size(1)])
        self.streak = self.watched.new_zeros([n_channels])  # see `ContactCheck`

    def take(self, chunk: Tensor) -> None:
        """Keep the next samples (channels, n) in volts, with NaN where they were lost.

        They are watched only once a verdict is wanted. Those too old to change a verdict by then are never watched, so
        the guard costs a host nothing unless it asks.
        """
        if chunk.size(1) == 0:
            return
        self.pending.append(chunk.detach().to(torch.float64, copy=True))
        self.n_pending += chunk.size(1)
        while self.n_pending - self.pending[0].size(1) >= self.memory:
            n_dropped = self.pending.pop(0).size(1)
            self.n_pending -= n_dropped
            self.received += n_dropped

    def until_frame_end(self) -> int:
        """Return how many more samples complete the current frame."""
        return self.frame - (self.received + self.n_pending) % self.frame

    def fault(self) -> int:
        """Return the `Fault` for the window that ends at the newest sample."""
        self._catch_up()
        if self.received >= self.ready and float(self.waits.max()) <= 0:
            return 0
        return int(self.verdict(torch.tensor(self.received))[0])

    def faulty_channels(self) -> list[int]:
        """Return the indices of the channels that are to blame for that fault."""
        self._catch_up()
        indices: list[int] = self.verdict(torch.tensor(self.received))[1:].nonzero().flatten().tolist()
        return indices

    def is_sound(self) -> bool:
        """Return whether the signal has no fault just now, even if the first window is not full yet."""
        self._catch_up()
        return float(self.waits.max()) <= 0

    def _catch_up(self) -> None:
        """Watch the pending samples, a frame at a time."""
        if self.n_pending == 0:
            return
        if self.n_pending >= self.memory and self.received > 0:  # samples may have been dropped before these
            self._forget()
        samples = self.pending[0] if len(self.pending) == 1 else torch.cat(self.pending, 1)
        self.pending.clear()
        self.n_pending = 0
        start = 0
        while start < samples.size(1):
            stop = min(samples.size(1), start + self.until_frame_end())
            self.watch(samples[:, start:stop], self.received % self.frame)
            self.received += stop - start
            start = stop
            if self.received % self.frame == 0:
                self.end_frame(torch.tensor(self.received))

    def watch(self, piece: Tensor, offset: int) -> None:
        """Look for lost and stuck samples in a piece (channels, n) that starts `offset` samples into a frame."""
        n = piece.size(1)
        self.waits = self.waits - n
        if torch.jit.is_tracing() or not abs(float(piece.sum())) < self.largest_sample:
            usable = (piece.abs() < self.largest_sample).double()
            valid = usable.amin(0)
            lost = torch.cat([self.lost, 1 - valid])
            self._start_fault(0, (1 - usable) * too_many_lost(lost, self.window, self.allowed_losses).double())
            piece = hold(piece[None], valid[None] > 0, self.previous[None])[0]
        else:
            valid = piece.new_ones([n])
            lost = torch.cat([self.lost, 1 - valid])
        self.lost = lost[-self.window :]

        repeated = piece == torch.cat([self.previous, piece[:, :-1]], 1)
        repeats = torch.cat([self.repeats, repeated.double() * valid], 1)
        self.repeats = repeats[:, -self.stuck_length :]
        if torch.jit.is_tracing() or float(repeats.sum(1).max()) >= self.stuck_length:
            total = repeats.cumsum(1)
            stuck = total[:, self.stuck_length :] - total[:, : -self.stuck_length] >= self.stuck_length
            self._start_fault(1, stuck.double() * self.watched[:, None])

        self.previous = piece[:, -1:]
        self.current = self.current + piece @ self.basis[offset : offset + n]

    def _start_fault(self, row: int, marked: Tensor) -> None:
        """Let the fault in this row of `waits` last for a recovery after each channel's last marked sample.

        marked: (channels, n), 1 or 0 for each of the newest samples.
        """
        ages = torch.arange(marked.size(1)).flip(0).double()
        waits = (marked * (self.recovery - ages)).amax(1, keepdim=True).t()
        longer = torch.maximum(self.waits[row : row + 1], waits)
        self.waits = torch.cat([self.waits[:row], longer, self.waits[row + 1 :]])

    def end_frame(self, received: Tensor) -> None:
        """Judge the last second, now that a frame is complete. received: (), the samples of this run so far."""
        self.coefficients = torch.cat([self.coefficients[:, self.basis.size(1) :], self.current], 1)
        self.current = torch.zeros_like(self.current)
        signs, self.streak = self.contact(self.coefficients, self.streak)
        if torch.jit.is_tracing() or float(signs.max()) > 0:
            # The first frame is left out, since nothing bridges a loss of its first samples.
            signs = signs * (received > self.n_frames * self.frame).double()
            for row in range(2, self.n_kinds):
                unexplained = self.waits[:row].max() <= self.explaining
                self._start_fault(row, signs[row - 2][:, None] * unexplained.double())

    def verdict(self, received: Tensor) -> Tensor:
        """Return the `Fault` as a number, followed by 1 for each channel that is to blame: (1 + channels,)."""
        active = (self.waits > 0).double()
        filling = (received < self.ready).double().reshape(1)
        kinds = torch.cat([active.amax(1), filling])
        first = kinds * (kinds.cumsum(0) == 1).double()
        code = (first * torch.arange(1, self.n_kinds + 2).double()).sum().reshape(1)
        return torch.cat([code, (first[: self.n_kinds, None] * active).sum(0)])

    def screen(self, frames: Tensor) -> Tensor:
        """Mark every frame (n,) at which a fault could start or be prolonged, and perhaps some more.

        This takes many frames at once, so that a recording's verdicts need be asked for only after the marked ones.

        frames: (N_FRAMES - 1 + n, channels, frame), where the first only give the others their history.
        """
        has_losses = ~(frames.abs().amax((1, 2)) < self.largest_sample)
        n_repeats = ((frames[..., 1:] == frames[..., :-1]).sum(2) + 1) * self.watched
        # Lost samples are bridged, which disturbs each second that holds them.
        marked = has_losses.unfold(0, self.n_frames, 1).any(1)
        marked |= (n_repeats.unfold(0, self.n_frames, 1).sum(2) >= self.stuck_length).any(1)
        coefficients = (frames @ self.basis).unfold(0, self.n_frames, 1).flatten(2)
        long_streak = torch.full(coefficients.shape[:2], self.memory, dtype=torch.float64)
        signs, _ = self.contact(coefficients, long_streak)
        return marked | (signs.amax((0, 2)) > 0)
