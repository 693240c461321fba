"""The `deep_*` models, which learn their band edges and CSP's shrinkage by gradient descent.

CSP and LDA have no weights to train: they are solved, differentiably, inside each step. A training batch holds windows
from before the band-pass. They pass through the learnable filters, the batch is split into folds, and each window is
scored by the solution of the other folds, so the gradient favours edges that generalise. At the end the edges become
the pipeline's own, and CSP and the head are solved once more, on all windows.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.core.settings.training import BandKeys
from mibci.data.blocks import Block, WindowIndex
from mibci.data.cleaning import fit_recentering
from mibci.data.windows import cut_unfiltered
from mibci.decoding.pipeline import Pipeline
from mibci.layers.features.csp import CSP
from mibci.layers.filters.learnable import LearnableBands
from mibci.layers.folds import assign_folds
from mibci.layers.heads.lda import LDA
from mibci.training.device import full_precision
from mibci.training.gradient import GradientTraining, Phase
from mibci.training.method import NotFitted

_LEAD_SECONDS = 1.0  # of signal before each training window, on which the filters settle
_FFT_MULTIPLE = 16  # lengths that are a multiple of this have a fast transform
_LEAST_SHRINKAGE = 1e-3  # a start at exactly 0 would get no gradient
_SHRINKAGE_PACE = 3.0  # the shrinkage has orders of magnitude to cross, where an edge has an octave


class BandTraining(GradientTraining):
    """Trains the band edges and the shrinkage of a model of the CSP family."""

    keys_class = BandKeys
    keys: BandKeys
    batches_by_person = True  # CSP is solved within a batch

    def __init__(self, pipeline: Pipeline, seed: int, phase: Phase | None = None) -> None:
        super().__init__(pipeline, seed, phase)
        if pipeline.preprocess.filter != "butterworth" or pipeline.edges.isnan().any():
            raise MibciError("Learnable bands need preprocess.filter=butterworth, and a band with both edges.")
        self.lead = round(_LEAD_SECONDS * pipeline.spec.sfreq)
        self.bands = LearnableBands(pipeline.edges, pipeline.preprocess.order, pipeline.spec.sfreq)
        self.start = self.bands.position.detach().clone()  # what the penalty pulls the edges back to
        shrinkage = torch.tensor(max(float(self.csp.shrinkage), _LEAST_SHRINKAGE), dtype=torch.float64)
        self.shrinkage_position = nn.Parameter(shrinkage.logit(1e-6) / _SHRINKAGE_PACE)
        self._solver = copy.deepcopy(self.csp)  # the steps solve with this, and leave the pipeline's layer alone
        self._held_out = np.zeros(0, dtype=bool)
        self._batch: tuple[Tensor, Tensor] | None = None
        self.freeze()

    @property
    def csp(self) -> CSP:
        """The pipeline's feature extractor."""
        if not isinstance(self.pipeline.model.features, CSP):
            raise MibciError("This training is for the CSP family: model=deep_csp, deep_ccacsp or deep_cssp.")
        return self.pipeline.model.features

    @property
    def shrinkage(self) -> Tensor:
        """CSP's shrinkage, from 0 to 1 wherever the optimiser goes."""
        return (_SHRINKAGE_PACE * self.shrinkage_position).sigmoid()

    def parts(self) -> dict[str, nn.Module | Tensor]:
        learnt = {"bands": self.bands, "shrinkage_position": self.shrinkage_position, "start": self.start}
        return {**super().parts(), **learnt}  # type: ignore[dict-item]

    def layers(self) -> dict[str, nn.Parameter]:
        return {"bands": self.bands.position, "shrinkage": self.shrinkage_position}

    def learnt(self) -> nn.Module:
        return nn.ParameterDict(self.layers())

    def examples(self, blocks: list[Block]) -> Tensor:
        """Return the windows (windows, channels, lead + samples) from before the band-pass."""
        return cut_unfiltered(self.pipeline, blocks, self.lead)

    def begin(self, blocks: list[Block], held_out: np.ndarray | None = None) -> None:
        super().begin(blocks, held_out)
        labels, trials = WindowIndex.of(blocks).tensors(self.device)
        self._held_out = np.zeros(len(labels), dtype=bool) if held_out is None else held_out
        self._solver.fit(self.windows(blocks), labels, trials)  # which for CSSP chooses the delay to train with

    @contextmanager
    def training_batch(self, labels: Tensor, trials: Tensor) -> Iterator[None]:
        self._batch = (labels, trials)
        try:
            yield
        finally:
            self._batch = None

    def logits(self, windows: Tensor) -> Tensor:
        is_unfiltered = windows.shape[-1] == self.lead + self.pipeline.spec.n_times
        if is_unfiltered:
            windows = self._filter(windows)
        if self.fitted:
            return torch.as_tensor(self.pipeline.model(self._whiten(windows) if is_unfiltered else windows))
        if self._batch is not None:
            return self._cross_fitted_logits(windows, *self._batch)
        if self.blocks is None:
            raise NotFitted
        solved_on = self._filter(self.examples(self.blocks)) if is_unfiltered else self.windows(self.blocks)
        return self._logits_of_solution(solved_on, self.blocks, windows)

    def pretraining_logits(self, batch: Sequence[Tensor], montage: Tensor, classes: Tensor) -> Tensor:
        windows, labels, trials = batch
        self._solver.n_classes = len(classes)
        with full_precision(windows.device):
            return self._cross_fitted_logits(self._filter(windows.double()), labels, trials)

    def _filter(self, examples: Tensor) -> Tensor:
        """Band-pass training examples with the learnable filters, into (windows, bands * channels, samples)."""
        # The lead is cut off again, so it can absorb the wrapped tail in place of padding.
        filtered: Tensor = self.bands(examples, padding=-examples.shape[-1] % _FFT_MULTIPLE)
        return filtered[..., self.lead :].flatten(1, 2)

    def _whiten(self, windows: Tensor) -> Tensor:
        """Whiten windows by the calibration's reference, if the pipeline re-centres."""
        recenter = self.pipeline.recenter
        if recenter is None:
            return windows
        recenter.reset()
        by_band = windows.unflatten(1, (self.pipeline.spec.n_bands, -1))
        return torch.stack([recenter(window) for window in by_band]).flatten(1, 2)

    def _cross_fitted_logits(self, windows: Tensor, labels: Tensor, trials: Tensor) -> Tensor:
        """Score each window of a training batch by the solution of the batch's other folds."""
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        folds = assign_folds(labels.cpu().numpy(), trials.cpu().numpy(), self.keys.n_folds, rng)
        fold_of = torch.as_tensor(folds, device=labels.device)
        train = fold_of != torch.arange(self.keys.n_folds, device=labels.device)[:, None]
        logits = self._solve_folds(windows, labels, train, trials)
        return logits[fold_of, torch.arange(len(labels), device=labels.device)]

    def _logits_of_solution(self, solved_on: Tensor, blocks: list[Block], windows: Tensor) -> Tensor:
        """Score `windows` by the solution of the fit's own windows, `solved_on`, less those that are held out."""
        labels, trials = WindowIndex.of(blocks).tensors(self.device)
        train = torch.as_tensor(~self._held_out, device=self.device)
        # The given windows join as rows that no solution uses, so their labels and trials do not matter.
        labels, trials, train = (nn.functional.pad(values, (0, len(windows))) for values in (labels, trials, train))
        logits = self._solve_folds(torch.cat([solved_on, windows.to(solved_on)]), labels, train[None], trials)
        return logits[0, len(solved_on) :]

    def _solve_folds(self, windows: Tensor, labels: Tensor, train: Tensor, trials: Tensor) -> Tensor:
        """Return logits (folds, windows, classes), with CSP and LDA solved on each row of the mask `train`."""
        solver = self._solver
        configured = solver.shrinkage
        solver.shrinkage = self.shrinkage
        try:
            features = solver.solve_folds(solver.embed(windows), labels, train)
        finally:
            solver.shrinkage = configured
        return LDA(solver.n_classes).fold_logits(features, labels, train, trials)

    def loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Return the probability of error. Cross-entropy would chase the few trials that LDA gets confidently wrong."""
        return 1 - logits.softmax(-1).gather(1, labels[:, None]).mean()

    def penalty(self) -> Tensor:
        """Return the cost of moving the edges from their start, which weighs less the more trials there are."""
        n_trials = sum(block.n_trials for block in self.blocks or ())
        moved = self.bands.position - self.start.to(self.device)
        return self.keys.stiffness / max(1, n_trials) * moved.square().sum()

    def record_epoch(self, train_loss: float) -> None:
        super().record_epoch(train_loss)
        self.history.setdefault("edges", []).append(self.bands.edges.tolist())

    def _fit_head(self, blocks: list[Block]) -> None:
        self.pipeline.edges = self.bands.edges.clone()
        fit_recentering(self.pipeline, blocks)
        self.stages_changed()
        self.csp.load_state_dict(self._solver.state_dict())
        self.csp.shrinkage = float(self.shrinkage)
        labels, trials = WindowIndex.of(blocks).tensors(self.device)
        self.pipeline.model.head.fit(self.csp(self.windows(blocks), labels), labels, trials)

    def start_from(self, earlier: Pipeline) -> None:
        self.bands.move_to(earlier.edges)
        self.start.copy_(self.bands.position.detach())

    def start_from_cohort(self, state: Mapping[str, Tensor], montage: Tensor, classes: Sequence[int]) -> None:
        self.learnt().load_state_dict(state)
        self.start.copy_(self.bands.position.detach())

    def describe(self) -> Mapping[str, object]:
        return {**super().describe(), "bands": self.pipeline.bands, "shrinkage": float(self.csp.shrinkage)}
