"""Label-free adaptation: whitening by a running reference covariance."""

import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Stage, WindowSpec
from mibci.linalg.covariance import covariance, shrink, trace
from mibci.linalg.eigen import rank
from mibci.linalg.spd import expm, geometric_mean, logm, roots


class Recenter(Stage):
    """Follows the stream's covariance in each band, and whitens windows (bands, channels, samples) by it.

    time_constant: seconds of signal that the reference remembers.
    prior: seconds of signal that the calibration reference counts for at the start of a session. With 0, a session
        starts from its own first block.
    block: seconds of signal behind each step of the reference.
    limit: one block pulls at most as hard as a change of variance by exp(limit), which bounds an artefact's harm.
    shrinkage: of each block's covariance, so that a quiet direction is never amplified without bound.
    anchor: the share of the pull that leads back to the calibration reference, so that a long stretch of one class
        is never absorbed entirely.
    skip: this many leading bands pass unchanged.
    """

    calibrated: Tensor  # (bands, channels, channels)
    rank: Tensor  # of a valid block
    pending: list[Tensor]  # the samples since the last block, as they came

    def __init__(
        self,
        time_constant: float = 120.0,
        prior: float = 12.0,
        block: float = 2.0,
        limit: float = 1.5,
        shrinkage: float = 0.001,
        anchor: float = 0.1,
        skip: int = 0,
    ) -> None:
        super().__init__()
        check_number("adapt.recenter.block", block, 0.01)
        check_number("adapt.recenter.time_constant", time_constant, block)
        check_number("adapt.recenter.prior", prior or block, block)
        check_number("adapt.recenter.limit", limit, 0.1)
        check_number("adapt.recenter.shrinkage", shrinkage, 0, 1)
        check_number("adapt.recenter.anchor", anchor, 0, 1)
        self.block_seconds = float(block)
        self.slowest = block / time_constant
        self.prior_blocks = max(1.0, prior / block)
        self.blind = prior == 0
        self.limit, self.shrinkage, self.anchor = float(limit), float(shrinkage), float(anchor)
        self.skip = skip
        self.silence = 1e-12  # share of the largest variance below which a direction is a dead electrode's
        self.block = 0
        self.declare("calibrated", "rank")
        self.pending, self.n_pending = [], 0
        self.n_blocks = torch.empty(0)
        # The reference's root and inverse root (2, bands, channels, channels): now, and after the last valid block.
        self.roots = self.valid_roots = torch.empty(0)

    def setup(self, spec: WindowSpec) -> None:
        self.block = max(2, round(self.block_seconds * spec.sfreq))

    def fit(self, covariances: Tensor) -> None:
        """covariances: (blocks, bands, channels, channels), from the calibration stream."""
        shrunk = shrink(covariances[:, self.skip :], self.shrinkage)
        # At this tolerance the path shows in the result, which a repeat of a saved run must get again.
        self.calibrated = geometric_mean(shrunk, self.limit, tolerance=1e-2, damped=False)
        self.rank = rank(covariances[:, self.skip], self.silence).median()
        self.reset()

    def start_blind(self, spec: WindowSpec) -> None:
        """In place of `fit`, without any calibration. The reference is that of 10 uV until the first block is full."""
        identity = torch.eye(spec.n_channels, dtype=torch.float64, device=self.calibrated.device)
        self.calibrated, self.rank = 1e-10 * identity.repeat(spec.n_bands - self.skip, 1, 1), self.rank.new_zeros(())
        self.reset()

    @torch.jit.export
    def reset(self, keep: bool = False) -> None:
        """Start a new run: of a new session, or with `keep` of the same one."""
        self.pending.clear()
        self.n_pending = 0
        if not keep or self.roots.numel() == 0:
            self.n_blocks = self.calibrated.new_zeros([1])
            self.roots = self.valid_roots = _stacked_roots(self.calibrated)

    @torch.jit.export
    def observe(self, samples: Tensor) -> None:
        """Take in the next band-passed samples (bands, channels, any number)."""
        self.pending.append(samples)
        self.n_pending += samples.size(2)
        if self.n_pending >= self.block:
            left = torch.cat(self.pending, 2)
            while left.size(2) >= self.block:
                self.step(left[self.skip :, :, : self.block])
                left = left[:, :, self.block :]
            self.pending, self.n_pending = [left], left.size(2)

    def step(self, samples: Tensor) -> None:
        """Move the reference by one block of the adapted bands. ONNX traces this, so it never branches on a value."""
        block = covariance(samples)
        # While an electrode is dead the reference makes the best of the others, and afterwards it forgets that time.
        valid = rank(block[0], self.silence) >= self.rank
        reference = self._pulled(torch.where(valid, self.valid_roots, self.roots), block)
        # A gap that the decoder has filled with one value says nothing about the signal.
        silent = trace(block[0]) < 1e-8 * self.roots[0, 0].square().sum()
        if self.blind:
            first = self.n_blocks == 0
            silent = (first & (block.abs().max() <= 1e-30)) | (~first & silent)  # an amplifier may start with zeros
            reference = torch.where(first, shrink(block, 0.1), reference)
            valid = valid | first
        valid = valid & ~silent
        self.n_blocks = self.n_blocks + (~silent).double()
        self.roots = _stacked_roots(torch.where(silent, self.roots[0] @ self.roots[0], reference))
        self.valid_roots = torch.where(valid, self.roots, self.valid_roots)

    def _pulled(self, start: Tensor, block: Tensor) -> Tensor:
        """The reference whose roots are `start`, after a step towards the covariances `block`."""
        root, inverse_root = start[0], start[1]
        pull = logm(inverse_root @ shrink(block, self.shrinkage) @ inverse_root, 1e-4, self.limit)
        if self.anchor > 0:
            home = logm(inverse_root @ self.calibrated @ inverse_root, 1e-9, self.limit)
            pull = (1 - self.anchor) * pull + self.anchor * home
        rate = (1 / (self.n_blocks + self.prior_blocks)).clamp_min(self.slowest)
        return root @ expm(rate * pull) @ root

    def forward(self, window: Tensor) -> Tensor:
        whitened = torch.bmm(self.roots[1], window[self.skip :])
        return whitened if self.skip == 0 else torch.cat([window[: self.skip], whitened])


def _stacked_roots(references: Tensor) -> Tensor:
    root, inverse_root = roots(references)
    return torch.stack([root, inverse_root])
