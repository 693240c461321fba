"""Which parts of a model can learn from other people: a ridge head, something that is trained, or one of each."""

from dataclasses import replace
from typing import NamedTuple

from mibci.core.errors import MibciError
from mibci.core.imports import find_class
from mibci.core.settings.run import Settings
from mibci.decoding.pipeline import NOT_OF_FEATURES
from mibci.layers.base import Features, Head
from mibci.layers.ensemble import Ensemble
from mibci.layers.heads.logistic import Readout
from mibci.layers.heads.ridge import RidgeViews
from mibci.layers.networks.base import Network

_READOUT = {"_target_": "mibci.layers.heads.logistic.Readout"}


class Learners(NamedTuple):
    """The settings under which each part would run as a model of its own, or None where there is no such part."""

    ridge: Settings | None
    trained: Settings | None


def learners(settings: Settings) -> Learners:
    """Split a run's model into the parts that learn from a cohort. Raises if it has none."""
    model = settings.model
    if issubclass(find_class(model["_target_"], Features), Ensemble):
        shared = {key: model[key] for key in NOT_OF_FEATURES if key in model}
        multiview = {"name": model["name"], **model["multiview"], "head": model["head"]["ridge"]}
        network = {**shared, **model["network"], "head": _READOUT}
        first_band = replace(settings.preprocess, extra_bands=())
        # The ridge's members are fitted on their whole calibration, whatever the subject's is cut to.
        uncut = replace(settings, data=replace(settings.data, calibration_trials=None))
        return Learners(replace(uncut, model=multiview), replace(settings, model=network, preprocess=first_band))
    if model.get("training"):
        return Learners(None, settings)
    if issubclass(find_class(model["head"]["_target_"], Head), RidgeViews):
        return Learners(settings, None)
    raise MibciError(
        f"A cohort needs model=multiview with its own head, or a trained model such as powernet, and not "
        f"model={model['name']}."
    )


def decodes_by_cohort_alone(settings: Settings) -> bool:
    """Tell whether the model is trained, and needs none of a subject's trials: a network with its own read-out."""
    trained = learners(settings).trained if settings.model.get("training") else None
    if trained is None or settings.adapt.supervised is not None:
        return False
    is_network = issubclass(find_class(trained.model["_target_"], Features), Network)
    return is_network and issubclass(find_class(trained.model["head"]["_target_"], Head), Readout)
