"""The verdict: one word on why a transfer went as it did, with a sentence of evidence.

The questions are asked in this order, and the first answer stands:

1. Are left and right the other way round than in the cohort? Then it is `swapped`.
2. Does the calibration fail to decode? Then it is `weak_calibration`, unless the online trials do well anyway.
3. Is much accuracy lost online? The cause is `bad_channel` if a model without a suspect electrode avoids the loss,
   `shift` if the online trials decode in their own cross-validation, and `signal_lost` if nothing decodes online.
4. Otherwise it is `ok`, provided that the online trials decode.

There is no verdict where the trials are too few to tell. The verdict reads online labels, and changes no model.
Under `control=self_paced` it is that of `command_verdict.py`.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from mibci.core.errors import MibciError
from mibci.data.blocks import Block, WindowIndex
from mibci.data.cleaning import fit_recentering
from mibci.evaluation.command_verdict import judge_commands
from mibci.evaluation.electrodes import suspect_channels
from mibci.evaluation.metrics import balanced_accuracy
from mibci.evaluation.protocols import Protocols, Scored
from mibci.evaluation.results import Verdict
from mibci.layers.base import Model
from mibci.layers.features.csp import CSP
from mibci.layers.heads.lda import LDA
from mibci.layers.heads.ridge import RidgeViews, sides_are_swapped
from mibci.training.closed_form import ClosedForm

SWAPPED = "Left and right are the other way round than in the cohort, so the markers or the electrodes may be mirrored."

_MIN_TRIALS = 18  # a phase with fewer is not judged
# A margin is a share of the way from chance to 100 %.
_MIN_MARGIN = 0.15  # below this, a score does not count as decoding
_GOOD_MARGIN = 0.5  # from here on, a score counts as good
_MAX_LOSS = 0.4  # the share of its margin that a score may lose before the loss needs a cause
_Z_SURE = 2.33  # standard errors for a one-sided p < 0.01
_Z_LIKELY = 1.64  # standard errors for a one-sided p < 0.05
_SAME_FIGURE = 1e-4  # two accuracies that differ less are printed alike
_CSP_SHRINKAGE = 0.01  # of the CSP that stands in for a trained model


class Score(NamedTuple):
    """A balanced accuracy, with what is needed to test it.

    n: the effective number of trials: as many as, evenly spread over the classes, would be equally informative.
    chance: one over the number of classes.
    measure: what sets it apart from the figure in the run's table of accuracies, if anything does.
    """

    accuracy: float
    n: float
    chance: float
    measure: str = ""

    @classmethod
    def of(cls, sessions: list[Scored], model: str = "") -> "Score":
        """Pool the first repeat's predictions of several sessions. model: its name, if it is not the run's own."""
        labels = np.concatenate([scored.index.labels[scored.counted[0]] for scored in sessions])
        predicted = np.concatenate([scored.predicted[0][scored.counted[0]] for scored in sessions])
        trial_counts = [sum(_count_trials(scored, label) for scored in sessions) for label in np.unique(labels)]
        n_present = len(trial_counts)
        n = n_present**2 / sum(1 / count for count in trial_counts) if n_present > 1 else 0
        n_classes = sessions[0].probabilities.shape[-1]
        accuracy = balanced_accuracy(labels, predicted == labels)
        measure = [f"by {model}"] if model else []
        if len(sessions) > 1:
            measure.append("all sessions together")
        if abs(accuracy - _tabled_accuracy(sessions)) > _SAME_FIGURE:
            measure.append("balanced accuracy" if len(sessions[0].counted) == 1 else "balanced accuracy, first repeat")
        return cls(accuracy, round(n, 6), 1 / n_classes, ", ".join(measure))

    def __str__(self) -> str:
        percent = f"{100 * self.accuracy:.1f} %"
        return f"{percent} ({self.measure})" if self.measure else percent

    @property
    def margin(self) -> float:
        """The share of the way from chance to 100 % that the accuracy has come."""
        return (self.accuracy - self.chance) / (1 - self.chance)

    @property
    def error(self) -> float:
        """The binomial standard error of the accuracy."""
        return math.sqrt(self.accuracy * (1 - self.accuracy) / self.n)

    def decodes(self, z: float = _Z_SURE) -> bool:
        """Return whether the accuracy is usefully above chance, and by more than `z` standard errors of guessing."""
        guessing = self._replace(accuracy=self.chance)
        return self.margin >= _MIN_MARGIN and self.accuracy - self.chance > z * guessing.error

    def falls_short_of(self, other: "Score", z: float = _Z_LIKELY) -> bool:
        """Return whether this score has lost much of the other's margin, and by more than `z` standard errors."""
        noise = math.hypot(self.error, other.error)
        return self.margin < (1 - _MAX_LOSS) * other.margin and other.accuracy - self.accuracy > z * noise


