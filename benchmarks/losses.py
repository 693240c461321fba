"""What lost samples cost: ds003810 with 2 % of its samples removed at random, from every file.

python benchmarks/losses.py [MODEL...]
"""

import sys
import tempfile

import mne
import numpy as np
from common import data_folder, print_table

import mibci

SHARE = 0.02
WORDS = ["data.classes={grasp:OVTK_GDF_Right,rest:OVTK_GDF_Tongue}", "evaluation.conditions=[online]", "trainer=none"]


def score(model: str, raws: list[mne.io.BaseRaw]) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        words = [f"model={model}", *WORDS, "report=false", f"output_dir={folder}"]
        run = mibci.train(*words, calibration=raws[:2], online=raws[2:])
        left_out = int(np.loadtxt(run.folder / "runs.csv", delimiter=",", skiprows=1, usecols=4).sum())
        return 100 * float(run.results.accuracy[0]), left_out


def with_losses(raw: mne.io.BaseRaw, rng: np.random.Generator) -> mne.io.BaseRaw:
    lossy = raw.copy()
    lossy[:] = np.where(rng.random(raw.n_times) < SHARE, np.nan, raw.get_data())
    return lossy


if __name__ == "__main__":
    mne.set_log_level("error")
    rows = []
    for model in sys.argv[1:] or ["multiview", "csp"]:
        whole, lossy = [], []
        for folder in sorted((data_folder() / "ds003810").glob("sub-*/eeg")):
            raws = [mne.io.read_raw(path, preload=True) for path in sorted(folder.glob("*run-[1-4]_eeg.edf"))]
            whole.append(score(model, raws))
            for rng in map(np.random.default_rng, range(3)):
                lossy.append(score(model, [with_losses(raw, rng) for raw in raws]))
        rows.append(
            [f"`{model}`", f"{np.mean(whole, 0)[0]:.1f}", f"{np.mean(lossy, 0)[0]:.1f}", sum(n for _, n in lossy)]
        )
    print_table(["online accuracy, %", "whole", "2 % lost, mean of 3 draws", "trials left out"], rows)
