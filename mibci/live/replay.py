"""`mibci predict`: replaying recordings through an exported decoder, as fast as possible."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.core.settings.declare import parse
from mibci.data.loading.cutting import TrialCutter
from mibci.data.loading.reduce import reduce_recording
from mibci.data.rejection import drop_large_trials, trial_amplitudes
from mibci.data.sources.base import CALIBRATION, ONLINE
from mibci.decoding.exported import check_rate
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import DecoderMetadata, Recipe
from mibci.decoding.rules import NONE, Policy, decide
from mibci.io.meaning.cues import choose_cues
from mibci.io.recording import Recording
from mibci.io.units import settle_unit
from mibci.layers.base import Features, Head, Model
from mibci.live.chain import Step
from mibci.live.control import Controller
from mibci.live.guard import Expected

_WRONG_UNIT_FACTOR = 100  # an amplitude that differs this much from the calibration's, up or down, is in another unit


def check_and_scale(recording: Recording, metadata: DecoderMetadata, unit: str | None) -> list[int]:
    """Check that the recording fits the decoder, scale it to volts, and return the indices of the decoder's channels.

    unit: `data.unit`, or None to go by the file's header and amplitude.
    """
    check_rate(metadata, recording.sfreq, recording.name)
    picks = match_channels(metadata["channels"], recording.ch_names, recording.name)
    if note := settle_unit(recording, picks, unit):
        recording.notes.append(note)
    if metadata["amplitude"]:
        ratio = recording.amplitude / metadata["amplitude"]
        if abs(ratio + 1 / ratio) > _WRONG_UNIT_FACTOR:
            raise MibciError(
                f"The amplitude of {recording.name} is {ratio:.3g} times the calibration's, so its unit is probably "
                "wrong. State it with --set data.unit=uV."
            )
    return picks


def cued_windows(recording: Recording, metadata: DecoderMetadata, picks: list[int], subject: str) -> np.ndarray:
    """Return the `blocks.WINDOW` rows that training would have scored in this recording, and add notes to it.

    subject: the name of the decoder's subject, by which `data.hold.decoder` is found in a run folder.
    """
    is_calibration = recording.fingerprint in metadata["trained_on"]
    data = _trial_settings(metadata, is_calibration)
    sfreq = metadata["preprocessing"]["sfreq"]
    cutter = TrialCutter(data, subject, recording.notes, Expected.of(metadata).max_missing)
    choose_cues(recording, cutter.rules.labels, cutter.rules.other_markers)
    signal, holes = reduce_recording(recording, picks, sfreq, metadata["preprocessing"]["notch"])
    blocks = cutter.cut(recording, CALIBRATION if is_calibration else ONLINE, signal, holes, sfreq)
    block = blocks[-1]  # of a split file, the online phase
    if data.split.wanted:
        recording.notes.append(f"The decoder was calibrated on the start of {recording.name}; only the rest is scored.")
    elif is_calibration:
        recording.notes.append(f"The decoder was calibrated on {recording.name}, so a score on it is flattering.")

    limit = metadata.get("reject")
    if limit and len(block.windows):
        amplitudes = trial_amplitudes(_preprocessing_pipeline(metadata, cutter.n_times(sfreq)), [block])
        (block,) = drop_large_trials([block], amplitudes, limit)
    if block.left_out:
        reasons = ", ".join(f"{count} {reason}" for reason, count in block.left_out.items())
        recording.notes.append(f"Trials left out of {recording.name}: {reasons}.")
    return block.windows


def _trial_settings(metadata: DecoderMetadata, is_calibration: bool) -> Data:
    """Return the `data.` keys with which training cut its trials. A split applies only to the file that was split."""
    saved = metadata.get("data", {})
    keys = {
        "classes": metadata["markers"],
        "window": metadata["window"],
        "end_markers": metadata["end_markers"],
        "rest_after": metadata["rest_after"],
        "steps": metadata["steps"],
        "hold": saved.get("hold", {}),
        "split": saved.get("split", {}) if is_calibration else {},
    }
    return parse(Data, keys)


def _preprocessing_pipeline(metadata: DecoderMetadata, n_times: int) -> Pipeline:
    """Return a pipeline with the decoder's reference, ICA and band-pass, and no model, to reject trials with."""
    recipe = Recipe(
        preprocess=metadata["preprocessing"],
        model={},
        adapt={},
        channels=metadata["channels"],
        classes=metadata["classes"],
        n_times=n_times,
        sfreq=metadata["sfreq"],
        window=metadata["window"],
        markers=metadata["markers"],
        end_markers=metadata["end_markers"],
        rest_after=metadata["rest_after"],
        steps=metadata["steps"],
        trained_on=metadata["trained_on"],
        flat_channels=metadata["flat_channels"],
        amplitude=metadata["amplitude"],
    )
    pipeline = Pipeline(recipe, Model(Features(), Head()))
    pipeline.cleaning = torch.tensor(metadata["cleaning"], dtype=torch.float64)
    return pipeline


