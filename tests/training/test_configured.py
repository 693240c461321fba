"""What a network's training takes by configuration: optimisers, schedules, transforms and outside weights."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from safetensors.torch import save_file

import mibci
from mibci.cli.main import main
from mibci.lightning import DecoderModule, build
from mibci.runs.folder import read_run
from mibci.training.augment import TRANSFORMS, Augmentation, Recombine
from tests.helpers import on_files, probabilities
from tests.own.my_nets import Net
from tests.training.test_module import fitted

OWN = ("model=module", "model.module=tests.own.my_nets.Net")
SHORT = "trainer.max_epochs=2"
SYMMETRIC = "data.channels=[C3,Cz,C4]"


def rates(study, *words):
    found = []
    watcher = LambdaCallback(on_train_batch_start=lambda t, *_: found.append(t.optimizers[0].param_groups[0]["lr"]))
    module, _ = fitted(build(*OWN, *on_files(study), *(f"model.training.{word}" for word in words)), watcher)
    return module.trainer.optimizers[0], found


def test_an_optimiser_and_a_schedule_are_named_by_target(study):
    sgd = ["optimizer._target_=torch.optim.SGD", "optimizer.momentum=0.9", "lr=0.1"]
    steps = ["scheduler._target_=torch.optim.lr_scheduler.StepLR", "scheduler.step_size=2"]
    optimizer, found = rates(study, *sgd, *steps)
    assert isinstance(optimizer, torch.optim.SGD) and found == pytest.approx([0.1, 0.1, 0.01])
    assert (optimizer.defaults["momentum"], optimizer.defaults["weight_decay"]) == (0.9, 0.05)
    _, found = rates(study, *sgd, *steps, "scheduler.interval=step", "batch_size=16")
    assert found == pytest.approx([0.1, 0.1, 0.01, 0.01, 0.001, 0.001])


def test_a_schedule_gets_its_length_and_its_loss_from_the_training(study):
    _, found = rates(study, "scheduler._target_=torch.optim.lr_scheduler.OneCycleLR", "batch_size=8")
    assert len(found) == 12 and max(found) == pytest.approx(0.005, rel=0.1) and found[-1] < 1e-6
    plateau = ["_target_=torch.optim.lr_scheduler.ReduceLROnPlateau", "patience=0", "threshold=0.99"]
    _, found = rates(study, *(f"scheduler.{word}" for word in plateau))
    assert found == pytest.approx([0.005, 0.005, 0.0005])


def test_weight_decay_applies_with_an_optimiser_that_has_none(study):
    sizes = []
    for decay in (0, 50):
        optimizer, _ = rates(study, "optimizer._target_=torch.optim.Rprop", f"weight_decay={decay}")
        sizes.append(float(optimizer.param_groups[0]["params"][0].detach().norm()))
    assert sizes[1] < 0.8 * sizes[0]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("+model.training.epoks=3", "Did you mean model.training.epochs"),
        ("model.training.epoks=3", "Did you mean model.training.epochs"),
        ("model.training.optimizer.momentum=0.9", "names no class"),
        ("model.training.optimizer._target_=torch.nn.Linear", "not a subclass of Optimizer"),
        ("model.training.optimizer={_target_:torch.optim.SGD,momentun:1}", "mean model.training.optimizer.momentum"),
        ("model.training.scheduler._target_=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("model.training.augment=[nois]", "Choose from: recombine"),
        ("model.training.augment=[{_target_:noise,levl:1}]", "Did you mean model.training.augment.level"),
    ],
)
def test_a_mistyped_key_gets_a_hint_before_any_data_is_read(word, message, refused, monkeypatch):
    monkeypatch.setattr("mibci.runs.prepare.load_subject", None)
    assert message in refused("train", "model=cnn", word)


def test_recombined_segments_stay_in_their_class_and_place():
    labels = torch.arange(10) % 2
    windows = (100 * torch.arange(10.0)[:, None] + torch.arange(8))[:, None]
    torch.manual_seed(0)
    mixed, _ = Recombine(4)(windows, labels)
    assert (mixed % 100 == torch.arange(8)).all() and (mixed // 100 % 2 == labels[:, None, None]).all()
    assert not mixed.equal(windows)


@pytest.fixture(scope="module")
def transformed(study):
    module, _ = build("model=cnn", *on_files(study), SYMMETRIC)
    windows = torch.randn(200, 3, 300, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(200) % 2

    def apply(name):
        torch.manual_seed(0)
        return windows, labels, *Augmentation([name], module.pipeline)(windows, labels)

    return apply


def test_mirror_exchanges_the_hemispheres_together_with_the_sides(transformed):
    windows, labels, new_windows, new_labels = transformed("mirror")
    mirrored = new_labels != labels
    assert 70 < mirrored.sum() < 130
    assert new_windows[mirrored].equal(windows[mirrored].flip(1)) and new_windows[~mirrored].equal(windows[~mirrored])


def test_each_other_transform_does_what_its_name_says(transformed):
    windows, _, noisy, _ = transformed("noise")
    assert float((noisy - windows).std()) == pytest.approx(0.2, rel=0.05)
    assert float((transformed("channel_dropout")[2] == 0).all(2).float().mean()) == pytest.approx(0.1, abs=0.04)
    assert transformed("flip")[2].abs().equal(windows.abs())
    removed = torch.fft.rfft(transformed("frequency_mask")[2]).abs().amax(1) < 1e-4
    hertz = torch.fft.rfftfreq(300, 0.01)[removed.any(0)]
    assert set(removed.sum(1).tolist()) <= {9, 10} and 5 < hertz.min() < 8 and 34 < hertz.max() < 37
    cropped = transformed("crop")[2]
    assert len(cropped[0, 0].unique()) == 201 and torch.isin(cropped[0, 0], windows[0, 0]).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [([], "no counterpart of Fp1"), ([SYMMETRIC, "data.classes={right:769,rest:770}"], "class right becomes")],
)
def test_what_cannot_be_mirrored_is_refused(words, message, study):
    with pytest.raises(mibci.MibciError, match=message):
        build("model=cnn", *on_files(study), *words, "model.training.augment=[mirror]")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cnn", "deep_csp"])
def test_all_transforms_and_the_users_own_train_together(model, trained):
    listed = f"model.training.augment=[{','.join(TRANSFORMS)},{{_target_:tests.own.my_nets.Gain,most:2}}]"
    plain, augmented = (trained(f"model={model}", SHORT, SYMMETRIC, *words) for words in ([], [listed]))
    assert not np.allclose(probabilities(plain), probabilities(augmented))
    checkpoint = augmented.folder / "sub-01/model.ckpt"
    assert mibci.load(checkpoint) and DecoderModule.load_from_checkpoint(checkpoint, trust=["tests.own"])
    with pytest.raises(mibci.MibciError, match=r"--trust tests\.own\.my_nets"):
        DecoderModule.load_from_checkpoint(checkpoint)


@pytest.mark.parametrize("name", ["plain.pt", "wrapped.pt", "net.safetensors"])
def test_a_users_network_starts_from_plain_weights(name, study):
    weights = {**Net(8, 3, 300).state_dict(), "spare": torch.zeros(1)}
    torch.save(weights, "plain.pt")
    torch.save({"epoch": 3, "state_dict": {f"module.{key}": value for key, value in weights.items()}}, "wrapped.pt")
    save_file(weights, "net.safetensors")
    module, data = build(*OWN, *on_files(study), f"checkpoint={name}")
    assert module.pipeline.model.features.body.front.weight.equal(weights["front.weight"])
    assert "out.weight (3, 4) for (2, 4)" in data.subject.notes[-1] and "network: spare" in data.subject.notes[-1]


def test_plain_weights_that_cannot_apply_are_refused(study, refused):
    torch.save({"other.weight": torch.zeros(1)}, "other.pt")
    Path("broken.safetensors").write_text("no")
    assert "No tensor of other.pt fits" in refused("train", *OWN, *on_files(study), "checkpoint=other.pt")
    assert "only model=module" in refused("train", "model=cnn", *on_files(study), "checkpoint=other.pt")
    assert "cannot be read" in refused("train", *OWN, *on_files(study), "checkpoint=broken.safetensors")


def test_dropout_reaches_a_network_that_has_none(trained):
    plain, dropped = (trained(*OWN, SHORT, *words) for words in ([], ["model.dropout=0.5"]))
    assert not np.allclose(probabilities(plain), probabilities(dropped))


@pytest.mark.slow
def test_the_network_search_works_on_the_users_network(study):
    words = [*OWN, *on_files(study), SHORT, "sweep=network", "hydra.sweeper.n_trials=2", "evaluation.folds=2"]
    assert main(["train", *words, "report=false", "output_dir=search"]) == 0
    assert 0.1 <= read_run(Path("search/winner")).config["model"]["dropout"] <= 0.6
