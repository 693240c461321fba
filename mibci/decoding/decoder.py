"""The streaming decoder, which takes raw samples and returns class probabilities. All of it is scriptable."""

import torch
from torch import Tensor, nn

from mibci.decoding.guard import Guard
from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.adaptation.supervised import Supervised
from mibci.layers.filters.losses import LossWatch
from mibci.layers.filters.streaming import LARGEST_SAMPLE, FIRFilter, IIRFilter, Intake, hold, usable_samples


class Decoder(nn.Module):
    """A module that keeps a sliding window of filtered EEG, and classifies it. `Pipeline.decoder` builds one.

    The stages are: spatial filters -> notch, resample -> band-pass -> window -> re-centring -> features -> head.

    `decoder(chunk)` takes (channels, samples) in volts at the recording's rate, of any length, and returns (classes,)
    for the window that ends at the newest sample. A NaN is a lost sample, and is bridged by the sample before it. The
    output is uniform until a window is full, and while too many samples were lost. `fault()` says whether to act on it.

    guard: judges the signal. Nothing adapts while it finds a fault.
    spatial: (groups, rows, channels), with a group of filters for each band, or one group that all bands share.
    intake: the notch and the resampler.
    band: the band-pass filters, at the working rate.
    n_times: a window's samples at the working rate.
    classifier: maps a window to probabilities, or to features if there is a `learner`.
    learner: the head of `adapt=supervised`, which `update` refits.
    sfreq: the recording's rate in Hz.
    max_missing: the share of a window's samples that may be lost.
    """

    spatial: Tensor  # (groups * rows, channels)
    undecided: Tensor  # (classes,): the uniform output

    def __init__(
        self,
        guard: Guard,
        spatial: Tensor,
        intake: Intake,
        band: IIRFilter | FIRFilter,
        n_times: int,
        recenter: Recenter | None,
        classifier: nn.Module,
        learner: Supervised | None,
        n_classes: int,
        sfreq: float,
        max_missing: float,
    ) -> None:
        super().__init__()
        self.register_buffer("spatial", spatial.flatten(0, 1).contiguous())
        self.register_buffer("undecided", spatial.new_full([n_classes], 1 / n_classes))
        self.sfreq = float(sfreq)
        self.n_groups, self.n_rows, self.n_channels = spatial.shape
        self.n_bands = len(band.steady) if isinstance(band, IIRFilter) else self.n_groups
        self.n_times = n_times
        self.intake = intake
        self.band = band
        self.recenter = recenter
        self.classifier = classifier
        self.learner = learner
        self.guard = guard
        self.adapts = recenter is not None or learner is not None
        self.trusted = True  # the guard's verdict at the end of its last frame, which adaptation goes by

        # The following count samples at the recording's rate. A chunk is filtered `piece` samples at a time, since
        # upsampling must not give more than the band-pass takes in one call, or than the window holds.
        most_resampled = min(band.block, n_times)
        self.piece = max(1, min(intake.block, (most_resampled - 1) * intake.down // intake.up))
        self.samples_to_fill = (n_times - 1) * intake.down // intake.up + 1
        self.wait = 0  # the samples that must still come before the next decision
        self.since_loss = 0  # the valid samples that `losses` has not been shown

        self.max_missing = max_missing
        self.largest_sample = LARGEST_SAMPLE  # as an attribute, since TorchScript cannot read a module's constants
        self.losses = LossWatch(self.samples_to_fill, max_missing, sfreq)
        self.started = False  # whether the filters have had their first sample
        self.window = spatial.new_zeros([self.n_bands, self.n_rows, n_times])
        self.previous = self.window  # the last piece, after the spatial filters
        self.reset()

    @torch.jit.export
    def reset(self, keep: bool = False) -> None:
        """Start a new session from the calibrated state, or with `keep` a new run that keeps what was adapted."""
        self.guard.reset()
        self.trusted = True
        self.started = False
        self.wait = self.samples_to_fill
        self.since_loss = self.samples_to_fill
        self.window = torch.zeros_like(self.window)
        self.previous = self.window[: self.n_groups]
        if self.recenter is not None:
            self.recenter.reset(keep)
        if self.learner is not None:  # noqa: SIM102 (TorchScript drops the branch only when it stands alone)
            if not keep:
                self.learner.reset()

    def forward(self, chunk: Tensor) -> Tensor:
        """Take in a chunk (channels, samples), and return the probabilities (classes,) for the newest window."""
        self.take(self.checked(chunk))
        return self.output()

    def checked(self, chunk: Tensor) -> Tensor:
        """Return the chunk as a tensor, or raise a ValueError if its shape is not (channels, samples)."""
        if not torch.jit.is_scripting():
            chunk = torch.as_tensor(chunk)
        if chunk.dim() != 2 or chunk.size(0) != self.n_channels:
            raise ValueError(f"A chunk must have the shape ({self.n_channels} channels, samples), not {chunk.shape}.")
        return chunk

    def take(self, chunk: Tensor) -> None:
        """Filter a chunk (channels, any number of samples) into the window, without classifying it."""
        if not self.adapts:
            self.guard.take(chunk)
            self._take_pieces(chunk)
            return
        while chunk.size(1) > 0:
            n_samples = self.guard.until_frame_end()
            within_frame = chunk[:, :n_samples]
            self.guard.take(within_frame)
            self._take_pieces(within_frame)
            if chunk.size(1) >= n_samples:
                self.trusted = self.guard.is_sound()
            chunk = chunk[:, n_samples:]

    def _take_pieces(self, chunk: Tensor) -> None:
        """Filter a chunk into the window, in pieces that the filters can take."""
        n_samples = chunk.size(1)
        if n_samples > self.piece:
            for start in range(0, n_samples, self.piece):
                self._take_piece(chunk[:, start : start + self.piece])
        elif n_samples > 0:
            self._take_piece(chunk)

    @torch.jit.export
    def fault(self) -> int:
        """Return 0 if the newest output may be acted on, and otherwise the guard's reason, as `Fault` numbers them."""
        return self.guard.fault()

    @torch.jit.export
    def faulty_channels(self) -> list[int]:
        """Return the indices of the channels that are to blame for that fault."""
        return self.guard.faulty_channels()

    def output(self) -> Tensor:
        """Return the probabilities (classes,) for the current window, which are uniform while the decoder waits."""
        if self.wait > 0:
            return self.undecided.clone()
        output = self.classify()
        if self.learner is not None:
            output = self.learner(output).softmax(1)[0]
        return output

    @torch.jit.export
    def update(self, label: int) -> None:
        """Tell the decoder the class index of the current window, after reading its output for that window."""
        if self.learner is None:
            raise ValueError("This decoder does not learn from labels. Train it with adapt=supervised.")
        else:  # TorchScript narrows the type only in an explicit branch
            if label < 0 or label >= len(self.undecided):
                raise ValueError(f"The label must be a class index below {len(self.undecided)}, not {label}.")
            if self.wait <= 0 and self.trusted:
                self.learner.update(self.classify(), label)

    def adapted(self) -> Tensor:
        """Return the current window (bands, rows, samples), after re-centring if there is any."""
        window = self.window
        if self.recenter is not None:
            window = self.recenter(window)
        return window

    def classify(self) -> Tensor:
        """Return the classifier's output for the current window, even while the decoder waits."""
        return self.classifier(self.adapted())

    def project(self, chunk: Tensor) -> Tensor:
        """Apply the spatial filters to a chunk (channels, samples), and return (groups, rows, samples) in float64."""
        if chunk.dtype != torch.float64 or chunk.requires_grad:
            chunk = chunk.detach().double()
        return torch.mm(self.spatial, chunk).view(self.n_groups, self.n_rows, -1)

    def start(self, first: Tensor) -> None:
        """Start the temporal filters as if the projected sample `first` (groups, rows, 1) had always been there."""
        self.intake.start(first)
        self.band.start(first)
        self.started = True

    def filter_piece(self, x: Tensor) -> Tensor:
        """Notch, resample and band-pass projected samples (groups, rows, up to `piece`), giving (bands, rows, n)."""
        return self.band(self.intake(x).expand(self.n_bands, -1, -1))

    def slide(self, x: Tensor) -> Tensor:
        """Filter projected samples (groups, rows, up to `piece`) into the window, and return the window's new part."""
        self.previous = x
        filtered = self.filter_piece(x)
        n_new = filtered.size(2)
        self.window = torch.cat([self.window.narrow(2, n_new, self.n_times - n_new), filtered], 2)
        return filtered

    def last_sample(self) -> Tensor:
        """Return the newest projected sample (groups, rows, 1), which stands in for a lost one after it."""
        return self.previous[:, :, -1:]

    def _take_piece(self, chunk: Tensor) -> None:
        """Project up to `piece` samples, bridge any lost ones, and pass them to the window and to re-centring."""
        x = self.project(chunk)
        self.wait = max(0, self.wait - x.size(2))
        all_usable = abs(float(x.sum())) < self.largest_sample  # False for NaN too, and cheaper than testing each
        if all_usable:
            self.since_loss += x.size(2)
        else:
            usable = usable_samples(x)
            x = hold(x, usable, self.last_sample())
            self.wait = max(self.wait, self.losses.take(~usable.all(0), self.since_loss))
            self.since_loss = 0
        if not self.started:
            self.start(x[:, :, :1])
        filtered = self.slide(x)
        if self.recenter is not None:
            self.recenter.observe(filtered, self.trusted)


class WindowClassifier(nn.Module):
    """The model's part of a decoder, for one window (bands, rows, samples) at a time.

    It returns probabilities (classes,), or the features (1, n) if `head` is None.
    """

    def __init__(self, features: nn.Module, head: nn.Module | None) -> None:
        super().__init__()
        self.features = features
        self.head = head

    def forward(self, window: Tensor) -> Tensor:
        # Each operation costs microseconds. In a trace, these tests vanish along with the operations that they skip.
        if len(window) != 1:
            window = window.flatten(0, 1)[None]
        features = self.features(window)
        if features.dtype != torch.float64:
            features = features.double()
        if self.head is None:
            return features
        return self.head(features).softmax(1).squeeze_(0)
