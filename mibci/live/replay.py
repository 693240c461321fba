"""`mibci predict`: replaying recordings through an exported decoder, as fast as possible."""

from bisect import bisect_right
from collections.abc import Iterator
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
from mibci.data.replay import replay
from mibci.data.sources.base import CALIBRATION, ONLINE
from mibci.decoding.exported import check_rate
from mibci.decoding.guard import Expected
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import DecoderMetadata, Recipe, seconds_followed
from mibci.decoding.rules import NONE, Policy, decide
from mibci.io.meaning.cues import choose_cues
from mibci.io.recording import Recording
from mibci.io.units import settle_unit
from mibci.layers.base import Features, Head, Model
from mibci.live.control import WRONG_UNIT_FACTOR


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
        if abs(ratio + 1 / ratio) > WRONG_UNIT_FACTOR:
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
    decoder: Any, metadata: DecoderMetadata, recording: Recording, cued: np.ndarray, hop: float | None
) -> Iterator[dict[str, Any]]:
    """Play the recording through the live chain, and yield a row of replay.csv at each hop and each cued window's end.

    cued: the result of `cued_windows`. Only the rows of these windows have a `label`, but all in a trial a `cue_label`.
    hop: the seconds between decisions, or None for the cued windows alone.
    """
    classes = metadata["classes"]
    policy = None if hop is None else Policy(hop)
    cues = sorted(set(cued[["segment", "onset", "trial", "label"]].tolist()))
    followed = seconds_followed(metadata["window"], metadata["rest_after"])
    for segment, step, command, window in replay(decoder, metadata, recording, cued, policy):
        trial, label = window or (segment if recording.epoched else None, None)
        predicted = int(decide(step.reading.probabilities))
        probabilities = zip(classes, step.reading.probabilities.tolist(), strict=True)
        yield {
            "run": recording.name,
            "trial": trial,
            "end_sample": step.sample,
            "seconds": step.sample / recording.sfreq,
            "label": None if label is None else classes[label],
            "predicted": "none" if predicted == NONE else classes[predicted],
            **{f"p_{name}": probability for name, probability in probabilities},
            "command": None if command == NONE else classes[command],
            "withheld": step.reading.withheld,
            **_latest_cue(cues, segment, step.sample, recording.sfreq, followed, classes),
        }


def _latest_cue(
    cues: list[tuple[int, int, int, int]], segment: int, sample: int, sfreq: float, followed: float, classes: list[str]
) -> dict[str, object]:
    """Return the columns that say in which trial a row lies, which are none outside of the trials.

    cues: the segment, sample, trial and class index of each cue, in order.
    followed: the seconds after a cue that belong to its trial.
    """
    n_earlier = bisect_right(cues, (segment, sample), key=lambda cue: cue[:2])
    if not n_earlier:
        return {}
    cue_segment, onset, trial, label = cues[n_earlier - 1]
    seconds = (sample - onset) / sfreq
    if cue_segment != segment or seconds > followed:
        return {}
    return {"cue_trial": trial, "cue_label": classes[label], "since_cue": seconds}
