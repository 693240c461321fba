"""The cohort of a trained model: weights from pre-training, which a subject's own trials then fine-tune."""

import hashlib
import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from torch import Tensor

import mibci
from mibci.cohorts.base import Cohort
from mibci.cohorts.classes import find_classes, movements_of, other_classes
from mibci.cohorts.identity import Identity, SubjectRecordings, name_people, scored_blocks
from mibci.cohorts.mapping import montage_map
from mibci.cohorts.people import Person
from mibci.core.errors import MibciError
from mibci.core.imports import find_class
from mibci.core.montages import are_makers_names
from mibci.core.notes import Note, NoteKind
from mibci.core.settings.declare import Section
from mibci.core.settings.run import Settings
from mibci.data.blocks import Subject
from mibci.decoding.pipeline import NOT_OF_FEATURES
from mibci.decoding.records import CohortShape, Recipe, without_sites
from mibci.evaluation.metrics import below_chance
from mibci.layers.build import named_classes
from mibci.layers.networks.base import Network
from mibci.training.choose import training_class
from mibci.training.gradient import GradientTraining
from mibci.training.method import Method
from mibci.training.network import NetworkTraining
from mibci.training.seen import add_signatures


class Learner(TypedDict):
    """One person whom a model was pre-trained on."""

    name: str
    identity: Identity


class PretrainingHistory(TypedDict):
    """A value for each epoch. The last two are empty if nobody was left out to validate on."""

    train_loss: list[float]
    val_loss: list[float]
    val_accuracy: list[float]


class Pretrained(TypedDict):
    """A pre-trained model, as a cohort's file holds it.

    layer: its configuration. sfreq, bands, n_times, channels: of its windows. state: of its method's `learnt`.
    movements: the movement of each class, where that is known. validated_on: those of `people` who were not trained on.
    """

    layer: Section
    sfreq: float
    bands: list[list[float | None]]
    n_times: int
    channels: list[str]
    classes: list[str]
    movements: list[str | None]
    state: dict[str, Tensor]
    people: list[Learner]
    validated_on: list[str]
    history: PretrainingHistory
    simulated: bool
    notes: list[str]


