"""Telling the operator how good a newly trained decoder is."""

from mibci.session.plan import TrainingRecord

_UNSCORED = {  # by the training's basis
    "starter": "The first decoder is ready. It starts from fixed weights, and learns from each trial.",
    "cohort": "The decoder is the cohort's. Nothing is known yet of how it does for this person.",
    "given": "The session starts from a given decoder, without calibration.",
}


def verdict(training: TrainingRecord) -> str:
    """Return a few sentences on the decoder's cross-validated accuracy against chance, or on why it has none."""
    if training["basis"] != "trials":
        return _UNSCORED[training["basis"]]
    if training["accuracy"] is None:
        return "There are too few trials to cross-validate, so nothing is known of this decoder."
    score = (
        f"Cross-validated accuracy: {training['accuracy']:.0%} on {training['n_trials']} trials. Chance is "
        f"{training['chance']:.0%}, and guessing can reach {training['chance_limit']:.0%}."
    ).replace("%", " %")
    conclusion = "That is above chance." if is_usable(training) else "That may be chance."
    return f"{score} {conclusion}"


def advice(training: TrainingRecord) -> str:
    """Return the verdict, with a suggestion to calibrate more if the decoder may be guessing."""
    if is_usable(training):
        return verdict(training)
    return f"{verdict(training)} Consider one more calibration block."


def is_usable(training: TrainingRecord) -> bool:
    """Return whether the accuracy is above what guessing can reach. A decoder without a calibration is trusted."""
    if training["basis"] != "trials":
        return True
    return (training["accuracy"] or 0) > (training["chance_limit"] or 1)
