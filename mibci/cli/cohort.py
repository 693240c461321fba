"""`mibci cohort`."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mibci.cli.terminal import print_lines, progress_bar, warn
from mibci.config.compose import load_settings
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.core.storage import refuse_to_overwrite

if TYPE_CHECKING:
    from mibci.cohorts.file import CohortFile
    from mibci.cohorts.people import People
    from mibci.cohorts.pretrained import Pretrained

_DATA_WORDS = ("data=", "data.", "simulator.")
_MODEL_WORDS = ("model", "+model", "preprocess.", "adapt")


def cohort(arguments: Namespace) -> int:
    """Learn a cohort and save it. Returns 1 if a subject had to be left out."""
    data_sets = _data_sets(arguments)
    settings = data_sets[0]
    output = arguments.output
    if output is None:
        raise MibciError("Name the cohort's file, as in -o lab.cohort.")
    refuse_to_overwrite(output, arguments.force)
    from mibci.cohorts.file import save_cohort_file
    from mibci.cohorts.make import learn_cohort
    from mibci.runs.checks import check_pretraining

    check_pretraining(settings)
    folder = Path(settings.output_dir or f"{output}.training").expanduser()
    if settings.model.get("training"):
        _check_folder(folder, settings.resume, arguments.force)

    def pretrain(trained: Settings, people: "People") -> "Pretrained | None":
        from mibci.runs.pretraining import pretrain_in

        return pretrain_in(folder, trained, people)

    with progress_bar() as progress:
        learnt = learn_cohort(data_sets, pretrain, progress)
    if learnt is None:  # another process of DDP writes the file
        return 0
    save_cohort_file(learnt.cohort, output)
    warn([f"{name} is left out: {message}" for name, message in learnt.left_out.items()])
    if learnt.simulated:
        warn(["These data are simulated."])
    print_lines(f"Wrote {output}.", *_describe(learnt.cohort, folder))
    print_lines(f"Use it with: {_train_command(arguments.overrides, output)}")
    return 1 if learnt.left_out else 0


def _data_sets(arguments: Namespace) -> list[Settings]:
    """Return the settings of each data set: the command's own, and one more for each `--and`."""
    shared = ["model=multiview", *(word for word in arguments.overrides if not word.startswith(_DATA_WORDS))]
    first = [word for word in arguments.overrides if word.startswith(_DATA_WORDS)]
    for word in (word for words in arguments.further_sets for word in words):
        if not word.startswith(_DATA_WORDS):
            raise MibciError(f"--and takes only the data. keys of another set. Put {word} before the first --and.")
    return [load_settings([*shared, *words], arguments.config_dir) for words in (first, *arguments.further_sets)]


def _check_folder(folder: Path, resume: bool, force: bool) -> None:
    """Refuse to pre-train over an earlier pre-training's checkpoint, unless that is to be resumed or replaced."""
    last = folder / "last.ckpt"
    if force and not resume:
        last.unlink(missing_ok=True)
    if last.exists() and not resume:
        raise MibciError(
            f"{folder} holds an earlier pre-training. Go on with resume=true, or start again with --force."
        )


def _train_command(overrides: list[str], cohort: Path) -> str:
    """Return the start of a command that trains from the cohort, with the words that must be the same there."""
    words = [word for word in overrides if word.startswith(_MODEL_WORDS) and not word.startswith("model.pretraining.")]
    if not any(word.startswith("model=") for word in words):
        words.insert(0, "model=multiview")
    return shlex.join(["mibci", "train", *words, f"cohort={cohort}"])


def _describe(cohort: "CohortFile", folder: Path) -> list[str]:
    """Say who each part of the cohort has learnt from, and how pre-training did on the people that it left out."""
    from mibci.cohorts.identity import name_people
    from mibci.cohorts.pretrained import describe_people

    lines = []
    if cohort.members:
        classes = ", ".join(dict.fromkeys(name for member in cohort.members for name in member.classes))
        subjects = "subject" if len(cohort.members) == 1 else "subjects"
        lines.append(
            f"For multiview it has the weights of {len(cohort.members)} {subjects}, with the classes {classes}."
        )
    pretrained = cohort.pretrained
    if pretrained is not None:
        lines.append(
            f"Pre-trained on {describe_people(pretrained)}, with the classes {', '.join(pretrained['classes'])}."
        )
        if accuracies := pretrained["history"]["val_accuracy"]:
            left_out = name_people(pretrained["validated_on"])
            lines.append(f"Validated on {left_out}, without fine-tuning: {100 * accuracies[-1]:.1f} % right.")
        lines += [*pretrained["notes"], f"Its log and its checkpoint are in {folder}."]
    return lines
