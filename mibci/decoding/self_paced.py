"""Commands without cues. A detector decides whether the person means anything, and only then which class.

Each score counts from its own recent mean, so neither drift nor minutes of one state move the rule. Everything here
is scriptable, and follows the sample count.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mibci.core.notes import Note
from mibci.decoding.decoder import Decoder
from mibci.layers.base import Stage, WindowSpec
from mibci.layers.features.multiview import MultiView
from mibci.layers.features.tangent import TangentSpace

HOP = 0.125  # seconds between the rule's steps
SPAN = 1.0  # seconds of signal behind each
BASELINE_SECONDS = 12.0
_WHICH_BASELINE_SECONDS = 120.0  # a short one would hold the last command against the next
WHETHER_SECONDS, WHICH_SECONDS = 1.0, 2.0  # of smoothing
_REFRACTORY_SECONDS = 2.0
_MOST_CHANNELS = 31


class RunningMean(nn.Module):
    """An exponential mean of tensors that come a hop at a time. from_zero: or else from the first value."""

    def __init__(self, seconds: float, from_zero: bool) -> None:
        super().__init__()
        self.rate = float(-torch.tensor(-HOP / seconds, dtype=torch.float64).expm1())
        self.from_zero = from_zero
        self.mean = torch.zeros((), dtype=torch.float64)
        self.weight = 0.0
        self.reset()

    def reset(self) -> None:
        self.mean = torch.zeros((), dtype=torch.float64)
        self.weight = 1.0 if self.from_zero else 0.0

    def forward(self, value: Tensor) -> Tensor:
        self.weight += self.rate * (1 - self.weight)
        self.mean = self.mean + self.rate / self.weight * (value - self.mean)
        return self.mean


class Trigger(nn.Module):
    """Fires when a level rises above its threshold, and again only once it has been back to rest.

    Levels and thresholds broadcast, so that training tries many thresholds at once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.refractory = round(_REFRACTORY_SECONDS / HOP)
        self.armed = torch.zeros((), dtype=torch.bool)
        self.quiet = torch.zeros((), dtype=torch.long)  # the hops for which it must still stay silent

    def reset(self) -> None:
        self.armed = torch.zeros((), dtype=torch.bool)
        self.quiet = torch.zeros((), dtype=torch.long)

    def forward(self, level: Tensor, threshold: Tensor) -> Tensor:
        armed = self.armed | (level <= 0)
        fired = armed & (level > threshold) & (self.quiet <= 0)
        self.armed = armed & ~fired
        self.quiet = torch.where(fired, self.refractory, self.quiet - 1)
        return fired


class Rule(nn.Module):
    """A detector's scores, a hop at a time -> whether a command is due.

    level: the evidence that one is meant, to which a clear lead of one class adds. leaning: that for each command.
    """

    def __init__(self) -> None:
        super().__init__()
        self.baseline = RunningMean(BASELINE_SECONDS, from_zero=False)
        self.which_baseline = RunningMean(_WHICH_BASELINE_SECONDS, from_zero=False)
        self.whether = RunningMean(WHETHER_SECONDS, from_zero=True)
        self.which = RunningMean(WHICH_SECONDS, from_zero=True)
        self.trigger = Trigger()
        self.level = self.leaning = torch.zeros((), dtype=torch.float64)

    def reset(self) -> None:
        """For a new run, and for a hop at which the decoder waits."""
        self.baseline.reset()
        self.which_baseline.reset()
        self.whether.reset()
        self.which.reset()
        self.trigger.reset()
        self.level = torch.zeros((), dtype=torch.float64)

    def forward(self, scores: Tensor, thresholds: Tensor) -> Tensor:
        """scores: (1 + commands, ...). Returns, in the shape of `thresholds` and of a score, whether it fires."""
        return self.weigh(scores - self.baseline(scores), scores[1:] - self.which_baseline(scores[1:]), thresholds)

    def weigh(self, changes: Tensor, sides: Tensor, thresholds: Tensor) -> Tensor:
        """For all scores, and the commands' scores, that count from their baselines already."""
        recent = self.whether(changes)
        self.level = recent[0] + recent[1:].amax(0) - recent[1:].mean(0)
        self.leaning = self.which(sides)
        return self.trigger(self.level, thresholds)


