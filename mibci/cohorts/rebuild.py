"""Rebuilding the cohort that comes with mibci: python -m mibci.cohorts.rebuild MNE_DATA_FOLDER FILE

It writes FILE, and beside it the recordings' signatures as JSON. MNE downloads the runs that the folder lacks.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch

from mibci.cohorts.builtin import BUILTIN_FORMAT, Builtin
from mibci.cohorts.identity import identify
from mibci.cohorts.ridge import view_settings
from mibci.config.compose import load_settings
from mibci.config.recipe import make_recipe
from mibci.core.movements import MOVEMENTS
from mibci.data.blocks import Subject, WindowIndex
from mibci.data.cleaning import fit_cleaning
from mibci.data.loading.loader import load_subject
from mibci.data.sources.base import open_source
from mibci.data.windows import cut_windows
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import Signature

PEOPLE = [f"S{number:03d}" for number in range(6, 18)]
# PhysioNet's markers mean the two fists in some runs, and both fists or both feet in the others.
_TASKS = (
    ["data.calibration=[4,8,12]", "data.classes={left:T1,right:T2,rest:T0}"],
    ["data.calibration=[6,10,14]", "data.classes={hands:T1,feet:T2,rest:T0}"],
)
_CREDIT = (
    "Contains information from the EEG Motor Movement/Imagery Dataset (Schalk, McFarland, Hinterberger, Birbaumer and "
    "Wolpaw 2004; PhysioNet, doi:10.13026/C28G6P), which is made available under the ODC Attribution License 1.0."
)


@torch.no_grad()
def build(root: str) -> tuple[Builtin, list[list[Signature]]]:
    """Compute each person's mean features for each movement, and their signatures. root: MNE's data folder."""
    means = []
    recordings = []
    signatures: list[list[Signature]] = []
    for person in PEOPLE:
        features = []
        movements = []
        hashes = []
        signatures.append([])
        for task in _TASKS:
            pipeline, subject = _load(root, person, task)
            features.append(pipeline.model.extract(cut_windows(pipeline, subject.calibration)))
            movements += [subject.classes[label] for label in WindowIndex.of(subject.calibration).labels]
            identity = identify(subject)
            hashes += identity["hashes"]
            signatures[-1] += identity["signatures"]
        trials = torch.cat(features)
        means.append(torch.stack([trials[torch.from_numpy(np.equal(movements, name))].mean(0) for name in MOVEMENTS]))
        recordings.append(hashes)
    cohort = Builtin(
        format_version=BUILTIN_FORMAT,
        credit=_CREDIT,
        channels=list(pipeline.spec.ch_names),
        views=view_settings(pipeline),
        means=torch.stack(means).half(),
        recordings=recordings,
    )
    return cohort, signatures


def _load(root: str, person: str, task: list[str]) -> tuple[Pipeline, Subject]:
    """Read one person's runs of one task, and return them with a `multiview` pipeline that whitens them."""
    settings = load_settings(["model=multiview", "data=physionet", f"data.root={root}", "data.online=[]", *task])
    source = open_source(settings.data, settings.simulator)
    subject = load_subject(source, person, settings.preprocess, calibration_only=True)
    pipeline = Pipeline(make_recipe(settings, subject))  # which keeps the motor strip alone
    fit_cleaning(pipeline, subject)
    return pipeline, subject


def main() -> None:
    """Write the cohort from the folder that the first argument names into the file that the second names."""
    root, path = sys.argv[1:]
    content, signatures = build(root)
    Path(path).with_suffix(".json").write_text(json.dumps(signatures), encoding="utf-8")
    with Path(path).open("wb") as file:
        torch.save(content, file)


if __name__ == "__main__":
    main()
