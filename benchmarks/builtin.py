"""`cohort=builtin` without any calibration: fixed, learning as it is used, and whether it notices exchanged sides.

python benchmarks/builtin.py [CURVE.png]

A person is never in their own cohort. The online files are scored. The fixed cohort sees no other signal; the one that
learns, and the curve, replay all of a recording in order.
"""

import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import torch
from choose import interval, peer_scores
from common import print_table
from joblib import Parallel, delayed
from peers import PEERS
from sklearn.metrics import balanced_accuracy_score
from transfers import SETS, Case, cases

from mibci.cohorts.ridge import start_from
from mibci.config.compose import load_settings
from mibci.config.recipe import make_recipe
from mibci.core.movements import movement_of
from mibci.data.blocks import Subject, WindowIndex
from mibci.data.cleaning import fit_cleaning
from mibci.data.scalp import place
from mibci.decoding.pipeline import Pipeline
from mibci.jobs.limits import usable_cores
from mibci.training.closed_form import solve
from mibci.training.predict import predict

FIXED, LEARNING, CALIBRATED = "no calibration", "no calibration, `adapt=supervised`", "full calibration"
STAGES = [0, 10, 20, 30, 45, 80, 120, 200]  # trials so far


def decoder(case: Case, subject: Subject, *words: str) -> Pipeline:
    pipeline = Pipeline(make_recipe(load_settings(["model=multiview", *words]), subject))
    fit_cleaning(pipeline, subject)
    start_from(pipeline, case.cohort.prior(pipeline))
    if subject.calibration:
        solve(pipeline, subject.calibration)
    return pipeline


def mirrored(subject: Subject) -> Subject:
    places = [place(name) or (0, at) for at, name in enumerate(subject.ch_names)]
    order = [places.index((-x, y)) if (-x, y) in places else at for at, (x, y) in enumerate(places)]
    return replace(subject, calibration=[replace(b, signal=b.signal[:, order]) for b in subject.calibration])


def score(case: Case) -> tuple[dict[str, object], pd.DataFrame]:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    mne.set_log_level("error")
    usual = case.transfer([0, 1])
    stream = [replace(block, session="all") for block in usual.calibration + usual.online]
    blind, truth = replace(usual, calibration=[], online=stream), WindowIndex.of(usual.online).labels
    labels, full = WindowIndex.of(stream).labels, decoder(case, usual)
    answers = {
        FIXED: predict(decoder(case, blind), stream).argmax(1),
        LEARNING: predict(decoder(case, blind, "adapt=supervised"), stream).argmax(1),
    }
    online = {LEARNING: answers[LEARNING][-len(truth) :]}
    online[FIXED] = predict(decoder(case, replace(usual, calibration=[])), usual.online).argmax(1)
    online[CALIBRATED] = predict(full, [replace(block, session="all") for block in usual.online]).argmax(1)
    online |= {name: p.argmax(1) for name, _, p in reversed(list(peer_scores(usual))) if len(p) == len(truth)}
    movements = [movement_of(name, case.cohort.movements) for name in usual.classes]
    row: dict[str, object] = {"set": case.data_set, "person": case.person, "classes": " ".join(sorted(movements))}
    row |= {name: 100 * balanced_accuracy_score(truth, each) for name, each in online.items()}
    if {"left", "right"} <= set(movements):
        names = dict(zip(usual.classes, map({"left": "right", "right": "left"}.get, movements, movements), strict=True))
        faults = {"untouched": full, "mirrored": decoder(case, mirrored(usual))}
        faults["exchanged"] = decoder(replace(case, cohort=replace(case.cohort, movements=names)), usual)
        row |= {name: pipeline.model.head.swapped for name, pipeline in faults.items()}
    hits = pd.DataFrame({name: 100.0 * (each == labels) for name, each in answers.items()})
    return row, hits.groupby(np.searchsorted(STAGES, hits.index, "right")).mean().assign(person=case.person)


def draw(curves: pd.DataFrame, path: str) -> None:
    people = curves.groupby([curves.index, "person"]).mean().loc[: len(STAGES) - 1]
    means, counts = people.groupby(level=0).mean(), people.groupby(level=0).size()
    labels = [f"{STAGES[at - 1] + 1}-{STAGES[at]}\n({counts[at]})" for at in means.index]
    _, axes = plt.subplots(figsize=(5.5, 3), layout="constrained")
    for name in means:
        axes.plot(labels, means[name], "o-", label=name.replace("`", ""))
    axes.set(xlabel="trials since the start (people who have that many)", ylabel="accuracy, %", ylim=(50, 90))
    axes.legend(frameon=False, loc="lower right")
    plt.savefig(path, dpi=110)
    print_table(["trials", *means], [[label, *means.iloc[at].round(1)] for at, label in enumerate(labels)])


def main() -> None:
    torch.set_num_threads(1)
    whole = {}
    for case in (case for name in SETS for case in cases(name)):
        whole.setdefault((case.person, case.kind.split(",")[0]), case)  # the whole montage comes first
    rows, curves = zip(
        *Parallel(usable_cores(), "multiprocessing", batch_size=1)(map(delayed(score), whole.values())), strict=True
    )
    table, decoders = pd.DataFrame(rows), [FIXED, LEARNING, CALIBRATED]
    groups = {
        "left and right": table[table.classes == "left right"],
        "other classes": table[table.classes != "left right"],
    }
    shown = []
    for title, group in {**groups, "all": table}.items():
        people = group.groupby(["set", "person"])[[*decoders, *PEERS]].mean()
        best = people[list(PEERS)].mean().idxmax()
        for name in (*decoders, best):
            lead = interval((people[name] - people[best]).rename(lambda _: "all", level="set"))
            sets = people[name].groupby("set").mean().reindex(SETS).map("{:.1f}".format).replace("nan", "")
            shown.append([f"{title} ({len(people)})", name, *sets, f"{people[name].mean():.1f}", lead])
    print_table(["classes (people)", "decoder", *SETS, "mean", "lead"], shown)
    sided = table.dropna(subset="untouched").infer_objects()
    for title, group in {"all": sided, "those that decode at 75 % or more": sided[sided[CALIBRATED] >= 75]}.items():
        counts = group[["untouched", "mirrored", "exchanged"]].sum().to_dict()
        print(f"\nCalled swapped, of {title} ({len(group)}): {counts}")
        print("Missed:", *group.person[~(group.mirrored & group.exchanged)])
    draw(pd.concat(curves), sys.argv[1] if len(sys.argv) > 1 else "checkpoints/builtin.png")


if __name__ == "__main__":
    main()
