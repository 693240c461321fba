"""One page for a study: each person's online hits from session to session."""

from pathlib import Path
from typing import NamedTuple

from mibci.core.errors import MibciError
from mibci.core.storage import natural_key
from mibci.data.sources.session import has_manifest
from mibci.report.page import Section, write_page
from mibci.report.style import Plot, house_style, legend_above, panels
from mibci.report.tables import Table
from mibci.session.measures import share
from mibci.session.record import Record

STUDY = "study.html"
_STARTS = {"given": "an earlier decoder", "cohort": "a cohort"}  # by the first decoder's basis; otherwise a calibration


class _SessionScore(NamedTuple):
    """One session's online hits, among its trials that were not aborted."""

    person: str
    session: int
    task: str
    start: str  # what its first decoder came from, in words
    hits: int
    trials: int
    simulated: bool


def sessions_of(person: Path) -> list[Path]:
    """Return a person's session folders, oldest first. `person` is their folder among the derivatives."""
    return sorted(filter(has_manifest, person.glob("ses-[0-9]*")), key=lambda path: natural_key(path.name))


def _read_score(folder: Path) -> _SessionScore:
    """Count the online hits of the session with this derivatives folder."""
    record = Record.read(folder)
    score = record.outcomes(record.scored_runs)
    return _SessionScore(
        person=folder.parent.name,
        session=int(folder.name.removeprefix("ses-")),
        task=record.progress.task,
        start=_STARTS.get(record.progress.start, "a calibration"),
        hits=score.hits,
        trials=score.completed,
        simulated=not record.progress.is_live,
    )


def _table(scores: list[_SessionScore]) -> Table:
    """Return a table with a row for each session."""
    rows = []
    for score in scores:
        hits = f"{score.hits} of {score.trials}"
        rows.append([score.person, str(score.session), score.task, score.start, hits, share(score.hits, score.trials)])
    return Table(
        ["person", "session", "task", "started from", "hits", "share"],
        rows,
        "The trials of each session's main online blocks, without the aborted ones.",
    )


def _plot(scores: list[_SessionScore]) -> Plot:
    """Plot the hit rate against the session's number, with a line for each person and task."""
    figure, (axes,) = panels(1)
    for person, task in dict.fromkeys((score.person, score.task) for score in scores):
        series = [score for score in scores if score.person == person and score.task == task]
        hit_rates = [100 * score.hits / score.trials for score in series]
        axes.plot([score.session for score in series], hit_rates, "o-", label=f"{person}, {task}")
    axes.set(xlabel="session", ylabel="hits, %", ylim=(0, 102))
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend_above(figure, axes)
    return Plot("study", "The share of online trials that were hits. Aborted trials do not count.", figure)


def report_study(derivatives: Path) -> Path | None:
    """Write study.html into `derivatives` and return its path, or None until two sessions have online trials."""
    scores = []
    warnings = []
    for person in sorted(derivatives.glob("sub-*"), key=lambda path: natural_key(path.name)):
        for folder in sessions_of(person):
            try:
                scores.append(_read_score(folder))
            except (MibciError, OSError, ValueError) as error:
                warnings.append(f"{person.name}, {folder.name} is left out: {error}")
    scores = [score for score in scores if score.trials]
    if len(scores) < 2:
        return None
    if simulated := dict.fromkeys(score.person for score in scores if score.simulated):
        warnings.append(f"Simulated or recorded participants, whose hits are no evidence: {', '.join(simulated)}.")
    summary = [f"{len(scores)} sessions have online trials."]
    with house_style():
        sections = [Section("From session to session", [_table(scores)], [_plot(scores)])]
        write_page(derivatives / STUDY, "The study", summary, warnings, sections)
    return derivatives / STUDY
