"""Commands without cues on the continuous sets, beside a plain pyRiemann detector.

python benchmarks/self_paced.py [choose]     `choose` also tries other settings, with one set left out

A trial's first command counts, from its cue until a second after its end. Every command outside is false.
mibci's figures are those of the live chain, guard included. PhysioNet's minutes of real rest are played too.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from unittest.mock import patch

import mne
import numpy as np
import pandas as pd
import torch
from common import data_folder, print_table, real_overrides
from joblib import Parallel, delayed
from pyriemann.geometry.base import invsqrtm, logm
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import upper
from scipy import signal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from mibci.config.compose import load_settings
from mibci.core.settings.data import ReadOptions
from mibci.data.blocks import WINDOW, Subject, by_session
from mibci.data.hops import Hops
from mibci.data.replay import replay
from mibci.data.sources.base import open_source
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE, Policy
from mibci.decoding.scoring import GRACE, Tally
from mibci.decoding.self_paced import HOP
from mibci.evaluation.commands import at_budgets, play_session
from mibci.export.torchscript import decoder_metadata
from mibci.io.read import read_recording
from mibci.jobs.limits import usable_cores
from mibci.runs.prepare import Cohorts, prepare_subject
from mibci.training.self_paced import fit_detector

SETS = ("ds003810", "cnbi", "physionet")
BUDGETS = [0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0]
PEER = "pyRiemann"
VARIANTS = {
    "multiview": {},
    "a stronger penalty": {"training.self_paced.WHETHER_PENALTY": 50.0},
    "a longer baseline": {f"{part}.self_paced.BASELINE_SECONDS": 30.0 for part in ("training", "decoding")},
    "less smoothing": {"decoding.self_paced.WHETHER_SECONDS": 0.5},
}


def covariances(run: Hops, sfreq: float) -> np.ndarray:
    """Of each hop's last second at 8-30 Hz, filtered causally, and shrunk as OAS does."""
    sos, x = signal.butter(4, [8, 30], "bandpass", fs=sfreq, output="sos"), run.dense.signal[0].numpy()
    filtered = 1e6 * signal.sosfilt(sos, x - x[:, :1])
    windows = np.stack([filtered[:, end - round(sfreq) : end] for end in run.dense.windows["end"]])
    plain, (p, n) = windows @ windows.swapaxes(1, 2) / sfreq, windows.shape[1:]
    mean, squares = np.einsum("kii->k", plain) / p, (plain**2).mean((1, 2))
    share = np.minimum((squares + mean**2) / ((n + 1) * (squares - mean**2 / p)), 1)[:, None, None]
    return (1 - share) * plain + share * mean[:, None, None] * np.eye(p)


def peer_commands(probabilities: np.ndarray, threshold: float) -> np.ndarray:
    """(hops, rest and commands) -> a command's column, or NONE. Smoothed over 1 s; one command until rest returns."""
    smooth = signal.lfilter([0.118], [1, -0.882], probabilities[:, 1:], axis=0)
    commands, armed = np.full(len(smooth), NONE), True
    for hop, top in enumerate(smooth.max(1).tolist()):
        if armed and top > threshold:
            commands[hop], armed = smooth[hop].argmax(), False
        armed = armed or top < threshold / 2
    return commands


def tally(runs: list[Hops], commands: list[np.ndarray]) -> Tally:
    """Score the class that was commanded at each hop of each run."""
    return sum(map(Hops.tally, runs, commands), Tally())


