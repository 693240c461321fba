"""`mibci.lightning.build`: a module and a datamodule from the command's words."""

from dataclasses import replace
from typing import Any

import mne
import torch

from mibci.config.arguments import read_words, split_words
from mibci.core.errors import MibciError
from mibci.runs.checks import check_settings
from mibci.runs.lightning import assemble
from mibci.runs.prepare import open_cohorts, prepare_subject
from mibci.training.datamodule import TransferDataModule
from mibci.training.device import uses_lightning
from mibci.training.module import DecoderModule


def build(
    *overrides: str,
    subject: str | int | None = None,
    calibration: Any = None,
    online: Any = None,
    module_class: type[DecoderModule] = DecoderModule,
    datamodule_class: type[TransferDataModule] = TransferDataModule,
) -> tuple[DecoderModule, TransferDataModule]:
    """Read one subject as `mibci train` would with these words, and return its unfitted module and its datamodule.

    subject: its name or number, where the data hold several.
    calibration, online: one subject's `mne.io.Raw` objects in time order, in place of files.
    module_class, datamodule_class: your own subclasses.
    """
    words = split_words(overrides)
    if words.search:
        raise MibciError("build makes one module, so it takes no sweep=. Search with mibci.train.")
    try:
        settings, source = read_words(words, calibration, online)
        if settings.callbacks or not uses_lightning(settings.trainer):
            raise MibciError("build leaves the Trainer and its callbacks to you. Leave out trainer=none and callbacks.")
        if subject is not None:
            source.data = replace(source.data, subjects=subject)
        names = source.chosen_subjects()
        if len(names) > 1:
            raise MibciError(f"The data hold {', '.join(names)}. Choose one, as in build(..., subject={names[0]!r}).")
        check_settings(settings)
        with torch.random.fork_rng(devices=[]), mne.use_log_level("error"):
            prepared = prepare_subject(settings, source, open_cohorts(settings, source), names[0])
            module, data = assemble(settings, prepared, module_class, datamodule_class)
    except OSError as error:
        raise MibciError(str(error)) from error
    return module, data
