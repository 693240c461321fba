"""The LightningModule: one class for every model."""

import copy
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from mibci.core.errors import MibciError
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import decide
from mibci.export.torchscript import export_torchscript
from mibci.training import optimizers
from mibci.training.checkpoint import as_whole_decoder, checkpoint_header, read_checkpoint, rebuild_pipeline
from mibci.training.choose import make_method
from mibci.training.device import full_precision
from mibci.training.gradient import GradientTraining
from mibci.training.method import Method, NotFitted
from mibci.training.own_forward import ModuleModel, changes_logits, exportable_with_forward, pipeline_with_forward
from mibci.training.predict import predict_session
from mibci.training.seen import inherit_seen
from mibci.training.steps import FitSteps, missing_callbacks

_SEED_STRIDE = 100_003  # more than any number of epochs, so that no two seeds share an epoch's random numbers


class DecoderModule(LightningModule):
    """A decoder as a LightningModule, for batches of (windows, labels, trial numbers). `build` makes one.

    `forward` is the model: training, testing, the transfer's scores and the export all go through it. Only
    `trainer.fit` changes the module, and each of its checkpoints is a whole decoder.

    A closed-form model is solved in one step, and then stops the Trainer. The others are trained at the rate `lr`, and
    log `train_loss` and, with `model.training.validation`, `val_loss`.
    """

    pipeline: Pipeline  # `pipeline.model.features` is the CSP layer or the network, and `.head` the classifier

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method
        for name, part in method.parts().items():
            if isinstance(part, nn.Module | nn.Parameter):
                setattr(self, name, part)
            else:
                self.register_buffer(name, part)
        self.lr = optimizers.configured_lr(method.keys) if isinstance(method, GradientTraining) else 0.0
        self._untrained_state: Mapping[str, Tensor] | None = None
        self.register_load_state_dict_post_hook(_forget_windows)
        recipe = self.pipeline.recipe
        described = {"model": recipe["model"], "preprocess": recipe["preprocess"], "adapt": recipe["adapt"]}
        self.save_hyperparameters({**copy.deepcopy(described), "seed": method.seed})

    # What a subclass may replace, each alone

    def forward(self, windows: Tensor) -> Tensor:
        """Map windows (n, rows, samples), as any of the loaders gives them, to logits (n, classes)."""
        return self.method.logits(windows)

    def augment_batch(self, windows: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return a training batch's windows and labels after the transforms of `model.training.augment`."""
        return self._trained().augmentation(windows, labels)

    def compute_loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Return the loss to train on and to validate by, for logits (n, classes) and class indices (n,)."""
        return self._trained().loss(logits, labels)

    def make_optimizer(self) -> Optimizer:
        """Return the optimiser of `model.training.optimizer`, at the rate `self.lr`."""
        fused = optimizers.may_fuse(self.trainer)
        return optimizers.make_optimizer(self._trained().keys, self.parameters(), self.lr, fused)

    def make_scheduler(self, optimizer: Optimizer) -> Any:
        """Return the schedule of `model.training.scheduler`. A subclass may return a torch scheduler, or None."""
        return optimizers.schedule_for(self.trainer, self._trained().keys, optimizer)

    def export(self, path: str | Path, sfreq: float | None = None) -> None:
        """Write the TorchScript decoder, for an amplifier at `sfreq` Hz; by default that of the online recordings.

        During a fit, it is the decoder as it stands. An overridden `forward` that cannot be traced is refused.
        """
        module = self._as_decoder()
        pipeline = exportable_with_forward(module) if self._overrides_forward() else module.pipeline
        export_torchscript(pipeline, Path(path), sfreq)

    # Lightning's hooks

    def configure_callbacks(self) -> list[Callback]:
        """Add the callbacks that begin and finish a fit, and those that stop it early."""
        return missing_callbacks(self.method, getattr(self.trainer, "callbacks", []))

    def setup(self, stage: str) -> None:
        """Add the callbacks after all, if a subclass's `configure_callbacks` has left them out."""
        callbacks = getattr(self.trainer, "callbacks", [])
        if not any(isinstance(callback, FitSteps) for callback in callbacks):
            for callback in missing_callbacks(self.method, callbacks):
                callbacks.append(callback)
                callback.setup(self.trainer, self, stage)

    def configure_optimizers(self) -> Any:
        """Join `make_optimizer` and `make_scheduler`."""
        if not self.method.iterative:
            return torch.optim.SGD([{"params": []}])  # Lightning counts steps, and saves checkpoints, by an optimiser
        optimizer = self.make_optimizer()
        scheduler = self.make_scheduler(optimizer)
        return optimizer if scheduler is None else {"optimizer": optimizer, "lr_scheduler": scheduler}

    def configure_gradient_clipping(self, *args: Any, **kwargs: Any) -> None:
        """Clip gradients where there are any."""
        if self.method.iterative:
            super().configure_gradient_clipping(*args, **kwargs)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Compute gradients where there are any."""
        if self.method.iterative:
            super().backward(loss, *args, **kwargs)

    def on_train_epoch_start(self) -> None:
        """Seed the epoch, so that a resumed run draws the same random numbers."""
        if self.method.iterative:
            seed_epoch(self.method.seed, self.current_epoch)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        """Return the batch's loss. A closed-form model has just been solved on it, and has none."""
        if not isinstance(self.method, GradientTraining):
            return torch.zeros((), device=self.device, requires_grad=True)
        windows, labels, trials = batch
        with self.method.training_batch(labels, trials):
            logits = self(windows)
        return self.compute_loss(logits, labels) + self.method.penalty()

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        """Log `val_loss`."""
        windows, labels, _ = batch
        self.log("val_loss", self.compute_loss(self(windows), labels), batch_size=len(labels))

    def predict_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        """Return the probabilities (windows, classes) of one online session, whose windows come in time order."""
        with torch.inference_mode(False), full_precision(self.device):
            return predict_session(ModuleModel(self), *batch)

    def test_step(self, batch: list[Tensor], batch_idx: int) -> None:
        """Log `online/accuracy`."""
        hits = decide(self.predict_step(batch, batch_idx).cpu().numpy()) == batch[1].cpu().numpy()
        self.log("online/accuracy", float(hits.mean()), batch_size=len(hits))

    def on_save_checkpoint(self, checkpoint: Any) -> None:
        """Make `state_dict` a whole decoder. In the middle of a fit, the state to resume from is kept beside it."""
        decoder = self
        if self.method.blocks is not None:
            checkpoint["training_state"] = checkpoint["state_dict"]
            decoder = self._as_decoder(checkpoint["state_dict"])  # which a callback may have averaged
        checkpoint["state_dict"] = decoder.state_dict()
        checkpoint.update(checkpoint_header(decoder.pipeline, decoder.fitted))
        if decoder.fitted and self._overrides_forward() and changes_logits(decoder):
            checkpoint["own_forward"] = type(self).__name__
        if isinstance(self.method, GradientTraining):
            checkpoint["history"] = self.method.history

    def on_load_checkpoint(self, checkpoint: Any) -> None:
        """Take the state to resume from during a fit, and the whole decoder otherwise."""
        if "own_forward" in checkpoint and not self._overrides_forward():
            name = checkpoint["own_forward"]
            raise MibciError(f"This checkpoint needs the forward of {name}. Open it with {name}.load_from_checkpoint.")
        if self._trainer is not None and self.trainer.state.fn == "fit":
            checkpoint["state_dict"] = checkpoint.get("training_state", checkpoint["state_dict"])
        else:
            self.method.fitted = as_whole_decoder(checkpoint)
            self.method.blocks = None
        inherit_seen(self.pipeline.recipe, checkpoint["recipe"])
        if isinstance(self.method, GradientTraining) and "history" in checkpoint:
            self.method.history = checkpoint["history"]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        trust: Collection[str] = (),
        *,
        strict: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Open a Trainer's checkpoint or a run's model.ckpt.

        trust: the user's own modules that the checkpoint may import.
        strict: with False, tensors that only the checkpoint or only this class has are passed over.
        arguments: for the constructor of a subclass.
        """
        path = Path(checkpoint_path)
        checkpoint = read_checkpoint(path)
        arguments.pop("weights_only", None)  # Lightning's own argument; only plain tensors are ever read
        with torch.random.fork_rng(devices=[]):
            pipeline = rebuild_pipeline(checkpoint, path, trust, with_training=True)
            module = cls(make_method(pipeline, checkpoint.get("hyper_parameters", {}).get("seed", 0)), **arguments)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading if strict is None else strict)
        return module.eval().to(map_location or "cpu")

    # For mibci's callbacks

    @property
    def fitted(self) -> bool:
        """Whether the module is a whole decoder: a fit has ended, and no other is under way."""
        return self.method.fitted

    @property
    def learning_rate(self) -> float:
        """Lightning's other name for `lr`."""
        return self.lr

    @learning_rate.setter
    def learning_rate(self, lr: float) -> None:
        self.lr = lr

    def finish_fit(self) -> None:
        """Take the last step of a fit, which fits the head and the detector, unless that is done."""
        if not self.fitted:
            self.method.finish()
        self.eval()

    def scored_pipeline(self) -> Pipeline:
        """Return the fitted pipeline whose model gives this module's logits."""
        return pipeline_with_forward(self) if self._overrides_forward() else self.pipeline

    def remember_untrained(self) -> None:
        """Keep the weights from before the first fit, from which cross-validation starts each fold."""
        if self.method.iterative and self._untrained_state is None and not self.fitted:
            self._untrained_state = copy.deepcopy(self.state_dict())

    def untrained_copy(self) -> Self:
        """Return a copy with the weights that this module had before it saw any of the subject's trials."""
        if self._untrained_state is None and self.fitted:
            raise MibciError(
                "A checkpoint may have seen the trials that cross-validation tests on. "
                "Build the datamodule with 'evaluation.conditions=[online]'."
            )
        module = copy.deepcopy(self)
        module.load_state_dict(self._untrained_state or self.state_dict())
        module.method.fitted = False
        module._trained().forget_history()
        return module

    def _trained(self) -> GradientTraining:
        """Return the method, which must be one that takes gradient steps."""
        if not isinstance(self.method, GradientTraining):
            raise MibciError("This model is solved in one step, so it has no loss, augmentation or optimiser.")
        return self.method

    @classmethod
    def _overrides_forward(cls) -> bool:
        """Tell whether this is a subclass with a `forward` of its own."""
        return cls.forward is not DecoderModule.forward

    def _as_decoder(self, state: Mapping[str, Tensor] | None = None) -> Self:
        """Return this module if it is fitted, and during a fit a finished copy. state: other weights for that copy."""
        if self.fitted:
            return self
        if self.method.blocks is None:
            raise NotFitted
        module = copy.deepcopy(self)
        if state is not None:
            module.load_state_dict(state)
        module.method.share_fit(self.method)
        with torch.random.fork_rng(devices=[]):
            module.finish_fit()
        return module


def seed_epoch(seed: int, epoch: int) -> None:
    """Seed torch's random numbers from the run's seed and the epoch alone."""
    torch.manual_seed(seed * _SEED_STRIDE + epoch)


def _forget_windows(module: DecoderModule, _: Any) -> None:
    """Drop the windows that were cut before a state was loaded, since it holds the stages that cut them too."""
    module.method.stages_changed()
