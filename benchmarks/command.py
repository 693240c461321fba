"""Whole commands, from start to exit, with the cache off.

python benchmarks/command.py [start] [script] [workers] [mousavi]     by default all but mousavi
"""

import sys
import tempfile
from pathlib import Path

from common import data_folder, measure, measure_training, print_table, real_overrides

# 136 calibration and 272 online epochs of 1 s, as in the paper: 68 and 136 trials of two windows each.
MOUSAVI = [
    "experiment=mousavi",
    "simulator.subjects=12",
    "simulator.trials=34",
    "simulator.calibration_blocks=2",
    "simulator.online_blocks=4",
    "data.steps.every=1",
    "data.window=[1,3]",
]


def mne_script() -> None:
    """What a lab would write for the same three conditions. It exports nothing."""
    import mne
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline

    decoder = make_pipeline(mne.decoding.CSP(6), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"))
    for folder in sorted((data_folder() / "ds003810").glob("sub-*/eeg")):
        phases = []
        for runs in ("12", "34"):
            raws = [
                mne.io.read_raw(path, preload=True).filter(7, 30)
                for path in sorted(folder.glob(f"*run-[{runs}]_eeg.edf"))
            ]
            raw = mne.concatenate_raws(raws)
            events, _ = mne.events_from_annotations(raw, {"OVTK_GDF_Right": 1, "OVTK_GDF_Tongue": 2})
            epochs = mne.Epochs(raw, events, tmin=0.5, tmax=3.5, baseline=None, preload=True)
            phases.append((epochs.get_data(), epochs.events[:, 2]))
            cross_val_score(decoder, *phases[-1], cv=5)
        decoder.fit(*phases[0]).score(*phases[1])


def start() -> None:
    recording = next((data_folder() / "ds003810").glob("sub-*/eeg/*run-1_eeg.edf"))
    commands = {
        "`--help`": ["--help"],
        "`train preprocess.bnad=1`": ["train", "preprocess.bnad=1"],
        "`train model=csp model.n_filter=1`": ["train", "model=csp", "model.n_filter=1"],
        "`inspect` on an EDF file": ["inspect", recording],
        "`inspect` on a CSV file": ["inspect", data_folder() / "formats" / "label-per-sample.csv"],
        "`inspect` on an XDF file": ["inspect", data_folder() / "formats" / "labrecorder-1.xdf"],
    }
    code = "import sys; from mibci.cli.main import main; main(sys.argv[1:])"
    seconds = {name: min(measure("-c", code, *words)[0] for _ in range(3)) for name, words in commands.items()}
    seconds["importing torch"] = min(measure("-c", "import torch")[0] for _ in range(2))
    print_table(["start to exit", "seconds"], [[name, f"{value:.2f}"] for name, value in seconds.items()])


def script() -> None:
    ours = ("model=csp", *real_overrides("ds003810"))
    contenders = {
        "an MNE script: no export, no report": lambda: measure(__file__, "mne_script"),
        "`train model=csp report=false trainer=none`": lambda: measure_training(*ours, "report=false", "trainer=none"),
        "`train model=csp report=false`": lambda: measure_training(*ours, "report=false"),
        "`train model=csp`": lambda: measure_training(*ours),
    }
    rounds = [[work() for work in contenders.values()] for _ in range(5)]  # in turns, so a slow spell falls on all
    best = [min(timings) for timings in zip(*rounds, strict=True)]
    rows = [
        [name, f"{s:.1f}", f"{best[0][0] / s:.2f}", f"{m:.0f}"] for name, (s, m) in zip(contenders, best, strict=True)
    ]
    print_table(["ds003810, 5 subjects", "seconds", "times as fast", "peak MB of a process"], rows)


def workers() -> None:
    seconds, predictions = [], set()
    for count in (1, "auto"):
        with tempfile.TemporaryDirectory() as folder:
            words = ["simulator.subjects=12", f"workers={count}", "report=false", f"output_dir={folder}"]
            seconds.append(measure("-m", "mibci", "train", *words)[0])
            predictions.add(Path(folder, "predictions.csv").read_text())
    print(
        f"\n12 simulated subjects: {seconds[0]:.0f} s with workers=1 and {seconds[1]:.0f} s with auto, "
        f"{seconds[0] / seconds[1]:.2f} times as fast; {'equal' if len(predictions) == 1 else 'OTHER'} predictions."
    )


def mousavi() -> None:
    seconds, _ = measure_training("-m", "model=csp,cssp,ccacsp", *MOUSAVI)
    print(f"\nThe whole protocol of Mousavi and de Sa, three models and 12 subjects: {seconds:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, script, workers, mousavi, mne_script)}
    for name in sys.argv[1:] or ["start", "script", "workers"]:
        parts[name]()
