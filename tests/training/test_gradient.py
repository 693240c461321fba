import mne
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

from mibci.cohorts.file import read_cohort_file
from mibci.core.errors import MibciError
from mibci.training.checkpoint import load_pipeline
from mibci.training.device import choose_device
from mibci.training.module import DecoderModule
from tests.helpers import SMALL_COHORT, on_files, probabilities, save, train

CNN = ("model=cnn", "trainer.max_epochs=10")


@pytest.mark.slow
def test_deep_csp_narrows_onto_the_only_informative_band_and_beats_csp(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(1, 5):
        labels = rng.permutation([0, 1] * 20)
        rhythm = signal.sosfiltfilt(
            signal.butter(6, [18, 22], "bandpass", fs=100, output="sos"), rng.normal(size=(2, 16_000))
        )
        # Other bands swell and fade from trial to trial, whatever the class.
        other = signal.sosfiltfilt(
            signal.butter(6, [16, 24], "bandstop", fs=100, output="sos"), rng.normal(size=(4, 16_000))
        )
        sources = other * np.exp(rng.normal(0, 0.3, (4, 40))).repeat(400, 1) + 0.2 * rng.normal(size=(4, 16_000))
        sources[:2] += rhythm * np.where(labels == [[0], [1]], 0.55, 1).repeat(400, 1)
        raw = mne.io.RawArray(1e-5 * (np.eye(4) + 0.3) @ sources, mne.create_info(4, 100, "eeg"), verbose="error")
        save(
            raw.set_annotations(mne.Annotations(4 * np.arange(40), 0, (769 + labels).astype(str))),
            tmp_path / f"s/run-{number}.fif",
        )
    deep, classic = (train(tmp_path / name, f"model={name}", *on_files(tmp_path / "s")) for name in ("deep_csp", "csp"))
    fitted = deep.subjects["s"]["fitted"]
    ((low, high),) = fitted["bands"]
    assert np.allclose(fitted["history"]["edges"][0], [[7, 30]], atol=1.2)
    assert 15 < low < 19.5 and 20.5 < high < 25
    assert deep.scores("online")["s"] > classic.scores("online")["s"] + 0.15


@pytest.mark.slow
def test_the_seed_decides_the_numbers(trained, study, tmp_path):
    np.testing.assert_array_equal(probabilities(train(tmp_path, *on_files(study), *CNN)), probabilities(trained(*CNN)))
    assert not np.allclose(probabilities(trained(*CNN, "seed=1")), probabilities(trained(*CNN)))


def test_an_interrupted_run_resumes_from_its_last_checkpoint(trained, study, tmp_path, monkeypatch):
    expected, original, epochs = probabilities(trained(*CNN)), DecoderModule.on_train_epoch_start, []

    def start(self):
        epochs.append(self.current_epoch)
        if len(epochs) == 7:
            raise MibciError("power cut")
        original(self)

    monkeypatch.setattr(DecoderModule, "on_train_epoch_start", start)
    with pytest.raises(MibciError, match="power cut"):
        train(tmp_path / "run", *on_files(study), *CNN)
    np.testing.assert_allclose(probabilities(train(tmp_path / "run", *on_files(study), *CNN)), expected, atol=1e-6)
    assert epochs == [*range(7), *range(6, 10)]


@pytest.mark.slow
def test_training_can_start_from_a_checkpoint(trained, refused, study):
    first = trained(*CNN)
    start = f"checkpoint={first.folder}"
    losses = [run.subjects["sub-01"]["fitted"]["history"]["train_loss"] for run in (first, trained(*CNN, start))]
    assert np.mean(losses[1]) < np.mean(losses[0])
    assert "may have seen" in refused("train", *CNN, *on_files(study), start, "evaluation.conditions=[calibCV]")
    swapped = ["data.calibration=run-3.fif", "data.online=run-1.fif"]
    assert "was trained on run-1.fif" in refused("train", *CNN, *on_files(study), *swapped, start)
    assert "another model" in refused("train", "model=shallow", *on_files(study), start)


def test_logs_are_csv_or_tensorboard(trained):
    assert pd.read_csv(trained(*CNN).folder / "sub-01/logs/version_0/metrics.csv").train_loss.count() == 10
    assert list(trained(*CNN, "logger=tensorboard", "trainer.accumulate_grad_batches=2").folder.rglob("events.out.*"))


def test_early_stopping_watches_calibration_trials(trained):
    settings = ("model.training.validation=0.25", "model.training.patience=2", "model.training.lr=0.1")
    history = trained("model=cnn", *settings).subjects["sub-01"]["fitted"]["history"]
    assert len(history["val_loss"]) == np.argmin(history["val_loss"]) + 3 < 100


@pytest.mark.slow
def test_pretraining_starts_from_the_other_subjects(tmp_path):
    settings = ["model=shallow", "trainer.max_epochs=3", *SMALL_COHORT, "data.subjects=2"]
    run = train(tmp_path, *settings, "pretrain=true", "model.finetuning.lr=1e-12")
    pretrained = read_cohort_file(tmp_path / "cohorts/group-2.cohort").pretrained
    assert [person["name"] for person in pretrained["people"]] == ["sim-01"]
    assert (
        len(pretrained["history"]["train_loss"]) == len(run.subjects["sim-02"]["fitted"]["history"]["train_loss"]) == 3
    )
    body = load_pipeline(tmp_path / "sim-02/model.ckpt").model.features.body
    for name, weight in body.named_parameters("body"):
        torch.testing.assert_close(weight.float(), pretrained["state"][name])


def test_mixed_precision_works_with_gradient_clipping(trained):
    run = trained(*CNN, "trainer.precision=bf16-mixed", "trainer.gradient_clip_val=0.5", "trainer.accelerator=auto")
    losses = run.subjects["sub-01"]["fitted"]["history"]["train_loss"]
    assert losses[-1] < losses[0]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("trainer.devices=2", "one device"),
        ("trainer.strategy=ddp", "one process"),
        ("trainer.accelerator=mps", "float64"),
        ("trainer.precision=bf16-true", "bf16-mixed"),
    ],
)
def test_what_cannot_work_is_refused_before_any_data_is_read(setting, message, refused, monkeypatch):
    monkeypatch.setattr("mibci.runs.prepare.load_subject", None)
    assert message in refused("train", *CNN, setting)


def test_auto_passes_over_apples_gpu(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_device({"accelerator": "auto"}).type == "cpu"
