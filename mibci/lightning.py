"""mibci in your own Lightning `Trainer`. `mibci train` runs these same three objects."""

from mibci.evaluation.callback import TransferEvaluation
from mibci.runs.build import build
from mibci.training.datamodule import TransferDataModule
from mibci.training.module import DecoderModule

__all__ = ["DecoderModule", "TransferDataModule", "TransferEvaluation", "build"]
