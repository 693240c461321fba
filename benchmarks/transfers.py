"""Many transfers from each real subject, for choosing settings by more than one noisy score a person."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from common import real_overrides

from mibci.cohorts.builtin import BuiltinCohort
from mibci.config.compose import load_settings
from mibci.core.channels import match_channels
from mibci.core.settings.run import NEWEST_BUILTIN
from mibci.data.blocks import CALIBRATION, Block, Subject
from mibci.data.loading.loader import load_subject
from mibci.data.shorten import first_trials
from mibci.data.sources.base import open_source

SHORT = 10  # trials of each class
_FEWEST_TO_REORDER = 32  # trials
_HANDS_OR_FEET = ["data.calibration=[6,10]", "data.online=[14]", "data.classes={hands:T1,feet:T2}"]
_FIST_OR_REST = ["data.classes={fist:[T1,T2],rest:T0}", "data.movements={fist:hands}"]
# For each set: its tasks as overrides, the files in each part of a recording, and a smaller montage.
SETS = {
    "graz_2b": ([[]], [1] * 5, None),
    "ds003810": ([[]], [1] * 4, "C3 Cz C4 F3 F4 P3 P4 Pz"),
    "cnbi": ([[]], [2, 2, 3, 3], "C3 Cz C4 FC1 FC2 CP5 CP6 Fz"),
    "three_class": ([[]], [2, 2, 2, 1], None),
    "physionet": ([[], _HANDS_OR_FEET, _FIST_OR_REST], [1] * 3, None),
}


@dataclass
class Case:
    """One person on one task and montage. parts: sessions or runs, in time order."""

    data_set: str
    person: str
    kind: str
    subject: Subject
    parts: list[list[Block]]
    cohort: BuiltinCohort  # without this person

    def transfer(self, calibration: list[int]) -> Subject:
        """From these parts to each of the others, which is a session of its own."""
        blocks = [replace(block, session=CALIBRATION) for at in calibration for block in self.parts[at]]
        others = [(at, part) for at, part in enumerate(self.parts) if at not in calibration]
        online = [replace(block, session=f"part {at}") for at, part in others for block in part]
        return replace(self.subject, calibration=blocks, online=online, notes=[])

    def transfers(self) -> Iterator[tuple[str, Subject]]:
        """Every part as a short calibration, and with the next as a full one."""
        for at in range(len(self.parts)):
            yield "short", first_trials(self.transfer([at]), SHORT)
            yield "full", self.transfer([at, (at + 1) % len(self.parts)])

    def steering(self) -> Iterator[tuple[str, Subject]]:
        """The usual transfer, with the online trials in the orders of a person who steers."""
        usual = self.transfer([0, 1])
        if sum(block.n_trials for block in usual.online) < _FEWEST_TO_REORDER:
            return
        trials = [(block, row) for block in usual.online for row in range(len(block.windows))]
        labels = np.array([block.windows["label"][row] for block, row in trials])
        classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        rng = np.random.default_rng(0)
        for common in classes:
            rare = [rng.permutation(own)[: len(common) // 4] for own in classes if own is not common]
            yield "four to one", _reordered(usual, [trials[at] for at in np.sort(np.concatenate([common, *rare]))])
        runs = itertools.zip_longest(*(np.split(own, range(10, len(own), 10)) for own in classes), fillvalue=())
        yield "runs of ten", _reordered(usual, [trials[at] for turn in runs for run in turn for at in run])


def _reordered(subject: Subject, trials: list[tuple[Block, int]]) -> Subject:
    """With one online stream of these trials, each with the signal since the trial before it."""
    pieces, windows = [], np.array([block.windows[row] for block, row in trials])
    for block, row in trials:
        window = block.windows[row]
        start = 0 if block.epoched or row == 0 else min(block.windows["end"][row - 1], window["end"] - subject.n_times)
        piece = block.signal[window["segment"], :, start : None if block.epoched else window["end"]]
        pieces.append(piece if block.epoched or not pieces else piece - piece[:, :1] + pieces[-1][:, -1:])
    windows["trial"], first = np.arange(len(trials)), trials[0][0]
    if first.epoched:
        shortest = min(piece.shape[1] for piece in pieces)
        signal, windows["segment"] = torch.stack([piece[:, :shortest] for piece in pieces]), windows["trial"]
    else:
        signal, windows["end"] = torch.cat(pieces, 1)[None], np.cumsum([piece.shape[1] for piece in pieces])
    return replace(subject, online=[replace(first, signal=signal, windows=windows)])


def cases(data_set: str) -> Iterator[Case]:
    tasks, sizes, montage = SETS[data_set]
    for task, words in enumerate(tasks):
        settings = load_settings(["model=csp", *real_overrides(data_set), *words])
        source = open_source(settings.data, settings.simulator)
        for name in source.chosen_subjects():
            subject = load_subject(source, name, settings.preprocess, cache=True)
            cohort = BuiltinCohort(NEWEST_BUILTIN, settings.data.movements).without(subject)
            for names in filter(None, [subject.ch_names, montage and montage.split()]):
                picks = match_channels(names, subject.ch_names, name)
                blocks = iter(replace(b, signal=b.signal[:, picks]) for b in subject.calibration + subject.online)
                parts = [list(itertools.islice(blocks, size)) for size in sizes]
                kind = f"task {task}, {len(names)} channels"
                yield Case(data_set, name, kind, replace(subject, ch_names=names), parts, cohort)
