"""Online accuracy of every model and of the peers, on the same trials of the 12 real subjects.

python benchmarks/accuracy.py [FOLDER] [MODEL...]     finished runs in FOLDER are not repeated
"""

import sys
import time
from pathlib import Path

import mne
from common import REAL_SETS, print_table, real_overrides
from joblib import Parallel, delayed
from peers import PEERS, peer_epochs

from mibci.data.loading.loader import load_subject
from mibci.data.sources.base import open_source
from mibci.evaluation.statistics import mean_and_error, paired_tests
from mibci.runs.config import conf_folder, load_settings
from mibci.runs.job import run_job

MODELS = sorted({path.stem for path in (conf_folder() / "model").glob("*.yaml")} - {"emg", "module"})
SETTINGS = sys.argv[2:] or [*MODELS, "csp adapt=recenter", "tangent adapt=recenter", "adaptive adapt=supervised"]


def run_ours(setting: str, name: str, folder: Path) -> tuple[dict[str, float], float]:
    """Each subject's accuracy, and the seconds that the run took."""
    window = load_settings(real_overrides(name)).data.window  # the same for all, though a model may bring its own
    overrides = [
        *f"model={setting}".split(),
        f"data.window={list(window)}",
        "evaluation.conditions=[online]",
        "workers=1",
    ]
    import mibci.lightning  # noqa: F401 (so that importing Lightning is not timed)

    start, timing = time.perf_counter(), folder / setting / name / "seconds.txt"
    run = run_job(load_settings([*overrides, *real_overrides(name)]), timing.parent)
    assert not run.failures, run.failures
    if not timing.exists():
        timing.write_text(str(time.perf_counter() - start))
    return run.scores("online"), float(timing.read_text())


def run_peers(name: str) -> dict[str, dict[str, float]]:
    mne.set_log_level("error")
    settings = load_settings([*real_overrides(name), "preprocess.sfreq=null"])
    source = open_source(settings.data, settings.simulator)
    scores: dict[str, dict[str, float]] = {peer: {} for peer in PEERS}
    for subject in (load_subject(source, each, settings.preprocess) for each in source.subjects()):
        train, test = (
            peer_epochs(blocks, subject.n_times, subject.sfreq) for blocks in (subject.calibration, subject.online)
        )
        for peer, pipeline in PEERS.items():
            scores[peer][subject.name] = pipeline.fit(*train).score(*test)
    return scores


def main(folder: Path) -> None:
    scores: dict[str, dict[str, float]] = {label: {} for label in [*PEERS, *SETTINGS]}
    seconds = dict.fromkeys(SETTINGS, 0.0)
    for found in Parallel(2)(delayed(run_peers)(name) for name in REAL_SETS):
        for peer, values in found.items():
            scores[peer].update(values)
    jobs = [(setting, name) for setting in SETTINGS for name in REAL_SETS]
    results = Parallel(2, batch_size=1)(delayed(run_ours)(*job, folder) for job in jobs)
    for (setting, _), (values, elapsed) in zip(jobs, results, strict=True):
        scores[setting].update(values)
        seconds[setting] += elapsed

    means = {label: mean_and_error(values.values())[0] for label, values in scores.items()}
    best = max(PEERS, key=means.__getitem__)
    tests = {test.first: test for test in paired_tests(scores, [(setting, best) for setting in SETTINGS])}
    subjects, rows = list(scores[best]), []
    for label in sorted(scores, key=means.__getitem__, reverse=True):
        test = tests.get(label)
        tail = [f"{test.p:.3f}", f"{test.p_holm:.3f}", f"{seconds[label] / len(subjects):.0f}"] if test else [""] * 3
        cells = [f"{100 * scores[label][subject]:.1f}" for subject in subjects]
        rows.append([f"`{label}`" if test else label, f"**{100 * means[label]:.1f}**", *cells, *tail])
    print_table(["decoder", "mean", *subjects, "p", "p (Holm)", "s per subject"], rows)
    print(f"\np: Wilcoxon signed-rank test against the best peer, {best}.")
    twins = [(f"deep_{name}", name) for name in ("csp", "ccacsp", "cssp")] + [("multiview", "adaptive")]
    for test in paired_tests(scores, [pair for pair in twins if set(pair) <= set(scores)]):
        worst = min(scores[test.first][subject] - scores[test.second][subject] for subject in subjects)
        mean = f"{100 * test.difference:+.1f} (p = {test.p:.3f})"
        print(f"{test.first} - {test.second}: {mean}, at worst {100 * worst:+.1f}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "checkpoints/accuracy"))
