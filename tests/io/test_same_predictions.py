"""One recording, however it is saved, gives the same predictions."""

import datetime
import zipfile

import mne
import numpy as np
import pytest
import scipy.io

from mibci.core.channels import match_channels
from mibci.report.run_page import write_report
from tests.data.quick import loaded
from tests.helpers import on_files, predictions, probabilities, simulate, train
from tests.io import formats

ONLINE = "evaluation.conditions=[online]"


@pytest.fixture(scope="module")
def raws():
    """At 250 Hz, as a Cyton records, and in whole seconds, as EDF stores them."""
    blocks = [simulate(session, 0, "simulator.sfreq=250", "simulator.trials=14") for session in (0, 1)]
    return [raw.crop(0, int(raw.times[-1]), include_tmax=False, verbose="error") for raw in blocks]


def keys_for(raws, folder, write):
    folder.mkdir(exist_ok=True)
    (first, keys), (second, _) = (write(raw.copy(), folder / f"run-{at + 1}") for at, raw in enumerate(raws))
    files = [f"data.calibration={first.name}", f"data.online={second.name}", *(f"data.{key}" for key in keys)]
    return [*on_files(folder), *files]


def run_on(raws, folder, write):
    return train(folder / "out", *keys_for(raws, folder, write), ONLINE)


def load(raws, folder, write):
    return loaded(*keys_for(raws, folder, write), "cache=false")


@pytest.fixture(scope="module")
def reference(raws, tmp_path_factory):
    return run_on(raws, tmp_path_factory.mktemp("fif"), formats.fif)


@pytest.fixture(scope="module")
def subject(raws, tmp_path_factory):
    return load(raws, tmp_path_factory.mktemp("fif"), formats.fif)


def assert_same(run, reference, atol=1e-3):
    assert predictions(run).label.tolist() == predictions(reference).label.tolist()
    np.testing.assert_allclose(probabilities(run), probabilities(reference), atol=atol)


def assert_same_blocks(found, subject, volts):
    """Training sees nothing else."""
    assert len(found.ch_names) == len(subject.ch_names)
    for ours, theirs in zip(found.calibration + found.online, subject.calibration + subject.online, strict=True):
        assert ours.windows.tolist() == theirs.windows.tolist()
        order = match_channels(subject.ch_names, found.ch_names, "It")
        np.testing.assert_allclose(ours.signal[:, order], theirs.signal, atol=volts, rtol=0)


SLOW = ("spreadsheet_csv", "openvibe", "openbci", "biosig_v73")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in formats.WRITERS]
)
def test_each_format(name, raws, subject, tmp_path):
    found = load(raws, tmp_path / "Müller (pilot) 1", formats.WRITERS[name])
    assert_same_blocks(found, subject, 2e-8 if name == "edf" else 2e-9)  # EDF has 16 bits
    assert found.ch_names == raws[0].ch_names


def renamed(raw):
    return raw.rename_channels({"C3": "EEG C3-REF", "C4": "c4..", "Cz": " CZ"}).reorder_channels(raw.ch_names[::-1])


def with_other_channels(raw):
    noise = np.random.default_rng(0).normal(size=raw.n_times) * 1e-5
    rows = {"EOG left": noise, "EMG1": noise, "AccX": noise, "Ch 12": formats.levels(raw, 900) * 1e-6}
    extra = mne.io.RawArray(list(rows.values()), mne.create_info(list(rows), 250, "eeg"), verbose="error")
    return raw.add_channels([extra], force_update_info=True)


def with_shared_and_spelled_markers(raw):
    raw.annotations.rename({"769": "769.0", "770": " 770"})
    return raw.set_annotations(raw.annotations + mne.Annotations(raw.annotations.onset, 0, "beep"))


def started_late(raw):
    late = mne.io.RawArray(raw.get_data(), raw.info, first_samp=1234, verbose="error")
    return late.set_annotations(raw.annotations)


