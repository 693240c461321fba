"""A recording is recognised by its content."""

import mne
import numpy as np
import pytest
import torch

from mibci.data.blocks import WINDOW, Block
from mibci.data.signature import Recogniser, signatures
from tests.helpers import read

CHANGES = {
    "notch": lambda raw: raw.notch_filter(50),
    "average reference": lambda raw: raw.set_eeg_reference("average"),
    "band-pass": lambda raw: raw.filter(8, 30),
    "causal band-pass": lambda raw: raw.filter(7, 30, method="iir", phase="forward"),
    "another rate": lambda raw: raw.resample(80),
    "another unit and sign": lambda raw: raw.apply_function(lambda x: -1e6 * x),
    "fewer channels": lambda raw: raw.pick(["C4", "Cz", "C3"]),
    "a crop": lambda raw: raw.crop(21.3, 52),
}


def as_blocks(raw):
    block = Block("run", "online", raw.info["sfreq"], torch.from_numpy(raw.get_data())[None], np.zeros(0, WINDOW))
    return [block], raw.ch_names, raw.info["sfreq"]


@pytest.fixture(params=["simulated", "real"])
def runs(request, study):
    if request.param == "simulated":
        return [read(study / f"run-{number}.fif") for number in (1, 2, 3)]
    folder = request.getfixturevalue("real_data") / "ds003810/sub-03/eeg"
    return [read(folder / f"sub-03_task-MIvsRest_run-{number}_eeg.edf") for number in (1, 2, 3)]


@pytest.mark.parametrize("change", CHANGES)
def test_a_recording_is_recognised_after_preprocessing_and_no_other_is(change, runs):
    known = [signatures(*as_blocks(raw)) for raw in runs]
    with mne.use_log_level("error"):
        recogniser = Recogniser(*as_blocks(CHANGES[change](runs[0])))
    assert [recogniser.find(each) is not None for each in known] == [True, False, False]


@pytest.mark.parametrize("samples", [np.zeros(12_000), np.tile(np.random.default_rng(0).normal(size=400), 30)])
def test_a_flat_or_repeating_signal_is_no_match(samples):
    raw = mne.io.RawArray(np.stack([samples, -samples]), mne.create_info(2, 100, "eeg"), verbose="error")
    assert Recogniser(*as_blocks(raw)).find(signatures(*as_blocks(raw))) is None