def peer_tallies(subject: Subject, pipeline: Pipeline) -> Iterator[tuple[float, Tally]]:
    """Tangent space and logistic regression with a rest class, and each budget's threshold from held-out fifths."""
    runs, tests = ([Hops.of(block, pipeline) for block in blocks] for blocks in (subject.calibration, subject.online))
    known = np.concatenate([covariances(run, subject.sfreq) for run in runs])
    whitener = invsqrtm(mean_riemann(known[:: len(known) // 100]))
    x, targets = upper(logm(whitener @ known @ whitener)), []
    for run in runs:
        own = np.where(run.at_rest, NONE, -2)
        for onset, stop, label in run.requests:
            own[(run.seconds >= onset + 1) & (run.seconds <= stop - GRACE + 1e-9)] = label
        targets.append(own)
    y, head = np.concatenate(targets), LogisticRegression(max_iter=300)
    rows = np.flatnonzero(y > -2)[::4]
    held_out = np.zeros((len(y), len(np.unique(y[rows]))))
    for _, fold in KFold(5).split(y):
        train = rows[~np.isin(rows, fold)]
        held_out[fold] = head.fit(x[train], y[train]).predict_proba(x[fold])
    head.fit(x[rows], y[rows])
    online = [head.predict_proba(upper(logm(whitener @ covariances(run, subject.sfreq) @ whitener))) for run in tests]
    classes, parts = np.r_[head.classes_[1:], NONE], np.split(held_out, np.cumsum([len(t) for t in targets])[:-1])
    thresholds = np.linspace(0.98, 0.1, 45)
    rates = [tally(runs, [classes[peer_commands(p, each)] for p in parts]).false_per_minute for each in thresholds]
    for budget in BUDGETS:
        threshold = thresholds[max(0, int((np.maximum.accumulate(rates) <= budget).sum()) - 1)]
        yield budget, tally(tests, [classes[peer_commands(p, threshold)] for p in online])


def score_person(data_set: str, name: str, variants: list[str]) -> list[tuple[object, ...]]:
    torch.set_num_threads(1)
    mne.set_log_level("error")
    settings = load_settings(["model=multiview", "control=self_paced", *real_overrides(data_set)])
    method, subject, *_ = prepare_subject(settings, open_source(settings.data, settings.simulator), Cohorts(), name)
    method.calibrate(subject.calibration)
    found = [(PEER, budget, result) for budget, result in peer_tallies(subject, method.pipeline)]
    for variant in variants:
        with ExitStack() as stack:
            for constant, value in VARIANTS[variant].items():
                stack.enter_context(patch(f"mibci.{constant}", value))
            fit_detector(method.pipeline, subject.calibration)
            runs = [
                run for blocks in by_session(subject.online).values() for run in play_session(method.pipeline, blocks)
            ]
            tallies = at_budgets(method.pipeline, runs, BUDGETS)
        found += [(variant, budget, counts) for budget, counts in zip(BUDGETS, tallies, strict=True)]
    return [
        (decoder, data_set, name, budget, r.false_per_minute, 100 * r.right / r.trials, 100 * r.wrong / r.trials)
        for decoder, budget, r in found
    ]


def real_rest(name: str) -> list[list[object]]:
    """Return a row for each of a PhysioNet person's minutes of rest: its false commands, and the share withheld."""
    settings = load_settings(["model=multiview", "control=self_paced", *real_overrides("physionet")])
    method, subject, *_ = prepare_subject(settings, open_source(settings.data, settings.simulator), Cohorts(), name)
    method.calibrate(subject.calibration)
    metadata = decoder_metadata(method.pipeline, None)
    rows: list[list[object]] = []
    for run, eyes in ((1, "open"), (2, "closed")):
        recording = read_recording(data_folder() / "physionet-rest" / f"{name}R0{run}.edf", ReadOptions())
        hops = list(replay(method.pipeline.live(), metadata, recording, np.empty(0, WINDOW), Policy(HOP)))
        n_false = sum(hop.command != NONE for hop in hops)
        withheld = np.mean([hop.step.fault is not None for hop in hops])
        rows.append([name, eyes, f"{n_false / (len(hops) * HOP / 60):.1f}", f"{100 * withheld:.1f}"])
    return rows


def at_rate(curve: pd.DataFrame, rate: float) -> pd.Series:
    """curve: a set's means at each budget. Returns them where its false commands are at `rate`."""
    return curve.apply(lambda column: np.interp(rate, curve.false.cummax(), column))


def main(variants: list[str]) -> None:
    people = []
    for data_set in SETS:
        settings = load_settings(real_overrides(data_set))
        people += [(data_set, name) for name in open_source(settings.data, settings.simulator).chosen_subjects()]
    rows = Parallel(usable_cores())(delayed(score_person)(*person, variants) for person in people)
    scores = pd.DataFrame(
        [row for some in rows for row in some],
        columns=["decoder", "set", "person", "budget", "false", "right", "wrong"],
    )
    curves = (
        scores.assign(net=scores.right - scores.wrong).groupby(["decoder", "set", "budget"]).mean(numeric_only=True)
    )
    table, counts = [], pd.Series([data_set for data_set, _ in people]).value_counts()
    for data_set in SETS:
        ours = curves.loc["multiview", data_set, 2.0]
        shown = {
            "`multiview`": ours,
            f"{PEER}, at the same false rate": at_rate(curves.loc[PEER, data_set], ours.false),
            f"{PEER}, at its own threshold": curves.loc[PEER, data_set, 2.0],
        }
        if len(variants) > 1:
            others = [name for name in SETS if name != data_set]
            best = max(variants, key=lambda v: sum(counts[s] * at_rate(curves.loc[v, s], 2.0).net for s in others))
            shown[f"set left out: {best}"] = curves.loc[best, data_set, 2.0]
        table += [
            [f"{data_set} ({counts[data_set]})", name, *(f"{value:.1f}" for value in row)]
            for name, row in shown.items()
        ]
    print_table(["set (people)", "at a budget of 2", "false a minute", "right, %", "wrong, %", "right - wrong"], table)
    resting = sorted({path.name[:4] for path in (data_folder() / "physionet-rest").glob("*.edf")})
    header = ["real rest", "eyes", "false a minute", "withheld, %"]
    print_table(header, [row for name in resting for row in real_rest(name)])


if __name__ == "__main__":
    main(list(VARIANTS) if "choose" in sys.argv else ["multiview"])
