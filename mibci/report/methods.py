"""methods.md: a paragraph on how a comparison was made, from its runs' settings and results.

The descriptions of mibci's own models, and their references, are in methods.yaml.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from mibci.config.compose import load_settings
from mibci.config.stored import as_config, flatten
from mibci.core.errors import MibciError
from mibci.report.tables import SIMULATED
from mibci.runs.comparison import Comparison
from mibci.runs.facts import describe_bands, describe_start, span, trial_counts
from mibci.runs.folder import Run

_CONDITIONS = {
    "online": "Each decoder was fitted on a subject's calibration, and scored on the later (online) trials",
    "calibCV": "Each decoder was cross-validated within a subject's calibration",
    "onlineCV": "Each decoder was cross-validated within each online session",
    "pooledCV": "Each decoder was cross-validated over all of a subject's trials",
    "refit": "Each decoder was fitted on the calibration and all earlier sessions, and scored on the next session",
    "restThreshold": "Each decoder was scored online, with a threshold for rest from each session's first trials",
    "crossSubject": "Each decoder was fitted on the other subjects, and scored on a subject's online trials",
}
_TRAINING_KEYS = ("epochs", "max_steps", "lr", "batch_size", "weight_decay")


@cache
def _library() -> dict[str, dict[str, str]]:
    """Read methods.yaml: `models` and `references`."""
    return dict(yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8")))


def methods_text(comparison: Comparison) -> str:
    """Return the paragraph, followed by the references that it cites."""
    runs = comparison.runs
    sentences = [
        *_for_all_or_each({label: _data_sentence(run) for label, run in runs.items()}),
        *_for_all_or_each({label: _preprocessing_sentence(run) for label, run in runs.items()}),
        *(_model_sentence(label, run) for label, run in runs.items()),
        *_scoring_sentences(comparison),
        *comparison.caveats(),
        *_for_all_or_each({label: _software_sentence(run) for label, run in runs.items()}),
    ]
    if comparison.simulated:
        sentences.append(SIMULATED)
    paragraph = " ".join(sentences)
    cited = sorted(entry for citation, entry in _library()["references"].items() if citation in paragraph)
    references = ["## References", "", *(f"- {entry}" for entry in cited), ""] if cited else []
    return "\n".join(["# Methods", "", paragraph, "", *references])


def _for_all_or_each(sentences: Mapping[str, str]) -> list[str]:
    """Return the sentence that all labels share, or else each distinct sentence with the labels that it is true of."""
    labels: dict[str, list[str]] = {}
    for label, sentence in sentences.items():
        labels.setdefault(sentence, []).append(f"`{label}`")
    if len(labels) == 1:
        return list(labels)
    return [f"For {', '.join(own)}, {sentence[0].lower()}{sentence[1:]}" for sentence, own in labels.items()]


def _data_sentence(run: Run) -> str:
    """Say whose trials there were, and how many."""
    data = run.config["data"]
    results = run.subjects.values()
    subjects = "1 subject" if len(results) == 1 else f"{len(results)} subjects"
    if data["source"].endswith("Moabb"):
        subjects += f" of MOABB's {data['name']} (Jayaram and Barachant 2018)"
    n_channels = span(len(result["channels"]) for result in results)
    calibration = trial_counts(run, run.subjects, calibration=True)
    online = trial_counts(run, run.subjects, calibration=False)
    return (
        f"The data were of {subjects}, each with {n_channels} channels, and with {calibration} calibration and "
        f"{online} online trials of the classes {', '.join(run.classes)}."
    )


def _preprocessing_sentence(run: Run) -> str:
    """Say what was done to the signal before any model's band-pass, and where the windows lay."""
    preprocess = run.config["preprocess"]
    data = run.config["data"]
    steps = []
    if preprocess["notch"]:
        steps.append(f"notch-filtered at {preprocess['notch']:g} Hz")
    steps.append(f"resampled to {preprocess['sfreq']:g} Hz" if preprocess["sfreq"] else "kept at its own rate")
    if preprocess["reference"] not in (None, "none"):
        steps.append(f"re-referenced to {str(preprocess['reference']).replace('average', 'the average')}")
    if preprocess["ica"]:
        steps.append("cleaned by an ICA that was fitted on the calibration")
    start = data["window"][0] + data["trim"][0]
    stop = data["window"][1] - data["trim"][1]
    sentence = f"The signal was {', '.join(steps)}, and each trial was taken from {start:g} to {stop:g} s after its cue"
    if data["steps"]["length"]:
        sentence += f", in windows of {data['steps']['length']:g} s"
    if preprocess["reject"]:
        sentence += f"; trials with large amplitudes were rejected (reject={preprocess['reject']})"
    return f"{sentence}."


