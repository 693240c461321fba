"""What a pipeline is built from, and a checkpoint keeps."""

from collections import Counter
from typing import Any

from mibci.core.settings.declare import plain
from mibci.core.settings.run import Settings
from mibci.data.blocks import Subject
from mibci.data.trials import TrialRules

# These name folders and people, which a decoder that is passed on must not.
_PLACES = ("source", "root", "subject_folders", "subjects", "calibration", "online", "name", "arguments", "preset")


def make_recipe(settings: Settings, subject: Subject) -> dict[str, Any]:
    rules = TrialRules.of(settings.data)
    rates = Counter(block.sfreq for block in subject.online or subject.calibration)
    sfreq = rates.most_common(1)[0][0]
    if len(rates) > 1:
        subject.notes.append(f"The runs differ in rate; decoder.pt is for {sfreq:g} Hz. See mibci export --sfreq.")
    preprocess = settings.preprocess.at_rate(min(subject.sfreq, *rates))
    if preprocess.bands != settings.preprocess.bands:
        subject.notes.append(f"At this rate the band is {list(preprocess.bands[0])} Hz.")
    adapt = plain(settings.adapt)
    if adapt["recenter"] is not None:  # each epoch is a run, so a longer block would never fill
        epochs = [b.signal.shape[-1] / subject.sfreq for b in subject.calibration + subject.online if b.epoched]
        adapt["recenter"] = {**adapt["recenter"], "block": min([adapt["recenter"]["block"], *epochs])}
    if not subject.calibration:
        adapt["recenter"] = {**(adapt["recenter"] or {}), "prior": 0, "anchor": 0}
    return {
        "preprocess": {**plain(preprocess), "sfreq": subject.sfreq},
        "model": plain(settings.model),
        "adapt": adapt,
        "control": plain(settings.control),
        "channels": [str(name) for name in subject.ch_names],
        "classes": subject.classes,
        "n_times": subject.n_times,
        "sfreq": sfreq,
        "window": list(rules.window),
        "markers": {name: sorted(markers) for name, markers in rules.classes.items()},
        "end_markers": sorted(rules.end_markers),
        "rest_after": rules.rest_after,
        "steps": plain(settings.data.steps),
        "trained_on": sorted({block.fingerprint for block in subject.calibration if block.fingerprint}),
        "data": {key: value for key, value in plain(settings.data).items() if key not in _PLACES},
        "reject": None,
        "flat_channels": subject.flat_channels,
        "amplitude": subject.amplitude if subject.amplitude > 0 else None,
    }
