"""The titles and sentences that the terminal and the page share."""

from collections.abc import Sequence

from mibci.evaluation.statistics import mean_and_error
from mibci.report.chance import chance_by_subject, main_condition
from mibci.report.tables import SIMULATED, Formatter, left_out_text, percent
from mibci.runs.comparison import Comparison
from mibci.runs.folder import Run

_ALPHA = 0.05
_MIN_SUBJECTS = 6  # with fewer, a two-sided signed-rank test cannot reach p < 0.05
_MAX_SUBJECTS_NAMED = 8
_ROUNDING = 1e-9  # an accuracy must pass its chance limit by more than this


def describe_run(run: Run) -> str:
    """Return the name of the run's model, with its adaptation if it has one."""
    model = str(run.config["model"]["name"])
    adapt = run.config["adapt"]["name"]
    return model if adapt == "none" else f"{model} (adapt={adapt})"


def run_title(run: Run) -> str:
    """Return the title of a run's table of accuracies."""
    title = f"Accuracy of {describe_run(run)} in %"
    if any(row["sd"] for row in run.rows):
        title += " (mean/SD over repeats)"
    if run.simulated:
        title += ", simulated data"
    return title


def reading_sentences(run: Run) -> list[str]:
    """Return what a reader of the table of accuracies must know: the chance level, and any use of online labels."""
    return [_chance_sentence(run), *_online_label_sentences(run)]


def _range(values: Sequence[float], style: Formatter) -> str:
    """Write the values as "lowest to highest", or as one number if those two read the same."""
    lowest = style(min(values))
    highest = style(max(values))
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _chance_sentence(run: Run) -> str:
    """Say what guessing scores in the main condition, and above which accuracy a subject is significant."""
    condition = main_condition(run)
    chances = chance_by_subject(run).values()
    accuracies = _range([chance.accuracy for chance in chances], percent)
    counts = _range([chance.n_trials for chance in chances], str)
    limits = _range([chance.limit for chance in chances], percent)
    sentence = (
        f"Chance is {accuracies} %. With {counts} {condition} trials a subject, "
        f"above {limits} % is significant (p < 0.05)."
    )
    session_limits = [row["chance_limit"] for row in run.rows if row["condition"] == condition]
    if len(session_limits) > len(chances):
        sentence += f" A single session needs over {_range(session_limits, percent)} %."
    return sentence


def _online_label_sentences(run: Run) -> list[str]:
    """Name the conditions that used online labels, if any did. `onlineCV` does by definition, and is not named."""
    conditions = dict.fromkeys(row["condition"] for row in run.rows if row["uses_online_labels"])
    conditions.pop("onlineCV", None)
    return [f"Uses online labels: {', '.join(conditions)}."] if conditions else []


def transfer_sentences(run: Run) -> list[str]:
    """Say how well the decoder transfers and whether that is above chance, or what a self-paced one commands."""
    if run.self_paced:
        return [_command_sentence(run)]
    significance = f"{_significance_sentence(run)} {_chance_sentence(run)}"
    return [_accuracy_sentence(run), significance, *_online_label_sentences(run)]


def _command_sentence(run: Run) -> str:
    """Give the mean shares of right and wrong commands, and the mean rate of false ones."""
    columns = [run.scores("online", key) for key in ("commands_right", "commands_wrong", "false_per_minute")]
    right, wrong, false = (mean_and_error(column.values())[0] for column in columns)
    across = f"On average over {len(columns[0])} subjects, " if len(columns[0]) > 1 else ""
    return (
        f"{across}{describe_run(run)} gives the right command in {percent(right)} % of the online trials and a wrong "
        f"one in {percent(wrong)} %, with {false:.1f} false commands in a minute of rest."
    )


def _accuracy_sentence(run: Run) -> str:
    """Give the mean accuracy in the main condition, and its gap from the calibration's score."""
    condition = main_condition(run)
    scores = run.scores(condition)
    mean, error = mean_and_error(scores.values())
    where = "on the online blocks" if condition == "online" else f"in {condition}"
    across = f" on average over {len(scores)} subjects (standard error {percent(error)})" if len(scores) > 1 else ""
    sentence = f"{describe_run(run)} is right {percent(mean)} % of the time {where}{across}."
    if gaps := run.scores("online", "gap"):
        gap, _ = mean_and_error(gaps.values())
        sentence += f" That is {percent(abs(gap))} points {'below' if gap > 0 else 'above'} its calibration score."
    return sentence


def _significance_sentence(run: Run) -> str:
    """Say how many subjects are significantly above chance, and name the others if they are few."""
    scores = run.scores(main_condition(run))
    chances = chance_by_subject(run)
    at_chance = [name for name, score in scores.items() if score <= chances[name].limit + _ROUNDING]
    if len(scores) == 1:
        return "This is not significantly above chance." if at_chance else "This is significantly above chance."
    n_above = len(scores) - len(at_chance)
    sentence = f"{n_above} of {len(scores)} subjects are significantly above chance"
    if n_above > 0 and 0 < len(at_chance) <= _MAX_SUBJECTS_NAMED:
        sentence += f"; not so {', '.join(at_chance)}"
    return f"{sentence}."


def ranking_sentence(comparison: Comparison) -> str:
    """Say which model is best, and how sure that is."""
    best = comparison.best
    tests = [test for test in comparison.tests if best in (test.first, test.second)]
    beaten = []
    unsure = []
    for test in tests:
        best_is_first = test.first == best
        rival = test.second if best_is_first else test.first
        favours_best = (test.effect > 0) == best_is_first
        if favours_best and test.p_holm < _ALPHA:
            beaten.append(rival)
        else:
            unsure.append(rival)

    mean, _ = mean_and_error(comparison.scores[best].values())
    measure = " right minus wrong commands" if comparison.of_commands else ""
    n_seeds = len(comparison.seeds[best])
    over_seeds = f" over {n_seeds} seeds" if n_seeds > 1 else ""
    verb = "scores highest, at" if len(comparison.seeds) > 1 else "scores"
    sentence = f"{best} {verb} {percent(mean)} %{measure}{over_seeds}."
    if beaten:
        sentence += f" It is significantly better than {', '.join(beaten)} (p < 0.05 after Holm's correction)."
    if unsure:
        sentence += f" Its lead over {', '.join(unsure)} could be chance."
    n_subjects = max((test.n for test in tests), default=0)
    if 0 < n_subjects < _MIN_SUBJECTS:
        subjects = "1 subject" if n_subjects == 1 else f"{n_subjects} subjects"
        sentence += f" With {subjects}, no difference can reach significance."
    return sentence


def notes(run: Run) -> list[str]:
    """Return the run's notes, then the trials that each subject left out, and a warning if the data is simulated."""
    sentences = run.note_texts()
    for name, result in run.subjects.items():
        if left_out := left_out_text(result["runs"]):
            sentences.append(f"{name}: trials left out: {left_out}.")
    if run.simulated:
        sentences.append(SIMULATED)
    return sentences


def failure_sentences(run: Run) -> list[str]:
    """Return a sentence for each subject that failed."""
    return [f"Failed: {name}: {message}" for name, message in run.failures.items()]
