"""What every model promises, checked for each file in conf/model and for the adaptations and heads."""

import json
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import torch

import mibci
from mibci.cli.main import main
from mibci.core.errors import MibciError
from mibci.export.onnx import export_onnx
from mibci.training.checkpoint import load_pipeline
from tests.decoding.faults import with_every_fault
from tests.helpers import (
    CHANNELS,
    MODELS,
    ROOT,
    copy_study,
    decoder_path,
    exported,
    on_files,
    predictions,
    probabilities,
    read,
    save,
    train,
)
from tests.io.formats import events

# Only what makes a model quick, or fits it to 125 Hz EEG.
QUICK = {
    "emg": ["data.channels=eeg", "preprocess.band=[20,55]"],
    "csp_ovo": ["model.n_repeats=1", "model.n_folds=3"],
    **{name: ["trainer.max_epochs=4"] for name in MODELS if name.startswith(("deep", "cnn", "shallow"))},
    "module": ["model.module=tests.own.my_nets.Net", "trainer.max_epochs=4"],
    **{name: ["trainer.max_epochs=4"] for name in ("powernet", "ensemble", "atcnet", "tsmnet")},
    "cnn6": ["trainer.max_epochs=15"],
}
PACED = ("model=multiview", "control=self_paced")
CASES = [(f"model={name}", *QUICK.get(name, [])) for name in MODELS] + [
    ("model=csp", "adapt=recenter"),
    PACED,
    ("model=bandpower", "adapt=recenter"),
    ("model=cssp", "adapt=supervised", "model.tau=2"),
    ("model=multiview", "adapt=supervised", "cohort=builtin"),
    ("model=adaptive", "adapt=supervised", "preprocess.components=5"),
    ("model=deep_csp", "adapt=recenter", "preprocess.extra_bands=[[8,13]]", "trainer.max_epochs=4"),
    ("model=cnn", "model/head=lda", "trainer.max_epochs=4"),
    ("model=bandpower", "adapt=coadaptive", "data.steps.length=1", "data.steps.every=0.5"),
    (
        "model=csp",
        "preprocess.filter=fir",
        "preprocess.ica=auto",
        "preprocess.reference=average",
        "preprocess.notch=50",
    ),
    ("model=ccacsp", "preprocess.sfreq=160", "preprocess.reference=Fz"),
    *(("model=welch", f"model/head={head}") for head in ("logistic", "svm", "forest", "mlp")),
]
ONLINE = "evaluation.conditions=[online]"
CORE = ("multiview", "csp", "ccacsp", "module")  # in the quick tests; the others are in the slow ones
CORE_CASES = [(f"model={name}", *QUICK.get(name, [])) for name in CORE] + [("model=csp", "adapt=recenter")]


def quick_if(wanted, value):
    return pytest.param(value, marks=[] if wanted else [pytest.mark.slow])


every_case = pytest.mark.parametrize(
    "case",
    [quick_if(case in CORE_CASES, case) for case in CASES],
    ids=lambda case: " ".join(case[:2]),
)


@pytest.fixture(scope="module")
def alone():
    arguments = [sys.executable, str(ROOT / "tests" / "replay_alone.py")]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def replay(job):
            print(json.dumps(job), file=process.stdin, flush=True)
            return np.array(json.loads(process.stdout.readline()))

        yield replay


def signal_of(run, study, name):
    return read(study / name).get_data(exported(run)[1]["channels"])


@every_case
def test_exports_behave_as_evaluated(case, trained, study, alone, tmp_path):
    run = trained(*case, ONLINE)
    table, classes, runs = predictions(run), exported(run)[1]["classes"], []
    table["last"] = ~table.duplicated(["run", "trial"], keep="last")
    for name, rows in table.groupby("run"):
        np.save(tmp_path / f"{name}.npy", signal_of(run, study, name))
        windows = [(row.end_sample, classes.index(row.label) if row.last else None) for row in rows.itertuples()]
        runs.append({"signal": str(tmp_path / f"{name}.npy"), "keep": bool(runs), "windows": windows})
    expected = probabilities(run)
    assert np.ptp(expected[:, 0]) > 1e-3
    twice = alone({"decoder": str(decoder_path(run)), "runs": runs * 2})  # the second pass starts with reset()
    np.testing.assert_allclose(twice, np.vstack([expected, expected]), atol=1e-4)

    checkpoint = decoder_path(run).with_name("model.ckpt")
    assert torch.load(checkpoint, weights_only=True)["format_version"] == 1
    signal = signal_of(run, study, table.run[0])[:, : table.end_sample[0]]
    np.testing.assert_allclose(
        mibci.load(checkpoint, trust=["tests.own"])(torch.from_numpy(signal)), expected[0], atol=1e-4
    )

    if exported(run)[1]["learns_from_labels"]:
        with pytest.raises(MibciError, match="ONNX cannot hold"):
            export_onnx(load_pipeline(checkpoint, ["tests.own"]), tmp_path / "decoder.onnx")
        return
    export_onnx(load_pipeline(checkpoint, ["tests.own"]), tmp_path / "decoder.onnx")
    np.testing.assert_allclose(
        alone({"decoder": str(tmp_path / "decoder.onnx"), "runs": runs * 2}), np.vstack([expected, expected]), atol=1e-4
    )


