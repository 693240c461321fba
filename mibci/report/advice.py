"""Advice on what to do next: each subject's verdict, with a command to try."""

import os
import re
import shlex

from mibci.core.storage import natural_key
from mibci.evaluation.results import Verdict
from mibci.runs.folder import Run


def _quoted(word: str) -> str:
    """Quote a word for the shell that the user will paste it into."""
    if os.name == "nt":
        return f'"{word}"' if re.search(r"[\s,\[\]&()]", word) else word
    return shlex.quote(word)


def _repeat_command(command: str, run: Run, subject: str, *overrides: str) -> str:
    """Return the line that runs `mibci train` or `mibci analyze` with this run's settings, on one subject."""
    words = [str(run.folder), f"data.subjects={subject}", *overrides]
    return f"mibci {command} --repeat {' '.join(map(_quoted, words))}"


def _next_step(run: Run, subject: str, verdict: Verdict) -> str:
    """Return a sentence of advice on a subject's verdict, which ends in a command."""
    analyze = _repeat_command("analyze", run, subject)
    try_multiview = _repeat_command("train", run, subject, "model=multiview")
    is_multiview = run.config["model"]["name"] in ("multiview", "ensemble")
    match verdict["word"]:
        case "ok":
            return f"Use it live: mibci run {_quoted(str(run.folder / subject / 'decoder.pt'))}"
        case "weak_calibration":
            if is_multiview:
                return f"Check the window and the rhythms, or record more: {analyze}"
            return f"Try a model that needs fewer trials: {try_multiview}"
        case "shift":
            if is_multiview:
                return f"Let it learn from the online cues: {try_multiview} adapt=supervised"
            return f"Try a model that adapts: {try_multiview}"
        case "signal_lost":
            return f"See whether the person still modulates online, and check the cues: {analyze}"
        case "swapped":
            return f"Check data.classes and the cap. The rhythms at C3 and C4 show which is which: {analyze}"
        case "bad_channel":
            good = [name for name in run.subjects[subject]["channels"] if name not in verdict["channels"]]
            without = _repeat_command("train", run, subject, f"data.channels=[{','.join(good)}]")
            return f"Fix the electrode, or leave it out: {without}"


def _ok_sentence(run: Run, verdicts: dict[str, Verdict]) -> str:
    """Sum up the subjects whose verdict is `ok`, and say how to run the first one's decoder if it was exported."""
    names = sorted(verdicts, key=natural_key)
    first = names[0]
    evidence = verdicts[first]["evidence"]
    if len(names) > 1:
        scores = run.scores("online", "balanced_accuracy")
        percents = [100 * scores[name] for name in names]
        evidence = f"Their decoders work online, at {min(percents):.0f} to {max(percents):.0f} %."
    sentence = f"{', '.join(names)}: ok. {evidence}"
    if (run.folder / first / "decoder.pt").exists():
        sentence += f" {_next_step(run, first, verdicts[first])}"
    return sentence


def verdict_sentences(run: Run) -> list[str]:
    """Return a line for each subject that needs attention, and then one line for all that are fine."""
    sentences = []
    fine = {}
    for name, result in run.subjects.items():
        verdict = result.get("verdict")
        if verdict is None:
            continue
        if verdict["word"] == "ok":
            fine[name] = verdict
        else:
            sentences.append(f"{name}: {verdict['word']}. {verdict['evidence']} {_next_step(run, name, verdict)}")
    if fine:
        sentences.append(_ok_sentence(run, fine))
    return sentences
