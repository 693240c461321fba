"""Replaying recordings through an exported decoder, as fast as it goes."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.core.settings.declare import parse
from mibci.data.blocks import Block
from mibci.data.loading.cutting import TrialCutter
from mibci.data.loading.reduce import reduce_recording
from mibci.data.sources.base import CALIBRATION, ONLINE
from mibci.decoding.exported import check_rate
from mibci.decoding.rules import Policy, decide
from mibci.io.meaning.cues import choose_cues
from mibci.io.recording import Recording
from mibci.io.units import settle_unit
from mibci.layers.filters.streaming import butterworth_bank, minimum_phase_fir
from mibci.live.control import Controller
from mibci.live.guard import Expected


def prepare(recording: Recording, metadata: dict[str, Any], unit: str | None) -> list[int]:
    """Check that the recording fits the decoder, and get it into volts. Returns the decoder's channels in it."""
    check_rate(metadata, recording.sfreq, recording.name)
    picks = match_channels(metadata["channels"], recording.ch_names, recording.name)
    if note := settle_unit(recording, picks, unit):
        recording.notes.append(note)
    if metadata["amplitude"] and abs((ratio := recording.amplitude / metadata["amplitude"]) + 1 / ratio) > 100:
        raise MibciError(
            f"The amplitude of {recording.name} is {ratio:.3g} times the calibration's, so its unit is probably wrong. "
            "State it with --set data.unit=uV."
        )
    return picks


def cued_windows(recording: Recording, metadata: Mapping[str, Any], picks: list[int], subject: str) -> np.ndarray:
    """The WINDOW rows that training would have scored. subject: the decoder's, for `data.hold.decoder`."""
    seen, saved = recording.fingerprint in metadata["trained_on"], metadata.get("data", {})
    keys = {name: metadata[name] for name in ("window", "end_markers", "rest_after", "steps")}
    keys |= {name: saved[name] for name in ("hold", "split")[: 1 + seen] if name in saved}
    data, preprocessing = parse(Data, {"classes": metadata["markers"], **keys}), metadata["preprocessing"]
    cutter, sfreq = (
        TrialCutter(data, subject, recording.notes, Expected.of(metadata).max_missing),
        preprocessing["sfreq"],
    )
    choose_cues(recording, cutter.rules.labels, cutter.rules.other_markers)
    signal, holes = reduce_recording(recording, picks, sfreq, preprocessing["notch"])
    block = cutter.cut(recording, CALIBRATION if seen else ONLINE, signal, holes, sfreq)[-1]
    if data.split.wanted:
        recording.notes.append(f"The decoder was calibrated on the start of {recording.name}; only the rest is scored.")
    elif seen:
        recording.notes.append(f"The decoder was calibrated on {recording.name}, so a score on it is flattering.")
    if (limit := metadata.get("reject")) and len(block.windows):
        wild = block.windows["trial"][_swings(block, metadata, cutter.n_times(sfreq)) > limit]
        block = block.select(~np.isin(block.windows["trial"], wild), f"above {limit * 1e6:.0f} uV peak to peak")
    if reasons := ", ".join(f"{count} {reason}" for reason, count in block.left_out.items()):
        recording.notes.append(f"Trials left out of {recording.name}: {reasons}.")
    return block.windows


def _swings(block: Block, metadata: Mapping[str, Any], n_times: int) -> np.ndarray:
    """Each window's largest peak-to-peak amplitude in volts, after cleaning and the band-pass."""
    settings = metadata["preprocessing"]
    bands = [tuple(band) for band in (settings["band"], *settings["extra_bands"])]
    if settings["filter"] == "fir":
        stage: Any = minimum_phase_fir(bands[0], settings["sfreq"])
    else:
        stage = butterworth_bank(bands, settings["order"], settings["sfreq"])
    swings = []
    for segment, signal in enumerate(block.signal):
        rows = (torch.tensor(metadata["cleaning"], dtype=torch.float64) @ signal).expand(len(bands), -1, -1)
        stage.start(rows[:, :, :1])
        filtered = stage.run(rows).numpy()
        ends = block.windows["end"][block.windows["segment"] == segment]
        swings += [np.ptp(filtered[..., end - n_times : end], axis=-1).max() for end in ends]
    return np.array(swings)


def replay_recording(
    decoder: Any,
    metadata: Mapping[str, Any],
    recording: Recording,
    picks: list[int],
    cued: np.ndarray,
    hop: float | None,
) -> Iterator[dict[str, Any]]:
    """A row at each hop (None for none) and at the end of each cued window, which has its `trial` and `label`.

    Each run, or epoch, starts with `reset(True)`, so the recordings of one call are one session.
    """
    classes, windows = [*metadata["classes"], "none"], cued[["segment", "trial", "label", "end_sample"]].tolist()
    last_windows = set({trial: (segment, end) for segment, trial, _, end in windows}.values())
    epochs = recording.read(0, recording.n_samples) if recording.epoched else None
    for segment in range(recording.n_segments):
        due = {end: (trial, label) for at, trial, label, end in windows if at == segment}
        pieces = (piece[0] for _, piece in recording.pieces()) if epochs is None else [epochs[segment]]
        decoder.reset(True)
        controller = Controller(decoder, metadata, Policy(hop or Policy.hop), picks, False, hop is not None)
        next_due = partial(min, due, default=None)
        for step in (step for piece in pieces for step in controller.chain.feed(piece, next_due)):
            assert step.reading is not None
            trial, label = due.pop(step.sample, (segment if recording.epoched else None, None))
            yield {
                "run": recording.name,
                "trial": trial,
                "end_sample": step.sample,
                "seconds": step.sample / recording.sfreq,
                "label": None if label is None else classes[label],
                "predicted": classes[decide(step.reading.probabilities)],
                **{f"p_{name}": float(value) for name, value in zip(classes, step.reading.probabilities, strict=False)},
                "command": controller.decide(step).command if step.at_hop else None,
            }
            if label is not None and metadata["learns_from_labels"] and (segment, step.sample) in last_windows:
                decoder.update(label)
