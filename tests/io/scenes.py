"""A small recording whose every sample is known, writers for it, and the check that its trials come back."""

import struct
from dataclasses import dataclass, replace
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd

from mibci.core.settings.data import Data
from mibci.data.trials import TrialRules, find_cues, list_windows, window_ends
from mibci.io.meaning.cues import choose_cues
from mibci.io.read import read_recording
from mibci.io.recording import Span
from mibci.io.selection import choose_channels
from mibci.io.units import settle_unit

SITES = ["F3", "F4", "C3", "C4", "P3", "P4", "Cz", "Oz"]


@dataclass
class Scene:
    """A known recording. eeg: (channels, samples) in uV. cues: their samples. labels: 1 or 2."""

    eeg: np.ndarray
    cues: np.ndarray
    labels: np.ndarray
    rate: int

    @classmethod
    def make(cls, seed=0, rate=250, channels=4, trials=8):
        """Make noise with a cue about every 4 s."""
        rng = np.random.default_rng(seed)
        cues = (rate * (2 + 4 * np.arange(trials) + rng.uniform(0, 0.5, trials))).astype(int)
        eeg = rng.normal(0, 20, (channels, rate * (4 * trials + 3))).round(2)
        return cls(eeg, cues, rng.permutation(np.resize([1, 2], trials)), rate)

    @property
    def n(self):
        """The number of samples."""
        return self.eeg.shape[1]

    @property
    def times(self):
        """Each sample's time in seconds."""
        return np.arange(self.n) / self.rate

    @property
    def channels(self):
        """The EEG's rows by their names."""
        return dict(zip(SITES, self.eeg, strict=False))

    @property
    def words(self):
        """The labels as `left` and `right`."""
        return np.array(["left", "right"])[self.labels - 1]

    def line(self, codes=None, hold=5, delay=0):
        """Return a trigger that holds each code, by default the label, for `hold` samples, `delay` after its cue."""
        line = np.zeros(self.n)
        for cue, code in zip(self.cues + delay, np.resize(self.labels if codes is None else codes, 999), strict=False):
            line[cue : cue + hold] = code
        return line

    def noise(self, size, seed=1):
        """Return a channel of noise with this standard deviation."""
        return np.random.default_rng(seed).normal(0, size, self.n)

    def epochs(self, start=-1.0, stop=2.5):
        """Return (trials, channels, samples), from `start` to `stop` seconds after each cue."""
        return np.stack([self.eeg[:, at + round(start * self.rate) : at + round(stop * self.rate)] for at in self.cues])

    def raw(self):
        """Return the scene as an `mne.io.Raw`, with the cues as annotations."""
        raw = mne.io.RawArray(self.eeg * 1e-6, mne.create_info(list(self.channels), self.rate, "eeg"), verbose="error")
        return raw.set_annotations(mne.Annotations(self.cues / self.rate, 0, self.labels.astype(str)))

    def without(self, *trials):
        """Return the scene without these trials' cues."""
        return replace(self, cues=np.delete(self.cues, trials), labels=np.delete(self.labels, trials))


def trials_of(path, classes=(1, 2), **keys):
    """Return a file's labels, its windows (trials, channels, samples) in uV from 0.5 to 2 s, and its recording."""
    data = Data(classes={f"class{at}": marker for at, marker in enumerate(classes)}, window=(0.5, 2), **keys)
    rules = TrialRules.of(data)
    recording = read_recording(Path(path), data.reading)
    choose_cues(recording, rules.labels, rules.other_markers)
    picks = [recording.ch_names.index(name) for name in choose_channels(recording, data.channels)]
    settle_unit(recording, picks, data.unit)
    cues = find_cues(recording, rules)
    length = round(1.5 * recording.sfreq)
    signal = 1e6 * recording.read(0, recording.n_samples)[:, picks]
    spans = recording.bad_spans + [Span(*at, at[1] + 1, "lost") for at in np.argwhere(np.isnan(signal).all(1)).tolist()]
    rows, _ = list_windows(recording, cues, window_ends(recording, cues, rules), spans, length)
    return (
        [row[2] + 1 for row in rows],
        np.array([signal[row[0], :, row[4] - length : row[4]] for row in rows]),
        recording,
    )


def assert_read(path, scenes, classes=(1, 2), **keys):
    """Assert that the file gives the trials of these scenes, with their channels and samples and no others."""
    scenes = scenes if isinstance(scenes, list) else [scenes]
    labels, windows, recording = trials_of(path, classes, **keys)
    assert labels == [label for scene in scenes for label in scene.labels] and recording.sfreq == scenes[0].rate
    expected = np.concatenate([scene.epochs(0, 2)[..., -round(1.5 * scene.rate) :] for scene in scenes])
    np.testing.assert_allclose(windows, expected, atol=0.11)
    return recording


def write_edf(path, scene, extra=None, notes=(), eeg=None):
    """Write EDF or BDF by the ending.

    extra: further channels at any rate, each as values or as (values, range).
    notes: annotations, as (seconds, text).
    """
    kind, signal, top = (
        (edfio.Bdf, edfio.BdfSignal, 2**23) if path.suffix.lower() == ".bdf" else (edfio.Edf, edfio.EdfSignal, 2**15)
    )
    signals = [
        signal(row, scene.rate, label=name, physical_dimension="uV") for name, row in (eeg or scene.channels).items()
    ]
    for name, row in (extra or {}).items():
        row, limits = row if isinstance(row, tuple) else (row, (-top, top - 1))
        signals.append(
            signal(np.asarray(row, float), scene.rate * len(row) / scene.n, label=name, physical_range=limits)
        )
    kind(signals, annotations=[edfio.EdfAnnotation(at, None, str(text)) for at, text in notes] or None).write(path)
    return path


