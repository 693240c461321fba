"""Re-centring: adaptation without labels, which whitens each window by a running mean of the stream's covariance.

Electrodes and the person's state shift the covariance of the EEG between and within sessions. So each band keeps a
reference covariance R, and a window X reaches the model as R^(-1/2) X. R starts as the Riemannian mean of the
calibration. The stream is cut into blocks, and the covariance C of each block moves R along the geodesic towards C:

    R <- R^(1/2) exp(rate * log(R^(-1/2) C R^(-1/2))) R^(1/2)

The rate is 1 / (blocks so far + the blocks that the calibration counts for), which makes R a running mean. It falls no
lower than block / time_constant, so that R keeps following slow drift. The logarithm, called the pull here, has its
eigenvalues clipped, which bounds what an artefact can do. A small share of the pull leads back to the calibration.

Three kinds of block are special. A silent block, as in a gap that was filled with one value, is ignored, and so is a
block that the guard does not trust. A block of lower rank than the calibration's shows a dead electrode: R adapts to it
for the time being, but the next block of full rank continues from the reference as it was before.
"""

import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Stage, WindowSpec
from mibci.linalg.covariance import covariance, shrink, trace
from mibci.linalg.eigen import rank
from mibci.linalg.spd import expm, geometric_mean, logm, roots

_UNCALIBRATED_VARIANCE = 1e-10  # (10 uV)^2, the reference where there is no calibration
_MEAN_TOLERANCE = 1e-2  # at which the search for the calibration's mean stops
_RANK_TOLERANCE = 1e-12  # a direction with less than this share of the largest variance is a dead electrode's
# TorchScript cannot read a module's constants, so the methods take the following as default arguments.
_SILENT_SHARE = 1e-8  # a block with less than this share of the reference's power is silent
_ZERO_VARIANCE = 1e-30  # V^2; judges the first block where there is no reference to compare it with
_FIRST_BLOCK_SHRINKAGE = 0.1  # where that one block is the whole reference
_DEAD_VARIANCE = 1e-4  # a direction of a block with less than this share of the reference's variance does not pull


