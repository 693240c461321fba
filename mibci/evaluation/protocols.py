"""The conditions under which a model is scored: what it is fitted on, and what it predicts.

They work for any model, through the method that fits it. docs/evaluation.md has a table of them.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.notes import Note
from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import CALIBRATION, Block, WindowIndex, by_session, select_windows
from mibci.data.splits import first_subsample, make_folds, subsamples
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import decide, with_rest_threshold
from mibci.evaluation.commands import PlayedRun, play_session
from mibci.training.closed_form import solve_folds, solved_copy
from mibci.training.method import Method
from mibci.training.predict import predict


@dataclass
class Scored:
    """The held-out predictions of one condition on one session.

    index: the windows that were predicted.
    probabilities: (repeats, windows, classes).
    counted: (repeats, windows), a mask of the windows that each repeat scores.
    rest_threshold: if set, a window is rest exactly when its probability of rest exceeds this.
    decisions: (repeats, windows), the classes that `rest_threshold` gives.
    """

    session: str
    index: WindowIndex
    probabilities: np.ndarray
    counted: np.ndarray
    uses_online_labels: bool = False
    rest_threshold: float | None = None
    decisions: np.ndarray | None = None

    @property
    def predicted(self) -> np.ndarray:
        """The class decided for each window (repeats, windows), or NONE for a tie."""
        return decide(self.probabilities) if self.decisions is None else self.decisions


@dataclass
class Protocols:
    """One subject's fitted model and data, with a method or a cached property for each condition.

    method: holds the fitted pipeline, and cuts its windows.
    others: loads the other subjects' calibration blocks.
    retrain: trains a new pipeline on the given blocks. It is None for a model that is solved in one step.
    from_others: returns the pipeline that a cohort of the other subjects gives. Without it, one is fitted on `others`.
    notes: collects remarks for the user, such as why a condition was skipped.
    """

    method: Method
    calibration: list[Block]
    online: list[Block]
    settings: Evaluation
    others: Callable[[], list[Block]]
    retrain: Callable[[list[Block]], Pipeline] | None = None
    from_others: Callable[[], Pipeline] | None = None
    notes: list[Note] = field(default_factory=list)

    def run(self, condition: str) -> list[Scored]:
        """Return the predictions of the named condition, for each session that it scores."""
        return list(CONDITIONS[condition](self))

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the classes."""
        return self.method.pipeline.spec.classes

    @property
    def supervised(self) -> bool:
        """Whether the decoder learns from the labels of past online trials."""
        return self.method.pipeline.adapt.supervised is not None

    @cached_property
    def sessions(self) -> dict[str, list[Block]]:
        """The online blocks, by the name of their session."""
        return by_session(self.online)

    @cached_property
    def calibration_cv(self) -> Scored:
        """The `calibCV` condition: a cross-validation within the calibration."""
        if not self.calibration:
            raise MibciError("With data.calibration_trials=0 there is no calibration to cross-validate.")
        try:
            return self._cross_validate(CALIBRATION, self.calibration, uses_online_labels=False)
        except MibciError as error:
            raise MibciError(f"The calibration cannot be cross-validated: {error}.") from error

    @cached_property
    def transfer(self) -> list[Scored]:
        """The `online` condition: the decoder that is exported, on each online session."""
        scored = []
        for name, blocks in self.sessions.items():
            probabilities = predict(self.method.pipeline, blocks, self.method.windows(blocks))
            scored.append(self._held_out(name, blocks, probabilities, uses_online_labels=self.supervised))
        return scored

    @cached_property
    def self_paced(self) -> dict[str, list[PlayedRun]]:
        """What the rule of `control=self_paced` does in each online session. Empty without such a live decoder."""
        pipeline = self.method.pipeline
        if pipeline.detector is None or pipeline.preprocess.zero_phase:
            return {}
        return {name: play_session(pipeline, blocks) for name, blocks in self.sessions.items()}

    @cached_property
    def online_cv(self) -> list[Scored]:
        """The `onlineCV` condition: a cross-validation within each online session that has enough trials."""
        scored = []
        for name, blocks in self.sessions.items():
            try:
                make_folds(WindowIndex.of(blocks), len(self.classes), self.settings, self.method.seed)
            except MibciError as error:
                if "onlineCV" in self.settings.conditions:
                    self.notes.append(Note(f"onlineCV is skipped for session {name}: {error}."))
            else:
                scored.append(self._cross_validate(name, blocks, uses_online_labels=True))
        return scored

    def pooled(self) -> Iterator[Scored]:
        """Run `pooledCV`: one cross-validation over the calibration and all online sessions together."""
        yield self._cross_validate("all", self.calibration + self.online, uses_online_labels=True)

    def refit(self) -> Iterator[Scored]:
        """Run `refit`: predict each session after the first from the calibration and all earlier sessions."""
        if len(self.sessions) < 2:
            self.notes.append(Note("refit is skipped: it needs two online sessions."))
        earlier = list(self.calibration)
        for position, (name, blocks) in enumerate(self.sessions.items()):
            if position > 0:
                probabilities = predict(self._fit_new(earlier), blocks)
                yield self._held_out(name, blocks, probabilities, uses_online_labels=True)
            earlier += blocks

    def cross_subject(self) -> Iterator[Scored]:
        """Run `crossSubject`: predict each online session with a model that is fitted on the other subjects."""
        if self.from_others is not None:
            pipeline = self.from_others().to(self.method.device)
        elif self.others():
            pipeline = self._fit_new(self.others())
        else:
            self.notes.append(Note("crossSubject is skipped: there is only one subject."))
            return
        for name, blocks in self.sessions.items():
            yield self._held_out(name, blocks, predict(pipeline, blocks), uses_online_labels=self.supervised)

    def rest_threshold(self) -> Iterator[Scored]:
        """Run `restThreshold`: tune a threshold for rest on each session's first trials, and score the others."""
        if not self.method.pipeline.rest:
            raise MibciError("The restThreshold condition needs a class called rest. Set data.rest=true.")
        rest = self.method.pipeline.rest[0]
        for scored in self.transfer:
            index = scored.index
            probabilities = scored.probabilities[:1]
            n_trials = index.groups.max() + 1
            is_tuning = index.groups < max(1, round(self.settings.rest_share * n_trials))
            if is_tuning.all():
                continue
            threshold = tune_rest_threshold(probabilities[0, is_tuning], index.labels[is_tuning], rest)
            yield Scored(
                scored.session,
                index,
                probabilities,
                counted=~is_tuning[None],
                uses_online_labels=True,
                rest_threshold=threshold,
                decisions=with_rest_threshold(probabilities, rest, threshold),
            )

    def _cross_validate(self, session: str, blocks: list[Block], uses_online_labels: bool) -> Scored:
        """Predict each window of the blocks with the fold that did not train on it, in every repeat."""
        index = WindowIndex.of(blocks)
        train, test = make_folds(index, len(self.classes), self.settings, self.method.seed)
        by_fold = self._fold_probabilities(blocks, train.reshape(-1, train.shape[-1]))
        probabilities = (by_fold.reshape(*test.shape, -1) * test[..., None]).sum(1)
        return Scored(session, index, probabilities, test.sum(1) > 0, uses_online_labels)

    def _fold_probabilities(self, blocks: list[Block], train: np.ndarray) -> np.ndarray:
        """Return probabilities (folds, windows, classes), from a model for each row of the mask (folds, windows)."""
        if self.retrain is None:
            return solve_folds(self.method, blocks, train)
        return np.stack([predict(self.retrain(select_windows(blocks, rows)), blocks, learn=False) for rows in train])

    def _fit_new(self, blocks: list[Block]) -> Pipeline:
        """Fit a new pipeline on these blocks, and leave the subject's own as it is."""
        fit = self.retrain or partial(solved_copy, self.method.pipeline)
        return fit(first_subsample(blocks, self.settings.balance, self.method.seed))

    def _held_out(
        self, session: str, blocks: list[Block], probabilities: np.ndarray, uses_online_labels: bool
    ) -> Scored:
        """Wrap one model's probabilities (windows, classes) for blocks that it was not fitted on.

        With `evaluation.balance`, each repeat scores another class-balanced subsample. Otherwise there is one repeat.
        """
        index = WindowIndex.of(blocks)
        balance = self.settings.balance
        repeats = self.settings.repeats if balance else 1
        counted = subsamples(index.labels, repeats, balance, self.method.seed)
        return Scored(session, index, np.repeat(probabilities[None], repeats, 0), counted, uses_online_labels)


def tune_rest_threshold(probabilities: np.ndarray, labels: np.ndarray, rest: int) -> float:
    """Find the most accurate threshold for `with_rest_threshold`, in steps of 0.01. A tie goes to the nearest 0.5."""

    def n_correct(threshold: float) -> int:
        """Count the windows that this threshold decides correctly."""
        return int((with_rest_threshold(probabilities, rest, threshold) == labels).sum())

    thresholds = sorted(np.arange(101) / 100, key=lambda threshold: abs(threshold - 0.5))
    return float(max(thresholds, key=n_correct))


CONDITIONS: dict[str, Callable[[Protocols], Iterable[Scored]]] = {
    "calibCV": lambda protocols: [protocols.calibration_cv] if protocols.calibration else [],
    "onlineCV": lambda protocols: protocols.online_cv,
    "online": lambda protocols: protocols.transfer,
    "refit": Protocols.refit,
    "restThreshold": Protocols.rest_threshold,
    "pooledCV": Protocols.pooled,
    "crossSubject": Protocols.cross_subject,
}
