"""Fitting and applying a whole pipeline to epochs in memory, with no files."""

import numpy as np
import torch
from torch import Tensor

from mibci.config.recipe import make_recipe
from mibci.core.errors import MibciError
from mibci.core.settings.decoding import Preprocess
from mibci.core.settings.evaluation import Evaluation
from mibci.core.settings.run import Settings
from mibci.data.blocks import CALIBRATION, WINDOW, Block, Subject
from mibci.data.cleaning import fit_cleaning
from mibci.data.loading.reduce import reduce_recording
from mibci.decoding.pipeline import Pipeline
from mibci.io.recording import from_array
from mibci.runs.checks import check_settings
from mibci.training.choose import make_method
from mibci.training.closed_form import ClosedForm
from mibci.training.device import choose_device
from mibci.training.predict import predict


def _as_block(x: Tensor, labels: np.ndarray, sfreq: float, preprocess: Preprocess) -> Block:
    """Resample epochs (trials, channels, samples) to the working rate, as a block with one window for each epoch."""
    recording = from_array("epochs", x.numpy(), sfreq, None)
    signal, _ = reduce_recording(recording, range(x.shape[1]), preprocess.sfreq or sfreq, preprocess.notch)
    windows = np.zeros(len(labels), dtype=WINDOW)
    windows["segment"] = np.arange(len(labels))
    windows["trial"] = np.arange(len(labels))
    windows["label"] = labels
    windows["end_sample"] = x.shape[2]
    windows["end"] = signal.shape[2]
    return Block("epochs", CALIBRATION, sfreq, signal, windows, epoched=True)


def fit_epochs(
    settings: Settings, x: Tensor, labels: np.ndarray, classes: list[str], ch_names: list[str], sfreq: float
) -> Pipeline:
    """Fit the pipeline that `settings` describe on epochs, as if they were a calibration.

    x: (trials, channels, samples), unfiltered, at the rate `sfreq`.
    labels: (trials,), indices into `classes`.
    """
    if settings.adapt.supervised is not None:
        raise MibciError("Supervised adaptation needs each test label after its trial, which predict() is not given.")
    settings.preprocess.check_rate(sfreq)
    block = _as_block(x, labels, sfreq, settings.preprocess)
    subject = Subject(
        name="epochs",
        ch_names=ch_names,
        classes=classes,
        sfreq=settings.preprocess.sfreq or sfreq,
        n_times=block.signal.shape[2],
        amplitude=0.0,  # only an exported decoder uses it
        calibration=[block],
        online=[],
        notes=[],
    )
    with torch.random.fork_rng(devices=[]):  # so that the seed leaves the caller's random numbers alone
        check_settings(settings)
        torch.manual_seed(settings.seed)
        pipeline = Pipeline(make_recipe(settings, subject))
        subject = fit_cleaning(pipeline, subject)
        method = make_method(pipeline, settings.seed)
        if method.iterative:
            from mibci.training.datamodule import TransferDataModule
            from mibci.training.module import DecoderModule
            from mibci.training.trainer import fit

            fit(DecoderModule(method), TransferDataModule(method, subject, Evaluation()), settings.trainer)
        else:
            assert isinstance(method, ClosedForm)
            pipeline.to(choose_device(settings.trainer))
            method.calibrate(subject.calibration)
    return pipeline.cpu().eval()


def predict_epochs(pipeline: Pipeline, x: Tensor) -> np.ndarray:
    """Return the probabilities (trials, classes) of epochs (trials, channels, samples) at the rate of the fit."""
    no_labels = np.zeros(len(x), dtype=int)
    block = _as_block(x, no_labels, pipeline.recipe["sfreq"], pipeline.preprocess)
    return predict(pipeline, [block])
