"""Writers of one recording in each format. Each maps (raw, path without ending) to the path and `data.` keys."""

import struct

import hdf5storage
import mne
import numpy as np
import pandas as pd
import scipy.io

from tests.helpers import save


def events(raw):
    """Return the (sample, code) of each cue, as an array."""
    pairs = zip(raw.annotations.onset, raw.annotations.description, strict=True)
    return np.array(
        [(round(onset * raw.info["sfreq"]), int(text)) for onset, text in pairs if text.isdigit()], int
    ).reshape(-1, 2)


def levels(raw, length=1):
    """Return a trigger line that holds each cue's code for `length` samples."""
    trigger = np.zeros(raw.n_times, dtype=int)
    for sample, code in events(raw):
        trigger[sample : sample + length] = code
    return trigger


def microvolts(raw):
    """Return the signal as (channels, samples) in uV."""
    return raw.get_data() * 1e6


def fif(raw, stem):
    """Write FIF."""
    save(raw, stem.with_suffix(".fif"))
    return stem.with_suffix(".fif"), []


def exporter(ending, **options):
    """Return a writer for a format that MNE exports."""

    def write(raw, stem):
        mne.export.export_raw(stem.with_suffix(ending), raw, verbose="error", **options)
        return stem.with_suffix(ending), []

    return write


def bdf(raw, stem):
    """Write BDF, with the cues and a bit of the amplifier's own in Status."""
    from edfio import Bdf, BdfSignal

    rate = raw.info["sfreq"]
    limits = (-(2**23), 2**23 - 1)
    signals = [
        BdfSignal(row, rate, label=name, physical_dimension="uV")
        for row, name in zip(microvolts(raw), raw.ch_names, strict=True)
    ]
    amplifier_state = (np.arange(raw.n_times) // 500 % 2) << 20
    signals.append(
        BdfSignal((levels(raw, 3) + amplifier_state).astype(float), rate, label="Status", physical_range=limits)
    )
    Bdf(signals).write(stem.with_suffix(".bdf"))
    return stem.with_suffix(".bdf"), []


def gdf(raw, stem):
    """Write GDF 1.25, with one record and float64 samples."""
    n = len(raw.ch_names)
    cues = events(raw)
    fixed = b"GDF 1.25" + b"X Jane Doe".ljust(160) + b"2020010100000000"
    fixed += struct.pack("<q44xqIII", 256 * (n + 1), 1, raw.n_times, int(raw.info["sfreq"]), n)
    variable = b"".join(name.encode().ljust(16) for name in raw.ch_names) + b" " * 80 * n + b"uV".ljust(8) * n
    variable += struct.pack(f"<{2 * n}d{2 * n}q", *[-1] * n, *[1] * n, *[-1] * n, *[1] * n) + b" " * 80 * n
    variable += struct.pack(f"<{2 * n}i", *[raw.n_times] * n, *[17] * n) + bytes(32 * n)
    table = b"\1" + bytes(3) + struct.pack(f"<I{len(cues)}I{len(cues)}H", len(cues), *cues[:, 0] + 1, *cues[:, 1])
    stem.with_suffix(".gdf").write_bytes(fixed + variable + microvolts(raw).tobytes() + table)
    return stem.with_suffix(".gdf"), []


def xdf(raw, stem, times=None):
    """Write XDF. The markers' stream comes first, and the amplifier's clock runs 0.5 % fast."""

    def chunk(tag, body):
        return b"\x08" + struct.pack("<QH", len(body) + 2, tag) + body

    def stream(number, name, kind, count, rate, dtype, description, samples):
        fields = {"name": name, "type": kind, "channel_count": count, "nominal_srate": rate, "channel_format": dtype}
        xml = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items()) + f"<desc>{description}</desc>"
        body = b"".join(b"\x08" + struct.pack("<d", stamp) + value for stamp, value in samples)
        prefix = struct.pack("<I", number)
        return chunk(2, prefix + f"<info>{xml}</info>".encode()) + chunk(
            3, prefix + b"\x04" + struct.pack("<I", len(samples)) + body
        )

    times = 1000 + np.arange(raw.n_times) / raw.info["sfreq"] / 1.005 if times is None else times
    cues = [(times[sample], b"\x01\x07" + f"{code}.000".rjust(7).encode()) for sample, code in events(raw)]
    labels = "".join(f"<channel><label>{name}</label><unit>microvolts</unit></channel>" for name in raw.ch_names)
    samples = [(stamp, row.tobytes()) for stamp, row in zip(times, microvolts(raw).T, strict=True)]
    content = stream(1, "cues", "Markers", 1, 0, "string", "", cues)
    content += stream(
        2, "amp", "EEG", len(raw.ch_names), raw.info["sfreq"], "double64", f"<channels>{labels}</channels>", samples
    )
    stem.with_suffix(".xdf").write_bytes(b"XDF:" + chunk(1, b"<info><version>1.0</version></info>") + content)
    return stem.with_suffix(".xdf"), []