def replay_recording(
    decoder: Any,
    metadata: DecoderMetadata,
    recording: Recording,
    picks: list[int],
    cued: np.ndarray,
    hop: float | None,
) -> Iterator[dict[str, Any]]:
    """Feed the recording to the decoder, and yield a row of replay.csv at each hop and at each cued window's end.

    Each file or epoch starts the filters afresh but keeps the decoder's adaptation, so the recordings that are replayed
    through one decoder form one session. A decoder that learns is given each trial's label after its last window.

    cued: the result of `cued_windows`. Only the rows of these windows have a `label`.
    hop: the seconds between decisions, or None for the cued windows alone.
    """
    classes = metadata["classes"]
    windows = cued[["segment", "trial", "label", "end_sample"]].tolist()
    last_window_of_trial = {trial: (segment, end) for segment, trial, _, end in windows}
    trial_ends = set(last_window_of_trial.values())
    for segment, pieces in enumerate(_segments(recording)):
        due = {end: (trial, label) for in_segment, trial, label, end in windows if in_segment == segment}
        next_due = partial(min, due, default=None)
        uncued = (segment if recording.epoched else None, None)  # the trial and the label of any other row
        decoder.reset(True)
        policy = Policy(hop or Policy.hop)
        controller = Controller(decoder, metadata, policy, picks, check_unit=False, hops=hop is not None)
        for piece in pieces:
            for step in controller.chain.feed(piece, next_due):
                trial, label = due.pop(step.sample, uncued)
                yield {
                    "run": recording.name,
                    "trial": trial,
                    "end_sample": step.sample,
                    "seconds": step.sample / recording.sfreq,
                    "label": None if label is None else classes[label],
                    **_prediction_columns(step, classes),
                    "command": controller.decide(step).command if step.at_hop else None,
                }
                if metadata["learns_from_labels"] and label is not None and (segment, step.sample) in trial_ends:
                    decoder.update(label)


def _segments(recording: Recording) -> list[Iterable[np.ndarray]]:
    """Return the consecutive pieces (channels, samples) of each segment. A continuous file is read piece by piece."""
    if recording.epoched:
        return [[epoch] for epoch in recording.read(0, recording.n_samples)]
    return [(piece[0] for _, piece in recording.pieces())]


def _prediction_columns(step: Step, classes: list[str]) -> dict[str, str | float]:
    """Return the columns `predicted`, which is `none` for a tie, and `p_CLASS` for each class."""
    assert step.reading is not None
    probabilities = step.reading.probabilities
    predicted = int(decide(probabilities))
    columns: dict[str, str | float] = {"predicted": "none" if predicted == NONE else classes[predicted]}
    for name, probability in zip(classes, probabilities, strict=True):
        columns[f"p_{name}"] = float(probability)
    return columns
