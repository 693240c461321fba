"""The conditions under which a model is scored. They work for any model, through the method that fits it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.notes import Note
from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import CALIBRATION, Block, WindowIndex, by_session, select_windows
from mibci.data.splits import first_subsample, make_folds, subsamples
from mibci.data.trials import REST
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import decide, tune_rest_threshold, with_rest_threshold
from mibci.training.closed_form import ClosedForm
from mibci.training.predict import predict


@dataclass
class Scored:
    """Held-out predictions for the windows of `index`.

    probabilities: (repeats, windows, classes). counted: (repeats, windows), the windows that each repeat scores.
    """

    session: str
    index: WindowIndex
    probabilities: np.ndarray
    counted: np.ndarray
    uses_online_labels: bool = False
    extra: dict[str, Any] = field(default_factory=dict)
    decisions: np.ndarray | None = None

    @property
    def predicted(self) -> np.ndarray:
        return decide(self.probabilities) if self.decisions is None else self.decisions


@dataclass
class Protocols:
    """others: loads the other subjects' calibration. retrain: for a trained model, trains another on given blocks."""

    method: ClosedForm
    calibration: list[Block]
    online: list[Block]
    settings: Evaluation
    others: Callable[[], list[Block]]
    retrain: Callable[[list[Block]], Pipeline] | None = None
    notes: list[Note] = field(default_factory=list)

    def run(self, condition: str) -> list[Scored]:
        return list(CONDITIONS[condition](self))

    @property
    def classes(self) -> tuple[str, ...]:
        return self.method.pipeline.spec.classes

    @property
    def supervised(self) -> bool:
        return self.method.pipeline.adapt.supervised is not None

    @cached_property
    def sessions(self) -> dict[str, list[Block]]:
        return by_session(self.online)

    @cached_property
    def calibration_cv(self) -> Scored:
        if not self.calibration:
            raise MibciError("With data.calibration_trials=0 there is no calibration to cross-validate.")
        try:
            return self._cross_validate(CALIBRATION, self.calibration, False)
        except MibciError as error:
            raise MibciError(f"The calibration cannot be cross-validated: {error}.") from error

    @cached_property
    def transfer(self) -> list[Scored]:
        """The decoder that is exported, on each online session."""
        return [
            self._test(
                name, blocks, predict(self.method.pipeline, blocks, self.method.windows(blocks)), self.supervised
            )
            for name, blocks in self.sessions.items()
        ]

    def _cross_validate(self, session: str, blocks: list[Block], uses_online_labels: bool) -> Scored:
        index = WindowIndex.of(blocks)
        train, test = make_folds(index, len(self.classes), self.settings, self.method.seed)
        folds = self._folds(blocks, train.reshape(-1, train.shape[-1]))
        probabilities = (folds.reshape(*test.shape, -1) * test[..., None]).sum(1)
        return Scored(session, index, probabilities, test.sum(1) > 0, uses_online_labels)

    def _refit(self, blocks: list[Block]) -> Pipeline:
        return (self.retrain or self.method.refit)(first_subsample(blocks, self.settings.balance, self.method.seed))

    def _folds(self, blocks: list[Block], train: np.ndarray) -> np.ndarray:
        if self.retrain is None:
            return self.method.cross_validate(blocks, train)
        return np.stack([predict(self.retrain(select_windows(blocks, rows)), blocks, learn=False) for rows in train])

    def _test(self, session: str, blocks: list[Block], probabilities: np.ndarray, uses_online_labels: bool) -> Scored:
        index, balance = WindowIndex.of(blocks), self.settings.balance
        counted = subsamples(index.labels, self.settings.repeats if balance else 1, balance, self.method.seed)
        return Scored(session, index, np.repeat(probabilities[None], len(counted), 0), counted, uses_online_labels)

    @cached_property
    def online_cv(self) -> list[Scored]:
        """Each online session that has the trials for it, by itself."""
        scored = []
        for name, blocks in self.sessions.items():
            try:
                make_folds(WindowIndex.of(blocks), len(self.classes), self.settings, self.method.seed)
            except MibciError as error:
                if "onlineCV" in self.settings.conditions:
                    self.notes.append(Note(f"onlineCV is skipped for session {name}: {error}."))
            else:
                scored.append(self._cross_validate(name, blocks, True))
        return scored

    def pooled(self) -> Iterator[Scored]:
        yield self._cross_validate("all", self.calibration + self.online, True)

    def refit(self) -> Iterator[Scored]:
        """Each session after the first, by a model fitted on the calibration and all earlier sessions."""
        if len(self.sessions) < 2:
            self.notes.append(Note("refit is skipped: it needs two online sessions."))
        earlier = list(self.calibration)
        for position, (name, blocks) in enumerate(self.sessions.items()):
            if position:
                yield self._test(name, blocks, predict(self._refit(earlier), blocks), True)
            earlier += blocks

    def cross_subject(self) -> Iterator[Scored]:
        """By a model that has seen no label of this subject."""
        if not (others := self.others()):
            self.notes.append(Note("crossSubject is skipped: there is only one subject."))
            return
        pipeline = self._refit(others)
        for name, blocks in self.sessions.items():
            yield self._test(name, blocks, predict(pipeline, blocks), self.supervised)

    def rest_threshold(self) -> Iterator[Scored]:
        """The threshold is tuned on a session's first trials and scored on the others."""
        if REST not in self.classes:
            raise MibciError("The restThreshold condition needs a class called rest. Set data.rest=true.")
        rest = self.classes.index(REST)
        for scored in self.transfer:
            index, probabilities = scored.index, scored.probabilities[:1]
            early = index.groups < max(1, round(self.settings.rest_share * (index.groups.max() + 1)))
            if early.all():
                continue
            threshold = tune_rest_threshold(probabilities[0, early], index.labels[early], rest)
            decisions = with_rest_threshold(probabilities, rest, threshold)
            yield Scored(scored.session, index, probabilities, ~early[None], True, {"threshold": threshold}, decisions)


CONDITIONS: dict[str, Callable[[Protocols], Any]] = {
    "calibCV": lambda protocols: [protocols.calibration_cv] if protocols.calibration else [],
    "onlineCV": lambda protocols: protocols.online_cv,
    "online": lambda protocols: protocols.transfer,
    "refit": Protocols.refit,
    "restThreshold": Protocols.rest_threshold,
    "pooledCV": Protocols.pooled,
    "crossSubject": Protocols.cross_subject,
}
