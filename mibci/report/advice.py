"""Advice on what to do next: each subject's verdict, with a command to try."""

from mibci.core.settings.control import BUDGETS, Control
from mibci.core.shell import quoted
from mibci.core.storage import natural_key
from mibci.evaluation.results import SubjectResult, Verdict
from mibci.runs.folder import Run


def _repeat_command(command: str, run: Run, subject: str, *overrides: str) -> str:
    """Return the line that runs `mibci train` or `mibci analyze` with this run's settings, on one subject."""
    words = [str(run.folder), f"data.subjects={subject}", *overrides]
    return f"mibci {command} --repeat {' '.join(map(quoted, words))}"


def _next_step(run: Run, subject: str, verdict: Verdict) -> str:
    """Return a sentence of advice on a subject's verdict, which ends in a command."""
    analyze = _repeat_command("analyze", run, subject)
    try_multiview = _repeat_command("train", run, subject, "model=multiview")
    is_multiview = run.config["model"]["name"] in ("multiview", "ensemble")
    budget = run.config.get("control", {}).get("false_per_minute", Control.false_per_minute)
    match verdict["word"]:
        case "ok":
            return f"Use it live: mibci run {quoted(str(run.folder / subject / 'decoder.pt'))}"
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
        case "withheld":
            return f"Fix that, or leave the electrode out with data.channels. See the signal: {analyze}"
        case "false_commands":
            smaller = f"control.false_per_minute={max(BUDGETS[0], budget / 2):g}"
            return f"Check data.rest_after, or try a smaller budget: {_repeat_command('train', run, subject, smaller)}"
        case "few_commands":
            if budget < Control.false_per_minute:
                usual = f"control.false_per_minute={Control.false_per_minute:g}"
                return f"Try a larger budget: {_repeat_command('train', run, subject, usual)}"
            if not is_multiview:
                return f"Try a model with more bands: {try_multiview}"
            return f"Take fewer classes or record more, and check the rhythms: {analyze}"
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
        scores = run.scores("online", "commands_right" if run.self_paced else "accuracy")
        percents = [100 * scores[name] for name in names]
        span = f"{min(percents):.1f} to {max(percents):.1f} %"
        evidence = f"Their decoders work online, at {span}."
        if run.self_paced:
            evidence = f"They keep to the budget, and {span} of their trials get the right command."
    sentence = f"{', '.join(names)}: ok. {evidence}"
    if (run.folder / first / "decoder.pt").exists():
        sentence += f" {_next_step(run, first, verdicts[first])}"
    return sentence


def _judges_commands(result: SubjectResult) -> bool:
    """Tell whether a self-paced result's verdict is on its commands. Before `withheld` was scored, it was not."""
    return any("withheld" in row for row in result["rows"])


def verdict_sentences(run: Run) -> list[str]:
    """Return a line for each subject that needs attention, and then one line for all that are fine."""
    sentences = []
    fine = {}
    for name, result in run.subjects.items():
        verdict = result.get("verdict")
        if verdict is None or (run.self_paced and not _judges_commands(result)):
            continue
        if verdict["word"] == "ok":
            fine[name] = verdict
        else:
            sentences.append(f"{name}: {verdict['word']}. {verdict['evidence']} {_next_step(run, name, verdict)}")
    if fine:
        sentences.append(_ok_sentence(run, fine))
    return sentences
