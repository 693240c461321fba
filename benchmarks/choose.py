"""Choose settings with one data set left out, and report that set's score beside the peers.

python benchmarks/choose.py [FOLDER] [DECODER...]     scores in FOLDER are not computed again
"""

import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import torch
from common import print_table
from joblib import Parallel, delayed
from peers import PEERS, peer_epochs
from scipy import stats
from sklearn.metrics import balanced_accuracy_score
from transfers import SETS, Case, cases

from mibci.cohorts.ridge import start_from
from mibci.config.compose import load_settings
from mibci.config.recipe import make_recipe
from mibci.core.settings.run import Settings
from mibci.data.blocks import Block, Subject, WindowIndex
from mibci.data.cleaning import fit_cleaning
from mibci.data.windows import cut_windows
from mibci.decoding.pipeline import Pipeline
from mibci.jobs.limits import usable_cores
from mibci.layers.features.multiview import MultiView

# The first of each family is its default. Decoders in one list share their windows.
_VIEWS = "delay=0 parts=1 diagonal=1 diagonal=2.5 common=1 head.sharpness=0 head.penalties=[0.1,1,10,100]"
FAMILIES = {
    "multiview": ["multiview", *(f"multiview model.{setting}" for setting in _VIEWS.split())],
    "ccacsp": ["ccacsp", *(f"ccacsp model.lag={lag}" for lag in ("null", 0.006, 0.004, 0.002))],
    "csp": ["csp"],
    "adaptive": ["adaptive"],
}
CHOSEN_BY = ["full", "short"]
Scores = Iterator[tuple[str, np.ndarray, np.ndarray]]  # a decoder, the online labels, and its probabilities


@cache
def settings_of(decoder: str) -> Settings:
    return load_settings(f"model={decoder}".split())


def class_choices(subject: Subject) -> list[tuple[int, ...]]:
    """All classes together, and each pair of them."""
    labels = range(len(subject.classes))
    return list(dict.fromkeys([tuple(labels), *itertools.combinations(labels, 2)]))


