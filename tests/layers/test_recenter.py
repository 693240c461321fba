"""Re-centring inside whole decoders, on a stream with a source for each class."""

import mne
import numpy as np
import pytest
import torch

import mibci
from mibci.linalg.spd import distance
from tests.helpers import decoder_path, on_files, save, train

RATE = 100
TRIAL = 400
MIXING = np.eye(6) + 0.3 * np.random.default_rng(0).normal(size=(6, 6))
REST = 2


def stream(labels, seed):
    """Simulate four seconds for each label. A class halves the amplitude of its own source; REST changes none."""
    sources = np.random.default_rng(seed).normal(size=(6, len(labels), TRIAL))
    for trial, label in enumerate(labels):
        if label != REST:
            sources[label, trial] *= 0.5
    return 1e-5 * MIXING @ sources.reshape(6, -1)


def accuracy(decoder, labels, change=lambda x: x, seed=9):
    """Feed a decoder the `stream` of these labels after `change`, and score its decision at each trial's end."""
    chunks = torch.from_numpy(change(stream(labels, seed))).split(TRIAL, 1)
    return np.mean([int(decoder(chunk).argmax()) == label for chunk, label in zip(chunks, labels, strict=True)])


@pytest.fixture(scope="module", params=["adaptive", "csp"])
def checkpoint(request, tmp_path_factory):
    """Train a re-centring model on 60 trials of `stream`, and return its checkpoint's path."""
    folder = tmp_path_factory.mktemp("stream")
    labels = [0, 1] * 30
    raw = mne.io.RawArray(stream(labels, 1), mne.create_info(6, RATE, "eeg"), verbose="error")
    save(raw.set_annotations(mne.Annotations(4 * np.arange(60), 0, ["769", "770"] * 30)), folder / "run.fif")
    settings = ["data.calibration=run.fif", "data.online=null", "data.window=[1,4]", "evaluation.conditions=[calibCV]"]
    run = train(
        folder / "run", *on_files(folder), *settings, f"model={request.param}", "adapt=recenter", "model.n_filters=1"
    )
    return decoder_path(run).with_name("model.ckpt")


BOTH = [0, 1] * 20


@pytest.mark.slow
def test_it_follows_a_change_of_gain_and_forgets_it_in_a_new_session(checkpoint):
    decoder = mibci.load(checkpoint)

    def regained(x):
        return np.array([4, 0.25, 1, 1, 1, 1])[:, None] * x

    first = accuracy(decoder, BOTH[:4], regained)
    accuracy(decoder, BOTH * 2, regained)
    decoder.reset(True)
    assert accuracy(decoder, BOTH, regained) >= 0.9 > first
    decoder.reset()
    assert accuracy(decoder, BOTH[:4], regained) == first


def test_a_burst_of_artefact_does_not_wreck_the_reference(checkpoint):
    decoder = mibci.load(checkpoint)
    accuracy(decoder, BOTH)
    decoder(
        torch.from_numpy(
            stream([0, 1, 0], 2) + 1e-2 * np.outer(MIXING[:, 0], np.random.default_rng(0).normal(size=1200))
        )
    )
    assert accuracy(decoder, BOTH[:20]) >= 0.9


@pytest.mark.slow
def test_a_dead_electrode_does_not_wreck_the_reference(checkpoint):
    decoder = mibci.load(checkpoint)
    accuracy(decoder, BOTH)
    while_dead = accuracy(decoder, BOTH * 3, lambda x: np.array([1, 1, 1, 1, 1, 0])[:, None] * x)
    undisturbed = mibci.load(checkpoint)
    accuracy(undisturbed, BOTH)
    accuracy(decoder, BOTH[:2])
    references = [each.recenter.roots[0] @ each.recenter.roots[0] for each in (decoder, undisturbed)]
    assert float(distance(*references).max()) < 0.3
    assert accuracy(decoder, BOTH[:20]) >= 0.9
    assert while_dead >= 0.85 or decoder.recenter.skip == 0  # a CSP filter is biased while its channel is dead


@pytest.mark.slow
@pytest.mark.parametrize("label", [0, 1])
def test_ten_minutes_of_one_class_do_not_flip_the_output(checkpoint, label):
    decoder = mibci.load(checkpoint)
    accuracy(decoder, [label] * 125)
    assert accuracy(decoder, [label] * 25, seed=3) >= 0.7
    assert accuracy(decoder, [1 - label] * 5) == 1


@pytest.mark.slow
@pytest.mark.parametrize("silent", [False, True])
def test_ten_minutes_of_rest_or_of_no_signal_do_not_flip_the_output(checkpoint, silent):
    decoder = mibci.load(checkpoint)
    accuracy(decoder, [REST] * 150, lambda x: x * (not silent))
    assert accuracy(decoder, BOTH[:20]) >= 0.9
