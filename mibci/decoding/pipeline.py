"""Everything that calibration fits, independent of any amplifier's rate. This is what a checkpoint stores."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.control import Control
from mibci.core.settings.declare import Name, parse
from mibci.core.settings.decoding import Adapt, Band, Preprocess
from mibci.decoding.decoder import Decoder, WindowClassifier
from mibci.decoding.rules import REST
from mibci.decoding.self_paced import Detector, SelfPacedDecoder
from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.adaptation.supervised import Supervised, supervise
from mibci.layers.base import Model, Stage, WindowSpec
from mibci.layers.build import build
from mibci.layers.filters.streaming import (
    LIVE_BLOCK,
    FIRFilter,
    IIRFilter,
    Intake,
    butterworth_bank,
    minimum_phase_fir,
)
from mibci.linalg.covariance import covariance, identity_like

_PIECE = 2**21  # values filtered at a time


def build_model(model: Mapping[str, Any], supervised: Mapping[str, Any] | None = None) -> Model:
    """The unfitted model of a `conf/model` file."""
    head = build(model["head"])
    features = build({key: value for key, value in model.items() if key not in ("name", "head", "training")})
    return Model(features, head if supervised is None else supervise(head, supervised))


class Pipeline(Stage):
    """The signal path at the working rate.

    recipe: plain values only. `preprocess`, `model` and `adapt` as configured, with `preprocess.sfreq` filled in;
        `channels`, `classes`, `n_times`; `sfreq`, the rate to export for; `window` in seconds; `amplitude` in volts.
    model: the recipe's model, if it is built already.
    """

    cleaning: Tensor  # (channels, channels): the reference, then ICA
    reduction: Tensor  # (components, channels)
    edges: Tensor  # (bands, 2) in Hz, NaN for an open end

    def __init__(self, recipe: Mapping[str, Any], model: Model | None = None) -> None:
        super().__init__()
        self.recipe = dict(recipe)
        self.preprocess = preprocess = parse(Preprocess, recipe["preprocess"], "preprocess.")
        self.adapt = adapt = parse(Adapt, recipe["adapt"], "adapt.")
        channels, bands, sfreq = recipe["channels"], preprocess.bands, recipe["preprocess"]["sfreq"]
        preprocess.check_rate(sfreq)
        self.model = model or build_model(recipe["model"], adapt.supervised)
        self.picks = picks = self.model.features.pick_channels(channels) or list(range(len(channels)))
        components = min(preprocess.components or len(picks), len(picks))
        self.spec = WindowSpec(
            n_channels=components,
            n_times=recipe["n_times"],
            sfreq=sfreq,
            classes=tuple(recipe["classes"]),
            ch_names=tuple(channels[pick] for pick in picks) if components == len(picks) else (),
            n_bands=len(bands),
        )
        self.register_buffer("cleaning", reference_matrix(preprocess.reference, channels))
        self.register_buffer("reduction", torch.eye(len(channels), dtype=torch.float64)[picks[:components]])
        edges = [[math.nan if edge is None else edge for edge in band] for band in bands]
        self.register_buffer("edges", torch.tensor(edges, dtype=torch.float64))
        recenter = adapt.recenter
        if recenter is None and self.model.features.needs_whitening:
            recenter = {"time_constant": math.inf, "prior": math.inf}  # which never moves
        self.recenter = None if recenter is None else Recenter(**recenter, skip=self.model.features.unadapted_bands)
        self.control = parse(Control, recipe.get("control", {}), "control.")
        commands = [at for at, name in enumerate(self.spec.classes) if name != REST]
        self.detector = Detector(commands) if self.control.self_paced else None
        self.setup(self.spec)

    @property
    def bands(self) -> list[Band]:
        return [
            (None if math.isnan(low) else low, None if math.isnan(high) else high) for low, high in self.edges.tolist()
        ]

    @property
    def spatial(self) -> Tensor:
        return self.reduction @ self.cleaning

    def band_filter(self, block: int = LIVE_BLOCK) -> IIRFilter | FIRFilter:
        if self.preprocess.filter == "fir":
            return minimum_phase_fir(self.bands[0], self.spec.sfreq, block).to(self.edges.device)
        return butterworth_bank(self.bands, self.preprocess.order, self.spec.sfreq, block).to(self.edges.device)

    def stream(self, signal: Tensor, spatial: Tensor | None = None) -> Iterator[tuple[int, int, Tensor]]:
        """Project and band-pass a signal (segments, channels, samples) at the working rate, a piece at a time.

        Yields the segment, the offset in it and the piece (bands, rows, samples), in time order.
        """
        spatial = self.spatial if spatial is None else spatial
        stage, n_samples = self.band_filter(), signal.shape[-1]
        length = n_samples if self.preprocess.zero_phase else _PIECE // (self.spec.n_bands * len(spatial))
        together, mixes = max(1, length // n_samples), not torch.equal(spatial, identity_like(spatial))
        for first in range(0, len(signal), together):
            for offset in range(0, n_samples, length):
                piece = signal[first : first + together, :, offset : offset + length].to(spatial)
                piece = spatial @ piece if mixes else piece
                rows = piece.flatten(0, 1).expand(self.spec.n_bands, -1, -1)
                if offset == 0:
                    stage.start(rows[:, :, :1])
                rows = stage.run(rows)
                if self.preprocess.zero_phase:
                    stage.start(rows[:, :, -1:])
                    rows = stage.run(rows.flip(-1)).flip(-1)
                for index, filtered in enumerate(rows.unflatten(1, piece.shape[:2]).unbind(1)):
                    yield first + index, offset, filtered

    def block_covariances(self, signal: Tensor, length: int, most: int, spatial: Tensor | None = None) -> Tensor:
        """(blocks, bands, rows, rows) of about `most` blocks of `length` samples, spread evenly over the stream."""
        length = min(length, signal.shape[-1])
        stride = max(1, len(signal) * (signal.shape[-1] // length) // most)
        seen, covariances = 0, []
        for _, _, piece in self.stream(signal, spatial):
            if piece.shape[-1] >= length:
                blocks = piece.unfold(-1, length, length).permute(2, 0, 1, 3)
                covariances.append(covariance(blocks[-seen % stride :: stride]))
                seen += len(blocks)
        return torch.cat(covariances)

    def on_cpu(self) -> "Pipeline":
        return copy.deepcopy(self).cpu()

    def decoder(self, sfreq: float | None = None) -> Decoder:
        """The streaming form, on the CPU, for an amplifier at `sfreq` (by default that of the online recordings)."""
        if self.preprocess.zero_phase:
            raise MibciError("Zero-phase filtering looks ahead, so this model is offline-only and cannot run live.")
        sfreq = sfreq or self.recipe["sfreq"]
        self.preprocess.check_rate(sfreq)
        own = self.on_cpu().eval().requires_grad_(False)
        spatial = own.spatial[None]
        features: torch.nn.Module = own.model.features
        if own.recenter is None and own.detector is None and (split := own.model.features.split_spatial()) is not None:
            spatial, features = split[0] @ spatial, split[1]
        learner = own.model.head if isinstance(own.model.head, Supervised) else None
        return Decoder(
            spatial,
            Intake(sfreq, own.spec.sfreq, own.preprocess.notch, len(spatial)),
            own.band_filter(),
            own.spec.n_times,
            own.recenter,
            WindowClassifier(features, own.model.head if learner is None else None),
            learner,
            len(own.spec.classes),
            sfreq,
            own.preprocess.max_missing,
        ).eval()

    def live(self, sfreq: float | None = None) -> Decoder | SelfPacedDecoder:
        """`decoder`, with the rule of `control=self_paced` if it has one."""
        if self.detector is None:
            return self.decoder(sfreq)
        detector = copy.deepcopy(self.detector).cpu()
        return SelfPacedDecoder(self.decoder(sfreq), detector, self.control.false_per_minute).eval()


def reference_matrix(reference: Name | None, channels: list[str]) -> Tensor:
    """(channels, channels), for `none`, `average` or a channel's name."""
    matrix = torch.eye(len(channels), dtype=torch.float64)
    if reference == "average":
        return matrix - 1 / len(channels)
    if reference not in (None, "none"):
        matrix[:, match_channels([str(reference)], channels, "For preprocess.reference, the data")[0]] -= 1
    return matrix
