"""The exported, folded decoder against the separate stages."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

from mibci.decoding.exported import open_decoder, save_decoder
from mibci.export.torchscript import compile_decoder, decoder_metadata
from mibci.training.checkpoint import load_pipeline
from tests.helpers import decoder_path


@pytest.mark.slow
@pytest.mark.parametrize(("sfreq", "notch"), [(100, None), (100, 40), (80, None), (512, 50), (257.3, None)])
def test_a_folded_export_equals_the_stages_through_faults_copies_and_resets(sfreq, notch, trained, tmp_path):
    pipeline = load_pipeline(decoder_path(trained("model=csp")).with_name("model.ckpt"))
    pipeline.preprocess = replace(pipeline.preprocess, notch=notch)
    pipeline.model.head.weight = torch.eye(2, 6).double() - 1 / 6  # which noise does not saturate
    pipeline.model.head.bias = torch.zeros(2, dtype=torch.float64)
    stages = pipeline.decoder(sfreq)
    folded = compile_decoder(pipeline, sfreq)
    rng = np.random.default_rng(0)
    assert folded.original_name == "FoldedDecoder"
    decided = 0
    for step in range(700):
        size = rng.choice([0, 1, 7, 64, 150]) if step % 200 < 20 else round(sfreq * 0.3)  # mostly one size
        chunk = torch.from_numpy(0.01 + rng.normal(0, 1e-5, (8, size + (step % 200 == 199))))
        if step % 200 == 199:
            chunk[3, -1] = [torch.nan, torch.inf, 1e20][step // 200]
        if step == 150:
            folded = copy.deepcopy(folded)
        if step == 350:
            save_decoder(folded, decoder_metadata(pipeline, sfreq), tmp_path / "state.pt")
            folded = open_decoder(tmp_path / "state.pt")[0]
        if step == 650:
            stages.reset(True), folded.reset(True)
        with torch.inference_mode(step % 7 == 0):
            p = folded(chunk)
        torch.testing.assert_close(p, stages(chunk), atol=1e-8, rtol=0)
        decided += 1e-3 < abs(p[0] - 0.5) < 0.499
    assert decided > 100


@pytest.mark.slow
@pytest.mark.parametrize("sfreq", [100, 250, 500])
def test_a_step_with_cached_matrices_still_notices_a_fault_in_its_last_sample(sfreq, trained):
    pipeline = load_pipeline(decoder_path(trained("model=csp")).with_name("model.ckpt"))
    stages = pipeline.decoder(sfreq)
    folded = compile_decoder(pipeline, sfreq)
    rng = np.random.default_rng(0)
    faults = {250: torch.nan, 450: -torch.inf, 650: 1e20}
    for step in range(750):
        chunk = torch.from_numpy(0.01 + rng.normal(0, 1e-5, (8, round(0.06 * sfreq))))
        if step in faults:
            chunk[3, -1] = faults[step]
        torch.testing.assert_close(folded(chunk).log(), stages(chunk).log(), atol=1e-6, rtol=0)
