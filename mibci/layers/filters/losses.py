"""Deciding when lost samples are too many to bridge. The decoder, its evaluation and the live guard share this rule."""

import torch
from torch import Tensor, nn

SETTLING_SECONDS = 1.0  # for the filters to forget a gap


def too_many_lost(lost: Tensor, window: int, allowed: int) -> Tensor:
    """Mark each new sample (n,) that is lost and ends a window with more than `allowed` lost samples.

    lost: (window + n,), 1 for a lost sample and 0 for a valid one: a window of history, then the n new samples.
    """
    total = lost.cumsum(0)
    lost_in_window = total[window:] - total[:-window]
    return (lost_in_window > allowed) & (lost[window:] > 0)


class LossWatch(nn.Module):
    """A counter of the lost samples in a sliding window, which says how long decisions must pause.

    After each lost sample that is one too many, the pause is `recovery` samples: a window, and a second to settle.

    window: in samples.
    max_missing: the share of a window that may be lost.
    """

    def __init__(self, window: int, max_missing: float, sfreq: float) -> None:
        super().__init__()
        self.window = window
        self.allowed = int(max_missing * window + 1e-9)  # so that rounding does not take one off a whole number
        self.recovery = window + round(SETTLING_SECONDS * sfreq)
        self.lost = torch.zeros(window, dtype=torch.float64)  # 1 for each lost sample of the last window

    def take(self, lost: Tensor, valid_before: int) -> int:
        """Count the next samples, and return how many more must come before a decision because of them.

        lost: (n,), True for each lost sample.
        valid_before: how many valid samples came since the last call. A caller thus need not report chunks without
            losses.
        """
        valid = self.lost.new_zeros([min(valid_before, self.window)])
        history = torch.cat([self.lost, valid])[-self.window :]
        recent = torch.cat([history, lost.double()])
        self.lost = recent[-self.window :]
        excess = too_many_lost(recent, self.window, self.allowed).nonzero()
        if len(excess) == 0:
            return 0
        since_last_excess = len(lost) - 1 - int(excess[-1])
        return max(0, self.recovery - since_last_excess)