@every_case
def test_neither_online_labels_nor_later_samples_change_an_output(case, trained, study, tmp_path):
    run = trained(*case, ONLINE)
    table = predictions(run)
    cut = table.end_sample[table.run == "run-4.fif"].iloc[5]
    learns = exported(run)[1]["learns_from_labels"]

    def tamper(raw):
        cues = np.isin(raw.annotations.description, ["769", "770"])
        if raw.filenames[0].name == "run-4.fif":
            raw[:, cut:] = raw.get_data(start=cut)[::-1] * 1.5
        if learns:  # it is allowed the labels of finished trials
            cues &= (raw.annotations.onset > cut / 125 - 4) & (raw.filenames[0].name == "run-4.fif")
        swapped = [{"769": "770", "770": "769"}[text] for text in raw.annotations.description[cues]]
        raw.annotations.description[cues] = swapped if learns else np.random.default_rng(0).permutation(swapped)

    other = train(tmp_path / "run", *on_files(copy_study(study, tmp_path / "sub-01", tamper)), *case, ONLINE)
    earlier = ((table.run == "run-3.fif") | (table.end_sample <= cut)).to_numpy()
    assert (predictions(other).label != table.label)[earlier].any()
    np.testing.assert_allclose(probabilities(other)[earlier], probabilities(run)[earlier], atol=1e-7)
    assert np.abs(probabilities(other) - probabilities(run))[~earlier].max() > 1e-5
    if "control=self_paced" in case:
        strips = [each.rows[0]["strip"] for each in (run, other)]
        assert strips[0]["commands"] and all(strips[0][key] == strips[1][key] for key in ("commands", "evidence"))


VOTES = "evaluation.continuous.enabled=true"


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("model=csp", "adapt=recenter", "control=self_paced"),
        ("model=csp", VOTES),
        quick_if(False, PACED),
        quick_if(False, ("model=csp", "adapt=supervised", VOTES)),
        quick_if(False, ("model=multiview", "adapt.recenter.block=0.3", VOTES)),
    ],
    ids=lambda case: " ".join(case) if isinstance(case, tuple) else None,
)
def test_through_faults_the_scores_are_those_of_predict(case, study, tmp_path):
    def spoil(raw):
        raw[:] = with_every_fault(raw.get_data())

    spoilt = copy_study(study, tmp_path / "sub-01", spoil)
    run = train(tmp_path / "run", *on_files(spoilt), *case, ONLINE)
    assert main(["predict", str(decoder_path(run)), str(spoilt / "run-3.fif"), str(spoilt / "run-4.fif")]) == 0
    replayed = pd.read_csv("replay.csv")
    np.testing.assert_allclose(replayed.dropna(subset="label").filter(regex="^p_"), probabilities(run), atol=1e-6)
    assert replayed.withheld.nunique() == 6 and replayed.dropna(subset="withheld").command.isna().all()

    answers = []  # for each trial: whether each of its commands was right
    for name, commands in replayed.dropna(subset="command").groupby("run"):
        for cue, code in events(read(spoilt / name)):
            within = commands.command[(commands.end_sample > cue) & (commands.end_sample <= cue + 4.5 * 125 + 0.5)]
            answers.append([command == {769: "left", 770: "right"}[code] for command in within])
    (row,) = run.rows
    assert len(answers) == 32 and any(map(any, answers))
    if VOTES in case:
        assert row["trials_detected"] == np.mean([any(each) for each in answers])
    else:
        assert row["commands_right"] == np.mean([each[:1] == [True] for each in answers])
        assert row["commands_wrong"] == np.mean([each[:1] == [False] for each in answers])
        faulty = replayed.withheld.notna() & (replayed.withheld != "filling the window")
        assert row["withheld"] == pytest.approx(faulty.mean(), abs=0.01)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Each trial has its own channel gains, so a model that met a trial's other windows would recognise it."""
    folder, rng = tmp_path_factory.mktemp("noise"), np.random.default_rng(0)
    signal = rng.normal(size=(8, 80, 250)) * np.exp(rng.normal(0, 0.4, (8, 80, 1))) * 1e-5
    raw = mne.io.RawArray(signal.reshape(8, -1), mne.create_info(CHANNELS, 125, "eeg"), verbose="error")
    save(
        raw.set_annotations(mne.Annotations(2 * np.arange(80), 0, rng.permutation(["769", "770"] * 40))),
        folder / "run.fif",
    )
    return [*on_files(folder), "data.calibration=run.fif", "data.online=null", "data.window=[0.2,1.8]"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [quick_if(name in CORE, name) for name in MODELS])
def test_overlapping_windows_of_noise_score_chance(name, noise, tmp_path):
    steps = ["data.steps.length=1", "data.steps.every=0.2", "evaluation.conditions=[calibCV]", "evaluation.folds=3"]
    (row,) = train(tmp_path, f"model={name}", *QUICK.get(name, []), *noise, *steps).rows
    assert row["n"] == 320 and row["n_trials"] == 80
    assert abs(row["accuracy"] - 0.5) < 0.15
