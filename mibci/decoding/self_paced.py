"""Self-paced control: commands without cues. The rule first decides whether a command is meant, and only then which.

At every hop, a linear `Detector` scores the last second of signal. Its first score says whether the person is
imagining anything, and there is one more score for each command. `OnsetRule` subtracts each score's recent mean, its
baseline, so that neither drift nor minutes of one state move it. The changes are smoothed, and add up to one level: the
first score, plus the lead of the best command over the commands' mean. When the level rises above a threshold, the rule
gives the command that has been strongest over the last seconds. It can fire again only after a refractory period, and
once the level has been back to zero.

The threshold comes from a budget of false commands. Training (`training/self_paced.py`) estimates the false commands in
a minute of rest at each of many thresholds, and the decoder takes the lowest threshold that keeps within the budget.

While the guard withholds, the rule forgets everything, so that a cap that is put back on gives no command.

Everything here can be exported, and counts time in samples.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mibci.core.notes import Note
from mibci.decoding.decoder import Decoder
from mibci.decoding.rules import NONE
from mibci.layers.base import Stage, WindowSpec
from mibci.layers.features.multiview import MultiView
from mibci.layers.features.tangent import TangentSpace

HOP = 0.125  # seconds between the rule's steps
SPAN = 1.0  # seconds of signal behind each step
# The time constants of the running means, for whether a command is meant and for which one.
BASELINE_SECONDS = 12.0
_WHICH_BASELINE_SECONDS = 120.0  # a short baseline would hold the last command against the next
WHETHER_SECONDS = 1.0
WHICH_SECONDS = 2.0
_REFRACTORY_SECONDS = 2.0
_ROUNDING = 1e-9  # a run's first level is zero, give or take a last bit that differs between the exports
_MAX_CHANNELS = 31  # a whole dense cap would give the detector more weights than a calibration's pauses can set


class RunningMean(nn.Module):
    """An exponential moving average of tensors that come one for each hop.

    seconds: the time constant.
    from_zero: start as if zeros had always come before. Otherwise only the values so far are averaged.
    """

    def __init__(self, seconds: float, from_zero: bool) -> None:
        super().__init__()
        self.rate = float(-torch.tensor(-HOP / seconds, dtype=torch.float64).expm1())
        self.from_zero = from_zero
        self.mean = torch.zeros((), dtype=torch.float64)
        self.weight = torch.zeros((), dtype=torch.float64)  # the total weight of the values so far, which rises to 1

    def reset(self) -> None:
        """Forget all values."""
        self.mean = torch.zeros((), dtype=torch.float64)
        self.weight = torch.zeros((), dtype=torch.float64)

    def forward(self, value: Tensor) -> Tensor:
        """Add the next value, and return the new mean."""
        step = self.rate * (value - self.mean)
        if not self.from_zero:
            self.weight = self.weight + self.rate * (1 - self.weight)
            step = step / self.weight
        self.mean = self.mean + step
        return self.mean


class Trigger(nn.Module):
    """A switch that fires when a level exceeds its threshold, and is armed again only by a level of zero or less.

    Levels and thresholds broadcast, so that training can try many thresholds at once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.zero = _ROUNDING  # as an attribute, since TorchScript cannot read a module's constants
        self.refractory = round(_REFRACTORY_SECONDS / HOP)
        self.armed = torch.zeros((), dtype=torch.bool)
        self.quiet = torch.zeros((), dtype=torch.long)  # the hops that are left of the refractory period

    def reset(self) -> None:
        """Disarm the trigger, and end any refractory period."""
        self.armed = torch.zeros((), dtype=torch.bool)
        self.quiet = torch.zeros((), dtype=torch.long)

    def forward(self, level: Tensor, threshold: Tensor) -> Tensor:
        """Take the next hop's level, and tell whether the trigger fires."""
        armed = self.armed | (level <= self.zero)
        fired = armed & (level > threshold) & (self.quiet <= 0)
        self.armed = armed & ~fired
        self.quiet = torch.where(fired, self.refractory, self.quiet - 1)
        return fired


