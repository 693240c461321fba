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
from mibci.runs.subject import check_settings
from mibci.training.closed_form import make_method
from mibci.training.device import choose_device
from mibci.training.predict import predict


def _block(x: Tensor, labels: np.ndarray, sfreq: float, preprocess: Preprocess) -> Block:
    recording = from_array("epochs", x.numpy(), sfreq, None)
    signal, _ = reduce_recording(recording, range(x.shape[1]), preprocess.sfreq or sfreq, preprocess.notch)
    windows = [(at, at, label, 0, x.shape[2], signal.shape[2]) for at, label in enumerate(labels)]
    return Block("epochs", CALIBRATION, sfreq, signal, np.array(windows, dtype=WINDOW), epoched=True)


def fit_epochs(
    settings: Settings, x: Tensor, labels: np.ndarray, classes: list[str], ch_names: list[str], sfreq: float
) -> Pipeline:
    """x: (trials, channels, samples) at `sfreq`. labels: (trials,), indices into `classes`."""
    if settings.adapt.supervised is not None:
        raise MibciError("Supervised adaptation needs each test label after its trial, which predict() is not given.")
    settings.preprocess.check_rate(sfreq)
    block, rate = _block(x, labels, sfreq, settings.preprocess), settings.preprocess.sfreq or sfreq
    subject = Subject("epochs", ch_names, classes, rate, block.signal.shape[2], 0.0, [block], [], [])
    with torch.random.fork_rng(devices=[]):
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
            method.to(choose_device(settings.trainer)).calibrate(subject.calibration)
    return pipeline.cpu().eval()


def predict_epochs(pipeline: Pipeline, x: Tensor) -> np.ndarray:
    block = _block(x, np.zeros(len(x), dtype=int), pipeline.recipe["sfreq"], pipeline.preprocess)
    return predict(pipeline, [block])
