"""The tables and sentences that the terminal and the page share."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mibci.evaluation.metrics import chance_limit
from mibci.evaluation.statistics import PairedTest, mean_and_error
from mibci.runs.comparison import Comparison
from mibci.runs.folder import Run

SIMULATED = "These data are simulated. The numbers show that the software works, and are no evidence of accuracy."


class Table(NamedTuple):
    """The last `n_footer` rows summarise the others."""

    header: list[str]
    rows: list[list[str]]
    n_footer: int = 0


def percent(value: float) -> str:
    return f"{100 * value:.1f}"


def by_subject(
    columns: Mapping[str, Mapping[str, float]],
    styles: Mapping[str, Callable[[float], str]] | None = None,
    deviations: Mapping[str, Mapping[str, float]] | None = None,
) -> Table:
    """columns: title -> subject -> value. Ends with the mean and its standard error if there are several subjects."""
    subjects = list(dict.fromkeys(subject for values in columns.values() for subject in values))
    rows = [[subject] for subject in subjects] + [["mean ± SE"]]
    for title, values in columns.items():
        style, spread = (styles or {}).get(title, percent), (deviations or {}).get(title, {})
        for subject, row in zip(subjects, rows, strict=False):
            sd = f"/{style(spread[subject])}" if any(spread.values()) and subject in spread else ""
            row.append(style(values[subject]) + sd if subject in values else "-")
        mean, error = mean_and_error(values.values()) if values else (math.nan, math.nan)
        rows[-1].append("-" if not values else style(mean) + ("" if math.isnan(error) else f" ± {style(error)}"))
    return Table(["subject", *columns], rows, 1) if len(subjects) > 1 else Table(["subject", *columns], rows[:-1])


def _splits(run: Run, conditions: Sequence[str]) -> dict[str, tuple[str, str | None]]:
    """Column titles. A condition with several sessions gets a column for each, unless it is a cross-validation."""
    titles: dict[str, tuple[str, str | None]] = {}
    several = len({row["session"] for row in run.rows if row["condition"] == "online"}) > 1
    for condition in conditions:
        sessions = dict.fromkeys(row["session"] for row in run.rows if row["condition"] == condition)
        if several and not condition.endswith("CV") and len(sessions) <= 4:
            titles.update({f"{condition}\n({session})": (condition, session) for session in sessions})
        else:
            titles[condition] = (condition, None)
    return titles


def accuracy_table(run: Run) -> Table:
    titles = _splits(run, run.conditions)
    columns = {title: run.scores(condition, session=session) for title, (condition, session) in titles.items()}
    deviations = {title: run.scores(condition, "sd", session) for title, (condition, session) in titles.items()}
    for key in ("gap", "shift"):
        if values := run.scores("online", key):
            columns[key] = values
    return by_subject(columns, {"shift": "{:.2f}".format}, deviations)


_DETAILS: dict[str, tuple[str, Callable[[float], str]]] = {
    "trials_correct": ("correct\n%", percent),
    "trials_wrong": ("wrong\n%", percent),
    "trials_timed_out": ("timed out\n%", percent),
    "decision_seconds": ("decision\ns", "{:.2f}".format),
    "f1_macro": ("macro\nF1", "{:.2f}".format),
    "bits_per_trial": ("bits\n/trial", "{:.2f}".format),
    "bits_per_second": ("bits\n/s", "{:.3f}".format),
    "false_activations_per_minute": ("false\n/min", "{:.1f}".format),
    "onset_latency_seconds": ("latency\ns", "{:.2f}".format),
}


def detail_table(run: Run) -> Table:
    """The other scores, as means over subjects, with a row for each condition."""
    pairs = dict.fromkeys(key for row in run.rows for key in row if key.startswith("accuracy_"))
    details = {**_DETAILS, **{key: (key.removeprefix("accuracy_").replace("_vs_", "\nvs "), percent) for key in pairs}}
    keys = [key for key in details if any(row.get(key) is not None for row in run.rows)]
    rows = []
    for title, (condition, session) in _splits(run, run.conditions).items():
        values = [list(run.scores(condition, key, session).values()) for key in keys]
        cells = [details[key][1](float(np.mean(v))) if v else "-" for key, v in zip(keys, values, strict=True)]
        rows.append([title.replace("\n", " "), *cells])
    return Table(["condition", *(details[key][0] for key in keys)], rows)


def has_paper_details(run: Run) -> bool:
    """Whether the run asked for more than the three usual conditions give."""
    evaluation = run.config["evaluation"]
    unusual = set(run.conditions) - {"calibCV", "onlineCV", "online"}
    return bool(unusual or evaluation["accumulate"] or evaluation["continuous"]["enabled"] or evaluation["folds"] != 5)


def main_condition(run: Run) -> str:
    return "online" if "online" in run.conditions else run.conditions[0]


def chance_by_subject(run: Run) -> dict[str, tuple[int, float, float]]:
    """For the main condition: the number of trials, the accuracy of guessing, and what guessing rarely exceeds."""
    condition, chances = main_condition(run), {}
    for name, guess in run.scores(condition, "chance").items():
        n = sum(row["n_trials"] for row in run.subjects[name]["rows"] if row["condition"] == condition)
        chances[name] = (n, guess, chance_limit(n, guess))
    return chances


def chance_sentence(run: Run) -> str:
    counts, guesses, limits = zip(*chance_by_subject(run).values(), strict=True)

    def span(values: Sequence[float], style: Callable[[float], str]) -> str:
        return " to ".join(dict.fromkeys([style(min(values)), style(max(values))]))

    sessions = [row["chance_limit"] for row in run.rows if row["condition"] == main_condition(run)]
    alone = f" A single session needs over {span(sessions, percent)} %." if len(sessions) > len(counts) else ""
    return (
        f"Chance is {span(guesses, percent)} %. With {span(counts, str)} {main_condition(run)} trials a subject, "
        f"above {span(limits, percent)} % is significant (p < 0.05).{alone}"
    )


def _left_out(blocks: Sequence[Mapping[str, Any]]) -> str:
    reasons = sum((Counter(block["left_out"]) for block in blocks), Counter[str]())
    return ", ".join(f"{count} {reason}" for reason, count in reasons.items())


def left_out_sentences(run: Run) -> list[str]:
    reasons = {name: _left_out(result["runs"]) for name, result in run.subjects.items()}
    return [f"{name}: trials left out: {text}." for name, text in reasons.items() if text]


def label_sentences(run: Run) -> list[str]:
    """Cross-validation within the online blocks uses their labels by definition, and needs no reminder."""
    marked = dict.fromkeys(r["condition"] for r in run.rows if r["uses_online_labels"] and r["condition"] != "onlineCV")
    return [f"Uses online labels: {', '.join(marked)}."] if marked else []


def wilcoxon_table(tests: Sequence[PairedTest]) -> Table:
    rows = [
        [
            f"{t.first} - {t.second}",
            str(t.n),
            f"{100 * t.difference:+.1f}",
            f"{t.effect:+.2f}",
            f"{t.p:.3f}",
            f"{t.p_holm:.3f}",
        ]
        for t in tests
    ]
    return Table(["Wilcoxon signed-rank test", "subjects", "points", "effect size", "p", "p (Holm)"], rows)


def ranking_sentence(comparison: Comparison) -> str:
    """Which model is best, and how sure that is."""
    best = comparison.best
    tests = [test for test in comparison.tests if best in (test.first, test.second)]
    rivals = {(t.second if t.first == best else t.first): t for t in tests}
    beaten = [name for name, t in rivals.items() if t.p_holm < 0.05 and (t.effect > 0) == (t.first == best)]
    sentence = f"{best} scores highest, at {percent(mean_and_error(comparison.scores[best].values())[0])} %."
    if beaten:
        sentence += f" It is significantly better than {', '.join(beaten)} (p < 0.05 after Holm's correction)."
    if unsure := [name for name in rivals if name not in beaten]:
        sentence += f" Its lead over {', '.join(unsure)} could be chance."
    if tests and (n := max(test.n for test in tests)) < 6:
        sentence += f" With {n} subject{'s' * (n > 1)}, no difference can reach significance."
    return sentence


def transfer_sentences(run: Run) -> list[str]:
    """How well the decoder transfers, and whether that is above chance."""
    condition = main_condition(run)
    scores, chances = run.scores(condition), chance_by_subject(run)
    mean, error = mean_and_error(scores.values())
    where = "on the online blocks" if condition == "online" else f"in {condition}"
    across = f" on average over {len(scores)} subjects (standard error {percent(error)})" if len(scores) > 1 else ""
    first = f"{describe_run(run)} is right {percent(mean)} % of the time {where}{across}."
    if gaps := run.scores("online", "gap"):
        gap = mean_and_error(gaps.values())[0]
        first += f" That is {percent(abs(gap))} points {'below' if gap > 0 else 'above'} its calibration score."
    at_chance = [name for name, score in scores.items() if score <= chances[name][2] + 1e-9]
    if len(scores) == 1:
        verdict = f"This is {'not ' * bool(at_chance)}significantly above chance."
    else:
        verdict = f"{len(scores) - len(at_chance)} of {len(scores)} subjects are significantly above chance"
        verdict += f"; not so {', '.join(at_chance)}." if 0 < len(at_chance) < min(len(scores), 9) else "."
    return [first, f"{verdict} {chance_sentence(run)}", *label_sentences(run)]


def data_table(run: Run) -> Table:
    rows = []
    for name, result in run.subjects.items():
        for session in dict.fromkeys(block["session"] for block in result["runs"]):
            blocks = [block for block in result["runs"] if block["session"] == session]
            reasons = _left_out(blocks) or "0"
            rows.append([name, session, str(len(blocks)), str(sum(block["trials"] for block in blocks)), reasons])
    return Table(["subject", "session", "runs", "trials kept", "left out"], rows)


def describe_run(run: Run) -> str:
    adapt = run.config["adapt"]["name"]
    return run.config["model"]["name"] + ("" if adapt == "none" else f" (adapt={adapt})")


def run_title(run: Run) -> str:
    spread = " (mean/SD over repeats)" if any(row["sd"] for row in run.rows) else ""
    return f"Accuracy of {describe_run(run)} in %{spread}{', simulated data' if run.simulated else ''}"


def reading_sentences(run: Run) -> list[str]:
    """What one needs to read the table of accuracies."""
    return [chance_sentence(run), *label_sentences(run)]


def notes(run: Run) -> list[str]:
    return [*run.note_texts(), *left_out_sentences(run), *([SIMULATED] if run.simulated else [])]


def failure_sentences(run: Run) -> list[str]:
    return [f"Failed: {name}: {message}" for name, message in run.failures.items()]