class OnsetRule(nn.Module):
    """The state machine that takes a detector's scores, a hop at a time, and tells when a command is due.

    After each hop, `level` is the evidence that a command is meant, and `leaning` (commands, ...) that for each one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.baseline = RunningMean(BASELINE_SECONDS, from_zero=False)
        self.which_baseline = RunningMean(_WHICH_BASELINE_SECONDS, from_zero=False)
        self.whether = RunningMean(WHETHER_SECONDS, from_zero=True)
        self.which = RunningMean(WHICH_SECONDS, from_zero=True)
        self.trigger = Trigger()
        self.level = torch.zeros((), dtype=torch.float64)
        self.leaning = torch.zeros((), dtype=torch.float64)

    def reset(self) -> None:
        """Forget the baselines and the evidence: for a new run, and at each hop at which the guard withholds."""
        self.baseline.reset()
        self.which_baseline.reset()
        self.whether.reset()
        self.which.reset()
        self.trigger.reset()
        self.level = torch.zeros((), dtype=torch.float64)

    def forward(self, scores: Tensor, thresholds: Tensor) -> Tensor:
        """Take one hop's scores (1 + commands, ...), and tell for each threshold whether the rule fires."""
        smoothed = self.whether(scores - self.baseline(scores))
        self.level = smoothed[0] + smoothed[1:].amax(0) - smoothed[1:].mean(0)
        self.leaning = self.which(scores[1:] - self.which_baseline(scores[1:]))
        return self.trigger(self.level, thresholds)


def threshold_for(budget: float, rates: Tensor, thresholds: Tensor) -> Tensor:
    """Return the lowest threshold whose rate of false commands is within the budget, or the highest if none is.

    budget: false commands in a minute of rest.
    rates: the false commands in a minute at each of the ascending `thresholds`.
    """
    n_over_budget = int((rates > budget).sum())
    return thresholds[min(len(rates) - 1, n_over_budget)]


class Detector(Stage):
    """A linear map from the tangent space of a window's last second to the rule's scores.

    It takes windows (n, bands * rows, samples) and returns (n, 1 + commands). `training/self_paced.py` fits it.

    commands: the indices of the classes that give a command, which are all but rest.
    """

    commands: Tensor
    rows: Tensor  # the indices of the window's rows that the detector uses
    weights: Tensor  # (features, 1 + commands)
    thresholds: Tensor  # see `threshold_for`
    rates: Tensor

    def __init__(self, commands: Sequence[int]) -> None:
        super().__init__()
        self.tangent = TangentSpace()
        self.register_buffer("commands", torch.tensor(commands))
        self.declare("weights", "thresholds", "rates")
        self.notes: list[Note] = []  # fitting's advice to the user

    def setup(self, spec: WindowSpec) -> None:
        """Choose the channels: a dense cap's motor strip if the names show it, or else evenly spaced ones."""
        super().setup(spec)
        self.n_bands = spec.n_bands
        self.span = min(spec.n_times, round(SPAN * spec.sfreq))
        evenly_spaced = torch.linspace(0, spec.n_channels - 1, min(spec.n_channels, _MAX_CHANNELS)).round().long()
        picks = torch.as_tensor(MultiView().pick_channels(spec.ch_names) or evenly_spaced)
        band_starts = spec.n_channels * torch.arange(spec.n_bands)[:, None]
        self.register_buffer("rows", (picks + band_starts).flatten())

    def recent(self, windows: Tensor) -> Tensor:
        """Cut the windows down to the detector's rows and their last second."""
        return windows[..., -self.span :].index_select(1, self.rows)

    def features(self, windows: Tensor) -> Tensor:
        """Return tangent vectors (n, features) of unit length in each band, which bounds what an artefact can do."""
        bands = self.tangent(self.recent(windows)).unflatten(1, (self.n_bands, -1))
        return nn.functional.normalize(bands, dim=2).flatten(1)

    def forward(self, windows: Tensor) -> Tensor:
        return self.features(windows) @ self.weights