def write_table(path, columns, title="", **options):
    """Write the columns as CSV, below any title."""
    encoding = options.pop("encoding", "utf-8")
    path.write_bytes((title + pd.DataFrame(columns).to_csv(index=False, **options)).encode(encoding))
    return path


def stream(name, times, values, kind="Markers", rate=0, labels=(), source=""):
    """Return a stream for `write_xdf`. values: (samples,) or (samples, channels), of numbers, texts or bytes."""
    values = np.asarray(values).reshape(len(times), -1)
    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    text = values.dtype.kind in "US"
    fields = {"name": name, "type": kind, "source_id": source, "channel_count": values.shape[1], "nominal_srate": rate}
    fields |= {"channel_format": "string" if text else "double64", "desc": f"<channels>{channels}</channels>"}
    if text:
        cells = [[cell if isinstance(cell, bytes) else cell.encode() for cell in row] for row in values.tolist()]
        rows = [b"".join(bytes([1, len(cell)]) + cell for cell in row) for row in cells]
    else:
        rows = [row.tobytes() for row in values.astype("<f8")]
    xml = "<info>" + "".join(f"<{key}>{value}</{key}>" for key, value in fields.items()) + "</info>"
    return xml.encode(), [struct.pack("<Bd", 8, time) + row for time, row in zip(times, rows, strict=True)]


def amplifier(scene, origin=500.0, extra=None, name="amp", kind="EEG"):
    """Return the scene's EEG as a stream whose clock starts at `origin`."""
    columns = scene.channels | (extra or {})
    return stream(name, origin + scene.times, np.array(list(columns.values())).T, kind, scene.rate, columns)


def write_xdf(path, *streams):
    """Write the streams as XDF."""

    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (xml, rows) in enumerate(streams, 1):
        content += chunk(2, struct.pack("<I", number) + xml)
        for at in range(0, len(rows), 200):
            content += chunk(
                3, struct.pack("<IBI", number, 4, len(rows[at : at + 200])) + b"".join(rows[at : at + 200])
            )
    path.write_bytes(content)
    return path


def write_bci2000(path, scene, states, kind="int16"):
    """Write BCI2000's format 1.1. states: name -> (bits, values), packed without regard to bytes."""
    n = len(scene.eeg)
    gains = 0.01 * (1 + np.arange(len(scene.eeg)))
    places = np.cumsum([0, *(bits for bits, _ in states.values())]).tolist()
    lines = [
        f"{name} {bits} 0 {at // 8} {at % 8}" for (name, (bits, _)), at in zip(states.items(), places, strict=False)
    ]
    lines = ["[ State Vector Definition ] ", *lines, "[ Parameter Definition ] "]
    lines += [
        f"Source:Signal%20Properties int SamplingRate= {scene.rate}Hz 256Hz 1 % // sample rate",
        f"Source list ChannelNames= {n} {' '.join(scene.channels)} // names",
        f"Source floatlist SourceChGain= {n} {' '.join(f'{gain / 1000:g}mV' for gain in gains)} 0.003 % % // gain",
        f"Source floatlist SourceChOffset= {n} {' '.join(['70'] * n)} 0 % % // offset",
    ]
    packed = sum(
        np.asarray(values).astype("<u8") << at for (_, values), at in zip(states.values(), places, strict=False)
    )
    first = f"BCI2000V= 1.1 HeaderLen= 2000 SourceCh= {n} StatevectorLen= 8 DataFormat= {kind}"
    frames = np.empty(scene.n, [("signal", kind, n), ("states", "<u8")])
    frames["signal"] = np.round(scene.eeg.T / gains + 70)
    frames["states"] = packed
    path.write_bytes("\r\n".join([first, *lines, ""]).ljust(2000).encode() + frames.tobytes())
    return path


def cell(items):
    """Return a MATLAB cell, for scipy.io.savemat."""
    array = np.empty(len(items), object)
    for at, item in enumerate(items):
        array[at] = item
    return array


def struct_array(**fields):
    """Return a MATLAB struct array, from a list for each field."""
    array = np.empty(len(next(iter(fields.values()))), [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cell(list(items))
    return array


def write_gdf(path, scene, extra):
    """Write GDF 1.25 in records of a second, with events at the EEG's rate. extra: further channels at any rate."""
    rows = scene.channels | extra
    seconds = scene.n // scene.rate
    n = len(rows)
    n_cues = len(scene.cues)
    header = (
        b"GDF 1.25"
        + b"X X".ljust(160)
        + b"2020010100000000"
        + struct.pack("<q44xqIII", 256 * (n + 1), seconds, 1, 1, n)
    )
    header += b"".join(name.encode().ljust(16) for name in rows) + b" " * 80 * n + b"uV".ljust(8) * n
    header += struct.pack(f"<{2 * n}d{2 * n}q", *[-1] * n, *[3] * n, *[-100] * n, *[300] * n) + b" " * 80 * n
    header += struct.pack(f"<{2 * n}i", *(len(row) // seconds for row in rows.values()), *[3] * n) + bytes(32 * n)
    records = np.hstack([np.round(100 * row).reshape(seconds, -1) for row in rows.values()]).astype("<i2")
    table = (
        b"\1"
        + scene.rate.to_bytes(3, "little")
        + struct.pack(f"<I{n_cues}I{n_cues}H", n_cues, *scene.cues + 1, *scene.labels)
    )
    path.write_bytes(header + records.tobytes() + table)
    return path
