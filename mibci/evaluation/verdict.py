"""One word on why a transfer went as it did, with its evidence. It reads online labels, and changes no model."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from mibci.core.errors import MibciError
from mibci.data.blocks import Block, WindowIndex
from mibci.data.cleaning import fit_recentering
from mibci.evaluation.electrodes import suspect_channels
from mibci.evaluation.protocols import Protocols, Scored
from mibci.layers.base import Model
from mibci.layers.features.csp import CSP
from mibci.layers.heads.lda import LDA
from mibci.layers.heads.ridge import RidgeViews, sides_are_swapped
from mibci.training.closed_form import ClosedForm

SWAPPED = "Left and right are the other way round than in the cohort, so the markers or the electrodes may be mirrored."
_FEWEST_TRIALS = 18
# Margins are shares of the way from chance to 100 %.
_LEAST_MARGIN, _GOOD_MARGIN = 0.15, 0.5
_MOST_LOSS = 0.4  # of a margin
_SURE, _LIKELY = 2.33, 1.64  # standard errors, for p < 0.01 and p < 0.05 on one side


class Score(NamedTuple):
    """Balanced accuracy. n: the number of trials that, evenly spread over the classes, would be as informative."""

    accuracy: float
    n: float
    chance: float

    @classmethod
    def of(cls, parts: list[Scored]) -> "Score":
        labels = np.concatenate([part.index.labels[part.counted[0]] for part in parts])
        hits = np.concatenate([(part.predicted[0] == part.index.labels)[part.counted[0]] for part in parts])
        present = np.unique(labels)
        trials = [
            sum(len(np.unique(part.index.groups[part.counted[0] & (part.index.labels == label)])) for part in parts)
            for label in present
        ]
        accuracy = float(np.mean([hits[labels == label].mean() for label in present]))
        n = len(present) ** 2 / sum(1 / count for count in trials) if len(present) > 1 else 0
        return cls(accuracy, round(n, 6), 1 / parts[0].probabilities.shape[-1])

    def __str__(self) -> str:
        return f"{100 * self.accuracy:.0f} %"

    @property
    def margin(self) -> float:
        return (self.accuracy - self.chance) / (1 - self.chance)

    @property
    def error(self) -> float:
        return math.sqrt(self.accuracy * (1 - self.accuracy) / self.n)

    def decodes(self, sure: float = _SURE) -> bool:
        guessing = self._replace(accuracy=self.chance)
        return self.margin >= _LEAST_MARGIN and self.accuracy - self.chance > sure * guessing.error

    def falls_short_of(self, other: "Score", sure: float = _LIKELY) -> bool:
        """By much, and by more than the trials' noise."""
        noise = math.hypot(self.error, other.error)
        return self.margin < (1 - _MOST_LOSS) * other.margin and other.accuracy - self.accuracy > sure * noise


def _weak(calibration: Score) -> dict[str, Any] | None:
    """Unless the trials are so few that a good calibration could have scored this."""
    at_best = calibration._replace(accuracy=calibration.accuracy + calibration.error)
    if at_best.margin >= _GOOD_MARGIN:
        return None
    evidence = f"The calibration itself gives only {calibration}; chance is {100 * calibration.chance:.0f} %."
    return {"word": "weak_calibration", "evidence": evidence}