VARIATIONS = {
    "names and order": renamed,
    "microvolts as volts": lambda raw: raw.apply_function(lambda x: x * 1e6),
    "millivolts as volts": lambda raw: raw.apply_function(lambda x: x * 1e3),
    "scaled twice": lambda raw: raw.apply_function(lambda x: x * 1e-6),
    "other channels": with_other_channels,
    "markers": with_shared_and_spelled_markers,
    "first sample": started_late,
}


@pytest.mark.parametrize("name", VARIATIONS)
@pytest.mark.parametrize("phase", [0, 1])
def test_each_variation_of_one_file(name, phase, raws, subject, tmp_path):
    changed = [VARIATIONS[name](raw.copy()) if at == phase else raw for at, raw in enumerate(raws)]
    found = load(changed, tmp_path, formats.fif)
    assert_same_blocks(found, subject, 1e-12)
    assert sum("wrong unit" in note for note in found.notes) == ("volts" in name or "scaled" in name)


def test_runs_at_different_rates(raws, reference, tmp_path):
    faster = raws[1].copy().resample(500, verbose="error")
    run = run_on([raws[0], faster], tmp_path, formats.fif)
    assert_same(run, reference, 0.03)
    assert (predictions(run).end_sample == 2 * predictions(reference).end_sample).all()


def test_epoch_files_agree_with_each_other_and_nearly_with_the_stream(raws, reference, tmp_path):
    def cut(raw):
        cues = formats.events(raw)
        table = np.c_[cues[:, 0], 0 * cues[:, 0], 771 - cues[:, 1]]  # ids in another order than the names
        return mne.Epochs(raw, table, {"769": 2, "770": 1}, -1, 4, baseline=None, preload=True, verbose="error")

    def as_fif(raw, stem):
        cut(raw).save(stem.with_suffix(".fif"), fmt="double", verbose="error")
        return stem.with_suffix(".fif"), []

    def as_mat(raw, stem):
        scipy.io.savemat(
            stem.with_suffix(".mat"), {"trials": cut(raw).get_data().T * 1e6, "cue": formats.events(raw)[:, 1]}
        )
        return stem.with_suffix(".mat"), [
            "signal=trials",
            "markers=cue",
            "axes=[samples,channels,trials]",
            "sfreq=250",
            "tmin=-1",
        ]

    first = run_on(raws, tmp_path / "fif", as_fif)
    second = run_on(raws, tmp_path / "mat", as_mat)
    assert_same(first, second, 1e-6)
    assert_same(first, reference, 0.1)  # resampling starts at another phase
    assert set(predictions(first).end_sample) == {1125} and predictions(first).trial.tolist() == list(range(14))


@pytest.mark.slow
@pytest.mark.parametrize("split", [["trials=14"], ["marker=feedback"], ["marker=block", "blocks=1"]])
def test_one_file_with_both_phases(split, raws, reference, tmp_path):
    joined = mne.concatenate_raws([raw.copy() for raw in raws], verbose="error")
    joined.annotations.append([0.5, *[raws[0].times[-1] + 0.5] * 2], 0, ["block", "block", "feedback"])
    path, _ = formats.fif(joined, tmp_path / "both")
    keys = [f"data.calibration={path.name}", "data.online=null", *(f"data.split.{key}" for key in split)]
    assert_same(train(tmp_path / "out", *on_files(tmp_path), *keys, ONLINE), reference, 1e-6)


@pytest.mark.slow
def test_a_name_and_birth_date_in_the_header_reach_no_output(raws, tmp_path):
    def write(raw, stem):
        raw.info["subject_info"] = {
            "last_name": "Quixote",
            "first_name": "Alonso",
            "birthday": datetime.date(1947, 9, 29),
        }
        return formats.WRITERS["edf"](raw, stem)

    run = run_on(raws, tmp_path, write)
    write_report([run], run.folder)
    assert b"Quixote" in (tmp_path / "run-1.edf").read_bytes()
    for path in filter(lambda path: path.is_file(), run.folder.rglob("*")):
        content = path.read_bytes()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        assert not any(secret in content for secret in (b"Quixote", b"Alonso", b"1947-09", b"SEP-1947"))
