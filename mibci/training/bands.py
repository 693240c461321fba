"""Training through the eigendecomposition: the `deep_*` models."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError, check_number
from mibci.data.blocks import Block, WindowIndex
from mibci.data.cleaning import fit_recentering
from mibci.data.windows import cut_unfiltered
from mibci.decoding.pipeline import Pipeline
from mibci.layers.features.csp import CSP
from mibci.layers.filters.learnable import LearnableBands
from mibci.layers.folds import deal
from mibci.layers.heads.lda import LDA
from mibci.training.closed_form import solve
from mibci.training.gradient import GradientTraining

_LEAD_SECONDS = 1.0
_LEAST_SHRINKAGE = 1e-3  # a start at exactly 0 would get no gradient
_SHRINKAGE_PACE = 3.0  # it has orders of magnitude to cross, where an edge has an octave


class BandTraining(GradientTraining):
    """Learns band edges and shrinkage by solving CSP and LDA on part of each batch and scoring the rest.

    n_folds: each batch is split this many ways, and every part is held out once.
    stiffness: the weight of a penalty on moving the edges, divided by the number of trials.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        seed: int,
        n_folds: int = 5,
        stiffness: float = 0.3,
        **settings: Any,
    ) -> None:
        super().__init__(pipeline, seed, **settings)
        check_number("model.training.n_folds", n_folds, 2, whole=True)
        if pipeline.preprocess.filter != "butterworth" or pipeline.edges.isnan().any():
            raise MibciError("Learnable bands need preprocess.filter=butterworth, and a band with both edges.")
        self.n_folds, self.stiffness, self.lead = n_folds, stiffness, round(_LEAD_SECONDS * pipeline.spec.sfreq)
        self.bands = LearnableBands(pipeline.edges, pipeline.preprocess.order, pipeline.spec.sfreq)
        self.register_buffer("start", self.bands.position.detach().clone())
        shrinkage = torch.tensor(max(float(self.csp.shrinkage), _LEAST_SHRINKAGE), dtype=torch.float64)
        self.shrinkage_position = nn.Parameter(shrinkage.logit(1e-6) / _SHRINKAGE_PACE)
        self.history["edges"] = []

    @property
    def csp(self) -> CSP:
        if not isinstance(self.pipeline.model.features, CSP):
            raise MibciError("This training is for the CSP family: model=deep_csp, deep_ccacsp or deep_cssp.")
        return self.pipeline.model.features

    @property
    def shrinkage(self) -> Tensor:
        return (_SHRINKAGE_PACE * self.shrinkage_position).sigmoid()

    def examples(self, blocks: list[Block]) -> Tensor:
        solve(self.pipeline, blocks)  # the classic solution, which for CSSP sets the delay to train with
        self.n_trials = sum(block.n_trials for block in blocks)
        return cut_unfiltered(self.pipeline, blocks, self.lead)

    def loss(self, x: Tensor, y: Tensor, groups: Tensor) -> Tensor:
        # The lead is cut off again, so it can absorb the wrapped tail in place of padding.
        filtered = self.bands(x, padding=-x.shape[-1] % 16)[..., self.lead :].flatten(1, 2)
        rng = np.random.default_rng(int(torch.randint(2**31, ())) if self.training else 0)
        numbers = torch.as_tensor(deal(y.cpu().numpy(), groups.cpu().numpy(), self.n_folds, rng), device=y.device)
        train = numbers != torch.arange(self.n_folds, device=y.device)[:, None]
        fixed, self.csp.shrinkage = self.csp.shrinkage, self.shrinkage
        features = self.csp.solve_folds(self.csp.embed(filtered), y, train)
        self.csp.shrinkage = fixed
        logits = LDA(self.csp.n_classes).fold_logits(features, y, train, groups)
        held_out = logits[numbers, torch.arange(len(y), device=y.device)]
        # The probability of error, where cross-entropy would chase the few trials that LDA gets confidently wrong.
        error = 1 - held_out.softmax(-1).gather(1, y[:, None]).mean()
        return error + self.stiffness / self.n_trials * (self.bands.position - self.start).square().sum()

    def note_epoch(self, loss: float) -> None:
        super().note_epoch(loss)
        self.history["edges"].append(self.bands.edges.tolist())

    def finish(self, blocks: list[Block]) -> None:
        self.pipeline.edges = self.bands.edges.clone()
        self.csp.shrinkage = float(self.shrinkage)
        fit_recentering(self.pipeline, blocks)
        self.forget_windows()
        labels, groups = WindowIndex.of(blocks).tensors(self.device)
        self.pipeline.model.head.fit(self.csp(self.windows(blocks), labels), labels, groups)

    def start_from(self, earlier: Pipeline) -> None:
        self.bands.move_to(earlier.edges)
        self.start = self.bands.position.detach().clone()

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "bands": self.pipeline.bands, "shrinkage": float(self.csp.shrinkage)}
