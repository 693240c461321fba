"""Checks that refuse a session before the person starts, where it would otherwise fail only after the calibration.

The imports are inside the functions, so that a mistyped command is refused without waiting for torch.
"""

from collections.abc import Sequence

from mibci.config.session import SessionConfig
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings


def check_training(config: SessionConfig) -> None:
    """Refuse settings from which no live decoder could be trained."""
    from mibci.data.trials import TrialRules
    from mibci.decoding.pipeline import build_model

    _check_cohort(config.settings)
    for settings in _all_trainings(config):
        if settings.preprocess.zero_phase:
            raise MibciError("preprocess.zero_phase looks ahead, so it cannot give feedback.")
        TrialRules.of(settings.data)
        if "training" not in settings.model:  # a network of the user's own is imported only by its training
            build_model(settings.model, settings.adapt.supervised)


def check_source(config: SessionConfig, sfreq: float, electrodes: Sequence[str]) -> None:
    """Refuse a source whose rate (in Hz) or electrodes the training could not work with."""
    if config.settings.builtin:
        from mibci.cohorts.builtin import check_montage

        check_montage(electrodes)
    for settings in _all_trainings(config):
        settings.preprocess.check_rate(min(sfreq, settings.preprocess.sfreq or sfreq))


def _all_trainings(config: SessionConfig) -> list[Settings]:
    """Return the settings of the main decoder, and those of the starter if there is one."""
    return [config.settings] if config.starter is None else [config.settings, config.starter]


def _check_cohort(settings: Settings) -> None:
    """Refuse a cohort that cannot be read, or that does not suit the model or the task's classes."""
    if settings.cohort is None:
        return
    from mibci.cohorts.open import open_stored

    if settings.cohort == "others":
        raise MibciError("A session has no other subjects. It takes cohort=builtin, or cohort=FILE from mibci cohort.")
    data = settings.data
    seconds = data.steps.length or data.window[1] - data.window[0]
    open_stored(settings).check(list(data.classes or ()), seconds)
