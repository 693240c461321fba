"""Trained models that learn from other people: `mibci cohort`, `cohort=others`, and fine-tuning."""

import os
import socket
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer

from mibci.cli.main import main
from mibci.cohorts import pretraining
from mibci.cohorts.file import read_cohort_file
from mibci.cohorts.pool import ShuffledBatches
from mibci.core.errors import MibciError
from mibci.decoding.exported import open_decoder
from mibci.lightning import TransferEvaluation, build
from mibci.training.checkpoint import load_pipeline
from tests.helpers import (
    NETWORKS,
    command,
    copy_study,
    decoder_path,
    exported,
    on_files,
    predictions,
    probabilities,
    read,
    save,
    simulate,
    train,
    write_study,
)

PEOPLE = [
    f"simulator.{word}"
    for word in ["channels=16", "sfreq=100", "calibration_blocks=1", "online_blocks=1", "subjects=3"]
]
STRANGERS = [*PEOPLE, "simulator.seed=5"]
BRIEF = ["model.pretraining.epochs=3", "model.finetuning.epochs=2"]
NONE = "data.calibration_trials=0"
OWN = ["model=module", "model.module=tests.own.my_nets.Net"]


def make(path, *words):
    assert main(["cohort", *map(str, words), "-o", str(path)]) == 0
    return read_cohort_file(Path(path)).pretrained


def weights(run):
    return load_pipeline(decoder_path(run).with_name("model.ckpt")).model.state_dict()


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    path = tmp_path_factory.mktemp("cohort") / "lab.cohort"
    make(path, "model=ensemble", *STRANGERS, "simulator.subjects=4", "model.pretraining.epochs=30")
    return path


@pytest.fixture
def pretrainings(monkeypatch, tmp_path):
    """The people of each pre-training that `cohort=others` makes, with an empty cache."""
    monkeypatch.setenv("MIBCI_CACHE", str(tmp_path / "cache"))
    made = []
    pretrain = pretraining.pretrain

    def record(settings, people, **keywords):
        made.append({person.name: len(person.labels) for person in people})
        return pretrain(settings, people, **keywords)

    monkeypatch.setattr(pretraining, "pretrain", record)
    return made


def test_the_command_validates_on_people_it_leaves_out_and_keeps_a_log(cohort):
    pretrained = read_cohort_file(cohort).pretrained
    assert len(pretrained["people"]) == 4 and len(pretrained["validated_on"]) == 1
    assert [len(values) for values in pretrained["history"].values()] == [30, 30, 30]
    folder = Path(f"{cohort}.training")
    assert (folder / "last.ckpt").exists()
    assert pd.read_csv(next(folder.rglob("metrics.csv"))).val_loss.count() == 30


@pytest.mark.slow
@pytest.mark.parametrize("model", ["powernet", "ensemble"])
def test_a_cohort_decodes_another_montage_alone_and_the_export_repeats_that(model, cohort, trained, study):
    run = trained(f"model={model}", f"cohort={cohort}", NONE)
    assert run.scores("online")["sub-01"] > 0.65
    decoder, metadata = exported(run)
    row = predictions(run).iloc[3]
    signal = read(study / row.run).get_data(metadata["channels"], stop=int(row.end_sample))
    assert float(decoder(torch.from_numpy(signal))[0]) == pytest.approx(row.p_left, abs=1e-4)
    assert main(["report", str(run.folder), "-o", "report"]) == 0
    assert "Pre-trained on 3 people (sim-0" in next(Path("report").glob("*.html")).read_text()


def test_classes_are_matched_by_name_and_not_by_order(cohort, trained):
    usual = trained("model=powernet", f"cohort={cohort}", NONE)
    turned = trained("model=powernet", f"cohort={cohort}", NONE, "~data.classes", "+data.classes={right:770,left:769}")
    assert exported(turned)[1]["classes"] == ["right", "left"]
    np.testing.assert_allclose(predictions(turned).p_left, predictions(usual).p_left, atol=1e-6)


@pytest.mark.slow
def test_fine_tuning_changes_only_the_layers_that_are_not_frozen(cohort, trained):
    words = ("model=powernet", f"cohort={cohort}")
    before = weights(trained(*words, NONE))

    def changed(*more):
        after = weights(trained(*words, *more))
        return {name.rpartition(".")[2] for name in before if not torch.equal(before[name], after[name])}

    assert changed() == {"spatial", "spectral"}
    assert changed("model.finetuning.freeze=[spatial]") == {"spectral", "weight", "bias"}
    assert changed("model.finetuning.epochs=0") == set()


