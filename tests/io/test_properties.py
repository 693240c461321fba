"""Seeded property tests of the readers that mibci wrote itself."""

import itertools
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from mibci.core.channels import canonical
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.meaning.losses import find_rows
from mibci.io.read import read_recording
from mibci.io.recording import marker_text
from mibci.io.timing import samples_at
from tests.helpers import ROOT

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
seeds = st.integers(0, 2**16)


@seeded
@given(
    seed=seeds,
    n_channels=st.integers(1, 9),
    style=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Séance 3\n", "# a remark, with a comma\n\n", "Subject 12; run 2\n"]),
    rate=st.sampled_from([(125, 1), (256, 1), (250, 1000), (500, 1000)]),
)
def test_a_table_survives_any_way_of_saving_it(seed, n_channels, style, encoding, newline, title, rate):
    rng = np.random.default_rng(seed)
    names = [f"E{at}" for at in range(n_channels)]
    signal = rng.normal(0, 50, (60, n_channels)).round(3)
    labels = np.repeat(["détente", "left", "détente", "right"], 15)
    table = pd.DataFrame(signal, columns=names).assign(time=np.arange(60) / rate[0] * rate[1], label=labels)
    text = title + table[list(rng.permutation(table.columns))].to_csv(index=False, sep=style[0], decimal=style[1])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_bytes(text.replace("\n", newline).encode(encoding))
        recording = read_recording(Path(folder, "a.csv"))
    assert recording.sfreq == rate[0] and sorted(recording.ch_names) == names
    np.testing.assert_allclose(recording.read(0, 60)[0, np.argsort(recording.ch_names)], signal.T, rtol=1e-14)
    assert [marker[1:] for marker in recording.markers] == [(at, labels[at]) for at in (0, 15, 30, 45)]


@seeded
@given(
    content=st.text('01,;.\t\n -e"%timeC', max_size=80),
    ending=st.sampled_from([".csv", ".edf", ".gdf", ".fif", ".npz", ".vhdr"]),
)
def test_garbage_is_read_or_refused_by_name(content, ending):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, f"junk{ending}").write_text(content)
        try:
            recording = read_recording(Path(folder, f"junk{ending}"), ReadOptions(sfreq=100))
        except MibciError as error:
            assert f"junk{ending}" in str(error)
        else:
            assert recording.read(0, recording.n_samples).shape == (1, len(recording.ch_names), recording.n_samples)


@seeded
@given(
    seed=seeds,
    order=st.sampled_from(list(itertools.permutations(range(3)))),
    stated=st.booleans(),
    matlab=st.booleans(),
)
def test_epochs_come_back_in_any_axis_order(seed, order, stated, matlab):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(7, 3, 40))
    labels = rng.integers(1, 4, 7)
    variables = {"X": signal.transpose(order), "y": labels, "fs": 100}
    axes = [["trials", "channels", "samples"][axis] for axis in order] if stated else None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.mat" if matlab else "a.npz")
        scipy.io.savemat(path, variables) if matlab else np.savez(path, **variables)
        recording = read_recording(path, ReadOptions(axes=axes))
    np.testing.assert_array_equal(recording.read(0, 40), signal)
    assert [marker.text for marker in recording.markers] == list(map(str, labels))


@seeded
@given(
    seed=seeds,
    jitter=st.sampled_from([0, 0.001, 0.03]),
    drift=st.floats(-0.004, 0.004),
    lost=st.sampled_from([0, 30, 500]),
)
def test_dropped_samples_are_found_behind_jitter_and_markers_stay_in_place(seed, jitter, drift, lost):
    rng = np.random.default_rng(seed)
    gap = int(rng.integers(1500, 6000))
    true = 50 + (np.arange(7500) + lost * (np.arange(7500) >= gap)) / 250 * (1 + drift)
    times = true + rng.uniform(0, jitter, 7500)
    missing = np.flatnonzero(find_rows(250, times, None) < 0)
    assert abs(len(missing) - lost) <= 10 * bool(lost) and all(abs(missing[:1] - gap) < 300)
    np.testing.assert_allclose(samples_at(true[[600, 7000]], times, 250), [600, 7000], atol=1 + 250 * jitter)


@seeded
@given(code=st.integers(0, 10**9))
def test_a_marker_has_one_spelling(code):
    assert {marker_text(form) for form in (code, float(code), f" {code}.000", np.uint32(code), f"{code:.9e}")} == {
        str(code)
    }


def test_a_channel_has_one_spelling():
    assert {canonical(name) for name in ("T7", "t3", "T3..", "EEG T7", "T7-REF", " EEG T3-Ref ")} == {"t7"}
    assert len({canonical(name) for name in ("C3", "C3-C4", "EEG 1", "EEG 2", "FC3")}) == 5


def test_no_reader_says_what_anything_means():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / "mibci/io/formats").glob("*.py")]
    assert len(sources) > 8 and not [
        s for s in sources if re.search(r"io\.meaning|core\.channels|Marker\b|ReadOptions", s)
    ]