@dataclass
class _Judge:
    protocols: Protocols

    @cached_property
    def quick(self) -> Protocols:
        """The model itself, or CSP on its windows where each fold would be a whole training."""
        method = self.protocols.method
        if not method.iterative:
            return self.protocols
        pipeline = copy.deepcopy(method.pipeline)
        pipeline.model = Model(CSP(shrinkage=0.01), LDA()).to(method.device)
        pipeline.model.setup(pipeline.spec)
        return replace(self.protocols, method=ClosedForm(pipeline, method.seed), retrain=None)

    def _scorer(self, condition: str) -> Protocols:
        return self.protocols if condition in self.protocols.settings.conditions else self.quick

    def judge(self) -> dict[str, Any] | None:
        transfer = self.protocols.transfer
        if self._swapped():
            cure = "The decoder has them exchanged, and scores" if self.protocols.calibration else "It scores"
            return {"word": "swapped", "evidence": f"{SWAPPED} {cure} {Score.of(transfer)} online."}
        if (online := Score.of(transfer)).n < _FEWEST_TRIALS:
            return None
        fine = {"word": "ok", "evidence": f"The decoder scores {online} online."}
        try:
            calibration = Score.of([self._scorer("calibCV").calibration_cv])
        except MibciError:
            return fine if online.decodes() else None
        if calibration.n < _FEWEST_TRIALS:
            return fine if online.decodes() else None
        if not calibration.decodes():
            carries = online.decodes() and (online.margin >= _GOOD_MARGIN or calibration.decodes(_LIKELY))
            return fine if carries else _weak(calibration)
        if (found := self._explain(calibration, transfer, _LIKELY)) is not None:
            return found
        # One session can fail while the others hide it.
        worst = min(transfer, key=lambda part: Score.of([part]).accuracy)
        if len(transfer) > 1 and (found := self._explain(calibration, [worst], _SURE)) is not None:
            return {**found, "evidence": f"In {worst.session}: {found['evidence']}"}
        if online.decodes(_LIKELY):
            return {"word": "ok", "evidence": f"The decoder scores {online} online, and {calibration} in calibration."}
        return _weak(calibration)

    def _swapped(self) -> bool:
        """By the calibration, or else by the online trials."""
        method = self.protocols.method
        head = next((each for each in method.pipeline.model.head.modules() if isinstance(each, RidgeViews)), None)
        if head is None or head.prior is None or self.protocols.calibration:
            return head is not None and head.swapped
        sessions = self.protocols.sessions.values()
        features = torch.cat([method.pipeline.model.extract(method.windows(blocks)) for blocks in sessions])
        y, groups = WindowIndex.of([block for blocks in sessions for block in blocks]).tensors(method.device)
        return sides_are_swapped(head.prior, features, y, len(groups.unique()))

    def _explain(self, calibration: Score, transfer: list[Scored], sure: float) -> dict[str, Any] | None:
        """None if there is no loss to explain."""
        online, blocks = Score.of(transfer), [block for part in transfer for block in part.index.blocks]
        if online.n < _FEWEST_TRIALS or not online.falls_short_of(calibration, sure):
            return None
        loss = f"{calibration} in calibration falls to {online} online"
        if suspects := suspect_channels(self.protocols.method.pipeline, self.protocols.calibration, blocks):
            before, after = self._without(list(suspects), blocks)
            recovered = after.accuracy - online.accuracy > (calibration.accuracy - online.accuracy) / 2
            if recovered or not after.falls_short_of(before):
                names = self.protocols.method.pipeline.recipe["channels"]
                faults = " and ".join(f"{names[at]} {what}" for at, what in suspects.items())
                return {
                    "word": "bad_channel",
                    "evidence": f"{faults}, and {loss}; trained without that, it scores {after} online.",
                    "channels": [names[at] for at in suspects],
                }
        sessions = {part.session for part in transfer}
        if not (within := [part for part in self._scorer("onlineCV").online_cv if part.session in sessions]):
            return None
        alone = Score.of(within)
        if alone.decodes() and (online.falls_short_of(alone) or not online.decodes()):
            return {"word": "shift", "evidence": f"{loss}, though the online trials decode by themselves at {alone}."}
        if not online.decodes():
            return {"word": "signal_lost", "evidence": f"{loss}, and by themselves the online trials give {alone}."}
        return None

    def _without(self, channels: list[int], online: list[Block]) -> tuple[Score, Score]:
        """The calibration's and the online score of a model that does not see these channels."""
        method = self.quick.method
        pipeline = copy.deepcopy(method.pipeline)
        pipeline.cleaning[:, channels] = 0
        pipeline.cleaning[channels] = 0
        fit_recentering(pipeline, self.protocols.calibration)
        blind = ClosedForm(pipeline, method.seed)
        blind.calibrate(self.protocols.calibration, self.protocols.settings.balance)
        protocols = replace(self.protocols, method=blind, online=online, retrain=None)
        return Score.of([protocols.calibration_cv]), Score.of(protocols.transfer)


def find_verdict(protocols: Protocols) -> dict[str, Any] | None:
    """`word`, `evidence`, and for `bad_channel` the `channels`. None where the trials are too few to tell."""
    return _Judge(protocols).judge() if protocols.online else None