def _tabled_accuracy(sessions: list[Scored]) -> float:
    """Return the plain accuracy over all repeats, which is what a run's table shows."""
    hits = [(scored.predicted == scored.index.labels)[scored.counted] for scored in sessions]
    return float(np.concatenate(hits).mean())


def _count_trials(scored: Scored, label: int) -> int:
    """Count the trials of one class that the first repeat scores."""
    rows = scored.counted[0] & (scored.index.labels == label)
    return len(np.unique(scored.index.groups[rows]))


def _weak_calibration(calibration: Score) -> Verdict | None:
    """Return `weak_calibration`, or None if the trials are so few that a good calibration could have scored this."""
    at_best = calibration._replace(accuracy=calibration.accuracy + calibration.error)
    if at_best.margin >= _GOOD_MARGIN:
        return None
    evidence = f"The calibration itself gives only {calibration}; chance is {100 * calibration.chance:.0f} %."
    return Verdict(word="weak_calibration", evidence=evidence)


@dataclass
class _Diagnosis:
    """The search for one subject's verdict, which runs further cross-validations only where it needs them."""

    protocols: Protocols

    def verdict(self) -> Verdict | None:
        """Ask the questions at the top of this module."""
        online = Score.of(self.protocols.transfer)
        if self._sides_are_swapped():
            scores = "The decoder has them exchanged, and scores" if self.protocols.calibration else "It scores"
            return Verdict(word="swapped", evidence=f"{SWAPPED} {scores} {online} online.")
        if online.n < _MIN_TRIALS:
            return None

        ok = Verdict(word="ok", evidence=f"The decoder scores {online} online.")
        calibration = self._calibration_score()
        if calibration is None:
            return ok if online.decodes() else None
        if not calibration.decodes():
            works_anyway = online.decodes() and (online.margin >= _GOOD_MARGIN or calibration.decodes(_Z_LIKELY))
            return ok if works_anyway else _weak_calibration(calibration)

        cause = self._cause_of_loss(calibration, self.protocols.transfer, _Z_LIKELY)
        if cause is None:
            cause = self._cause_in_worst_session(calibration)
        if cause is not None:
            return cause
        if online.decodes(_Z_LIKELY):
            return Verdict(word="ok", evidence=f"The decoder scores {online} online, and {calibration} in calibration.")
        return _weak_calibration(calibration)

    @cached_property
    def _fast_protocols(self) -> Protocols:
        """The subject's protocols, with CSP and LDA in place of a model whose every fold would be a whole training."""
        method = self.protocols.method
        if not method.iterative:
            return self.protocols
        pipeline = copy.deepcopy(method.pipeline)
        pipeline.model = Model(CSP(shrinkage=_CSP_SHRINKAGE), LDA()).to(method.device)
        pipeline.model.setup(pipeline.spec)
        return replace(self.protocols, method=ClosedForm(pipeline, method.seed), retrain=None)

    def _protocols_for(self, condition: str) -> Protocols:
        """Return the model's own protocols if they score this condition anyway, and otherwise the fast ones."""
        return self.protocols if condition in self.protocols.settings.conditions else self._fast_protocols

    def _stand_in(self, protocols: Protocols) -> str:
        """Name the model behind these protocols, unless it is the run's own."""
        return "" if protocols is self.protocols else "CSP in the model's place"

    def _calibration_score(self) -> Score | None:
        """Return the calibration's cross-validated score, or None if it has too few trials."""
        protocols = self._protocols_for("calibCV")
        try:
            score = Score.of([protocols.calibration_cv], self._stand_in(protocols))
        except MibciError:
            return None
        return score if score.n >= _MIN_TRIALS else None

    def _sides_are_swapped(self) -> bool:
        """Return whether left and right contradict the cohort: in the calibration, or without one, online."""
        method = self.protocols.method
        model = method.pipeline.model
        head = next((module for module in model.head.modules() if isinstance(module, RidgeViews)), None)
        if head is None:
            return False
        if head.prior is None or self.protocols.calibration:
            return head.swapped
        sessions = self.protocols.sessions.values()
        features = torch.cat([model.extract(method.windows(blocks)) for blocks in sessions])
        features = features[:, : sum(head.views)]  # an ensemble's network has further ones
        y, groups = WindowIndex.of([block for blocks in sessions for block in blocks]).tensors(method.device)
        return sides_are_swapped(head.prior, features, y, len(groups.unique()))

    def _cause_in_worst_session(self, calibration: Score) -> Verdict | None:
        """Judge the worst of several sessions alone, because the others can hide its failure."""
        transfer = self.protocols.transfer
        if len(transfer) < 2:
            return None
        worst = min(transfer, key=lambda scored: Score.of([scored]).accuracy)
        cause = self._cause_of_loss(calibration, [worst], _Z_SURE)
        if cause is not None:
            cause["evidence"] = f"In {worst.session}: {cause['evidence']}"
        return cause

    def _cause_of_loss(self, calibration: Score, transfer: list[Scored], z: float) -> Verdict | None:
        """Explain why these sessions score below the calibration. Return None if they do not, or no cause shows.

        z: the standard errors by which a loss must exceed the trials' noise.
        """
        online = Score.of(transfer)
        if online.n < _MIN_TRIALS or not online.falls_short_of(calibration, z):
            return None
        loss = f"{calibration} in calibration falls to {online} online"
        blocks = [block for scored in transfer for block in scored.index.blocks]
        bad_channel = self._bad_channel(calibration, online, blocks, loss)
        if bad_channel is not None:
            return bad_channel

        sessions = {scored.session for scored in transfer}
        protocols = self._protocols_for("onlineCV")
        online_cv = [scored for scored in protocols.online_cv if scored.session in sessions]
        if not online_cv:
            return None
        within = Score.of(online_cv, self._stand_in(protocols))
        if within.decodes() and (online.falls_short_of(within) or not online.decodes()):
            return Verdict(word="shift", evidence=f"{loss}, though the online trials decode by themselves at {within}.")
        if not online.decodes():
            return Verdict(word="signal_lost", evidence=f"{loss}, and by themselves the online trials give {within}.")
        return None

    def _bad_channel(self, calibration: Score, online: Score, blocks: list[Block], loss: str) -> Verdict | None:
        """Return `bad_channel` if a model without the suspect electrodes wins back half the loss, or has no loss.

        blocks: the online blocks behind the score `online`.
        loss: the clause that states the loss, for the evidence.
        """
        pipeline = self.protocols.method.pipeline
        suspects = suspect_channels(pipeline, self.protocols.calibration, blocks)
        if not suspects:
            return None
        calibration_without, online_without = self._scores_without(list(suspects), blocks)
        recovered = online_without.accuracy - online.accuracy > (calibration.accuracy - online.accuracy) / 2
        if not recovered and online_without.falls_short_of(calibration_without):
            return None
        names = pipeline.recipe["channels"]
        faults = " and ".join(f"{names[channel]} {fault}" for channel, fault in suspects.items())
        return Verdict(
            word="bad_channel",
            evidence=f"{faults}, and {loss}; trained without that, it scores {online_without} online.",
            channels=[names[channel] for channel in suspects],
        )

    def _scores_without(self, channels: list[int], online: list[Block]) -> tuple[Score, Score]:
        """Fit a model that does not see these channels, and return its calibration score and its online score."""
        method = self._fast_protocols.method
        pipeline = copy.deepcopy(method.pipeline)
        pipeline.cleaning[:, channels] = 0
        pipeline.cleaning[channels] = 0
        fit_recentering(pipeline, self.protocols.calibration)
        reduced = ClosedForm(pipeline, method.seed)
        reduced.calibrate(self.protocols.calibration, self.protocols.settings.balance)
        protocols = replace(self.protocols, method=reduced, online=online, retrain=None)
        model = self._stand_in(self._fast_protocols)
        return Score.of([protocols.calibration_cv], model), Score.of(protocols.transfer, model)


def find_verdict(protocols: Protocols) -> Verdict | None:
    """Return a subject's verdict, or None where the trials are too few to tell."""
    if protocols.self_paced:
        return judge_commands(protocols)
    return _Diagnosis(protocols).verdict() if protocols.online else None
