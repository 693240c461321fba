"""The runtime's faults, without a network."""

import numpy as np
import pandas as pd
import pytest
import torch

from mibci.cli.main import main
from mibci.core.errors import MibciError
from mibci.decoding.rules import Policy
from mibci.live.control import Controller
from tests.helpers import copy_study, decoder_path, exported, on_files, predictions, probabilities, read, save, train
from tests.io.formats import events


@pytest.fixture(scope="module")
def signal(study):
    return read(study / "run-3.fif").get_data()


def session_of(run, **policy):
    return Controller(*exported(run), Policy(**policy))


def decide(run, signal, **policy):
    return list(session_of(run, **policy).feed(signal))


@pytest.mark.slow
def test_decisions_follow_the_sample_count_however_it_is_chunked(trained, signal):
    whole, session = decide(trained("model=csp"), signal), session_of(trained("model=csp"))
    chunked = [decision for chunk in np.array_split(signal, 997, 1) for decision in session.feed(chunk)]
    assert [d.sample for d in whole] == [round(hop * 7.8125) for hop in range(1, len(whole) + 1)]
    assert [(d.sample, d.command) for d in chunked] == [(d.sample, d.command) for d in whole]
    assert {d.command for d in whole} == {None, "left", "right"}
    assert {d.command for d in decide(trained("model=csp"), signal, rest="left")} == {None, "right"}


FAULTS = {
    "NaN in C3": lambda part: part[3].fill(np.nan),
    "flat or saturated signal in C3": lambda part: part[3].fill(0.1875),
    "flat or saturated signal in Fp1, F4, Fz, C3 and 4 more": lambda part: part.fill(0),
    "noise in C3": lambda part: part[3].__iadd__(np.random.default_rng(0).normal(0, 5e-3, part.shape[1])),
    "amplitude far": lambda part: part.__iadd__(np.random.default_rng(0).normal(0, 1e-3, part.shape)),
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", FAULTS)
def test_a_fault_withholds_commands_and_the_decoder_recovers(reason, trained, signal):
    spoilt = signal.copy()
    FAULTS[reason](spoilt[:, 3000:3500])
    sound, decisions = (decide(trained("model=csp"), x) for x in (signal, spoilt))
    during = [d for d in decisions if 3070 < d.sample < 3500 + 375]
    assert all(reason in d.withheld and d.command is None for d in during)
    assert any(d.command for d in sound if 3070 < d.sample < 3875)
    after = [(d, clean) for d, clean in zip(decisions, sound, strict=True) if d.sample > 4300]
    assert any(d.command for d, _ in after) and not any(d.withheld for d, _ in after)
    np.testing.assert_allclose(*([pair[at].probabilities for pair in after] for at in (0, 1)), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["csp", "multiview"])
def test_a_few_lost_samples_cost_no_trial_and_no_command_and_all_paths_agree(model, trained, study, tmp_path):
    def lose(raw):
        raw[:] = np.where(np.random.default_rng(0).random(raw.n_times) < 0.02, np.nan, raw.get_data() + 0.03)

    lossy = copy_study(study, tmp_path / "s", lose, runs=range(1, 5))
    run = train(tmp_path / "run", *on_files(lossy), f"model={model}", "evaluation.conditions=[online]")
    assert np.abs(probabilities(run) - probabilities(trained(f"model={model}"))).mean() < 0.05
    assert main(["predict", str(decoder_path(run)), str(lossy / "run-3.fif")]) == 0
    replayed = pd.read_csv("replay.csv").fillna({"command": ""}).set_index("end_sample")
    np.testing.assert_allclose(replayed.dropna(subset="label").filter(regex="^p_"), probabilities(run)[:16], atol=1e-6)
    live = decide(run, read(lossy / "run-3.fif").get_data())
    assert {d.withheld for d in live} == {"filling the window", None} and any(d.command for d in live)
    assert [d.command or "" for d in live] == list(replayed.command[[d.sample for d in live]])


def test_the_offline_score_counts_the_commands_that_run_gives(trained, signal, study):
    (row,) = trained(
        "model=csp", "data.online=run-3.fif", "evaluation.conditions=[online]", "evaluation.continuous.enabled=true"
    ).rows
    commands = [d for d in decide(trained("model=csp"), signal) if d.command]
    cues = events(read(study / "run-3.fif"))
    names = {769: "left", 770: "right"}
    delays = [
        [d.sample - at for d in commands if 0 < d.sample - at <= 563 and d.command == names[code]] for at, code in cues
    ]
    assert row["onset_latency_seconds"] == pytest.approx(np.median([each[0] for each in delays if each]) / 125)
    assert row["trials_detected"] == np.mean([bool(each) for each in delays])


def test_a_long_gap_leaves_the_reference_as_it_was(trained, signal):
    def after(gap):
        decoder = exported(trained("model=multiview"))[0]
        for part in (signal[:, :2500], np.full((8, gap), np.nan), signal[:, 2500:3500]):
            p = decoder(torch.from_numpy(part))
        return p

    np.testing.assert_allclose(after(125 * 60), after(125 * 6), atol=1e-3)


@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_a_wrong_unit_is_refused(factor, trained, signal):
    with pytest.raises(MibciError, match="unit is probably wrong"):
        decide(trained("model=csp"), signal * factor)


@pytest.mark.slow
def test_cues_drive_supervised_adaptation_and_the_score(trained, study, signal):
    run = trained("model=csp", "adapt=supervised")
    session, rows = session_of(run, hop=1 / 125), predictions(run).query("run == 'run-3.fif'")
    for sample, code in events(read(study / "run-3.fif")):
        session.cues.add(sample, f"{code}.0")
    outputs = {decision.sample: decision.probabilities for decision in session.feed(signal)}
    np.testing.assert_allclose([outputs[end] for end in rows.end_sample], rows.filter(regex="^p_"), atol=1e-6)
    assert (session.cues.correct, session.cues.scored) == ((rows.label == rows.predicted).sum(), 16)


@pytest.mark.slow
@pytest.mark.parametrize("adapt", ["none", "supervised"])
def test_predict_repeats_the_evaluation(adapt, trained, study, capsys):
    run = trained("model=csp", f"adapt={adapt}")
    assert main(["predict", str(decoder_path(run)), str(study / "run-3.fif"), str(study / "run-4.fif")]) == 0
    np.testing.assert_allclose(
        pd.read_csv("replay.csv").dropna(subset="label").filter(regex="^p_"), probabilities(run), atol=1e-6
    )
    assert f"{run.scores('online')['sub-01']:.1%} of 32" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "warned"), [("run-1.fif", True), ("run-3.fif", False)])