def among(blocks: list[Block], chosen: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Which windows have one of these classes, and their labels counted among them."""
    labels = WindowIndex.of(blocks).labels
    return np.isin(labels, chosen), np.searchsorted(chosen, labels[np.isin(labels, chosen)])


def peer_scores(subject: Subject) -> Scores:
    x, tests = (
        peer_epochs(blocks, subject.n_times, subject.sfreq)[0] for blocks in (subject.calibration, subject.online)
    )
    for chosen, (name, peer) in itertools.product(class_choices(subject), PEERS.items()):
        (train, y), (test, truth) = among(subject.calibration, chosen), among(subject.online, chosen)
        yield name, truth, peer.fit(x[train], y).predict_proba(tests[test])


@torch.no_grad()
def our_scores(decoders: list[str], subject: Subject, case: Case) -> Scores:
    pipeline = Pipeline(make_recipe(settings_of(decoders[0]), subject))
    fit_cleaning(pipeline, subject)
    tests = cut_windows(pipeline, subject.online)
    windows, features = torch.cat([cut_windows(pipeline, subject.calibration), tests]), pipeline.model.features
    tangents = features.tangents(windows) if isinstance(features, MultiView) else []  # most of a variant's cost
    for decoder, chosen in itertools.product(decoders, class_choices(subject)):
        (train, y), (test, truth) = among(subject.calibration, chosen), among(subject.online, chosen)
        own = Pipeline(
            make_recipe(settings_of(decoder), replace(subject, classes=[subject.classes[k] for k in chosen]))
        )
        train, test, features = np.flatnonzero(train), len(train) + np.flatnonzero(test), own.model.features
        if isinstance(features, MultiView):
            x = features.vectors(list(itertools.compress(tangents, [True, features.parts > 1, features.lag])))
        else:
            x = features.fit(windows[train], torch.from_numpy(y))(windows)
        for helped in [False, True] if decoder == "multiview" else [False]:
            if helped:
                start_from(own, case.cohort.prior(own))
            own.model.head.fit(x[train], torch.from_numpy(y))
            yield decoder + " cohort=builtin" * helped, truth, own.model.head(x[test]).softmax(1).numpy()


def score_set(data_set: str, family: str, folder: Path) -> pd.DataFrame:
    if not (path := folder / f"{data_set} {family}.csv").exists():
        torch.set_num_threads(1)
        mne.set_log_level("error")
        rows = []
        for case in cases(data_set):
            for condition, subject in itertools.chain(case.transfers(), case.steering()):
                decoders = FAMILIES.get(family, [])[: None if condition in CHOSEN_BY else 1]
                for decoder, truth, p in our_scores(decoders, subject, case) if decoders else peer_scores(subject):
                    accuracy = balanced_accuracy_score(truth, p.argmax(1))
                    loss = -np.log(p[np.arange(len(p)), truth].clip(1e-6)).mean()
                    rows.append((decoder, condition, data_set, case.person, 100 * accuracy, loss))
        pd.DataFrame(rows, columns=["decoder", "condition", "set", "person", "accuracy", "loss"]).to_csv(
            path, index=False
        )
    return pd.read_csv(path)


def by_set(people: pd.Series) -> pd.Series:
    return people.groupby("set", sort=False).mean()


def interval(people: pd.Series) -> str:
    """The mean with equal weight for each set, and its 95 % interval over the people."""
    weights = 1 / people.groupby("set").transform("size") / len(by_set(people))
    mean, effective = by_set(people).mean(), 1 / (weights**2).sum()
    error = np.sqrt((weights**2 * (people - mean) ** 2).sum() * effective / (effective - 1))
    return f"{mean:+.1f} ± {stats.t.ppf(0.975, effective - 1) * error:.1f}"


def with_left_out(people: pd.DataFrame, family: str) -> pd.DataFrame:
    """Adds, for each set, the scores of the family's setting that is the most accurate on the other sets."""
    table = people.accuracy.unstack("decoder").loc[CHOSEN_BY, FAMILIES[family]].groupby("set").mean()
    choices = {name: table.drop(name).mean().idxmax() for name in SETS}
    print(*(f"Without {name}, the choice is: {choice}" for name, choice in choices.items()), sep="\n")
    rows = people.reset_index()
    chosen = rows[(rows.decoder == rows.set.map(choices)) & rows.condition.isin(CHOSEN_BY)]
    return pd.concat([people, chosen.assign(decoder=f"{family}, set left out").set_index(people.index.names)])


def main(folder: Path, families: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    jobs = itertools.product(["peers", *families], SETS)
    scores = Parallel(usable_cores(), "multiprocessing", batch_size=1)(
        delayed(score_set)(name, family, folder) for family, name in jobs
    )
    people = pd.concat(scores).groupby(["condition", "decoder", "set", "person"], sort=False).mean()
    for family in (name for name in families if len(FAMILIES[name]) > 1):
        people = with_left_out(people, family)
    both = people.loc[CHOSEN_BY].groupby(["decoder", "set", "person"], sort=False).mean()
    people = pd.concat([pd.concat({"short and full": both}, names=["condition"]), people])
    for condition, table in people.groupby("condition", sort=False):
        accuracy, loss = (table[column].droplevel(0).unstack("decoder") for column in ("accuracy", "loss"))
        best = max(PEERS, key=lambda peer: by_set(accuracy[peer]).mean())
        rows = []
        for name in sorted(accuracy, key=lambda name: -by_set(accuracy[name].dropna()).mean()):
            own = accuracy[name].dropna()
            cells = by_set(own).reindex(SETS).map("{:.1f}".format).replace("nan", "")
            lead = interval((own - accuracy[best]).dropna())
            rows.append([name, *cells, f"{by_set(own).mean():.1f}", lead, f"{by_set(loss[name].dropna()).mean():.2f}"])
        print_table([condition, *SETS, "mean", f"lead on {best}", "log loss"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "checkpoints/choose"), sys.argv[2:] or list(FAMILIES))