@dataclass(frozen=True)
class PretrainedCohort(Cohort):
    """A pre-trained model for a run. settings: those of the trained part. name: what messages call the cohort."""

    pretrained: Pretrained
    settings: Settings
    name: str

    def without(self, subject: Subject) -> "PretrainedCohort":
        """Nobody can be taken out of trained weights, so this refuses a subject who would be scored on them."""
        identities = [person["identity"] for person in self.pretrained["people"]]
        scored = SubjectRecordings(subject, scored_blocks(subject, self.settings.evaluation))
        if (seen := scored.find(identities)) is not None:
            raise MibciError(
                f"{self.name} was pre-trained on {seen.name} of {subject.name}, so a score on it would be false. "
                "Take cohort=others, or make the cohort without this person."
            )
        if SubjectRecordings(subject, subject.calibration).find(identities) is not None:
            subject.notes.append(f"{self.name} was pre-trained on this subject's own calibration too.")
        return self

    def check(self, classes: Sequence[str], seconds: float) -> None:
        pretrained = self.pretrained
        own = layer_config(self.settings.model)
        for key in ("_target_", "module"):
            if own.get(key) != pretrained["layer"].get(key):
                raise MibciError(
                    f"{self.name} holds a {pretrained['layer'].get(key)}, and this run's model is a {own.get(key)}. "
                    "Make a cohort with this model."
                )
        layer_class = find_class(own["_target_"], object)
        if not issubclass(layer_class, Network):
            return  # band edges suit any classes and windows
        pretrained_seconds = pretrained["n_times"] / pretrained["sfreq"]
        if not layer_class.takes_any_length and round(seconds * pretrained["sfreq"]) != pretrained["n_times"]:
            raise MibciError(
                f"{self.name} was pre-trained on windows of {pretrained_seconds:g} s, and this run's last "
                f"{seconds:g} s. Make both equal, with data.window or data.steps.length, or a session's task.window."
            )
        self._class_rows(classes)

    def _class_rows(self, classes: Sequence[str]) -> list[int]:
        """Return each class's index among the cohort's. Raises if the cohort lacks one."""
        pretrained = self.pretrained
        movements = movements_of(classes, self.settings.data.movements)
        rows = find_classes(classes, movements, pretrained["classes"], pretrained["movements"])
        if None in rows:
            raise other_classes(classes, pretrained["classes"])
        return [row for row in rows if row is not None]

    def adjust(self, recipe: Recipe) -> Recipe:
        pretrained = self.pretrained
        sfreq = recipe["preprocess"]["sfreq"]
        self.check(recipe["classes"], recipe["n_times"] / sfreq)
        bands = [list(band) for band in self.settings.preprocess.at_rate(sfreq).bands]
        if (sfreq, bands) != (pretrained["sfreq"], pretrained["bands"]):
            raise MibciError(
                f"{self.name} was pre-trained at {pretrained['sfreq']:g} Hz on the bands {pretrained['bands']}. "
                "Use the same preprocess.sfreq and preprocess.band."
            )
        adjusted = without_sites(recipe) if are_makers_names(pretrained["channels"]) else Recipe(**recipe)
        adjusted["start"] = "cohort"
        if issubclass(find_class(self.settings.model["_target_"], object), Network):
            adjusted["cohort_shape"] = CohortShape(
                channels=len(pretrained["channels"]), classes=len(pretrained["classes"])
            )
        return adjusted

    def start(self, method: Method) -> None:
        assert isinstance(method, GradientTraining)
        pretrained = self.pretrained
        spec = method.pipeline.spec
        is_network = bool(spec.cohort_channels)
        rows = self._class_rows(spec.classes) if is_network else []
        montage = montage_map(pretrained["channels"], spec.ch_names) if is_network else Tensor()
        try:
            method.start_from_cohort(pretrained["state"], montage, rows)
        except (RuntimeError, KeyError) as error:
            made_with = ", ".join(f"{key}={value}" for key, value in pretrained["layer"].items() if key != "_target_")
            raise MibciError(
                f"The weights of {self.name} do not fit this model. It was made with {made_with}."
            ) from error
        for person in pretrained["people"]:
            add_signatures(method.pipeline.recipe, person["identity"]["signatures"])

    def notes(self, method: Method, subject: Subject) -> list[Note]:
        assert isinstance(method, GradientTraining)
        pretrained = self.pretrained
        epochs = len(method.history["train_loss"])
        tuning = f"then fine-tuned for {epochs} epochs" if epochs else "and not fine-tuned"
        notes = [Note(f"Pre-trained on {describe_people(pretrained)}, {tuning}."), *map(Note, pretrained["notes"])]
        if pretrained["simulated"]:
            notes.append(Note("The cohort is simulated."))
        if method.pipeline.spec.cohort_channels and method.pipeline.adapt.recenter is None:
            notes.append(
                Note("The network is aligned to the calibration alone. adapt=recenter_slowly follows the session.")
            )
        accuracy = method.cohort_accuracy if isinstance(method, NetworkTraining) else None
        n_trials = sum(block.n_trials for block in subject.calibration)
        if accuracy is not None and below_chance(accuracy, n_trials, len(subject.classes)):
            text = (
                f"The calibration contradicts the cohort, which gets {accuracy:.0%} of it right. Check that no markers "
                "or electrodes are exchanged, or leave the cohort out."
            )
            notes.append(Note(text, NoteKind.BELOW_CHANCE))
        return notes


def describe_people(pretrained: Pretrained) -> str:
    """Count and name the people whom the model was trained on, as in `2 people (S006, S007)`."""
    names = dict.fromkeys(person["name"] for person in pretrained["people"])
    return name_people([name for name in names if name not in pretrained["validated_on"]])


def layer_config(model: Section) -> Section:
    """Return the `model.` keys that build the model's feature extractor."""
    return {key: value for key, value in model.items() if key not in NOT_OF_FEATURES}


def pretraining_key(settings: Settings, people: Sequence[Person], validated: Sequence[str] = ()) -> str:
    """Return a hash of all that decides the weights of a pre-training, the source of the user's own classes too."""
    trained_by = training_class(settings.model)
    assert trained_by is not None
    keys = trained_by.read_keys(settings.model, "pretraining")
    layer = layer_config(settings.model)
    sources = []
    for name in named_classes({**layer, "training": settings.model["training"], "augment": keys.augment}):
        with suppress(TypeError, OSError):  # a class from a notebook has no file
            sources.append(Path(inspect.getfile(find_class(name, object))).read_bytes())
    data = [(person.name, person.digest, person.channels, person.recipe["classes"]) for person in people]
    movements = [person.recipe.get("data", {}).get("movements") for person in people]
    trainer = {key: value for key, value in settings.trainer.items() if value is not None}
    described = (mibci.__version__, layer, keys, settings.preprocess.bands, trainer, settings.seed, settings.checkpoint)
    return hashlib.sha256(repr((described, sources, data, movements, list(validated))).encode()).hexdigest()[:24]
