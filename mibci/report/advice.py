"""What to do next: each subject's verdict, with a command to try."""

import os
import re
import shlex
from collections.abc import Mapping
from typing import Any

from mibci.core.storage import natural_key
from mibci.runs.folder import Run


def _quoted(word: str) -> str:
    """For the shell that the user will paste it into."""
    if os.name == "nt":
        return f'"{word}"' if re.search(r"[\s,\[\]&()]", word) else word
    return shlex.quote(word)


def _next_step(run: Run, name: str, verdict: Mapping[str, Any]) -> str:
    config, folder = run.config, _quoted(str(run.folder))

    def repeat(*words: str) -> str:
        return " ".join(["mibci train --repeat", folder, *map(_quoted, (f"data.subjects={name}", *words))])

    analyze = f"mibci analyze --repeat {folder} {_quoted(f'data.subjects={name}')}"
    adapts = config["model"]["name"] == "multiview"
    good = [channel for channel in run.subjects[name]["channels"] if channel not in verdict.get("channels", ())]
    return {
        "ok": f"Use it live: mibci run {_quoted(str(run.folder / name / 'decoder.pt'))}",
        "weak_calibration": f"Check the window and the rhythms, or record more: {analyze}"
        if adapts
        else f"Try a model that needs fewer trials: {repeat('model=multiview')}",
        "shift": f"Let it learn from the online cues: {repeat('model=multiview', 'adapt=supervised')}"
        if adapts
        else f"Try a model that adapts: {repeat('model=multiview')}",
        "signal_lost": f"See whether the person still modulates online, and check the cues: {analyze}",
        "swapped": f"Check data.classes and the cap. The rhythms at C3 and C4 show which is which: {analyze}",
        "bad_channel": f"Mend it, or leave it out: {repeat('data.channels=[' + ','.join(good) + ']')}",
    }[verdict["word"]]


def verdict_sentences(run: Run) -> list[str]:
    """The subjects that need attention one by one, and then those that are fine together."""
    verdicts = {name: result["verdict"] for name, result in run.subjects.items() if result.get("verdict")}
    fine = sorted((name for name, verdict in verdicts.items() if verdict["word"] == "ok"), key=natural_key)
    sentences = [
        f"{name}: {verdict['word']}. {verdict['evidence']} {_next_step(run, name, verdict)}"
        for name, verdict in verdicts.items()
        if name not in fine
    ]
    if fine:
        scores = [100 * run.scores("online", "balanced_accuracy")[name] for name in fine]
        evidence = verdicts[fine[0]]["evidence"]
        if len(fine) > 1:
            evidence = f"Their decoders work online, at {min(scores):.0f} to {max(scores):.0f} %."
        exported = (run.folder / fine[0] / "decoder.pt").exists()
        sentences.append(
            f"{', '.join(fine)}: ok. {evidence} {_next_step(run, fine[0], verdicts[fine[0]]) * exported}".strip()
        )
    return sentences