def _model_sentence(label: str, run: Run) -> str:
    """Say what a model is, what it saw, and how it was trained and adapted."""
    model = run.config["model"]
    preprocess = run.config["preprocess"]
    description = _library()["models"].get(model["name"], f"the model {model['name']}")
    fitted = next(iter(run.subjects.values()))["fitted"]
    if own_code := fitted.get("estimator") or model.get("module"):
        description += f" `{own_code}`"
    if packages := fitted.get("packages"):
        description += f" ({', '.join(packages)})"
    if changed := ", ".join(_changed_settings(model)):
        description += f", except for {changed}"
    kind = "FIR" if preprocess["filter"] == "fir" else f"Butterworth, order {preprocess['order']}"
    direction = "zero-phase" if preprocess["zero_phase"] else "causal"
    parts = [f"`{label}` was {description}, on {describe_bands(run)} ({direction} {kind})"]
    n_channels = max(len(result["channels"]) for result in run.subjects.values())
    if n_channels > (preprocess["components"] or n_channels):
        parts.append(f"it kept at most {preprocess['components']} channels or principal components")
    if describe_start(run) != "none":
        parts.append(f"it started from other recordings ({describe_start(run)})")
    elif training := model.get("training"):
        training = {**training, "epochs": run.config["trainer"].get("max_epochs") or training.get("epochs")}
        keys = ", ".join(f"{key}={training[key]}" for key in _TRAINING_KEYS if training.get(key) is not None)
        parts.append(f"it was trained by gradient descent ({keys})")
    if run.config["adapt"]["recenter"] is not None:
        parts.append("its windows were re-centred by a running covariance, without labels")
    if run.config["adapt"]["supervised"] is not None:
        parts.append("its classifier was refitted with each online trial's label, after that trial was scored")
    return f"{'; '.join(parts)}."


def _changed_settings(model: Mapping[str, Any]) -> Iterator[str]:
    """Yield the `model.` keys in which a run differs from the model that methods.yaml describes."""
    try:
        defaults = flatten(as_config(load_settings([f"model={model['name']}"]))["model"])
    except MibciError:  # a model of the user's own
        return
    for key, value in flatten(model).items():
        if value != defaults.get(key) and key not in ("estimator", "module"):
            shown = str(value).rpartition(".")[2] if key.endswith("_target_") else value
            yield f"{key.removesuffix('._target_')}={shown}"


def _scoring_sentences(comparison: Comparison) -> Iterator[str]:
    """Say how the decoders were scored and tested."""
    yield from _for_all_or_each(
        {label: _condition_sentence(comparison.condition, run) for label, run in comparison.runs.items()}
    )
    if comparison.of_commands:
        yield "The score was the share of trials with the right self-paced command, minus the share with a wrong one."
    else:
        yield "The scores were accuracy and Cohen's kappa."
    if comparison.has_seeds:
        yield f"Scores were averaged over {span(map(len, comparison.seeds.values()))} seeds within each subject."
    if comparison.tests:
        pairs = (
            "All pairs were compared"
            if comparison.baseline is None
            else f"Each was compared with `{comparison.baseline}`"
        )
        yield f"{pairs} across subjects by two-sided Wilcoxon signed-rank tests, with Holm's correction (Holm 1979)."


def _condition_sentence(condition: str, run: Run) -> str:
    """Say what a run was fitted and scored on."""
    evaluation = run.config["evaluation"]
    details = []
    if condition.endswith("CV"):
        details.append(f"{evaluation['repeats']} x {evaluation['folds']} folds, split by {evaluation['group']}")
    if evaluation["balance"]:
        details.append("on class-balanced subsamples")
    return _CONDITIONS[condition] + (f" ({'; '.join(details)})." if details else ".")


def _software_sentence(run: Run) -> str:
    """Name the versions that the run recorded."""
    versions = dict(run.config["versions"])
    own = versions.pop("mibci")
    return f"The software was mibci {own}, with {', '.join(f'{name} {number}' for name, number in versions.items())}."
