import mne
import numpy as np
import pytest

from mibci.cli.main import main
from mibci.data.loading import reduce
from mibci.training.checkpoint import load_pipeline
from tests.data.quick import loaded
from tests.helpers import (
    copy_study,
    decoder_path,
    on_files,
    predictions,
    probabilities,
    read,
    save,
    train,
)
from tests.io import formats


def windows_of(tmp_path, markers, *overrides):
    """(trial, label, end_sample) of each online window, at 100 Hz. The calibration is always the same."""
    rng = np.random.default_rng(0)
    plain = [(time, text) for time, text in zip(range(2, 50, 10), ["769", "770"] * 2, strict=False)]
    plain += [(time + step, text) for time, _ in plain for step, text in ((0, "step"), (1, "step"), (4, "end"))]
    for name, events in (("a", [*plain, (44, "772"), (50, "772")]), ("b", markers)):
        raw = mne.io.RawArray(
            rng.normal(size=(2, 6000)) * 1e-5, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error"
        )
        save(
            raw.set_annotations(mne.Annotations([e[0] for e in events], 0, [e[1] for e in events])),
            tmp_path / f"{name}.fif",
        )
    (block,) = loaded(*on_files(tmp_path), "data.calibration=a.fif", "data.online=b.fif", *overrides).online
    return block.windows[["trial", "label", "end_sample"]].tolist(), dict(block.left_out)


def test_trials_outside_the_file_or_with_two_classes_are_counted(tmp_path):
    found = windows_of(tmp_path, [(5, "769"), (20, "769"), (20, "770"), (30, "770"), (58, "769")])
    assert found == (
        [(0, 0, 850), (3, 1, 3350)],
        {"marked as two classes": 2, "cut off by the start or end of the file": 1},
    )


def test_a_trial_that_ends_early_is_decided_at_its_end(tmp_path):
    markers = [(5, "769"), (7, "end"), (20, "770"), (30, "end")]
    assert windows_of(tmp_path, markers, "data.end_markers=end")[0] == [(0, 0, 700), (1, 1, 2350)]


def test_sliding_windows_run_to_the_end_marker(tmp_path):
    markers = [(5, "769"), (7, "end"), (20, "770"), (21, "end")]
    found = windows_of(tmp_path, markers, "data.end_markers=end", "data.steps.length=1", "data.steps.every=0.25")
    assert found == ([(0, 0, 650), (0, 0, 675), (0, 0, 700)], {"too short for a window": 1})


def test_the_last_cursor_step_is_left_out(tmp_path):
    markers = [(5, "769"), (6, "step"), (7.2, "step"), (8.4, "step"), (20, "770"), (21, "step"), (22, "step")]
    found = windows_of(tmp_path, markers, "data.steps.length=1", "data.steps.markers=step")
    assert found[0] == [(0, 0, 700), (0, 0, 820), (1, 1, 2200)]


def test_rest_is_cut_from_pauses_that_are_long_enough(tmp_path):
    found = windows_of(tmp_path, [(5, "769"), (15, "770"), (20, "769")], "data.rest=true")[0]
    assert found == [(0, 0, 850), (1, 2, 1200), (2, 1, 1850), (3, 0, 2350), (4, 2, 2700)]


@pytest.mark.parametrize("short_window", [["data.window=[0.5,2.5]", "data.rest_after=3.5"], ["data.trim=[0,1]"]])
def test_a_short_window_does_not_move_rest_into_the_task(short_window, tmp_path):
    assert windows_of(tmp_path, [(5, "769"), (15, "770")], "data.rest=true", *short_window)[0][1] == (1, 2, 1100)


def test_a_late_window_leaves_the_end_marker_to_its_own_trial(tmp_path):
    markers, late = [(5, "769"), (9, "end"), (15, "770"), (19, "end")], ["data.window=[2,3]", "data.end_markers=end"]
    assert windows_of(tmp_path, markers, "data.rest=true", *late)[0][:2] == [(0, 0, 800), (1, 2, 1200)]


def test_a_split_counts_the_marked_trials_only(study):
    one_file = ["data.calibration=run-1.fif", "data.online=null", "data.split.trials=10"]
    (calibration,) = loaded(*on_files(study), *one_file, "data.rest=true", "data.window=[0.5,1.5]").calibration
    assert (calibration.windows["label"] < 2).sum() == 10 < len(calibration.windows)


def test_control_trials_are_cut_where_a_prediction_stream_holds(tmp_path):
    stream = [(5, "769"), (7, "769"), (9, "770"), (12, "772"), (20, "770"), (23.7, "769"), (24, "772")]
    found = windows_of(tmp_path, stream, "data.hold.seconds=3.75", "data.rest=true", "data.rest_marker=772")[0]
    assert found == [(0, 0, 800), (1, 2, 1500), (2, 2, 2700)]


