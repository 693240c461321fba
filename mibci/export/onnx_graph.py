"""A streaming decoder as a pure function of a chunk and a state: the loops around the steps of `onnx_steps.py`.

A state of zeros is a decoder that has been reset. Its parts, end to end:

verdict: the guard's `Fault` after the last chunk, and 1 for each channel that is to blame. The host reads this.
received: (1,), the samples of this run so far.
watch: the guard's state.
faulty: (1,), 1 if the guard had a fault at the end of its last frame, so that re-centring must not learn.
n_hops, evidence: the self-paced rule's hops so far (1,), and its state.
stream: whether the filters have started, the samples that count towards a full window, the filters' phases, the last
    sample, the window, which of its samples were lost, and each filter's state.
recent: the newest band-passed samples, from which re-centring takes its blocks.
pending: (1,), how many of the recent samples re-centring has yet to take.
reference: what re-centring has adapted. It comes last, so that a caller can zero the rest for a new run.

A part that a decoder has no use for is one unused value.
"""

from collections.abc import Callable
from typing import Any, Final

import torch
from torch import Tensor, nn

from mibci.decoding.decoder import Decoder
from mibci.decoding.self_paced import SelfPacedDecoder
from mibci.export.onnx_steps import DecoderSteps, GuardSteps, RuleSteps

_EXAMPLE_SAMPLES = 5  # in the chunk that is traced; the graph takes any number


class Graph(nn.Module):
    """A scriptable module that runs a decoder's traced steps over a chunk of any length.

    `chunk` and `state` are example inputs for the exporter.
    """

    sizes: Final[list[int]]  # of the state's parts
    self_paced: Final[bool]

    def __init__(self, live: Decoder | SelfPacedDecoder) -> None:
        super().__init__()
        decoder = live.decoder if isinstance(live, SelfPacedDecoder) else live
        steps = DecoderSteps(decoder)
        guard = GuardSteps(decoder.guard)
        rule = RuleSteps(live, steps) if isinstance(live, SelfPacedDecoder) else None
        self.self_paced = rule is not None
        self.piece = decoder.piece
        self.frame = decoder.guard.frame
        self.block = 1 if decoder.recenter is None else decoder.recenter.block
        self.sizes = [
            *(1 + decoder.n_channels, 1, guard.layout.size, 1),
            *(1, 1 if rule is None else rule.layout.size),
            *(steps.stream.size, steps.recent.size, 1, steps.reference.size),
        ]
        n_examples = min(_EXAMPLE_SAMPLES, self.piece, self.frame)
        self.chunk = torch.zeros(decoder.n_channels, n_examples, dtype=torch.float64)
        self.state = torch.zeros(sum(self.sizes), dtype=torch.float64)

        verdict, received, watch, faulty, n_hops, evidence, stream, recent, pending, reference = self.state.split(
            self.sizes
        )
        self.take = _traced(steps.take, self.chunk, stream, recent, pending)
        self.adapt = _traced(steps.adapt, recent, pending + self.block, reference, faulty)
        self.decide = _traced(steps.decide, stream, reference)
        self.watch = _traced(guard.take, self.chunk, watch, received)
        self.end_frame = _traced(guard.end_frame, watch, received)
        self.judge = _traced(guard.verdict, watch, received)
        if rule is not None:
            self.hop = _traced(rule.hop, stream, reference, evidence, verdict)
            self.next_hop = _traced(rule.next_hop, n_hops)

    def run(self, chunk: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the probabilities (classes,) after a chunk (channels, samples), the next state, and the commands."""
        verdict, received, watch, faulty, n_hops, evidence, stream, recent, pending, reference = state.split(self.sizes)
        # The command after each sample, or -1. A list that grows within the loop would fail in onnxruntime.
        positions = torch.arange(1, chunk.size(1) + 1)
        commands = torch.full_like(positions, -1)
        start = 0
        while start < chunk.size(1):
            # A piece ends no later than the guard's frame, or the rule's hop.
            count = int(received.long().sum())
            n_samples = min(min(chunk.size(1) - start, self.piece), self.frame - count % self.frame)
            next_hop = 0
            if self.self_paced:
                next_hop = int(self.next_hop(n_hops).long().sum())
                n_samples = min(n_samples, next_hop - count)
            piece = chunk[:, start : start + n_samples]
            start += n_samples

            stream, recent, pending = self.take(piece, stream, recent, pending)
            for _ in range(int(pending.long().sum()) // self.block):
                reference = self.adapt(recent, pending, reference, faulty)
                pending = pending - self.block
            watch = self.watch(piece, watch, received)
            received = received + n_samples
            if (count + n_samples) % self.frame == 0:
                watch, faulty = self.end_frame(watch, received)
            if self.self_paced:  # noqa: SIM102 (TorchScript drops the branch only when it stands alone)
                if count + n_samples == next_hop:
                    evidence, command = self.hop(stream, reference, evidence, self.judge(watch, received))
                    n_hops = n_hops + 1
                    commands = torch.where(positions == start, command, commands)
        verdict = self.judge(watch, received)
        state = torch.cat([verdict, received, watch, faulty, n_hops, evidence, stream, recent, pending, reference])
        return self.decide(stream, reference), state, commands[commands >= 0]

    def forward(self, chunk: Tensor, state: Tensor) -> Any:
        """Return what `run` does. Only a self-paced decoder has the commands."""
        if self.self_paced:
            return self.run(chunk, state)
        else:
            probabilities, state, _ = self.run(chunk, state)
            return probabilities, state


def _traced(method: Callable[..., Any], *example: Tensor) -> Any:
    """Trace a method as a plain function, so that the attributes it sets are working variables and not parameters."""
    return torch.jit.trace(lambda *inputs: method(*inputs), example, check_trace=False)