def test_predict_knows_a_calibration_file(name, warned, trained, study, capsys):
    assert main(["predict", str(decoder_path(trained("model=csp"))), str(study / name), "--trials"]) == 0
    assert ("was calibrated on" in "".join(capsys.readouterr())) == warned


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda raw: raw.resample(250, verbose="error"), [], "rate of 250 Hz, but the decoder expects 125 Hz"),
        (lambda raw: raw.drop_channels("Cz"), [], "no channel Cz"),
        (lambda raw: raw, ["--set", "data.unit=mV"], "unit is probably wrong"),
    ],
)
def test_predict_refuses_a_file_that_does_not_fit(change, more, message, trained, study, refused, tmp_path):
    save(change(read(study / "run-3.fif")), tmp_path / "a.fif")
    assert message in refused("predict", decoder_path(trained("model=csp")), "a.fif", *more)
    assert [path.name for path in tmp_path.iterdir()] == ["a.fif"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["csp", "adaptive"])
def test_eight_hours_leave_the_state_the_same_size_and_the_output_finite(model, trained):
    (decoder, _), generator, sizes = exported(trained(f"model={model}")), torch.Generator().manual_seed(0), []
    for minute in range(8 * 60):
        noise = torch.randn(9, 60 * 125, generator=generator)
        assert decoder(0.01 + 1e-5 * noise[0] + 3e-6 * noise[1:]).isfinite().all()  # a shared source, as in EEG
        if minute < 60 or minute == 8 * 60 - 1:
            sizes.append(len(decoder.save_to_buffer()))
    assert sizes[-1] < 1.01 * max(sizes[:-1])  # the unfinished block of re-centring comes and goes