def biosig(raw, stem, save_mat=scipy.io.savemat):
    """Write BioSig's MATLAB layout: the signal `s` and the header `h`."""
    event = {"POS": events(raw)[:, :1] + 1.0, "TYP": events(raw)[:, 1:] * 1.0}
    header = {
        "SampleRate": raw.info["sfreq"],
        "Label": np.array([*raw.ch_names, "Status"], dtype=object),
        "EVENT": event,
    }
    save_mat(str(stem.with_suffix(".mat")), {"s": np.c_[microvolts(raw).T, levels(raw)], "h": header})
    return stem.with_suffix(".mat"), []


def biosig_v73(raw, stem):
    """Write BioSig's layout as MATLAB v7.3."""
    return biosig(raw, stem, hdf5storage.savemat)


def kaya(raw, stem):
    """Write the struct `o` of Kaya et al., whose channel X5 carries a pulse at each cue."""
    sync = levels(raw, 125) + np.random.default_rng(0).normal(size=raw.n_times)
    names = np.array([*raw.ch_names, "X5"], dtype=object)
    struct_o = {
        "sampFreq": raw.info["sfreq"],
        "marker": levels(raw, 125)[:, None],
        "data": np.c_[microvolts(raw).T, sync],
        "chnames": names,
    }
    scipy.io.savemat(stem.with_suffix(".mat"), {"o": struct_o})
    return stem.with_suffix(".mat"), []


def npz(raw, stem):
    """Write a NumPy archive whose variables have to be named with `data.` keys."""
    cues = events(raw)
    np.savez(
        stem.with_suffix(".npz"),
        volts=raw.get_data(),
        rate=raw.info["sfreq"],
        names=raw.ch_names,
        at=cues[:, 0],
        what=cues[:, 1],
    )
    return stem.with_suffix(".npz"), ["signal=volts", "sfreq=rate", "ch_names=names", "positions=at", "markers=what"]


def frame(raw):
    """Return a table with Unix time in milliseconds, and a label on every row."""
    table = pd.DataFrame(microvolts(raw).T, columns=raw.ch_names)
    table.insert(0, "Time", 1.6e12 + 1000 * raw.times)
    table["Direction"] = pd.Series(levels(raw, 400)).map({0: "Rest", 769: "769", 770: "770"})
    return table


def csv(raw, stem, title="", **options):
    """Write `frame` as CSV, below any title."""
    encoding = options.pop("encoding", "utf-8")
    stem.with_suffix(".csv").write_bytes((title + frame(raw).to_csv(index=False, **options)).encode(encoding))
    return stem.with_suffix(".csv"), []


def spreadsheet_csv(raw, stem):
    """Write CSV in UTF-16, with a title, semicolons, decimal commas and blank rows."""
    return csv(raw, stem, "Séance 1;;\r\n\r\n", sep=";", decimal=",", lineterminator="\r\n\r\n", encoding="utf-16")