@pytest.mark.slow
def test_nobody_is_in_their_own_cohort_and_later_seeds_reuse_it(pretrainings, capsys):
    words = ["model=powernet", "cohort=others", *PEOPLE, *BRIEF, "workers=1"]
    run = train("first", *words)
    assert [sorted(people) for people in pretrainings] == [
        ["sim-02", "sim-03"],
        ["sim-01", "sim-03"],
        ["sim-01", "sim-02"],
    ]
    assert len(pd.read_csv(run.folder / "cohorts/group-1.csv")) == 3
    train("second", *words, "data.subjects=1", "seed=1", "model.finetuning.lr=0.001", "data.calibration_trials=5")
    assert len(pretrainings) == 3
    train("third", *words, "data.subjects=1", "model.pretraining.lr=0.001")
    assert len(pretrainings) == 4
    assert main(["cache", "--clear"]) == 0
    assert "4 pre-trained models" in capsys.readouterr().out
    assert not list(Path("cache").rglob("*.cohort"))


@pytest.mark.slow
def test_a_search_and_the_released_switch_learn_from_the_calibration_alone(pretrainings):
    words = ["model=powernet", *PEOPLE, *BRIEF, "data.subjects=1", "workers=1", "simulator.trials=20", "cache=false"]
    train("all", *words, "cohort=others")
    train("switch", *words, "pretrain=true")
    train("search", *words, "cohort=others", "search=true", "evaluation.folds=2")
    assert [people["sim-02"] for people in pretrainings] == [40, 20, 20]


def test_sets_with_other_montages_rates_and_markers_are_pooled(study):
    def recode(raw):
        raw.annotations.rename({"769": "L", "770": "R"})

    other = copy_study(study, Path("other/sub-09"), recode, runs=(1, 2, 3, 4))
    files = [*on_files(other)[:-1], "data.classes={right_hand:R,left_hand:L}"]
    pretrained = make("two.cohort", "model=powernet", BRIEF[0], *STRANGERS, "--and", *files)
    assert [person["name"] for person in pretrained["people"]] == ["sim-01", "sim-02", "sim-03", "sub-09 of set 2"]
    assert pretrained["classes"] == ["left", "right"] and len(pretrained["channels"]) == 16


def test_all_sessions_of_a_person_are_validated_on_together(tmp_path):
    for number, name in enumerate(f"sub-0{person}_ses-{session}" for person in "123" for session in "12"):
        save(simulate(0, 0, f"simulator.seed={number}"), tmp_path / name / "run-1.fif")
    files = [*on_files(tmp_path / "sub-*"), "data.calibration=run-1.fif", "data.online=[]"]
    first, second = make("lab.cohort", "model=powernet", BRIEF[0], *files)["validated_on"]
    assert first.removesuffix("1") == second.removesuffix("2")


@pytest.mark.slow
def test_a_stopped_pre_training_resumes_to_the_same_weights(monkeypatch, refused):
    words = ["model=powernet", *STRANGERS, "model.pretraining.epochs=6"]
    whole = make("whole.cohort", *words)
    start_epoch = pretraining.PretrainingModule.on_train_epoch_start
    begun = []

    def stop_once(module):
        begun.append(module.current_epoch)
        if begun == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        start_epoch(module)

    monkeypatch.setattr(pretraining.PretrainingModule, "on_train_epoch_start", stop_once)
    assert main(["cohort", *words, "-o", "lab.cohort"]) != 0
    assert "resume=true" in refused("cohort", *words, "-o", "lab.cohort")
    assert "other recordings or settings" in refused("cohort", *words, "seed=1", "resume=true", "-o", "lab.cohort")
    resumed = make("lab.cohort", *words, "resume=true")
    assert begun == [0, 1, 2, 3, 3, 4, 5]
    torch.testing.assert_close(resumed["state"], whole["state"])
    assert resumed["history"] == whole["history"]


def test_processes_share_all_batches_equally():
    seen = []
    for rank in range(2):
        batches = ShuffledBatches([30, 20], batch_size=10, seed=0)
        batches.rank, batches.n_processes = rank, 2
        assert len(list(batches)) == len(batches) == 3
        seen.append({(source, row) for source, rows in batches for row in rows})
    assert len(seen[0] | seen[1]) == 50 and max(map(len, seen)) == 30


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["trainer.devices=2", "trainer.num_nodes=2"])
def test_two_processes_pre_train_by_ddp_on_loopback(layout):
    listener = socket.create_server(("127.0.0.1", 0))  # torch's own store would listen on every interface
    port = listener.getsockname()[1]
    store = torch.distributed.TCPStore("127.0.0.1", port, is_master=True, master_listen_fd=listener.detach())
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "TORCHELASTIC_USE_AGENT_STORE": "True"}
    environment = {**os.environ, **meeting, "GLOO_SOCKET_IFNAME": "lo"}
    words = command("cohort", "model=powernet", *STRANGERS, "model.pretraining.epochs=20", layout, "-o", "lab.cohort")
    words += ["model.pretraining.batch_size=20"]
    n_nodes = 2 if "nodes" in layout else 1
    nodes = [subprocess.Popen(words, env={**environment, "NODE_RANK": str(rank)}) for rank in range(n_nodes)]
    try:
        assert [node.wait(240) for node in nodes] == [0] * n_nodes
    finally:
        for node in nodes:
            node.kill()
    assert store.num_keys() > 1
    pretrained = read_cohort_file(Path("lab.cohort")).pretrained
    losses = pretrained["history"]["train_loss"]
    assert len(losses) == 20 and losses[-1] < 0.8 * losses[0]
    alone = make("alone.cohort", "model=powernet", *STRANGERS, BRIEF[0], words[-1])
    steps = [each["state"]["body.norm.num_batches_tracked"] for each in (pretrained, alone)]
    assert steps[0] / 20 == steps[1] / 3 / 2  # each process took half of an epoch's batches


