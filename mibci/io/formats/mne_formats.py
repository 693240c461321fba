"""Reading the formats that MNE parses, GDF and FIF, and MNE's objects in memory."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mibci.io.contents import Channel, Contents, Events, Picks
from mibci.io.formats.integrity import check_fif, check_gdf


def read_gdf(path: Path) -> Contents:
    """Read a GDF file, each channel at its own rate.

    MNE parses the header and the events. The samples are read here, because MNE gives all channels the fastest rate,
    and misplaces the slower channels when it reads in pieces.
    """
    import mne

    layout = check_gdf(path)
    raw = mne.io.read_raw_gdf(path, stim_channel=None, verbose="error")
    contents = raw_contents(raw)
    header = raw._raw_extras[0]  # MNE keeps no public record of the header
    signals = header["sel"]
    mne_scales = np.asarray(header["units"], dtype=float)
    counts = np.array([layout.record[signal].shape[0] for signal in signals])  # of samples in each record
    units = [{1e-6: "uV", 1e-3: "mV"}.get(scale) for scale in mne_scales.tolist()]
    contents.channels = [
        Channel(name, unit=unit or raw._orig_units.get(name), rate=contents.sfreq * count / counts.max())
        for name, unit, count in zip(raw.ch_names, units, counts.tolist(), strict=True)
    ]
    scales = np.where([unit is None for unit in units], mne_scales, 1.0)

    def read(picks: Picks, start: int, stop: int) -> np.ndarray:
        count = counts[picks][0]
        first_record = start // count
        n_records = -(-stop // count) - first_record
        offset = layout.start + first_record * layout.record.itemsize
        records = np.memmap(path, layout.record, "r", offset, (n_records,))
        wanted = slice(start - first_record * count, stop - first_record * count)
        stored = np.array([records[f"f{signal}"].reshape(-1)[wanted] for signal in signals[picks]], float)
        calibrated = stored * header["cal"][picks, None] + header["offsets"][picks, None]
        return np.asarray(calibrated * scales[picks, None])[None]

    contents.read = read
    if np.ptp(counts) and layout.event_rate:  # MNE counts the events at the fastest rate too
        ratio = contents.sfreq / layout.event_rate
        onsets = ratio * raw.annotations.onset
        durations = ratio * raw.annotations.duration
        contents.events = [contents.events[0]._replace(seconds=onsets, durations=durations)]
    return contents


def read_fif(path: Path) -> Contents:
    """Read a FIF file of continuous signal, with any further parts that it was split into, or a file of epochs."""
    import mne

    check_fif(path)
    try:
        raw = mne.io.read_raw_fif(path, verbose="error")
    except ValueError as error:
        if "raw data" not in str(error).lower():  # MNE has no exception of its own for a file of epochs
            raise
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about epochs that are not in time order
            return _epochs_contents(mne.read_epochs(path, proj=False, verbose="error"))
    contents = raw_contents(raw)
    contents.files = list(dict.fromkeys([path.resolve(), *(Path(name).resolve() for name in raw.filenames)]))
    return contents


def _channels(info: Any) -> list[Channel]:
    """Return the channels of an MNE `Info`. The type `eeg` counts as not stated, since it is MNE's default."""
    kinds = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return [Channel(name, None if kind == "eeg" else kind, "V", bad=name in info["bads"]) for name, kind in kinds]


def raw_contents(raw: Any) -> Contents:
    """Wrap an `mne.io.Raw` without loading its samples."""
    indices = np.arange(len(raw.ch_names))
    annotations = raw.annotations
    onsets = annotations.onset - raw.first_time
    return Contents(
        float(raw.info["sfreq"]),
        _channels(raw.info),
        int(raw.n_times),
        lambda picks, start, stop: raw.get_data(indices[picks], start, stop, verbose="error")[None],
        events=[Events("annotations", list(annotations.description), onsets, annotations.duration)],
    )


def _epochs_contents(epochs: Any) -> Contents:
    """Wrap `mne.Epochs`, with each epoch's event at its time zero."""
    data = epochs.get_data(copy=False, verbose="error")
    event_names = {code: name for name, code in epochs.event_id.items()}
    texts = [event_names[code] for code in epochs.events[:, 2]]
    return Contents(
        float(epochs.info["sfreq"]),
        _channels(epochs.info),
        data.shape[2],
        lambda picks, start, stop: data[:, picks, start:stop],
        n_segments=len(data),
        epoched=True,
        events=[Events("events", texts, np.full(len(data), -epochs.tmin), segments=np.arange(len(data)))],
    )