class Recenter(Stage):
    """A stage that follows the stream's covariance in each band, and whitens windows by it.

    `observe` takes the stream, and calling the stage whitens one window.

    time_constant: seconds of signal that the reference remembers.
    prior: seconds of signal that the calibration's reference counts for at the start of a session. With 0, a session
        starts from its own first block.
    block: seconds of signal behind each step of the reference.
    limit: one block pulls at most as hard as a change of variance by exp(limit), which bounds an artefact's harm.
    shrinkage: 0 to 1, of each block's covariance, so that a quiet direction is never amplified without bound.
    anchor: the share of the pull that leads back to the calibration's reference, so that a long stretch of one class
        is never absorbed entirely.
    skip: this many leading bands pass unchanged.
    """

    calibrated: Tensor  # (adapted bands, channels, channels): the calibration's reference
    rank: Tensor  # (): the rank of a valid block's covariance
    pending: list[Tensor]  # the samples since the last whole block, in the chunks in which they came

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
        self.slowest = block / time_constant  # the lowest rate
        self.prior_blocks = max(1.0, prior / block)
        self.blind = prior == 0  # whether a session ignores the calibration's reference
        self.limit = float(limit)
        self.shrinkage = float(shrinkage)
        self.anchor = float(anchor)
        self.skip = skip
        self.silence = _RANK_TOLERANCE
        self.block = 0  # in samples, once `setup` has given the rate
        self.declare("calibrated", "rank")

        self.pending = []
        self.n_pending = 0
        self.n_blocks = torch.empty(0)  # (1,): the blocks of this session that were not silent
        self.roots = torch.empty(0)  # (2, adapted bands, channels, channels): the reference's root and inverse root
        self.valid_roots = self.roots  # the same, as they were after the last valid block

    def setup(self, spec: WindowSpec) -> None:
        self.block = max(2, round(self.block_seconds * spec.sfreq))

    def fit(self, covariances: Tensor) -> None:
        """Find the calibration's reference, and the rank that a valid block has.

        covariances: (blocks, bands, channels, channels), from the calibration's stream.
        """
        shrunk = shrink(covariances[:, self.skip :], self.shrinkage)
        # At this tolerance the result depends on the steps taken. Saved runs took undamped ones, and must repeat.
        self.calibrated = geometric_mean(shrunk, self.limit, tolerance=_MEAN_TOLERANCE, damped=False)
        self.rank = rank(covariances[:, self.skip], self.silence).median()
        self.reset()

    def start_uncalibrated(self, spec: WindowSpec) -> None:
        """Prepare the stage without a calibration, in place of `fit`. The reference is 10 uV until a block is full."""
        identity = torch.eye(spec.n_channels, dtype=torch.float64, device=self.calibrated.device)
        self.calibrated = _UNCALIBRATED_VARIANCE * identity.repeat(spec.n_bands - self.skip, 1, 1)
        self.rank = self.rank.new_zeros(())
        self.reset()

    @torch.jit.export
    def reset(self, keep: bool = False) -> None:
        """Start a new session from the calibration's reference, or with `keep` a new run that keeps the adapted one."""
        self.pending.clear()
        self.n_pending = 0
        if not keep or self.roots.numel() == 0:
            self.n_blocks = self.calibrated.new_zeros([1])
            self.roots = _stacked_roots(self.calibrated)
            self.valid_roots = self.roots

    @torch.jit.export
    def observe(self, samples: Tensor, trusted: bool = True) -> None:
        """Take in the next band-passed samples (bands, channels, any number), and step once for each whole block.

        trusted: the guard's verdict, for the blocks that end within these samples.
        """
        self.pending.append(samples)
        self.n_pending += samples.size(2)
        if self.n_pending >= self.block:
            remaining = torch.cat(self.pending, 2)
            while remaining.size(2) >= self.block:
                self.step(remaining[self.skip :, :, : self.block], torch.tensor(trusted, device=samples.device))
                remaining = remaining[:, :, self.block :]
            self.pending = [remaining]
            self.n_pending = remaining.size(2)

    def step(
        self,
        samples: Tensor,
        trusted: Tensor,
        silent_share: float = _SILENT_SHARE,
        zero_variance: float = _ZERO_VARIANCE,
        first_shrinkage: float = _FIRST_BLOCK_SHRINKAGE,
    ) -> None:
        """Move the reference by one block of samples (adapted bands, channels, block). trusted: a boolean ().

        The ONNX export traces this method, so it chooses by `torch.where` and never branches on a value.
        """
        block = covariance(samples)
        block_rank = rank(block[0], self.silence)
        valid = block_rank >= self.rank
        if self.blind:  # no calibration has shown the usual rank, so only the guard can tell of a dead electrode
            valid = valid & (trusted | (block_rank >= int(block.shape[-1])))
        start = torch.where(valid, self.valid_roots, self.roots)
        reference = self._moved_reference(start, block)
        reference_power = self.roots[0, 0].square().sum()
        silent = trace(block[0]) < silent_share * reference_power
        distrusted = valid & ~trusted
        if self.blind:
            first = self.n_blocks == 0
            all_zero = block.abs().max() <= zero_variance  # an amplifier may start with zeros
            silent = (first & all_zero) | (~first & silent)
            reference = torch.where(first, shrink(block, first_shrinkage), reference)
            valid = valid | first
        ignored = silent | distrusted
        valid = valid & ~ignored
        kept_root = torch.where(silent, self.roots[0], start[0])
        self.n_blocks = self.n_blocks + (~ignored).double()
        self.roots = _stacked_roots(torch.where(ignored, kept_root @ kept_root, reference))
        self.valid_roots = torch.where(valid, self.roots, self.valid_roots)

    def _moved_reference(self, start: Tensor, block: Tensor, dead: float = _DEAD_VARIANCE) -> Tensor:
        """Return the reference (bands, channels, channels) after one step along the geodesic.

        start: (2, bands, channels, channels), the root and inverse root of the reference before the step.
        block: (bands, channels, channels), the covariances to move towards.
        """
        root = start[0]
        inverse_root = start[1]
        pull = logm(inverse_root @ shrink(block, self.shrinkage) @ inverse_root, dead, self.limit)
        if self.anchor > 0:
            pull_to_calibration = logm(inverse_root @ self.calibrated @ inverse_root, limit=self.limit)
            pull = (1 - self.anchor) * pull + self.anchor * pull_to_calibration
        rate = (1 / (self.n_blocks + self.prior_blocks)).clamp_min(self.slowest)
        return root @ expm(rate * pull) @ root

    def forward(self, window: Tensor) -> Tensor:
        """Whiten one window (bands, channels, samples) by the current reference."""
        whitened = torch.bmm(self.roots[1], window[self.skip :])
        return whitened if self.skip == 0 else torch.cat([window[: self.skip], whitened])


def _stacked_roots(references: Tensor) -> Tensor:
    """Return the square roots and the inverse square roots of matrices (bands, n, n), as (2, bands, n, n)."""
    root, inverse_root = roots(references)
    return torch.stack([root, inverse_root])
