"""`mibci.lightning` in a Trainer of the user's own, and the command's use of it."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mibci
from mibci.decoding.exported import open_decoder
from mibci.evaluation.tables import read_table
from mibci.lightning import DecoderModule, TransferDataModule, TransferEvaluation, build
from tests.helpers import SMALL_COHORT, exported, on_files, probabilities, read, train

SIGNAL = 1e-5 * torch.randn(8, 600, generator=torch.Generator().manual_seed(0))
CASES = [
    ("model=ccacsp",),
    ("model=multiview",),
    ("model=deep_csp",),
    ("model=cnn", "model.training.validation=0.25"),
    ("model=cssp", "adapt=supervised", "model.tau=2"),
    ("model=module", "model.module=tests.own.my_nets.Net", "evaluation.conditions=[calibCV,online]"),
]


def fit(module, data, *callbacks, **arguments):
    transfer = TransferEvaluation()
    trainer = Trainer(**{"max_epochs": 2, "enable_progress_bar": False, **arguments}, callbacks=[transfer, *callbacks])
    trainer.fit(module, datamodule=data)
    return trainer, transfer


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0])
def test_a_plain_trainer_gives_the_commands_results(case, study, trained):
    run = trained(*case, "trainer.max_epochs=2")
    module, data = build(*case, *on_files(study))
    trainer, transfer = fit(module, data)
    pd.testing.assert_frame_equal(transfer.results, read_table(run.folder / "results.csv"))
    pd.testing.assert_frame_equal(transfer.predictions, read_table(run.folder / "predictions.csv"))
    assert not [name for name in trainer.callback_metrics if "/" in name]

    (tested,) = trainer.test(module, datamodule=data, verbose=False)
    assert tested == {"online/accuracy": pytest.approx(run.scores("online")["sub-01"])}
    np.testing.assert_allclose(torch.cat(trainer.predict(module, datamodule=data)), probabilities(run), atol=1e-6)
    module.export("decoder.pt")
    trainer.save_checkpoint("mine.ckpt")
    DecoderModule.load_from_checkpoint("mine.ckpt", trust=["tests.own"]).export("again.pt")
    decoders = [open_decoder(Path(name))[0] for name in ("decoder.pt", "again.pt")]
    for decoder in (*decoders, mibci.load("mine.ckpt", trust=["tests.own"])):
        np.testing.assert_allclose(decoder(SIGNAL), exported(run)[0](SIGNAL), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ccacsp", "multiview", "deep_csp", "cnn"])
def test_other_online_labels_change_the_score_and_no_weight(model, study):
    def flipped(block):
        windows = block.windows.copy()
        windows["label"] = 1 - windows["label"]
        return replace(block, windows=windows)

    (first, data), (second, other) = (build(f"model={model}", *on_files(study)) for _ in range(2))
    other.online = [flipped(block) for block in other.online]
    results = [fit(*pair)[1].results.set_index("condition") for pair in ((first, data), (second, other))]
    assert results[0].accuracy["online"] == pytest.approx(1 - results[1].accuracy["online"])
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0, equal_nan=True)


def test_the_loaders_keep_the_phases_apart(study, trained):
    module, data = build("model=cnn", "model.training.validation=0.25", *on_files(study))
    training, validation = (
        torch.cat([x for x, _, _ in loader]) for loader in (data.train_dataloader(), data.val_dataloader())
    )
    ((online, labels, trials),) = data.test_dataloader()
    assert (len(training), len(validation), len(online)) == (24, 8, 32)
    assert torch.cdist(torch.cat([training, validation]).flatten(1) * 1e6, online.flatten(1).float() * 1e6).min() > 10
    assert trials.tolist() == list(range(32))
    assert [data.subject.classes[label] for label in labels] == list(
        read_table(trained("model=csp").folder / "predictions.csv").label
    )
    with pytest.raises(mibci.MibciError, match="keeps the online blocks out"):
        Trainer(max_epochs=1).fit(module, data.train_dataloader(), data.test_dataloader())


@pytest.mark.parametrize("watcher", [EarlyStopping, ModelCheckpoint])
def test_nothing_can_watch_an_online_score(watcher, study):
    with pytest.raises(mibci.MibciError, match="cannot watch online/accuracy"):
        fit(*build("model=cnn", *on_files(study)), watcher(monitor="online/accuracy"))


def test_a_closed_form_model_stops_any_trainer_after_one_step_and_is_logged(study):
    module, data = build("model=csp", *on_files(study))
    trainer, transfer = fit(module, data, max_epochs=50, gradient_clip_val=1, logger=CSVLogger("logs"))
    assert trainer.global_step == 1
    logged = pd.read_csv(Path(trainer.logger.log_dir, "metrics.csv")).iloc[-1]
    for row in transfer.results.itertuples():
        assert logged[f"{row.condition}/accuracy"] == pytest.approx(row.accuracy)
    assert mibci.load(trainer.checkpoint_callback.best_model_path)(SIGNAL).shape == (2,)


def test_the_last_epochs_checkpoint_is_the_fitted_decoder(study):
    module, data = build("model=deep_csp", *on_files(study))
    trainer, transfer = fit(module, data)
    path = trainer.checkpoint_callback.best_model_path
    predicted = Trainer(enable_progress_bar=False).predict(DecoderModule.load_from_checkpoint(path), datamodule=data)
    np.testing.assert_allclose(predicted[0], transfer.predictions.filter(regex="^p_"), atol=1e-6)


def test_each_class_can_be_subclassed(study):
    class Frozen(DecoderModule):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0)

    class FirstRun(TransferDataModule):
        def setup(self, stage):
            super().setup(stage)
            self.calibration = self.calibration[:1]

    module, data = build("model=cnn", *on_files(study), module_class=Frozen, datamodule_class=FirstRun)
    before = copy.deepcopy(list(module.parameters()))
    fit(module, data)
    torch.testing.assert_close(list(module.parameters()), before, rtol=0, atol=0)
    assert len(data.train_dataloader().dataset) == 16


def test_build_takes_a_subject_or_recordings_in_memory(study, trained):
    with pytest.raises(mibci.MibciError, match="subject='sim-01'"):
        build("model=csp", *SMALL_COHORT)
    module, _ = build("model=csp", *SMALL_COHORT, subject="sim-01")
    _, second = build("model=csp", *SMALL_COHORT, subject=2)
    assert second.subject.name == "sim-02"
    with pytest.raises(mibci.MibciError, match="another calibration than sim-02's"):
        fit(module, second)
    with pytest.raises(mibci.MibciError, match="not fitted"):
        module.export("decoder.pt")

    raws = [read(study / f"run-{number}.fif") for number in range(1, 5)]
    pair = build("model=csp", "data.classes={left:769,right:770}", calibration=raws[:2], online=raws[2:])
    predicted = fit(*pair)[1].predictions.filter(regex="^p_")
    np.testing.assert_allclose(predicted, probabilities(trained("model=csp")), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ccacsp", "multiview"])
def test_without_a_trainer_the_numbers_are_the_same(model, trained):
    runs = trained(f"model={model}", "trainer.max_epochs=2"), trained(f"model={model}", "trainer=none")
    for name in ("results.csv", "predictions.csv"):
        assert (runs[0].folder / name).read_text() == (runs[1].folder / name).read_text()


def test_the_command_calls_a_configured_callback_and_logs_the_scores(study, tmp_path):
    Path("my_callbacks.py").write_text(
        "import lightning, pathlib\n"
        "class Note(lightning.Callback):\n"
        "    def __init__(self, path): self.path = pathlib.Path(path)\n"
        "    def on_train_batch_end(self, trainer, module, *_): self.path.write_text(type(module).__name__)\n"
    )
    own = ["+callbacks.note._target_=my_callbacks.Note", "+callbacks.note.path=note.txt", "logger=tensorboard"]
    run = train(tmp_path / "run", "model=ccacsp", *on_files(study), *own)
    assert Path("note.txt").read_text() == "DecoderModule"
    (logged,) = EventAccumulator(str(run.folder / "sub-01/logs/version_0")).Reload().Scalars("online/accuracy")
    assert logged.value == pytest.approx(run.scores("online")["sub-01"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=cnn", "trainer=none"], "trained by Lightning"),
        (["trainer=none", "logger=tensorboard"], "cannot go with trainer=none"),
        (["+callbacks.a.x=1"], "names no class"),
        (["+callbacks.a._target_=pathlib.Path"], "not a subclass of Callback"),
        (["+callbacks.a._target_=lightning.pytorch.callbacks.Timer", "+callbacks.a.x=1"], "argument 'x'"),
    ],
)
def test_what_cannot_work_is_refused(words, message, study, refused):
    assert message in refused("train", "model=csp", *on_files(study), *words, "output_dir=out")
    assert not Path("out").exists()
