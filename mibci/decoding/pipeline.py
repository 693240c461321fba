"""The pipeline: everything that calibration fits, and so everything that a checkpoint stores.

A pipeline works at one rate, the working rate, whatever the amplifier's. Its stages are, in order: spatial cleaning and
reduction, the band-pass filters, re-centring, and the model. Training and evaluation run whole recordings through them
(`stream`). `decoder` arranges the same stages for live use at an amplifier's rate.
"""

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.control import Control
from mibci.core.settings.declare import Name, Section, parse
from mibci.core.settings.decoding import Adapt, Band, Preprocess
from mibci.decoding.decoder import Decoder, WindowClassifier
from mibci.decoding.guard import Expected, Guard, reads_emg
from mibci.decoding.records import Recipe, resting_classes
from mibci.decoding.self_paced import Detector, SelfPacedDecoder
from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.adaptation.supervised import Supervised, wrapper_for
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

NOT_OF_FEATURES = (
    "name",
    "head",
    "training",
    "pretraining",
    "finetuning",
)  # the other `model.` keys build the features
_VALUES_PER_PIECE = 2**21  # filtered at a time, which bounds the memory that a long recording takes


def build_model(model: Section, supervised: Section | None = None) -> Model:
    """Build the unfitted model that a `conf/model` file describes.

    supervised: the `adapt.supervised` keys, if the head is to be refitted on online trials.
    """
    head = build(model["head"])
    features = build({key: value for key, value in model.items() if key not in NOT_OF_FEATURES})
    if supervised is not None:
        head = wrapper_for(head)(head, **supervised)
    return Model(features, head)


