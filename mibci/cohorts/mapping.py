"""Carrying what was learnt on one montage over to another, by the electrodes' positions.

Models with a cohort work on whitened signals, and a whitened channel depends on its neighbours: on a sparse cap, C3
stands for the whole area around it, and on a dense cap for a small patch. So channels cannot simply be matched by
name. We model the correlation of two electrodes as falling exponentially with their distance on the scalp. With K_aa
and K_bb for those correlations within each montage, and K_ab between them, the two montages' whitened channels then
correlate as

    overlap = K_aa^(-1/2) K_ab K_bb^(-1/2).

This is the identity for equal montages. A whitened signal x of montage b becomes `overlap @ x` on montage a, and a
symmetric matrix S over b's channels, such as a tangent vector, becomes `overlap @ S @ overlap.T`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mibci.core.channels import canonical, has_channel
from mibci.core.errors import MibciError
from mibci.data.scalp import place
from mibci.layers.features.multiview import MultiView
from mibci.linalg.spd import roots

# Distances are in steps of the 10-10 system, of about 3.5 cm.
_CORRELATION_STEPS = 6.0  # over which the correlation of two electrodes falls by a factor of e
_FEWEST_CHANNELS = 3  # that a cohort must reach, as C3, Cz and C4
_REACH_STEPS = 0.9  # an electrode further than this from all of the cohort's gets nothing, as those at the eyes


def channel_overlap(channels: Sequence[str], cohort_channels: Sequence[str], mirrored: bool = False) -> Tensor:
    """Return (channels, cohort's channels): how much of each whitened channel of the cohort is in each of these.

    Channels without a 10-5 name are matched by their name, and get zeros where the other montage lacks it.
    mirrored: take the cohort's electrodes as seen in a mirror, with left and right exchanged.
    """
    overlap = torch.zeros(len(channels), len(cohort_channels), dtype=torch.float64)
    for row, name in enumerate(channels):
        if place(name) is None and has_channel(name, cohort_channels):
            overlap[row, [canonical(other) for other in cohort_channels].index(canonical(name))] = 1
    rows, positions = _positions(channels)
    columns, cohort_positions = _positions(cohort_channels)
    if not (rows and columns):
        return overlap
    if mirrored:
        cohort_positions = cohort_positions * torch.tensor([-1, 1])
    _, whitening = roots(_correlation(positions, positions))
    _, cohort_whitening = roots(_correlation(cohort_positions, cohort_positions))
    shared = whitening @ _correlation(positions, cohort_positions) @ cohort_whitening
    within_reach = torch.cdist(positions, cohort_positions).amin(1, keepdim=True) < _REACH_STEPS
    overlap[torch.tensor(rows)[:, None], torch.tensor(columns)] = shared * within_reach
    return overlap


def reached_channels(channels: Sequence[str], cohort_channels: Sequence[str]) -> list[str]:
    """Return those of `channels` that get anything of the cohort's."""
    is_reached = channel_overlap(channels, cohort_channels).abs().sum(1) > 0
    return [name for name, reached in zip(channels, is_reached.tolist(), strict=True) if reached]


def reaches(channels: Sequence[str], cohort_channels: Sequence[str]) -> bool:
    """Tell whether enough of the channels lie where the cohort has electrodes."""
    return len(reached_channels(channels, cohort_channels)) >= _needed(channels, cohort_channels)


def _needed(channels: Sequence[str], cohort_channels: Sequence[str]) -> int:
    """Return how many of the channels the cohort must reach."""
    return min(_FEWEST_CHANNELS, len(channels), len(cohort_channels))


def check_named(channels: Sequence[str]) -> None:
    """Raise if the windows have no channel names, as when a dense cap was reduced to components."""
    if not channels:
        raise MibciError("A cohort is matched by channel names, so keep 31 channels or fewer with data.channels.")


def check_reach(channels: Sequence[str], cohort_channels: Sequence[str]) -> None:
    """Raise unless enough of the channels lie where the cohort has electrodes."""
    check_named(channels)
    if not reaches(channels, cohort_channels):
        reached = reached_channels(channels, cohort_channels)
        needed = _needed(channels, cohort_channels)
        raise MibciError(
            f"The cohort and this subject share {', '.join(reached) or 'no channel'}, and need {needed} in common. "
            f"It has {', '.join(cohort_channels)}; the subject has {', '.join(channels)}."
        )


def montage_map(cohort_channels: Sequence[str], channels: Sequence[str]) -> Tensor:
    """Return the matrix (cohort's channels, channels) that puts whitened signals on the cohort's montage."""
    check_reach(channels, cohort_channels)
    return channel_overlap(channels, cohort_channels).T.contiguous()


def _positions(channels: Sequence[str]) -> tuple[list[int], Tensor]:
    """Return the indices of the channels with a 10-5 name, one for each site, and their positions (n, 2)."""
    index_at = {position: index for index, name in enumerate(channels) if (position := place(name)) is not None}
    return list(index_at.values()), torch.tensor(list(index_at), dtype=torch.float64)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Return the modelled correlation (m, n) between electrodes at the positions (m, 2) and (n, 2)."""
    return (-torch.cdist(first, second) / _CORRELATION_STEPS).exp()


def map_features(vectors: Tensor, overlap: Tensor, features: MultiView) -> Tensor:
    """Map `multiview` feature vectors from the cohort's montage, (rows, its features), to (rows, the subject's).

    overlap: from `channel_overlap`. Each view is unpacked into its symmetric matrices, mapped, and packed again.
    """
    n_channels, n_cohort_channels = overlap.shape
    cohort_entries = features.entries(n_cohort_channels)
    views = vectors.split([entries.shape[1] for entries in cohort_entries], 1)
    mapped_views = []
    for view, source, target in zip(views, cohort_entries, features.entries(n_channels), strict=True):
        matrices = _unpack(view, source)
        n_copies = matrices.shape[-1] // n_cohort_channels  # 2 in the view with a delayed copy
        mapping = torch.block_diag(*[overlap] * n_copies)
        mapped_views.append(_pack(mapping @ matrices @ mapping.T, target))
    return torch.cat(mapped_views, 1)


def _unpack(view: Tensor, entries: Tensor) -> Tensor:
    """Turn one view's features (rows, features) into symmetric matrices (rows, matrices, n, n)."""
    matrix, row, column = entries
    size = int(row.max()) + 1
    values = view / _entry_weights(row, column)
    matrices = view.new_zeros(len(view), int(matrix.max()) + 1, size, size)
    matrices[:, matrix, row, column] = values
    matrices[:, matrix, column, row] = values
    return matrices


def _pack(matrices: Tensor, entries: Tensor) -> Tensor:
    """Turn symmetric matrices into one view's features. This is the inverse of `_unpack`."""
    matrix, row, column = entries
    return matrices[:, matrix, row, column] * _entry_weights(row, column)


def _entry_weights(row: Tensor, column: Tensor) -> Tensor:
    """Return 1 for a diagonal entry, and the root of 2 for any other, since it stands for its mirror image too."""
    weights: Tensor = 2 ** ((row != column) / 2)
    return weights
