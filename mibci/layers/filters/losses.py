"""When lost samples are too many to bridge. The decoder, its evaluation and the live guard all ask here."""

import torch
from torch import Tensor, nn

SETTLING_SECONDS = 1.0  # for the filters to forget a gap


def too_many_lost(lost: Tensor, window: int, allowed: int) -> Tensor:
    """lost: (window + n,), 1 or 0 -> (n,): whether the sample is lost, and its window lacks over `allowed` with it."""
    total = lost.cumsum(0)
    return (total[window:] - total[:-window] > allowed) & (lost[window:] > 0)


class LossWatch(nn.Module):
    """Counts the lost samples in a sliding window. A window and a second are given up after each that is too many.

    window: in samples. max_missing: the share of it that may be lost.
    """

    def __init__(self, window: int, max_missing: float, sfreq: float) -> None:
        super().__init__()
        self.window = window
        self.allowed = int(max_missing * window + 1e-9)
        self.recovery = window + round(SETTLING_SECONDS * sfreq)
        self.lost = torch.zeros(window, dtype=torch.float64)

    def take(self, lost: Tensor, valid_before: int) -> int:
        """lost: (n,) bool, after so many valid samples that it was not shown. Returns the samples left to wait."""
        valid = self.lost.new_zeros([min(valid_before, self.window)])
        recent = torch.cat([torch.cat([self.lost, valid])[-self.window :], lost.double()])
        self.lost = recent[-self.window :]
        excess = too_many_lost(recent, self.window, self.allowed).nonzero()
        return 0 if len(excess) == 0 else max(0, self.recovery - (len(lost) - 1 - int(excess[-1])))
