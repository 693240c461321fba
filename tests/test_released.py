"""What a released mibci stored. Never make these files again: a new format version gets a new folder."""

import json
import shutil

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

import mibci
from mibci.cli.main import main
from mibci.decoding.exported import open_decoder
from mibci.evaluation.results import read_result
from mibci.layers.features.fbcsp import FilterBankCSP
from mibci.lightning import DecoderModule, build
from mibci.runs.folder import read_run
from tests.helpers import ROOT, probabilities

RELEASED = [path.parent for path in sorted((ROOT / "tests" / "released").glob("[0-9]*/*/config.yaml"))]
every_sample = pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: "/".join(folder.parts[-2:]))


@every_sample
def test_checkpoints_and_decoders_give_the_same_probabilities(folder, tmp_path):
    expected = json.loads((folder / "expected.json").read_text())
    signal = torch.from_numpy(np.random.RandomState(0).normal(0, 5e-6, expected["shape"]))
    checkpoint = folder / "sim-01" / "model.ckpt"
    assert main(["export", str(checkpoint), "-o", "again.pt"]) == 0
    for decoder in (
        mibci.load(checkpoint),
        open_decoder(checkpoint.with_name("decoder.pt"))[0],
        open_decoder(tmp_path / "again.pt")[0],
    ):
        np.testing.assert_allclose(decoder(signal), expected["probabilities"], rtol=1e-4)


@pytest.mark.slow
@every_sample
def test_a_run_repeats_with_the_same_numbers(folder, tmp_path, monkeypatch):
    if folder.name == "fbcsp":
        selected = torch.load(folder / "sim-01" / "model.ckpt")["state_dict"]["pipeline.model.features.selected"]
        monkeypatch.setattr(FilterBankCSP, "fit", with_last_feature(int(selected[-1])))
    assert main(["train", "--repeat", str(folder), "output_dir=again", "report=false"]) == 0
    again, released = read_run(tmp_path / "again"), read_run(folder)
    assert again.conditions == released.conditions
    # libsvm stops within 1e-3 of its optimum, and where depends on the processor's rounding.
    np.testing.assert_allclose(
        probabilities(again), probabilities(released), atol=1e-3 if "svm" in folder.name else 1e-4
    )


def with_last_feature(index, fit=FilterBankCSP.fit):
    """That release's rounding picked the last of the sample's eight features. The other seven must be found again."""

    def patched(self, *arguments):
        fit(self, *arguments).selected[-1] = index
        return self

    return patched


@pytest.mark.slow
@every_sample
def test_a_run_resumes(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "run")
    assert main(["train", "--repeat", "run", "output_dir=run", "resume=true", "report=false"]) == 0
    np.testing.assert_array_equal(probabilities(read_run(tmp_path / "run")), probabilities(read_run(folder)))


def test_runs_are_reported_and_compared():
    assert main(["report", *map(str, RELEASED[::6]), "-o", "report"]) == 0
    assert main(["compare", *map(str, RELEASED)]) == 0


UNFINISHED = ROOT / "tests/released/unfinished/1"  # a Trainer's checkpoints after two of four epochs


@pytest.mark.parametrize("model", ["cnn", "deep_csp"])
def test_a_checkpoint_from_the_middle_of_training_resumes(model):
    expected = json.loads((UNFINISHED / "expected.json").read_text())
    module, data = build(f"model={model}", *expected["overrides"])
    trainer = Trainer(max_epochs=4, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data, ckpt_path=UNFINISHED / f"{model}.ckpt")
    np.testing.assert_allclose(torch.cat(trainer.predict(module, datamodule=data))[:, 0], expected[model], atol=1e-4)


def test_such_a_checkpoint_decodes_where_it_holds_all_that_is_needed():
    assert mibci.load(UNFINISHED / "cnn.ckpt")(1e-5 * torch.randn(4, 500)).tolist() != [0.5, 0.5]
    with pytest.raises(mibci.MibciError, match="not fitted"):
        DecoderModule.load_from_checkpoint(UNFINISHED / "deep_csp.ckpt").export("decoder.pt")


def test_released_notes_get_their_kinds(tmp_path):
    result = json.loads((RELEASED[0] / "sim-01/result.json").read_text())
    texts = ["Accuracy in session online is significantly below chance (20%).", "The cohort is simulated."]
    (tmp_path / "result.json").write_text(json.dumps({**result, "notes": texts}))
    assert [note.kind for note in read_result(tmp_path / "result.json")["notes"]] == ["below_chance", "info"]