def openvibe(raw, stem):
    """Write OpenViBE's CSV."""
    table = pd.DataFrame(microvolts(raw).T, columns=raw.ch_names)
    table.insert(0, "Epoch", np.arange(raw.n_times) // 32)
    table.insert(0, f"Time:{raw.info['sfreq']:g}Hz", raw.times)
    table[["Event Id", "Event Date", "Event Duration"]] = ""
    for sample, code in events(raw):  # an event is written at the start of its block, with its own time
        table.loc[sample // 32 * 32, "Event Id":] = [f"768:{code}", f"{raw.times[sample]}:{raw.times[sample]}", "0:0"]
    table.to_csv(stem.with_suffix(".csv"), index=False)
    return stem.with_suffix(".csv"), []


def _cyton_rows(raw):
    """Return the 24 columns that BrainFlow has for a Cyton."""
    others = np.random.default_rng(0).normal(size=(raw.n_times, 13))
    return np.c_[np.arange(raw.n_times) % 256, microvolts(raw).T, others, 1.7e9 + raw.times, levels(raw)]


def brainflow(raw, stem):
    """Write BrainFlow's table, which has no header."""
    np.savetxt(stem.with_suffix(".csv"), _cyton_rows(raw), "%.6f", "\t")
    return stem.with_suffix(".csv"), [f"ch_names=[{','.join(raw.ch_names)}]"]


def openbci(raw, stem):
    """Write the OpenBCI GUI's text file."""
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(8)), *(f"Accel Channel {n}" for n in range(3))]
    names += ["Other"] * 7 + [f"Analog Channel {n}" for n in range(3)] + ["Timestamp", "Marker Channel"]
    title = f"%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = {raw.info['sfreq']:g} Hz\n" + ", ".join(
        names
    )
    np.savetxt(stem.with_suffix(".txt"), _cyton_rows(raw), "%.6f", ", ", header=title, comments="")
    return stem.with_suffix(".txt"), [f"ch_names=[{','.join(raw.ch_names)}]"]


def bids(raw, stem):
    """Write BIDS. The file has wrong markers, and two channels that only channels.tsv tells apart from EEG."""
    stem = stem.with_name(f"sub-01_{stem.name}")
    extra = mne.io.RawArray(
        raw.get_data()[:2] * 3, mne.create_info(["E1", "E2"], raw.info["sfreq"], "eeg"), verbose="error"
    )
    wrong = raw.copy().add_channels([extra], force_update_info=True).set_annotations(mne.Annotations([9], 0, ["769"]))
    save(wrong, stem.with_name(f"{stem.name}_eeg.fif"))
    rows = [f"{name}\tEEG\tV\tgood" for name in raw.ch_names] + ["E1\tVEOG\tV\tgood", "E2\tEEG\tV\tbad"]
    stem.with_name("sub-01_channels.tsv").write_text("\n".join(["name\ttype\tunits\tstatus", *rows]))
    rows = [f"{sample / raw.info['sfreq']}\tn/a\tcue\t{code}" for sample, code in events(raw)]
    stem.with_name(f"{stem.name}_events.tsv").write_text("\n".join(["onset\tduration\ttrial_type\tvalue", *rows]))
    return stem.with_name(f"{stem.name}_eeg.fif"), []


def labels_apart(raw, stem):
    """Write FIF with the marker 783 at every cue, and the labels in a MATLAB file."""
    scipy.io.savemat(stem.with_suffix(".mat"), {"classlabel": events(raw)[:, 1:]})
    hidden = raw.copy()
    hidden.annotations.rename({"769": "783", "770": "783"})
    return fif(hidden, stem)[0], ["labels={stem}.mat"]


WRITERS = {
    "edf": exporter(".edf", physical_range="channelwise"),
    "eeglab": exporter(".set"),
    "brainvision": exporter(".vhdr"),
    **{
        w.__name__: w
        for w in (
            bdf,
            gdf,
            xdf,
            biosig,
            biosig_v73,
            kaya,
            npz,
            csv,
            spreadsheet_csv,
            openvibe,
            brainflow,
            openbci,
            bids,
            labels_apart,
        )
    },
}
