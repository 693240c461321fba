"""What a user might keep in their working directory."""

import os
import signal

import torch
from torch import nn

from mibci.layers.base import Features


class Net(nn.Module):
    def __init__(self, n_chans, n_outputs, n_times, width=4):
        super().__init__()
        self.n_times, self.front, self.out = n_times, nn.Conv1d(n_chans, width, 9), nn.Linear(width, n_outputs)

    def forward(self, x):
        assert x.shape[-1] == self.n_times  # a test of a shape is no obstacle to tracing
        return self.out(self.front(x).square().mean(-1).log())


class Branching(Net):
    def forward(self, x):
        return super().forward(x / 2 if x.abs().max() > 1e9 else x)


class Noisy(Net):
    def forward(self, x):
        return super().forward(x) + torch.randn(2)


class _Halve(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x / 2

    @staticmethod
    def backward(ctx, gradient):
        return gradient / 2


class Custom(Net):
    def forward(self, x):
        return _Halve.apply(super().forward(x))


class Headless(Net):
    def forward(self, x):
        return self.front(x)


class LineLength(Features):
    def __init__(self, lag=1):
        super().__init__()
        self.lag = lag

    def forward(self, x):
        return (x[..., self.lag :] - x[..., : -self.lag]).abs().mean(-1).log()


class Fatal(LineLength):
    """Ends its process as the kernel does when memory runs out, or as submitit does at a job's time limit."""

    def __init__(self, lag=1, channels=None, how="kill"):
        super().__init__(lag)
        self.channels, self.how = channels, how

    def forward(self, x):
        if x.shape[1] == self.channels or self.lag == 2:
            if self.how == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            from submitit.core.utils import UncompletedJobError

            raise UncompletedJobError("Job not requeued because: timed-out too many times.")
        return super().forward(x)


class Gain:
    """A transform that returns the windows alone."""

    def __init__(self, most):
        self.most = most

    def __call__(self, windows, labels):
        return windows * (1 + (self.most - 1) * torch.rand(len(windows), 1, 1))