def test_nan_and_bad_annotations_cost_only_their_own_trials(study, trained, tmp_path):
    whole = trained("model=csp", "evaluation.conditions=[online]")
    ends = predictions(whole).end_sample

    def spoil(raw):
        raw[2, ends[2] - 100 : ends[2] - 30] = np.nan
        raw.annotations.append(ends[5] / 125 - 1, 0.2, "BAD_cough")

    run = train(
        tmp_path / "run", *on_files(copy_study(study, tmp_path / "s", spoil, [3])), "evaluation.conditions=[online]"
    )
    assert run.subjects["s"]["runs"][2]["left_out"] == {
        "lacking more than preprocess.max_missing": 1,
        "inside a BAD annotation": 1,
    }
    np.testing.assert_allclose(probabilities(run), np.delete(probabilities(whole), [2, 5], 0), atol=1e-6)


def test_trials_with_dropped_samples_are_left_out(study, tmp_path):
    raw = read(study / "run-3.fif")
    times = raw.times + (np.arange(raw.n_times) > formats.events(raw)[4, 0] + 200) * 0.6
    formats.xdf(raw, tmp_path / "run-3", times)
    run = train(tmp_path / "run", *on_files(study), f"data.online={tmp_path / 'run-3.xdf'}")
    assert predictions(run).trial.tolist() == [trial for trial in range(16) if trial != 4]
    assert any("samples were dropped" in note for note in run.note_texts())


def test_swapped_channels_are_warned_of(study, tmp_path):
    swapped = copy_study(study, tmp_path / "s", lambda raw: raw.rename_channels({"C3": "C4", "C4": "C3"}))
    run = train(tmp_path / "run", *on_files(swapped), "data.channels=[C3,C4]")
    assert any("below chance" in note and "swapped" in note for note in run.note_texts())


@pytest.mark.slow
def test_ica_fitted_on_the_calibration_removes_online_blinks(study, tmp_path):
    pattern, eyes = (
        np.array([1, 0.3, 0.3, 0.1, 0.1, 0.1, 0, 0])[:, None],
        np.resize(np.pad(np.hanning(40), 200), 12_000),
    )

    def blink(raw):
        raw[:, :12_000] = raw.get_data(stop=12_000) + 2e-4 * pattern * eyes

    run = train(
        tmp_path / "run",
        *on_files(copy_study(study, tmp_path / "s", blink, [1, 2])),
        "preprocess.band=[1,35]",
        "preprocess.ica=auto",
    )
    cleaning = load_pipeline(decoder_path(run).with_name("model.ckpt")).cleaning.numpy()
    eeg = read(study / "run-3.fif").filter(1, 35, verbose="error").get_data()
    assert np.abs(cleaning @ pattern).max() < 0.2
    assert np.corrcoef(cleaning[3] @ eeg, eeg[3])[0, 1] > 0.9


def test_large_swings_are_rejected_and_counted(study, tmp_path):
    def jolt(raw):
        raw[4, formats.events(raw)[3, 0] + 200] = 0.02

    run = train(tmp_path / "run", *on_files(copy_study(study, tmp_path / "s", jolt, [3])), "preprocess.reject=300e-6")
    assert [block["left_out"] for block in run.subjects["s"]["runs"]] == [{}, {}, {"above 300 uV peak to peak": 1}, {}]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [lambda raw: raw.apply_function(lambda x: x[::-1]), None], ids=["content", "settings"]
)
def test_the_cache_is_used_and_follows_content_and_settings(change, study, tmp_path, monkeypatch):
    monkeypatch.setenv("MIBCI_CACHE", str(tmp_path / "cache"))
    folder = copy_study(study, tmp_path / "s", lambda raw: None)

    def signal(*overrides):
        return loaded(*on_files(folder), *overrides).online[0].signal

    first = signal()
    with monkeypatch.context() as patch:
        patch.setattr(reduce, "reduce_recording", None)
        assert signal().equal(first)
    copy_study(study, folder, change or (lambda raw: None))
    other = [] if change else ["preprocess.notch=50"]
    assert signal(*other).equal(signal(*other, "cache=false")) and not signal(*other).equal(first)
    for entry in (tmp_path / "cache").rglob("*.npz"):
        entry.write_bytes(entry.read_bytes()[:999])
    assert signal(*other).equal(signal(*other, "cache=false"))
    assert main(["cache", "--clear"]) == 0 and not list((tmp_path / "cache").rglob("*.npz"))