class SelfPacedDecoder(nn.Module):
    """A wrapper with the calls of a `Decoder`, which also applies the rule. Read `commands()` after each chunk.

    false_per_minute: the budget of false commands in a minute of rest, which sets the threshold.
    rest: the classes that stand for rest. An early release's detector has a score for one called `Rest`.
    """

    choices: Tensor  # the class index of each command, or NONE
    thresholds: Tensor
    rates: Tensor
    given: list[int]  # the commands within the last chunk

    def __init__(self, decoder: Decoder, detector: Detector, false_per_minute: float, rest: Sequence[int]) -> None:
        super().__init__()
        self.decoder = decoder
        self.detector: nn.Module = detector
        self.rule = OnsetRule()
        choices = [NONE if label in rest else label for label in detector.commands.tolist()]
        self.register_buffer("choices", torch.tensor(choices))
        self.register_buffer("thresholds", detector.thresholds)
        self.register_buffer("rates", detector.rates)
        self.threshold = threshold_for(false_per_minute, self.rates, self.thresholds)
        self.hop = HOP * decoder.sfreq  # in samples, not always a whole number
        self.given = []
        self.received = 0  # the samples of this run so far
        self.hops = 1  # the number of the next hop

    @torch.jit.export
    def reset(self, keep: bool = False) -> None:
        """Reset the decoder as `Decoder.reset` does. The rule always starts afresh."""
        self.decoder.reset(keep)
        self.rule.reset()
        self.given.clear()
        self.received = 0
        self.hops = 1

    @torch.jit.export
    def update(self, label: int) -> None:
        """Pass the current window's class index on to `Decoder.update`."""
        self.decoder.update(label)

    @torch.jit.export
    def fault(self) -> int:
        """Return the guard's verdict, as `Decoder.fault` does. No command is given unless it is 0."""
        return self.decoder.fault()

    @torch.jit.export
    def faulty_channels(self) -> list[int]:
        """Return the indices of the channels that are to blame for that fault."""
        return self.decoder.faulty_channels()

    @torch.jit.export
    def commands(self) -> list[int]:
        """Return the class index of each command that fell within the last chunk."""
        return self.given.copy()

    @torch.jit.export
    def evidence(self) -> float:
        """Return the rule's level as a share of its threshold: about 0 at rest, and a command comes as it passes 1."""
        return float(self.rule.level / self.threshold)

    @torch.jit.export
    def set_budget(self, false_per_minute: float) -> None:
        """Move the threshold, so that it allows this many false commands in a minute of rest."""
        if not false_per_minute > 0:
            raise ValueError("The false commands in a minute must be above 0.")
        self.threshold = threshold_for(false_per_minute, self.rates, self.thresholds)

    def forward(self, chunk: Tensor) -> Tensor:
        """Take in a chunk (channels, samples), step the rule at each hop within it, and return the probabilities."""
        chunk = self.decoder.checked(chunk)
        self.given.clear()
        while chunk.size(1) > 0:
            next_hop = int(round(self.hops * self.hop))  # noqa: RUF046 (TorchScript rounds to a float)
            n_samples = min(next_hop - self.received, chunk.size(1))
            self.decoder.take(chunk[:, :n_samples])
            self.received += n_samples
            chunk = chunk[:, n_samples:]
            if self.received == next_hop:
                self.hops += 1
                self._step_rule()
        return self.decoder.output()

    def _step_rule(self) -> None:
        """Score the current window, and note the command if the rule fires."""
        if self.decoder.wait > 0 or self.decoder.fault() != 0:
            self.rule.reset()
        elif bool(self.fires()):
            label = int(self.chosen())
            if label >= 0:
                self.given.append(label)

    def fires(self) -> Tensor:
        """Step the rule with the current window's scores, and tell whether a command is due."""
        window = self.decoder.adapted().flatten(0, 1).unsqueeze(0)
        return self.rule(self.detector(window)[0], self.threshold)

    def chosen(self) -> Tensor:
        """Return the class index (1,) of the command that leads just now."""
        return self.choices.index_select(0, self.rule.leaning.argmax(0, keepdim=True))
