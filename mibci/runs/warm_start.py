"""`checkpoint=` and `pretrain=`: where a training starts from."""

from pathlib import Path

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.layers.build import foreign_modules
from mibci.training.checkpoint import load_pipeline
from mibci.training.datamodule import TransferDataModule
from mibci.training.gradient import GradientTraining
from mibci.training.module import DecoderModule


def warm_start(module: DecoderModule, data: TransferDataModule, settings: Settings) -> None:
    if not isinstance(method := module.method, GradientTraining):
        return
    subject = data.subject
    if settings.checkpoint is not None:
        if settings.evaluation.conditions != ("online",) or settings.evaluation.accumulate == "evidence":
            raise MibciError(
                "A checkpoint may have seen the trials that cross-validation tests on. With checkpoint=, use "
                "'evaluation.conditions=[online]', and neither a search nor evaluation.accumulate=evidence."
            )
        path = Path(settings.checkpoint)
        earlier = load_pipeline(
            path / subject.name / "model.ckpt" if path.is_dir() else path, foreign_modules(settings.model)
        )
        if earlier.spec.classes != module.pipeline.spec.classes or match_channels(
            subject.ch_names, earlier.recipe["channels"], str(path)
        ) != list(range(len(earlier.recipe["channels"]))):
            raise MibciError(f"{path} has other classes or channels, or has them in another order, than this run.")
        recipe, seen = module.pipeline.recipe, set(earlier.recipe["trained_on"])
        if tested := [block.name for block in subject.online if block.fingerprint in seen - set(recipe["trained_on"])]:
            raise MibciError(f"{path} was trained on {tested[0]}, so that file cannot be scored as online.")
        if any(block.fingerprint in seen for block in subject.online):
            subject.notes.append(f"{path.name} saw this file too. Its data.split must not have been a later one.")
        if earlier.preprocess != module.pipeline.preprocess:
            subject.notes.append(f"{path.name} was trained with other preprocess settings than this run's.")
        recipe["trained_on"] = sorted(seen | set(recipe["trained_on"]))
        try:
            method.start_from(earlier)
        except (RuntimeError, AttributeError) as error:
            raise MibciError(f"{path} holds another model, or one for another window, than this run's.") from error
    if settings.pretrain:
        if not data.others():
            raise MibciError("pretrain=true needs other subjects under data.root.")
        method.start_from(module.retrain(data.others(), data))
