"""The guard on real recordings: how often it withholds from an untouched signal, and what a planted fault costs.

python benchmarks/guard.py

The faults go into each person's first online run of ds003810, in a pause. The cap is off for five minutes, as 30 uV of
white noise with mains hum. The loose electrode is C3, with 110 uV of noise added for a minute.
"""

from typing import NamedTuple

import mne
import numpy as np
import torch
from common import REAL_SETS, print_table, real_overrides
from joblib import Parallel, delayed

from mibci.config.compose import load_settings
from mibci.core.channels import match_channels
from mibci.data.blocks import WINDOW, Subject
from mibci.data.hops import requests_in
from mibci.data.replay import Replayed, replay
from mibci.data.sources.base import open_source
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE, Policy
from mibci.decoding.scoring import Command, Request, tally
from mibci.decoding.self_paced import HOP
from mibci.export.torchscript import decoder_metadata
from mibci.io.recording import from_array
from mibci.jobs.limits import usable_cores
from mibci.runs.prepare import Cohorts, Prepared, prepare_subject

SETS = (*REAL_SETS, "physionet")
OFF_SECONDS = 300
LOOSE_SECONDS = 60
N_TRIALS = 10  # that are scored after the cap is back
NEAR_SECONDS = 6  # within which a command counts as caused by taking the cap off or putting it on


class Planted(NamedTuple):
    """What the faults did to one person. Times are in seconds."""

    answered_untouched: int
    answered_after: int
    commands_at_removal: int
    commands_at_return: int
    until_cap_is_named: float
    until_recovery: float
    until_c3_is_named: float


def people(data_set: str) -> list[str]:
    settings = load_settings(real_overrides(data_set))
    return open_source(settings.data, settings.simulator).chosen_subjects()


def prepared(data_set: str, name: str, *overrides: str) -> Prepared:
    torch.set_num_threads(1)
    mne.set_log_level("error")
    settings = load_settings(["model=multiview", *overrides, *real_overrides(data_set)])
    return prepare_subject(settings, open_source(settings.data, settings.simulator), Cohorts(), name)


def percent_withheld(data_set: str, name: str) -> float:
    """Return the share of a person's online files in which the guard finds a fault."""
    subject = prepared(data_set, name).subject
    faulty = sum((fault.stop - fault.start) / block.sfreq for block in subject.online for fault in block.faults)
    seconds = sum(block.signal.shape[0] * block.signal.shape[2] for block in subject.online) / subject.sfreq
    return 100 * faulty / seconds


def play(pipeline: Pipeline, subject: Subject, signal: np.ndarray) -> list[Replayed]:
    """Play a signal (channels, samples) through a fresh decoder."""
    recording = from_array("planted", signal[None], subject.online[0].sfreq, subject.ch_names)
    return list(replay(pipeline.live(), decoder_metadata(pipeline, None), recording, np.empty(0, WINDOW), Policy(HOP)))


def plant(name: str) -> Planted:
    method, subject, *_ = prepared("ds003810", name, "control=self_paced")
    method.calibrate(subject.calibration)
    pipeline = method.pipeline
    block = subject.online[0]
    sfreq = block.sfreq
    recording = block.reopen()
    signal = recording.read(0, recording.n_samples)[0, match_channels(subject.ch_names, recording.ch_names, name)]
    requests = requests_in(block, pipeline, block.tasks)[-N_TRIALS - 1 :]
    # The first pause after that trial is as far from any movement as a recording allows.
    cut = round(requests.pop(0).stop * sfreq)
    removal = cut / sfreq
    back = removal + OFF_SECONDS
    rng = np.random.default_rng(0)
    n_off = round(OFF_SECONDS * sfreq)
    off = rng.normal(0, 30e-6, (len(signal), n_off)) + 20e-6 * np.sin(2 * np.pi * 50 * np.arange(n_off) / sfreq)
    loose = signal[:, : cut + round(LOOSE_SECONDS * sfreq)].copy()
    loose[subject.ch_names.index("C3"), cut:] += rng.normal(0, 110e-6, loose.shape[1] - cut)

    def commands(hops: list[Replayed]) -> list[Command]:
        return [Command(hop.step.sample / sfreq, hop.command) for hop in hops if hop.command != NONE]

    def first(hops: list[Replayed], fault: str | None, since: float) -> float:
        times = (hop.step.sample / sfreq - since for hop in hops if hop.step.fault == fault)
        return next((time for time in times if time > 0), np.inf)

    with_off = play(pipeline, subject, np.hstack([signal[:, :cut], off, signal[:, cut:]]))
    later = [Request(start + OFF_SECONDS, stop + OFF_SECONDS, label) for start, stop, label in requests]
    at_return = [command for command in commands(with_off) if back < command.seconds <= back + NEAR_SECONDS]
    return Planted(
        answered_untouched=tally(commands(play(pipeline, subject, signal)), requests, []).right,
        answered_after=tally(commands(with_off), later, []).right,
        commands_at_removal=sum(removal < command.seconds <= back for command in commands(with_off)),
        commands_at_return=tally(at_return, later, []).false,
        until_cap_is_named=first(with_off, "the cap seems off", removal),
        until_recovery=first(with_off, None, back),
        until_c3_is_named=first(play(pipeline, subject, loose), "noise in C3", removal),
    )


def main() -> None:
    with Parallel(usable_cores()) as parallel:
        rows = []
        for data_set in SETS:
            shares = parallel(delayed(percent_withheld)(data_set, name) for name in people(data_set))
            rows.append([f"{data_set} ({len(shares)})", f"{np.mean(shares):.2f}", f"{max(shares):.2f}"])
        print_table(["untouched (people)", "withheld, %", "of the worst person"], rows)
        names = people("ds003810")
        results = parallel(delayed(plant)(name) for name in names)
    print_table(
        ["person", *Planted._fields], [[name, *np.round(each, 1)] for name, each in zip(names, results, strict=True)]
    )


if __name__ == "__main__":
    main()
