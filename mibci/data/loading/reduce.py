"""Resampling a recording to the working rate, a piece at a time, and caching the result on disk."""

import hashlib
import os
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mibci.core.cache import cache_folder, limit_bytes, trim
from mibci.core.storage import atomic
from mibci.io.recording import Recording
from mibci.layers.filters.streaming import Intake, hold, n_outputs, resampling_ratio, usable_samples

_CACHE_FORMAT = 2  # part of each entry's key, so that a new format never reads an old entry
_UNUSABLE = 1e15  # the size from which `usable_samples` takes a value as lost


def reduce_recording(
    recording: Recording, picks: Sequence[int], sfreq: float, notch: float | None
) -> tuple[Tensor, np.ndarray]:
    """Notch-filter and resample the picked channels as the live decoder does, with lost samples bridged.

    Returns the signal (segments, channels, samples) in volts at the rate `sfreq`, and the holes (holes, 3): the
    segment, start and stop of each stretch of lost samples, counted in the recording's own samples.
    """
    intake = Intake(recording.sfreq, sfreq, notch, block=_filter_block(recording.sfreq, sfreq, notch))
    shape = (recording.n_segments, len(picks))
    signal = torch.empty(*shape, n_outputs(recording.n_samples, intake.up, intake.down), dtype=torch.float64)
    last_sample = signal.new_zeros(*shape, 1)
    n_filled = 0
    holes = []
    for offset, piece in recording.pieces():
        samples = torch.from_numpy(piece[:, picks])
        all_usable = samples.sum().abs() < _UNUSABLE  # one cheap pass, in which any NaN shows
        if not all_usable:
            usable = usable_samples(samples)
            samples = hold(samples, usable, last_sample)
            for segment, lost in enumerate(~usable.numpy()):
                holes += [(segment, offset + start, offset + stop) for start, stop in true_stretches(lost)]
        last_sample = samples[:, :, -1:]
        rows = samples.flatten(0, 1)[None]
        if offset == 0:
            intake.start(rows[:, :, :1])
        resampled = intake.run(rows)
        signal[:, :, n_filled : n_filled + resampled.shape[-1]] = resampled[0].unflatten(0, shape)
        n_filled += resampled.shape[-1]
    return signal, np.array(holes, dtype=np.int64).reshape(-1, 3)


def _filter_block(file_sfreq: float, sfreq: float, notch: float | None) -> int:
    """Return how many samples the filters take in one matrix product. It affects only the speed and the rounding."""
    if notch:
        return 128
    _, down = resampling_ratio(file_sfreq, sfreq)
    inputs_for_20_outputs = 20 * file_sfreq / sfreq
    return int(np.clip(inputs_for_20_outputs, max(32, down), 1024))


def true_stretches(mask: np.ndarray) -> list[tuple[int, int]]:
    """Return the (start, stop) of each run of True in a one-dimensional mask."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def content_hash(path: Path) -> str:
    """Return the SHA-256 of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def reduce_cached(
    recording: Recording, picks: Sequence[int], sfreq: float, notch: float | None, settings: object
) -> tuple[Tensor, np.ndarray]:
    """Return the result of `reduce_recording` from the cache, or compute it and store it there.

    settings: all else that shapes the samples. Its `repr` is part of the key, with the content of the files.
    """
    nothing_to_compute = recording.sfreq == sfreq and notch is None
    if not recording.files or nothing_to_compute:
        return reduce_recording(recording, picks, sfreq, notch)
    hashes = [content_hash(path) for path in recording.files]
    scale = np.asarray(recording.scale).tolist()
    key = (_CACHE_FORMAT, hashes, recording.fingerprint, list(picks), scale, sfreq, notch, settings)
    entry = cache_folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.npz"
    if (cached := _read_entry(entry)) is not None:
        return cached
    signal, holes = reduce_recording(recording, picks, sfreq, notch)
    if signal.nbytes < limit_bytes():
        with suppress(OSError), atomic(entry) as temporary:  # a full or read-only cache only costs time
            np.savez(temporary, signal=signal.numpy(), holes=holes)
    trim(limit_bytes())
    return signal, holes


def _read_entry(path: Path) -> tuple[Tensor, np.ndarray] | None:
    """Return the signal and the holes of a cache entry, or None if the entry is missing or damaged."""
    try:
        with path.open("rb") as file:
            arrays = np.load(file)
            signal = torch.from_numpy(arrays["signal"])
            holes = arrays["holes"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    with suppress(OSError):
        os.utime(path)  # the time of an entry's last use decides when it is dropped
    return signal, holes
