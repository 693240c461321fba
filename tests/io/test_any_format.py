"""One recording in every format, with random extra channels, marker styles and clock origins."""

import re

import mne
import numpy as np
import pandas as pd
import pybv
import pytest
import scipy.io

from mibci.core.errors import MibciError
from tests.io import formats
from tests.io.scenes import (
    Scene,
    amplifier,
    assert_read,
    cell,
    stream,
    struct_array,
    write_bci2000,
    write_edf,
    write_table,
    write_xdf,
)

ORIGINS = [0.0, 86.4, 41_000.0, 1.7e9]


def extra_channels(scene, rng):
    """Whole numbers, under a telling name or under none."""
    count = np.arange(scene.n)
    kinds = {
        "Counter": count % rng.choice([64, 129, 256]),
        "Battery": 90 - count * rng.integers(4) // scene.n,
        "CQ_C3": np.repeat(rng.integers(3, 5, scene.n), 3 * scene.rate)[: scene.n],
        "GyroX": 1700 + rng.integers(0, 4, scene.n),
        "Alpha_C4": np.repeat(rng.integers(100, 9000, scene.n), 16)[: scene.n],
    }
    return {
        name if rng.random() < 0.5 else f"K{'abcde'[at]}": kinds[name]
        for at, name in enumerate(kinds)
        if rng.random() < 0.5
    }


def marker_lines(scene, rng):
    hold = rng.choice([1, 4, 2 * scene.rate])
    line = scene.line(hold=hold)
    name = rng.choice(["Trigger", "Marker", "STI 014", "Aux 1"])
    return [
        {name: line},
        {name: line + 0x0F00},
        {name: line + scene.line(64, 9, rng.integers(10, 99))},
        {"DIN1": line == 1, "DIN2": line == 2},
        {"Trigger": line, "Event": scene.line(hold=hold, delay=rng.integers(5))},
        {"Trigger": line, "Event": scene.line(3 - scene.labels, delay=scene.rate)},
    ][rng.integers(6)]


def with_lines(scene, lines):
    """As MNE has them when nobody gave them a type."""
    rows = np.array([*scene.eeg, *lines.values()]) * 1e-6
    return mne.io.RawArray(rows, mne.create_info([*scene.channels, *lines], scene.rate, "eeg"), verbose="error")


def write(name, scene, rng, folder):
    stem = folder / "a"
    seconds = scene.cues / scene.rate
    origin = rng.choice(ORIGINS)
    annotated = name not in ("csv", "rows", "bci2000") and rng.random() < 0.4
    lines = extra_channels(scene, rng) | ({} if annotated else marker_lines(scene, rng))
    columns = scene.channels | lines
    path = stem.with_suffix(f".{name}")
    matrix = np.array(list(columns.values()), float)
    labels = scene.labels[: 99 * annotated]
    if name in ("edf", "bdf"):
        return write_edf(path, scene, lines, [*zip(seconds, labels, strict=False)])
    if name == "vhdr":
        events = np.c_[scene.cues, scene.labels] if annotated else None
        pybv.write_brainvision(
            data=matrix * 1e-6,
            sfreq=scene.rate,
            ch_names=list(columns),
            fname_base="a",
            folder_out=folder,
            events=events,
        )
        return path
    if name in ("fif", "gdf", "eeglab"):
        raw = with_lines(scene, lines).set_annotations(scene.raw().annotations if annotated else None)
        return {**formats.WRITERS, "fif": formats.fif}[name](raw, stem)[0]
    if name == "xdf":
        cues = [stream("task", rng.choice([origin, origin, 9e5]) + seconds, labels)] if annotated else []
        return write_xdf(path, amplifier(scene, origin, lines), *cues)
    if name == "bci2000":
        return write_bci2000(
            stem.with_suffix(".dat"), scene, {"Running": (1, np.ones(scene.n)), "StimulusCode": (7, scene.line())}
        )
    if name in ("csv", "rows"):
        frame = pd.DataFrame({"time": (origin + scene.times) * rng.choice([1, 1000]), **columns}).astype(float)
        path = stem.with_suffix(".csv")
        frame.T.to_csv(path, header=False) if name == "rows" else write_table(path, frame, sep=rng.choice(list(",;\t")))
        return path
    variables = {"data": matrix.T if rng.random() < 0.5 else matrix, "fs": scene.rate}
    if name == "npz":
        events = {"labels": labels, "onsets": origin + seconds, "times": origin + scene.times} if annotated else {}
        np.savez(path, **variables, ch_names=list(columns), **events)
    else:
        events = {"event": struct_array(type=labels, latency=scene.cues + 1)} if annotated else {}
        scipy.io.savemat(path, {"rec": {**variables, "chan": cell(list(columns)), **events}})
    return path


def check(name, seed, folder):
    rng = np.random.default_rng([seed, *name.encode()])
    scene = Scene.make(seed, rate=int(rng.choice([125, 128, 200])), channels=int(rng.integers(2, 7)), trials=6)
    path = write(name, scene, rng, folder)
    try:
        assert_read(path, scene)
    except MibciError as error:
        assert re.search(r"Trigger, with .* Event, with|Event, with .* Trigger, with|different clocks", str(error))
        return False
    return True


FORMATS = ["edf", "bdf", "vhdr", "fif", "gdf", "eeglab", "xdf", "bci2000", "csv", "rows", "npz", "mat"]


@pytest.mark.parametrize("seeds", [range(5), pytest.param(range(5, 25), marks=pytest.mark.slow)], ids=["few", "many"])
@pytest.mark.parametrize("name", FORMATS)
def test_the_same_trials_or_a_refusal_that_names_the_cause(name, seeds, tmp_path_factory):
    assert np.mean([check(name, seed, tmp_path_factory.mktemp(name)) for seed in seeds]) >= 0.5