class Pipeline(Stage):
    """The whole signal path at the working rate, from channels to logits.

    recipe: the settings and the facts about the data from which the pipeline is built.
    model: the recipe's model, if it is built already.
    """

    cleaning: Tensor  # (channels, channels): the reference, then ICA
    reduction: Tensor  # (components, channels): picks channels, or projects onto principal components
    edges: Tensor  # (bands, 2) in Hz, NaN for an open end

    def __init__(self, recipe: Recipe, model: Model | None = None) -> None:
        super().__init__()
        self.recipe = Recipe(**recipe)  # a copy, since fitting adds to it
        self.preprocess = parse(Preprocess, recipe["preprocess"], "preprocess.")
        self.adapt = parse(Adapt, recipe["adapt"], "adapt.")
        self.preprocess.check_rate(recipe["preprocess"]["sfreq"])
        self.model = model or build_model(recipe["model"], self.adapt.supervised)

        channels = recipe["channels"]
        self.picks = self.model.features.pick_channels(recipe.get("sites", channels)) or list(range(len(channels)))
        self.spec = self._window_spec()
        identity = torch.eye(len(channels), dtype=torch.float64)
        self.register_buffer("cleaning", reference_matrix(self.preprocess.reference, channels))
        self.register_buffer("reduction", identity[self.picks[: self.spec.n_channels]])
        edges = [[math.nan if edge is None else edge for edge in band] for band in self.preprocess.bands]
        self.register_buffer("edges", torch.tensor(edges, dtype=torch.float64))
        self.recenter = self._make_recenter()

        self.control = parse(Control, recipe.get("control", {}), "control.")
        self.rest = resting_classes(recipe)  # the indices of the classes that give no command
        commands = [index for index in range(len(self.spec.classes)) if index not in self.rest]
        if self.control.self_paced and not commands:
            raise MibciError("Every class stands for rest, so control=self_paced has no command. Set data.movements.")
        self.detector = Detector(commands) if self.control.self_paced else None
        self.setup(self.spec)

    def _window_spec(self) -> WindowSpec:
        """Work out the shape of the model's windows, after picking channels and reducing them to components."""
        names = tuple(self.recipe.get("sites", self.recipe["channels"])[pick] for pick in self.picks)
        n_components = min(self.preprocess.components or len(names), len(names))
        cohort = self.recipe.get("cohort_shape")
        return WindowSpec(
            n_channels=n_components,
            n_times=self.recipe["n_times"],
            sfreq=self.recipe["preprocess"]["sfreq"],
            classes=tuple(self.recipe["classes"]),
            ch_names=names if n_components == len(names) else (),
            n_bands=len(self.preprocess.bands),
            cohort_channels=cohort["channels"] if cohort else 0,
            cohort_classes=cohort["classes"] if cohort else 0,
            recorded_names=tuple(self.recipe["channels"][pick] for pick in self.picks),
        )

    def _make_recenter(self) -> Recenter | None:
        """Build the re-centring stage. A model that needs whitening without adaptation gets one that never moves."""
        features = self.model.features
        if self.adapt.recenter is not None:
            return Recenter(**self.adapt.recenter, skip=features.unadapted_bands)
        if features.needs_whitening or "cohort_shape" in self.recipe:
            return Recenter(time_constant=math.inf, prior=math.inf, skip=features.unadapted_bands)
        return None

    @property
    def bands(self) -> list[Band]:
        """The current (low, high) edges of each band in Hz, with None for an open end. Training may have moved them."""
        return [(_none_if_nan(low), _none_if_nan(high)) for low, high in self.edges.tolist()]

    @property
    def spatial(self) -> Tensor:
        """The matrix (components, channels) that cleans and then reduces the recorded channels."""
        return self.reduction @ self.cleaning

    def band_filter(self, block: int = LIVE_BLOCK) -> IIRFilter | FIRFilter:
        """Build a fresh band-pass stage for all bands, which takes up to `block` samples in one call."""
        if self.preprocess.filter == "fir":
            return minimum_phase_fir(self.bands[0], self.spec.sfreq, block).to(self.edges.device)
        return butterworth_bank(self.bands, self.preprocess.order, self.spec.sfreq, block).to(self.edges.device)

    def stream(self, signal: Tensor, spatial: Tensor | None = None) -> Iterator[tuple[int, int, Tensor]]:
        """Project and band-pass a signal, and yield it in pieces, in time order.

        Each item is the segment's index, the piece's offset in that segment, and the piece (bands, rows, samples).

        signal: (segments, channels, samples) at the working rate. The filters start afresh in each segment.
        spatial: (rows, channels), to use in place of the pipeline's own `spatial`.
        """
        spatial = self.spatial if spatial is None else spatial
        is_identity = torch.equal(spatial, identity_like(spatial))
        band_filter = self.band_filter()
        n_samples = signal.shape[-1]
        if self.preprocess.zero_phase:
            piece_length = n_samples  # the backward pass needs the whole segment
        else:
            piece_length = _VALUES_PER_PIECE // (self.spec.n_bands * len(spatial))
        segments_per_batch = max(1, piece_length // n_samples)  # short segments are filtered together

        for first in range(0, len(signal), segments_per_batch):
            for offset in range(0, n_samples, piece_length):
                batch = signal[first : first + segments_per_batch, :, offset : offset + piece_length].to(spatial)
                if not is_identity:
                    batch = spatial @ batch
                pieces = self._band_pass(band_filter, batch, restart=offset == 0)
                for index, piece in enumerate(pieces):
                    yield first + index, offset, piece

    def _band_pass(self, band_filter: IIRFilter | FIRFilter, batch: Tensor, restart: bool) -> tuple[Tensor, ...]:
        """Filter a batch (segments, rows, samples), and return (bands, rows, samples) for each segment.

        restart: start the filter afresh, where otherwise it continues from the batch before.
        """
        rows = batch.flatten(0, 1).expand(self.spec.n_bands, -1, -1)
        if restart:
            band_filter.start(rows[:, :, :1])
        rows = band_filter.run(rows)
        if self.preprocess.zero_phase:
            band_filter.start(rows[:, :, -1:])
            rows = band_filter.run(rows.flip(-1)).flip(-1)
        return rows.unflatten(1, batch.shape[:2]).unbind(1)

    def block_covariances(self, signal: Tensor, length: int, most: int, spatial: Tensor | None = None) -> Tensor:
        """Return the covariances (blocks, bands, rows, rows) of blocks spread evenly over the filtered signal.

        signal, spatial: as in `stream`.
        length: a block's samples.
        most: about how many blocks to take, if there are more.
        """
        length = min(length, signal.shape[-1])
        n_blocks = len(signal) * (signal.shape[-1] // length)
        stride = max(1, n_blocks // most)
        n_seen = 0
        covariances = []
        for _, _, piece in self.stream(signal, spatial):
            if piece.shape[-1] >= length:
                blocks = piece.unfold(-1, length, length).permute(2, 0, 1, 3)
                first = -n_seen % stride  # keeps the stride going from one piece to the next
                covariances.append(covariance(blocks[first::stride]))
                n_seen += len(blocks)
        return torch.cat(covariances)

    def on_cpu(self) -> "Pipeline":
        """Return an independent copy on the CPU."""
        return copy.deepcopy(self).cpu()

    def expected_signal(self, sfreq: float) -> Expected:
        """Return what the guard is to expect from an amplifier at `sfreq` Hz. It watches only the channels in use."""
        recipe = self.recipe
        is_unused = (self.spatial == 0).all(0).tolist()
        unused = [name for name, unused in zip(recipe["channels"], is_unused, strict=True) if unused]
        return Expected(
            channels=recipe["channels"],
            sfreq=sfreq,
            amplitude=None if reads_emg(self.bands[0][1]) else recipe["amplitude"],
            window=self.spec.n_times / self.spec.sfreq,
            max_missing=self.preprocess.max_missing,
            ignored=recipe["flat_channels"] + unused,
            profile=recipe.get("profile"),
        )

    def decoder(self, sfreq: float | None = None) -> Decoder:
        """Build the streaming decoder, on the CPU, from a copy of the fitted stages.

        sfreq: the amplifier's rate in Hz; by default that of the online recordings.
        """
        if self.preprocess.zero_phase:
            raise MibciError("Zero-phase filtering looks ahead, so this model is offline-only and cannot run live.")
        sfreq = sfreq or self.recipe["sfreq"]
        self.preprocess.check_rate(sfreq)
        frozen = self.on_cpu().eval().requires_grad_(False)
        spatial, features = frozen._split_for_streaming()
        head = frozen.model.head
        learner = head if isinstance(head, Supervised) else None
        return Decoder(
            guard=Guard(self.expected_signal(sfreq)),
            spatial=spatial,
            intake=Intake(sfreq, frozen.spec.sfreq, frozen.preprocess.notch, len(spatial)),
            band=frozen.band_filter(),
            n_times=frozen.spec.n_times,
            recenter=frozen.recenter,
            classifier=WindowClassifier(features, head if learner is None else None),
            learner=learner,
            n_classes=len(frozen.spec.classes),
            sfreq=sfreq,
            max_missing=frozen.preprocess.max_missing,
        ).eval()

    def _split_for_streaming(self) -> tuple[Tensor, torch.nn.Module]:
        """Return a decoder's spatial filters (groups, rows, channels), and what is left of the feature extractor.

        The model's own spatial filters move before the temporal ones, which then run on fewer signals. That is not
        possible with re-centring or a detector, since both need all the rows.
        """
        spatial = self.spatial[None]
        needs_all_rows = self.recenter is not None or self.detector is not None
        split = None if needs_all_rows else self.model.features.split_spatial()
        if split is None:
            return spatial, self.model.features
        filters, remainder = split
        return filters @ spatial, remainder

    def live(self, sfreq: float | None = None) -> Decoder | SelfPacedDecoder:
        """Build the streaming decoder as `decoder` does, and add the rule of `control=self_paced` if there is one."""
        if self.detector is None:
            return self.decoder(sfreq)
        detector = copy.deepcopy(self.detector).cpu()
        return SelfPacedDecoder(self.decoder(sfreq), detector, self.control.false_per_minute, self.rest).eval()


def _none_if_nan(edge: float) -> float | None:
    """Turn the NaN that marks a band's open end in a tensor back into None."""
    return None if math.isnan(edge) else edge


def reference_matrix(reference: Name | None, channels: list[str]) -> Tensor:
    """Return the matrix (channels, channels) that re-references to `none`, `average` or the channel of that name."""
    matrix = torch.eye(len(channels), dtype=torch.float64)
    if reference == "average":
        return matrix - 1 / len(channels)
    if reference not in (None, "none"):
        column = match_channels([str(reference)], channels, "For preprocess.reference, the data")[0]
        matrix[:, column] -= 1
    return matrix
