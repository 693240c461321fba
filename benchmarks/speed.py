"""Cross-validation beside MNE and pyRiemann, each side at its best thread count. Then how time and memory grow.

python benchmarks/speed.py [peers] [searches] [growth]
"""

import itertools
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import best_time, measure, measure_training, print_table
from sklearn.model_selection import RepeatedStratifiedKFold, StratifiedKFold, cross_val_score
from threadpoolctl import threadpool_limits

import mibci
from mibci.layers.base import WindowSpec
from mibci.layers.papers.search import SearchedCSP


def make_epochs(n_trials: int = 272, n_channels: int = 64, n_classes: int = 2) -> tuple[np.ndarray, np.ndarray]:
    rng, y = np.random.default_rng(0), np.arange(n_trials) % n_classes
    sources = rng.normal(size=(n_trials, n_channels, 100))
    sources[np.arange(n_trials), y] *= 1.15
    x = rng.normal(size=(n_channels, n_channels)) @ sources
    return x, y


def folds_of(y: np.ndarray, n_folds: int = 5, n_repeats: int = 10) -> list[Any]:
    return list(RepeatedStratifiedKFold(n_splits=n_folds, n_repeats=n_repeats, random_state=0).split(y, y))


def at_best_threads(work: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """Seconds and accuracy."""
    timings = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        with threadpool_limits(threads):
            timings.append(best_time(work, repeats))
    seconds, accuracy = min(timings, key=lambda timing: timing[0])
    return seconds, float(np.mean(accuracy))


def compare(title: str, contenders: dict[str, Callable[[], Any]], peer_repeats: int = 1) -> None:
    """The first contender is mibci."""
    results = {
        name: at_best_threads(work, peer_repeats if at else 5) for at, (name, work) in enumerate(contenders.items())
    }
    ours = next(iter(results.values()))[0]
    rows = [[name, f"{s:.3f}", f"{s / ours:.0f}", f"{100 * accuracy:.1f}"] for name, (s, accuracy) in results.items()]
    print_table([title, "seconds", "times mibci's", "accuracy %"], rows)


def with_lda(*steps: Any) -> Any:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.pipeline import make_pipeline

    return make_pipeline(*steps, LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"))


def peers() -> None:
    import mne
    from pyriemann.estimation import Covariances
    from pyriemann.spatialfilters import CSP

    mne.set_log_level("error")
    x, y = make_epochs()
    score = partial(cross_val_score, y=y, cv=folds_of(y))
    contenders = {
        "mibci": lambda: mibci.cross_validate("csp", x, y, folds_of(y)),
        "MNE": lambda: score(with_lda(mne.decoding.CSP(6, component_order="alternate")), x),
        "pyRiemann": lambda: score(with_lda(Covariances(), CSP(6)), x),
        "pyRiemann, covariances computed once": lambda: score(with_lda(CSP(6)), Covariances().transform(x)),
    }
    compare("10 x 5-fold CSP + LDA", contenders, 2)


def searches() -> None:
    """pyRiemann gets each candidate's covariances computed once, which is its fastest use."""
    from pyriemann.estimation import Covariances
    from pyriemann.spatialfilters import CSP

    x, y = make_epochs()
    outer = folds_of(y, 5, 1)

    def nested_tau() -> list[float]:
        delayed = [np.concatenate([x[..., tau:], x[..., :-tau]], 1) if tau else x for tau in range(16)]
        candidates, accuracies = [Covariances().transform(each) for each in delayed], []
        for train, test in outer:
            inner = [
                cross_val_score(with_lda(CSP(6)), c[train], y[train], cv=StratifiedKFold(5)).mean() for c in candidates
            ]
            best = candidates[int(np.argmax(inner))]
            accuracies.append(with_lda(CSP(6)).fit(best[train], y[train]).score(best[test], y[test]))
        return accuracies

    compare(
        "CSSP, tau 0-15 nested in 5 folds",
        {"mibci": lambda: mibci.cross_validate("cssp", x, y, outer), "pyRiemann": nested_tau},
    )

    x, y = make_epochs(180, 32)
    bank = np.concatenate([x, *(x + np.random.default_rng(at).normal(0, 2, x.shape) for at in range(1, 6))], 1)
    layer = SearchedCSP([[0, 1], [0, 0.67], [0.33, 1]])
    layer.setup(WindowSpec(32, 100, 100, ("a", "b"), n_bands=6))

    def band_and_window() -> float:
        crops = itertools.product(np.split(bank, 6, 1), (slice(None), slice(67), slice(33, None)))
        covariances = (Covariances().transform(band[..., window]) for band, window in crops)
        return max(cross_val_score(with_lda(CSP(2)), c, y, cv=folds_of(y, 10, 10)).mean() for c in covariances)

    def ours() -> float:
        return float(layer.fit(torch.from_numpy(bank), torch.from_numpy(y)).accuracy.max())

    compare("6 bands x 3 windows, 10 x 10-fold", {"mibci": ours, "pyRiemann": band_and_window})


def one_size(n_trials: int, n_channels: int, output: Path) -> None:
    """In a process of its own, so that the peak is this size's."""
    torch.set_num_threads(1)
    x, y = make_epochs(n_trials, n_channels)
    mibci.cross_validate("csp", x[:20], y[:20], folds_of(y[:20], 2, 1))
    output.write_text(str(best_time(lambda: mibci.cross_validate("csp", x, y, folds_of(y)))[0]))


def growth() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n_trials, n_channels in ((272, 64), (2720, 64), (272, 128)):
            _, peak = measure(__file__, "one_size", n_trials, n_channels, output := Path(folder, "seconds"))
            rows.append(
                [
                    f"`cross_validate`, {n_trials} trials of {n_channels} channels",
                    f"{float(output.read_text()):.2f}",
                    f"{peak:.0f}",
                ]
            )
    for n_subjects in (2, 20):
        seconds, peak = measure_training("model=csp", f"simulator.subjects={n_subjects}", "report=false")
        rows.append([f"`train model=csp`, {n_subjects} simulated subjects", f"{seconds:.1f}", f"{peak:.0f}"])
    print_table(["work", "seconds", "peak MB of the process"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one_size"]:
        one_size(int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
    else:
        parts = {part.__name__: part for part in (peers, searches, growth)}
        for name in sys.argv[1:] or parts:
            parts[name]()
