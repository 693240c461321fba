"""`DecoderModule` behaves as a LightningModule: only fit changes it, `forward` is the model, checkpoints are whole."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LambdaCallback,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.tuner import Tuner
from torch.nn.functional import cross_entropy

import mibci
from mibci.decoding.exported import open_decoder
from mibci.lightning import DecoderModule, TransferEvaluation, build
from tests.helpers import NETWORKS, on_files, read, write_study

SIGNAL = 1e-5 * torch.randn(8, 600, generator=torch.Generator().manual_seed(0))
VALIDATED = "model.training.validation=0.25"
FOLDS = ["evaluation.conditions=[calibCV,online]", "evaluation.folds=2"]
trained_models = pytest.mark.parametrize("model", ["cnn", "deep_csp"])
all_models = pytest.mark.parametrize("model", ["cnn", "deep_csp", "ccacsp"])


@pytest.fixture(scope="module")
def stranger(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("stranger") / "sub-02", "simulator.seed=3")


@pytest.fixture
def make(study):
    def make(model, *words, root=study, **classes):
        return build(f"model={model}", *on_files(root), *words, **classes)

    return make


def quiet(*callbacks, **arguments):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    usual = {"max_epochs": 3, "enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return Trainer(**{**usual, **arguments}, enable_checkpointing=saves, callbacks=list(callbacks))


def fitted(pair, *callbacks, **arguments):
    module, data = pair
    quiet(*callbacks, **arguments).fit(module, datamodule=data)
    return module, data


def predicted(module, data):
    return torch.cat(quiet().predict(module, datamodule=data))


def exported(module):
    module.export("decoder.pt")
    return open_decoder(Path("decoder.pt"))[0](SIGNAL)


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)


def validated(model):
    return [] if model == "ccacsp" else [VALIDATED]


@pytest.mark.slow
@all_models
@pytest.mark.parametrize("opened", [False, True], ids=["in memory", "from a checkpoint"])
def test_only_fit_changes_the_module(model, opened, make, stranger):
    saver = ModelCheckpoint("saved")
    module, data = fitted(make(model, *validated(model)), saver)
    if opened:
        module = DecoderModule.load_from_checkpoint(saver.best_model_path)
    before = copy.deepcopy(module.state_dict())
    for datamodule in (data, make(model, *validated(model), root=stranger)[1]):
        for run in (quiet().validate, quiet().test, quiet().predict):
            run(module, datamodule=datamodule)
            assert_same(module.state_dict(), before)
        module.export("decoder.pt")
        assert_same(module.state_dict(), before)


@pytest.mark.slow
@all_models
def test_a_checkpoint_decodes_another_subject_as_the_module_does(model, make, stranger):
    saver = ModelCheckpoint("saved")
    module, _ = fitted(make(model), saver)
    _, other = make(model, root=stranger)
    opened = DecoderModule.load_from_checkpoint(saver.best_model_path, strict=True)
    torch.testing.assert_close(predicted(opened, other), predicted(module, other))


@pytest.mark.slow
@trained_models
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize(
    "head",
    [[], pytest.param(["model/head=logistic", "control=self_paced"], marks=pytest.mark.slow)],
    ids=["usual", "solved later"],
)
def test_every_checkpoint_is_the_decoder_of_its_moment(model, head, make):
    outputs = []
    watcher = LambdaCallback(on_train_epoch_end=lambda trainer, module: outputs.append(exported(module)))
    module, data = fitted(make(model, *head), watcher, ModelCheckpoint("saved", "{epoch}", save_top_k=-1))
    assert len({float(output[0]) for output in outputs}) == 3
    for epoch, output in enumerate(outputs):
        np.testing.assert_allclose(mibci.load(f"saved/epoch={epoch}.ckpt")(SIGNAL), output, atol=1e-6)
    np.testing.assert_allclose(exported(module), outputs[-1], atol=1e-6)
    assert_same(module.state_dict(), fitted(make(model, *head))[0].state_dict())  # saving changed nothing
    quiet().test(module, datamodule=data, ckpt_path="saved/epoch=0.ckpt")
    np.testing.assert_allclose(exported(module), outputs[0], atol=1e-6)


class BestAtThree(DecoderModule):
    def validation_step(self, batch, batch_idx):
        self.log("val_loss", abs(self.current_epoch - 3.0), batch_size=1)


@pytest.mark.slow
@trained_models
def test_the_best_epoch_is_returned_to_and_leaves_the_checkpoints_alone(model, make):
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    module, _ = fitted(make(model, VALIDATED, module_class=BestAtThree), saver, max_epochs=8)
    outputs = [mibci.load(f"saved/epoch={epoch}.ckpt")(SIGNAL) for epoch in range(8)]
    assert len({float(output[0]) for output in outputs}) == 8
    np.testing.assert_allclose(exported(module), outputs[3], atol=1e-6)


class Halving(Callback):
    def on_train_end(self, trainer, module):
        for parameter in module.parameters():
            parameter.data /= 2


@pytest.mark.slow
@trained_models
@pytest.mark.parametrize(
    "own", [lambda: StochasticWeightAveraging(0.05, 2, 1), lambda: EMAWeightAveraging(decay=0.7), Halving]
)
def test_the_best_epoch_gives_way_to_the_users_weights(model, own, make):
    theirs = []
    after = LambdaCallback(on_train_end=lambda trainer, module: theirs.extend(copy.deepcopy(list(module.parameters()))))
    module, _ = fitted(make(model, VALIDATED, module_class=BestAtThree), own(), after, max_epochs=6)
    assert_same(list(module.parameters()), theirs)
    assert exported(module).isfinite().all()


@pytest.mark.slow
@trained_models
def test_a_checkpoint_under_weight_averaging_holds_the_averaged_decoder(model, make):
    module, data = make(model)
    trainer = quiet(EMAWeightAveraging(decay=0.7), ModelCheckpoint("saved", "during"))
    trainer.fit(module, datamodule=data)
    trainer.save_checkpoint("saved/after.ckpt")
    for name in ("during", "after"):
        np.testing.assert_allclose(mibci.load(f"saved/{name}.ckpt")(SIGNAL), exported(module), atol=1e-6)


class Reversed(DecoderModule):
    calls = 0

    def forward(self, windows):
        Reversed.calls += self.training
        return -super().forward(windows)


@pytest.mark.slow
@all_models
def test_training_scoring_and_the_export_go_through_forward(model, make, study):
    Reversed.calls = 0
    transfer = TransferEvaluation()
    saver = ModelCheckpoint("saved")
    module, data = fitted(make(model, *FOLDS, module_class=Reversed), transfer, saver)
    assert Reversed.calls >= (0 if model == "ccacsp" else 3)
    ((windows, _, _),) = data.test_dataloader()
    expected = (-module.pipeline.model(windows)).softmax(1).detach()
    torch.testing.assert_close(predicted(module, data), expected)
    np.testing.assert_allclose(transfer.predictions.filter(regex="^p_"), expected, atol=1e-6)
    assert model != "ccacsp" or transfer.results.accuracy[0] < 0.3

    Reversed.load_from_checkpoint(saver.best_model_path).export("decoder.pt")
    signal = read(study / "run-3.fif").get_data(stop=int(transfer.predictions.end_sample[0]))
    np.testing.assert_allclose(open_decoder(Path("decoder.pt"))[0](torch.from_numpy(signal)), expected[0], atol=1e-4)
    for load in (mibci.load, DecoderModule.load_from_checkpoint):
        with pytest.raises(mibci.MibciError, match="needs the forward of Reversed"):
            load(saver.best_model_path)


class Branching(DecoderModule):
    def forward(self, windows):
        return super().forward(windows / 2 if windows.abs().max() > 1e9 else windows)


@all_models
def test_a_forward_that_cannot_be_exported_is_named(model, make):
    with pytest.raises(mibci.MibciError, match=r"cannot be exported.*1e9"):
        fitted(make(model, module_class=Branching))[0].export("decoder.pt")


def test_a_forward_goes_with_supervised_adaptation_but_for_the_export(make):
    plain = predicted(*fitted(make("ccacsp", "adapt=supervised")))
    module, data = fitted(make("ccacsp", "adapt=supervised", module_class=Reversed))
    torch.testing.assert_close(predicted(module, data), plain.flip(1))
    with pytest.raises(mibci.MibciError, match="cannot be exported with adapt=supervised"):
        module.export("decoder.pt")


@all_models
def test_forward_works_at_any_moment_of_a_fit(model, make):
    module, data = make(model)
    batches = [next(iter(loader))[0] for loader in (data.train_dataloader(), data.test_dataloader())]
    shapes = []

    def call(trainer, module, *_):
        shapes.extend(module(windows).shape for windows in batches)

    hooks = dict.fromkeys(["on_fit_start", "on_train_batch_start", "on_train_epoch_end", "on_fit_end"], call)
    fitted((module, data), LambdaCallback(**hooks), max_epochs=1)
    call(None, module)
    assert shapes == [(32, 2)] * 10


class OwnSteps(DecoderModule):
    def training_step(self, batch, batch_idx):
        return cross_entropy(self(batch[0]), batch[1])

    def on_train_epoch_end(self):
        pass

    def on_fit_end(self):
        pass


class OwnCallbacks(OwnSteps):
    def configure_callbacks(self):
        return []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "module_class"),
    [*((name, OwnSteps) for name in [*NETWORKS, "deep_csp", "ccacsp"]), ("cnn", OwnCallbacks)],
)
def test_a_subclass_with_its_own_steps_trains_and_exports(model, module_class, make):
    words = ["model.module=tests.own.my_nets.Net"] if model == "module" else []
    module, data = make(model, *words, module_class=module_class)
    before = copy.deepcopy(list(module.parameters()))
    fitted((module, data))
    assert model == "ccacsp" or not all(map(torch.equal, before, module.parameters()))
    assert model == "ccacsp" or len(module.method.history["train_loss"]) == 3
    assert float(exported(module).sum()) == pytest.approx(1)


@trained_models
def test_the_loss_the_augmentation_the_optimiser_and_the_schedule_are_replaced_alone(model, make):
    used = set()

    class Own(DecoderModule):
        def compute_loss(self, logits, labels):
            return 0 * logits.sum() + 7

        def augment_batch(self, windows, labels):
            used.add(len(windows))
            return windows, labels

        def make_optimizer(self):
            return torch.optim.SGD(self.parameters(), lr=0.25)

        def make_scheduler(self, optimizer):
            return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)

    module, _ = fitted(make(model, VALIDATED, module_class=Own))
    assert module.method.history["train_loss"] == module.method.history["val_loss"] == [7] * 3
    assert used == {24} and module.trainer.optimizers[0].param_groups[0]["lr"] == 0.25 / 8


@pytest.mark.slow
@trained_models
@pytest.mark.parametrize("field", ["", "learning_rate"])
def test_training_takes_the_rate_that_the_tuner_finds(model, field, make):
    module, data = make(model)
    trainer = quiet(max_epochs=15)
    rate = (
        Tuner(trainer)
        .lr_find(module, datamodule=data, num_training=15, early_stop_threshold=None, attr_name=field)
        .suggestion()
    )
    trainer.fit(module, datamodule=data)
    assert trainer.optimizers[0].param_groups[0]["initial_lr"] == rate != module.method.keys.lr
    assert len(module.method.history["train_loss"]) == 15 and exported(module).isfinite().all()


@pytest.mark.slow
@all_models
def test_what_the_module_was_trained_on_is_not_tested(model, make, study):
    module, data = fitted(make(model))
    notched = [read(study / f"run-{number}.fif").notch_filter(50, verbose="error") for number in (3, 1)]
    classes = "data.classes={left:769,right:770}"
    for other in (
        make(model, "data.calibration=run-3.fif", "data.online=run-1.fif")[1],
        build(f"model={model}", classes, calibration=notched[0], online=notched[1])[1],
    ):
        with pytest.raises(mibci.MibciError, match="was trained on"):
            quiet().test(module, datamodule=other)
    with pytest.raises(mibci.MibciError, match="was trained on"):
        quiet().test(module, dataloaders=data.train_dataloader())
    data.calibration = data.calibration + data.online[:1]
    with pytest.raises(mibci.MibciError, match=r"was trained on run-3\.fif"):
        fitted((module, data), TransferEvaluation())


@pytest.mark.slow
@all_models
def test_the_later_part_of_a_split_file_is_tested(model, make):
    one_file = ["data.calibration=run-1.fif", "data.online=null"]
    module, data = fitted(make(model, *one_file, "data.split.trials=10"))
    assert quiet().test(module, datamodule=data, verbose=False)
    with pytest.raises(mibci.MibciError, match="was trained on"):
        quiet().test(module, datamodule=make(model, *one_file, "data.split.trials=6")[1])


@pytest.fixture
def trainers(monkeypatch):
    """Every Trainer that fits, in order."""
    found = []
    monkeypatch.setattr(LightningModule, "on_train_start", lambda module: found.append(module.trainer))
    return found


@pytest.mark.slow
@trained_models
def test_folds_are_trained_with_the_trainers_flags(model, make, trainers):
    flags = {"limit_train_batches": 1, "gradient_clip_val": 0.5, "gradient_clip_algorithm": "value", "min_epochs": 2}
    fitted(
        make(model, *FOLDS),
        TransferEvaluation(),
        EMAWeightAveraging(),
        max_epochs=-1,
        max_time={"seconds": 0.2},
        **flags,
    )
    assert len(trainers) == 3
    for trainer in trainers:
        assert {name: getattr(trainer, name) for name in flags} == flags
        assert sum(isinstance(callback, EMAWeightAveraging) for callback in trainer.callbacks) == 1


def test_folds_end_when_only_a_callback_ended_the_fit(make, trainers):
    stopper = LambdaCallback(on_train_epoch_end=lambda trainer, _: setattr(trainer, "should_stop", True))
    fitted(make("cnn", *FOLDS), TransferEvaluation(), stopper, EarlyStopping("train_loss"), max_epochs=-1)
    assert [trainer.current_epoch for trainer in trainers] == [1, 1, 1]


@pytest.mark.slow
@all_models
@pytest.mark.filterwarnings("ignore:You requested to overfit")
@pytest.mark.parametrize(
    "flag",
    [{"overfit_batches": 1}, {"overfit_batches": 0.5}, {"limit_train_batches": 0.5}, {"precision": "64-true"}],
    ids=str,
)
def test_the_trainers_usual_flags_work(model, flag, make):
    sizes = []
    counter = LambdaCallback(on_train_batch_start=lambda trainer, module, batch, _: sizes.append(len(batch[0])))
    module, _ = fitted(make(model, *FOLDS, *validated(model)), TransferEvaluation(), counter, **flag)
    assert sizes == [32] if model == "ccacsp" else sizes == [12 if 0.5 in flag.values() else 24] * 3
    assert exported(module).isfinite().all()


def test_loading_is_strict_unless_told_otherwise(make):
    class Larger(DecoderModule):
        def __init__(self, method, width=1):
            super().__init__(method)
            self.extra = torch.nn.Linear(width, 1)

    saver = ModelCheckpoint("saved")
    fitted(make("cnn"), saver)
    with pytest.raises(RuntimeError, match=r"extra\.weight"):
        Larger.load_from_checkpoint(saver.best_model_path)
    assert Larger.load_from_checkpoint(saver.best_model_path, strict=False, width=3).extra.in_features == 3


@pytest.mark.slow
@all_models
def test_a_trainer_that_picks_apples_gpu_falls_back_to_the_cpu(model, make, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", staticmethod(lambda: True))
    trainer = quiet(TransferEvaluation())
    assert trainer.strategy.root_device.type == "mps"
    module, data = make(model, *FOLDS)
    trainer.fit(module, datamodule=data)
    assert trainer.strategy.root_device.type == "cpu" and trainer.test(module, datamodule=data, verbose=False)