def threshold_for(budget: float, rates: Tensor, thresholds: Tensor) -> Tensor:
    """The lowest of the ascending `thresholds` whose false commands in a minute, `rates`, keep within the budget."""
    return thresholds[min(len(rates) - 1, int((rates > budget).sum()))]


class Detector(Stage):
    """Windows (n, bands * rows, samples) -> scores (n, 1 + commands), from the tangent space of their last second.

    commands: the classes that are one. thresholds, rates: see `threshold_for`.
    """

    commands: Tensor
    rows: Tensor
    weights: Tensor
    thresholds: Tensor
    rates: Tensor

    def __init__(self, commands: Sequence[int]) -> None:
        super().__init__()
        self.tangent = TangentSpace()
        self.register_buffer("commands", torch.tensor(commands))
        self.declare("weights", "thresholds", "rates")
        self.notes: list[Note] = []

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.n_bands = spec.n_bands
        self.span = min(spec.n_times, round(SPAN * spec.sfreq))
        # A model that keeps a whole dense cap would give the detector more weights than its pauses can set.
        spread = torch.linspace(0, spec.n_channels - 1, min(spec.n_channels, _MOST_CHANNELS)).round().long()
        picks = torch.as_tensor(MultiView().pick_channels(spec.ch_names) or spread)
        self.register_buffer("rows", (picks + spec.n_channels * torch.arange(spec.n_bands)[:, None]).flatten())

    def recent(self, windows: Tensor) -> Tensor:
        return windows[..., -self.span :].index_select(1, self.rows)

    def features(self, windows: Tensor) -> Tensor:
        """Of unit length in each band, which bounds what an artefact can do."""
        bands = self.tangent(self.recent(windows)).unflatten(1, (self.n_bands, -1))
        return nn.functional.normalize(bands, dim=2).flatten(1)

    def forward(self, windows: Tensor) -> Tensor:
        return self.features(windows) @ self.weights


class SelfPacedDecoder(nn.Module):
    """A decoder with the same calls, which also applies the rule. `commands()` has those of the last chunk."""

    choices: Tensor
    thresholds: Tensor
    rates: Tensor
    given: list[int]

    def __init__(self, decoder: Decoder, detector: Detector, false_per_minute: float) -> None:
        super().__init__()
        self.decoder = decoder
        self.detector: nn.Module = detector
        self.rule = Rule()
        self.register_buffer("choices", detector.commands)
        self.register_buffer("thresholds", detector.thresholds)
        self.register_buffer("rates", detector.rates)
        self.threshold = threshold_for(false_per_minute, self.rates, self.thresholds)
        self.hop = HOP * decoder.sfreq
        self.given = []
        self.received = 0
        self.hops = 1

    @torch.jit.export
    def reset(self, keep: bool = False) -> None:
        self.decoder.reset(keep)
        self.rule.reset()
        self.given.clear()
        self.received = 0
        self.hops = 1

    @torch.jit.export
    def update(self, label: int) -> None:
        self.decoder.update(label)

    @torch.jit.export
    def commands(self) -> list[int]:
        """The class index of each command that fell within the last chunk."""
        return self.given.copy()

    @torch.jit.export
    def evidence(self) -> float:
        """About 0 at rest. A command is given as it passes 1."""
        return float(self.rule.level / self.threshold)

    @torch.jit.export
    def set_budget(self, false_per_minute: float) -> None:
        if not false_per_minute > 0:
            raise ValueError("The false commands in a minute must be above 0.")
        self.threshold = threshold_for(false_per_minute, self.rates, self.thresholds)

    def forward(self, chunk: Tensor) -> Tensor:
        chunk = self.decoder.checked(chunk)
        self.given.clear()
        while chunk.size(1) > 0:
            due = int(round(self.hops * self.hop))  # noqa: RUF046 (TorchScript rounds to a float)
            n = min(due - self.received, chunk.size(1))
            self.decoder.take(chunk[:, :n])
            self.received += n
            chunk = chunk[:, n:]
            if self.received == due:
                self.hops += 1
                self._step()
        return self.decoder.output()

    def _step(self) -> None:
        if self.decoder.wait > 0:
            self.rule.reset()
        elif bool(self.rule(self.detector(self.decoder.adapted().flatten(0, 1).unsqueeze(0))[0], self.threshold)):
            self.given.append(int(self.choices[self.rule.leaning.argmax()]))
