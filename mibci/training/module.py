"""The LightningModule: one class for every model."""

import copy
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.core.settings.evaluation import Condition
from mibci.data.blocks import Block
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import decide
from mibci.export.torchscript import export_torchscript
from mibci.training.checkpoint import checkpoint_header, read_checkpoint, rebuild_pipeline
from mibci.training.closed_form import ClosedForm, make_method
from mibci.training.datamodule import TransferDataModule
from mibci.training.device import check_device, check_precision
from mibci.training.gradient import GradientTraining
from mibci.training.predict import predict_session
from mibci.training.self_paced import fit_detector
from mibci.training.trainer import fit, settings_of


class DecoderModule(LightningModule):
    """A decoder, from a batch (windows, labels, trial numbers) to logits. `build` makes one.

    A closed-form model is solved in its first step, and then stops the Trainer. The others are trained by AdamW with a
    cosine schedule, and log `train_loss` and, with `model.training.validation`, `val_loss`.
    """

    def __init__(self, method: ClosedForm) -> None:
        super().__init__()
        self.method = method
        self.fitted = False
        self.trainer_settings: Mapping[str, Any] | None = None  # for refits; by default they follow the Trainer
        self._best: dict[str, Tensor] = {}
        self._losses: list[float] = []
        self._untrained: list[DecoderModule] = []  # in a list, so that it is no submodule
        described = {key: self.pipeline.recipe[key] for key in ("model", "preprocess", "adapt")}
        self.save_hyperparameters({**copy.deepcopy(described), "seed": method.seed})

    @property
    def pipeline(self) -> Pipeline:
        """All the stages. `pipeline.model.features` is the CSP layer or the network, and `.head` the classifier."""
        return self.method.pipeline

    def forward(self, windows: Tensor) -> Tensor:
        """Filtered windows (n, bands * channels, samples), as the test loader gives them -> logits (n, classes)."""
        logits: Tensor = self.pipeline.model(windows)
        return logits

    def export(self, path: str | Path, sfreq: float | None = None) -> None:
        """Write the TorchScript decoder, for an amplifier at `sfreq` Hz; by default that of the online recordings."""
        self._require_fitted()
        export_torchscript(self.pipeline, Path(path), sfreq)

    # Fitting

    def setup(self, stage: str) -> None:
        check_device(self.trainer.strategy.root_device, self.trainer.world_size)
        check_precision(self.trainer.precision)
        if stage != "fit":
            return
        if not isinstance(getattr(self.trainer, "datamodule", None), TransferDataModule):
            raise MibciError("Fit on the datamodule, which keeps the online blocks out: fit(module, datamodule=data).")
        for callback in getattr(self.trainer, "callbacks", ()):
            _refuse_watching_scores(callback)
        if isinstance(self.method, GradientTraining) and not (self.fitted or self.method.history["train_loss"]):
            self._untrained = []
            self._untrained = [copy.deepcopy(self)]

    def configure_optimizers(self) -> Any:
        if not isinstance(method := self.method, GradientTraining):
            return torch.optim.SGD([{"params": []}])  # Lightning counts steps, and saves checkpoints, by an optimiser
        # Lightning cannot clip the gradients of a fused optimiser in mixed precision.
        fused = not (self.trainer.gradient_clip_val and "mixed" in self.trainer.precision)
        optimizer = torch.optim.AdamW(self.parameters(), method.lr, weight_decay=method.weight_decay, fused=fused)
        epochs = max(0, self.trainer.max_epochs or 0) or method.epochs
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)]

    def configure_gradient_clipping(self, *args: Any, **kwargs: Any) -> None:
        if self.method.iterative:
            super().configure_gradient_clipping(*args, **kwargs)

    def configure_callbacks(self) -> list[Callback]:
        # Lightning would let this one replace the user's own.
        own = any(isinstance(callback, EarlyStopping) for callback in getattr(self.trainer, "callbacks", ()))
        if own or not (isinstance(self.method, GradientTraining) and self.method.validation):
            return []
        return [EarlyStopping("val_loss", patience=self.method.patience)]

    def on_fit_start(self) -> None:
        self.train()

    def on_train_epoch_start(self) -> None:
        if self.method.iterative:
            torch.manual_seed(self.method.seed * 100_003 + self.current_epoch)  # so that a resumed run draws the same
            self.fitted = False
        self._losses = []

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        if isinstance(self.method, GradientTraining):
            loss = self.method.loss(*batch)
            self._losses.append(loss.item())
            return loss
        with torch.autocast(self.device.type, enabled=False):
            self.method.solve(*batch)
            fit_detector(self.pipeline, self.trainer.datamodule.training)  # type: ignore[attr-defined]
        self.fitted = True
        self.trainer.should_stop = True
        return torch.zeros((), device=self.device, requires_grad=True)

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        assert isinstance(self.method, GradientTraining)
        loss = float(self.method.loss(*batch))
        self.log("val_loss", loss, batch_size=1)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            if loss < min(self.method.history["val_loss"], default=np.inf):
                self._best = copy.deepcopy(self.state_dict())
            self.method.history["val_loss"].append(loss)

    def on_train_epoch_end(self) -> None:
        if isinstance(self.method, GradientTraining) and self._losses:
            loss = float(np.mean(self._losses))
            self.method.note_epoch(loss)
            self.log("train_loss", loss)

    def on_fit_end(self) -> None:
        self.complete(self.trainer.datamodule.training)  # type: ignore[attr-defined]

    def complete(self, training: list[Block]) -> None:
        """Make a decoder of the weights so far, unless that is done. training: the blocks that they were trained on."""
        if isinstance(self.method, GradientTraining) and self.method.history["train_loss"] and not self.fitted:
            if self._best:
                self.load_state_dict(self._best)
            with torch.no_grad():
                self.method.eval().finish(training)
            fit_detector(self.pipeline, training)
            self.fitted = True
        self._require_fitted()
        self.eval()

    def _require_fitted(self) -> None:
        if not self.fitted:
            raise MibciError("The module is not fitted yet. Call trainer.fit(module, datamodule=data) first.")

    def retrain(self, blocks: list[Block], data: TransferDataModule) -> Pipeline:
        """A model trained on `blocks` alone, from the weights that this one had before it saw any trial."""
        if not self._untrained and self.fitted:
            raise MibciError(
                "A checkpoint may have seen the trials that cross-validation tests on. "
                "Build the datamodule with 'evaluation.conditions=[online]'."
            )
        module = copy.deepcopy(self._untrained[0] if self._untrained else self)
        module.pipeline.detector = None  # no condition scores it
        fit(module, data.on(blocks), self.trainer_settings or settings_of(self.trainer))
        return module.pipeline.to(self.device)

    # The online blocks: a batch is one session, in time order

    def predict_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        """Probabilities (windows, classes)."""
        self._require_fitted()
        with torch.inference_mode(False), torch.autocast(self.device.type, enabled=False):
            return predict_session(self.pipeline.model, *batch)

    def test_step(self, batch: list[Tensor], batch_idx: int) -> None:
        hits = decide(self.predict_step(batch, batch_idx).cpu().numpy()) == batch[1].cpu().numpy()
        self.log("online/accuracy", float(hits.mean()), batch_size=len(hits))

    # Checkpoints, in the format of a run's model.ckpt

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        return {key.removeprefix("method."): value for key, value in state.items()}

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        ours = {key.partition(".")[0] for key in self.method.state_dict()}
        state = {f"method.{key}" if key.partition(".")[0] in ours else key: value for key, value in state_dict.items()}
        self.method.forget_windows()
        return super().load_state_dict(state, strict, assign)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(checkpoint_header(self.pipeline, self.fitted))
        if isinstance(self.method, GradientTraining):
            checkpoint.update(history=self.method.history, best=self._best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.fitted = checkpoint["fitted"]
        if not (isinstance(self.method, GradientTraining) and "history" in checkpoint):
            return
        self.method.history = checkpoint["history"]
        self._best = checkpoint["best"]
        if self._trainer is not None and (losses := self.method.history["val_loss"]):
            # Lightning does not save that it was about to stop early.
            self.trainer.should_stop = len(losses) - 1 - int(np.argmin(losses)) >= max(1, self.method.patience)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = None, trust: Collection[str] = ()
    ) -> Self:
        """From a Trainer's checkpoint or a run's model.ckpt. trust: the user's own modules that it may import."""
        checkpoint = read_checkpoint(path := Path(checkpoint_path))
        with torch.random.fork_rng(devices=[]):
            pipeline = rebuild_pipeline(checkpoint, path, trust, with_training=True)
            module = cls(make_method(pipeline, checkpoint.get("hyper_parameters", {}).get("seed", 0)))
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module.to(map_location or "cpu")


def _refuse_watching_scores(callback: Callback) -> None:
    watched = str(getattr(callback, "monitor", None))
    if watched.partition("/")[0] in get_args(Condition):
        raise MibciError(
            f"{type(callback).__name__} cannot watch {watched}: scores are taken once fitting has ended, so that no "
            "online trial chooses the model. Watch val_loss, which model.training.validation=0.2 gives."
        )