@pytest.mark.slow
def test_pre_training_in_mixed_precision_learns_as_in_full():
    words = ["model=powernet", *STRANGERS, "model.pretraining.epochs=10"]
    full = make("full.cohort", *words)["history"]["train_loss"]
    mixed = make("mixed.cohort", *words, "trainer.precision=bf16-mixed")["history"]["train_loss"]
    assert mixed != full and mixed == pytest.approx(full, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*NETWORKS, "deep_csp", "deep_cssp"])
def test_every_trained_model_starts_from_its_cohort(name, study):
    model = OWN if name == "module" else [f"model={name}"]
    make("lab.cohort", *model, *STRANGERS, BRIEF[0])
    make("longer.cohort", *model, *STRANGERS, "model.pretraining.epochs=5")
    first, second = (
        train(file, *model, *on_files(study), f"cohort={file}.cohort", BRIEF[1]) for file in ("lab", "longer")
    )
    assert any("fine-tuned for 2 epochs" in note for note in first.note_texts())
    assert np.abs(probabilities(first) - probabilities(second)).max() > 1e-6
    decoder, metadata = exported(first)
    row = predictions(first).iloc[0]
    signal = read(study / row.run).get_data(metadata["channels"], stop=int(row.end_sample))
    assert float(decoder(torch.from_numpy(signal))[0]) == pytest.approx(row.p_left, abs=1e-4)


@pytest.mark.slow
def test_a_preprocessed_copy_of_a_pre_trained_recording_is_not_scored(study, tmp_path):
    def preprocess(raw):
        raw.notch_filter(50, verbose="error").set_eeg_reference(verbose="error")

    make("own.cohort", "model=powernet", *on_files(study), BRIEF[0])
    copy = on_files(copy_study(study, tmp_path / "copy/sub-07", preprocess, runs=(1, 2, 3, 4)))
    with pytest.raises(MibciError, match=r"pre-trained on run-3\.fif of sub-07"):
        train("by-cohort", "model=powernet", *copy, "cohort=own.cohort")

    stranger = on_files(write_study(tmp_path / "sub-02", "simulator.seed=9"))
    tuned = train("tuned", "model=powernet", *stranger, "cohort=own.cohort", BRIEF[1])
    checkpoint = decoder_path(tuned).with_name("model.ckpt")
    with pytest.raises(MibciError, match=r"trained on run-3\.fif"):
        train("by-checkpoint", "model=powernet", *copy, f"checkpoint={checkpoint}")


@pytest.mark.slow
def test_a_persons_online_labels_never_reach_their_own_cohort(tmp_path):
    def exchange(raw):
        raw.annotations.rename({"769": "770", "770": "769"})

    first = write_study(tmp_path / "a/sub-01")
    copy_study(first, tmp_path / "b/sub-01", exchange)
    runs = []
    for folder in "ab":
        write_study(tmp_path / folder / "sub-02", "simulator.seed=9")
        words = [*on_files(tmp_path / folder / "sub-*"), "data.subjects=sub-01", "cache=false", "workers=1"]
        runs.append(train(f"run-{folder}", "model=ensemble", "cohort=others", *words, *BRIEF))
    assert (predictions(runs[0]).label != predictions(runs[1]).label).all()
    np.testing.assert_allclose(*map(probabilities, runs), atol=1e-7)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=cnn"], "Make a cohort with this model"),
        (["model=powernet", "model.width=8"], "do not fit this model"),
        (["model=powernet", "preprocess.band=[10,20]"], "preprocess.band"),
        (["model=powernet", "model.finetuning.freeze=spacial"], "Choose from: spatial, spectral, readout"),
        (["model=powernet", "model.finetuning.epoch=3"], "epochs"),
        (["model=csp"], "trained model"),
    ],
)
def test_what_does_not_suit_the_cohort_is_refused(words, message, cohort, study, refused):
    assert message in refused("train", *on_files(study), *words, f"cohort={cohort}")


@pytest.mark.slow
def test_the_lightning_module_starts_from_the_cohort_too(cohort, trained, study):
    words = ("model=powernet", f"cohort={cohort}")
    module, data = build(*on_files(study), *words)
    transfer = TransferEvaluation()
    trainer = Trainer(max_epochs=data.max_epochs, callbacks=[transfer], logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    module.export("decoder.pt")
    by_command = trained(*words)
    signal = torch.from_numpy(read(study / "run-3.fif").get_data(stop=2000))
    np.testing.assert_allclose(open_decoder(Path("decoder.pt"))[0](signal), exported(by_command)[0](signal), atol=1e-5)
