"""Playing a recorded session's tasks again, from its files."""

import yaml

from mibci.decoding.rules import NONE, Reading
from mibci.session.design import load_design
from mibci.session.director import Director
from mibci.session.plan import as_block


def replay(design, run, events, readings, sfreq, n_samples):
    """The block's trials, and its markers with their samples."""
    director, trials, markers, held = (
        Director(design.start(as_block(run), run["seed"], run["threshold"])),
        [],
        [],
        False,
    )
    texts = events.groupby("sample").trial_type.agg(set).to_dict()
    bad = events[events.trial_type == "BAD_signal"]
    spans = list(zip(bad["sample"], bad["sample"] + (bad.duration * sfreq).round(), strict=True))
    for number in range(1, n_samples):
        if director.done or (sample := round(number * (design.keys.hop * sfreq))) > n_samples:
            break
        here = texts.get(sample, ())
        held = "wait" in here or (held and "go" not in here)
        if "abort" in here:
            director.abort()
        director.task.send = lambda name, here=here: "not_sent" not in here
        hop = director.advance(readings.get(sample), held, not any(a < sample <= b for a, b in spans))
        trials += hop.trials
        markers += [(sample, text) for text in hop.markers]
    if not director.done:
        director.abort()
        trials += director.collect().trials
    return trials, markers


def check_replay(recorded):
    design = load_design(yaml.safe_load((recorded.derived / "config.yaml").read_text())["task"])
    decisions, all_trials = recorded.table("decisions"), recorded.table("trials")
    for at, run in enumerate(recorded.runs):
        rows, events = decisions[decisions.run == run["name"]], recorded.events(at)
        given = [
            NONE if not name else design.task.classes.index(name) for name in rows.get("command", [""] * len(rows))
        ]
        probabilities, evidence = rows.filter(regex="^p_").to_numpy(), rows.get("evidence", [0.0] * len(rows))
        readings = dict(zip(rows["sample"], map(Reading, probabilities, given, evidence), strict=True))
        trials, markers = replay(design, run, events, readings, recorded.manifest["sfreq"], recorded.raw(at).n_times)
        expected = all_trials[all_trials.run == run["name"]][["target", "outcome", "seconds"]]
        assert [(*trial[:2], round(trial.seconds, 4)) for trial in trials] == list(expected.itertuples(False, None))
        assert set(markers) <= set(zip(events["sample"], events.trial_type, strict=True)) and markers
