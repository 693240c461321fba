"""The streaming decoder: raw samples in, class probabilities out."""

import torch
from torch import Tensor, nn

from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.adaptation.supervised import Supervised
from mibci.layers.filters.losses import LossWatch
from mibci.layers.filters.streaming import FIRFilter, IIRFilter, Intake, hold, usable_samples


class Decoder(nn.Module):
    """spatial filters -> notch, resample -> band-pass -> window -> adaptation -> features -> head.

    `decoder(chunk)` takes (channels, samples) in volts at the recording's rate, of any length, and returns (classes,)
    for the window that ends at the newest sample. A NaN is a lost sample, and is bridged by the one before it. The
    output is uniform until a window is full, and while too many were lost. `Pipeline.decoder` builds it, scriptable.
    """

    spatial: Tensor  # (groups * rows, channels)
    undecided: Tensor

    def __init__(
        self,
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
        """spatial: (groups, rows, channels), with a group for each band or one that all bands share.

        classifier: a window -> probabilities, or -> features for a `learner`.
        """
        super().__init__()
        self.register_buffer("spatial", spatial.flatten(0, 1).contiguous())
        self.register_buffer("undecided", spatial.new_full([n_classes], 1 / n_classes))
        self.sfreq = float(sfreq)
        self.n_groups, self.n_rows, self.n_channels = spatial.shape
        self.n_bands = len(band.steady) if isinstance(band, IIRFilter) else self.n_groups
        self.intake, self.band, self.n_times = intake, band, n_times
        self.recenter, self.classifier, self.learner = recenter, classifier, learner
        # Upsampling must not give more than the band-pass takes in one call, or than the window holds.
        self.piece = max(1, min(intake.block, (min(band.block, n_times) - 1) * intake.down // intake.up))
        self.samples_to_fill = (n_times - 1) * intake.down // intake.up + 1
        self.max_missing = max_missing
        self.losses = LossWatch(self.samples_to_fill, max_missing, sfreq)
        self.since_loss = 0
        self.started, self.wait = False, 0
        self.window = self.previous = spatial.new_zeros([self.n_bands, self.n_rows, n_times])
        self.reset()

    @torch.jit.export
    def reset(self, keep: bool = False) -> None:
        """Start a new session from the calibrated state, or with `keep` a new run that keeps what was adapted."""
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
        return self.feed(chunk)

    def feed(self, chunk: Tensor) -> Tensor:
        self.take(self.checked(chunk))
        return self.output()

    def checked(self, chunk: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            chunk = torch.as_tensor(chunk)
        if chunk.dim() != 2 or chunk.size(0) != self.n_channels:
            raise ValueError(f"A chunk must have the shape ({self.n_channels} channels, samples), not {chunk.shape}.")
        return chunk

    def take(self, chunk: Tensor) -> None:
        n = chunk.size(1)
        if n > self.piece:
            for start in range(0, n, self.piece):
                self._take(chunk[:, start : start + self.piece])
        elif n > 0:
            self._take(chunk)

    def output(self) -> Tensor:
        if self.wait > 0:
            return self.undecided.clone()
        output = self.classify()
        if self.learner is not None:
            output = self.learner(output).softmax(1)[0]
        return output

    @torch.jit.export
    def update(self, label: int) -> None:
        """Tell the decoder the class index of the current window, after reading its output for it."""
        if self.learner is None:
            raise ValueError("This decoder does not learn from labels. Train it with adapt=supervised.")
        else:
            if label < 0 or label >= len(self.undecided):
                raise ValueError(f"The label must be a class index below {len(self.undecided)}, not {label}.")
            if self.wait <= 0:
                self.learner.update(self.classify(), label)

    def adapted(self) -> Tensor:
        window = self.window
        if self.recenter is not None:
            window = self.recenter(window)
        return window

    def classify(self) -> Tensor:
        return self.classifier(self.adapted())

    def project(self, chunk: Tensor) -> Tensor:
        if chunk.dtype != torch.float64 or chunk.requires_grad:
            chunk = chunk.detach().double()
        return torch.mm(self.spatial, chunk).view(self.n_groups, self.n_rows, -1)

    def start(self, first: Tensor) -> None:
        self.intake.start(first)
        self.band.start(first)
        self.started = True

    def advance(self, x: Tensor) -> None:
        filtered = self.slide(x)
        if self.recenter is not None:
            self.recenter.observe(filtered)

    def slide(self, x: Tensor) -> Tensor:
        """Filter projected samples (groups, rows, up to `piece`) into the window, and return what it gained."""
        self.previous = x
        filtered = self.band(self.intake(x).expand(self.n_bands, -1, -1))
        n = filtered.size(2)
        self.window = torch.cat([self.window.narrow(2, n, self.n_times - n), filtered], 2)
        return filtered

    def last_sample(self) -> Tensor:
        return self.previous[:, :, -1:]

    def _take(self, chunk: Tensor) -> None:
        x = self.project(chunk)
        self.wait = max(0, self.wait - x.size(2))
        if not abs(float(x.sum())) < 1e15:
            usable = usable_samples(x)
            x = hold(x, usable, self.last_sample())
            self.wait = max(self.wait, self.losses.take(~usable.all(0), self.since_loss))
            self.since_loss = 0
        else:
            self.since_loss += x.size(2)
        if not self.started:
            self.start(x[:, :, :1])
        self.advance(x)


class WindowClassifier(nn.Module):
    """One window (bands, rows, samples) -> probabilities (classes,), or features (1, n) when there is no head."""

    def __init__(self, features: nn.Module, head: nn.Module | None) -> None:
        super().__init__()
        self.features, self.head = features, head

    def forward(self, window: Tensor) -> Tensor:
        # Traced, these tests vanish with the operations that they spare, and each operation costs microseconds.
        features = self.features(window if len(window) == 1 else window.flatten(0, 1)[None])
        features = features if features.dtype == torch.float64 else features.double()
        return features if self.head is None else self.head(features).softmax(1).squeeze_(0)
