"""One page for a study: each person's online hits from session to session."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.storage import natural_key
from mibci.data.sources.session import has_manifest, read_manifest
from mibci.report.page import Section, write_page
from mibci.report.style import Plot, house_style, legend_above, panels
from mibci.report.tables import Table
from mibci.session.tasks.base import share

STUDY = "study.html"


class _Day(NamedTuple):
    person: str
    session: int
    task: str
    start: str
    hits: int
    trials: int
    simulated: bool


def sessions_of(person: Path) -> list[Path]:
    """person: their folder among the derivatives. The oldest comes first."""
    return sorted(filter(has_manifest, person.glob("ses-[0-9]*")), key=lambda path: natural_key(path.name))


def _read_day(folder: Path) -> _Day:
    manifest, trials = read_manifest(folder), pd.read_csv(folder / "trials.csv", dtype=str, on_bad_lines="skip")
    outcomes = trials.query("phase == 'online' and feedback == 'real' and outcome != 'aborted'").outcome
    start = {"given": "an earlier decoder", "cohort": "a cohort"}.get(manifest["start"], "a calibration")
    about = (folder.parent.name, int(folder.name[4:]), manifest["task"], start)
    return _Day(*about, int((outcomes == "hit").sum()), len(outcomes), manifest["simulated"])


def _plot(days: list[_Day]) -> Plot:
    figure, (axes,) = panels(1)
    for person, task in dict.fromkeys((day.person, day.task) for day in days):
        own = [day for day in days if (day.person, day.task) == (person, task)]
        axes.plot(
            [day.session for day in own], [100 * day.hits / day.trials for day in own], "o-", label=f"{person}, {task}"
        )
    axes.set(xlabel="session", ylabel="hits, %", ylim=(0, 102))
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend_above(figure, axes)
    return Plot("study", "The share of online trials that were hits. Aborted trials do not count.", figure)


def report_study(derivatives: Path) -> Path | None:
    """Writes the page, once two sessions have online trials."""
    days, warnings = [], []
    for person in sorted(derivatives.glob("sub-*"), key=lambda path: natural_key(path.name)):
        for folder in sessions_of(person):
            try:
                days.append(_read_day(folder))
            except (MibciError, OSError, ValueError) as error:
                warnings.append(f"{person.name}, {folder.name} is left out: {error}")
    if len(days := [day for day in days if day.trials]) < 2:
        return None
    if unreal := dict.fromkeys(day.person for day in days if day.simulated):
        warnings.append(f"Simulated or recorded participants, whose hits are no evidence: {', '.join(unreal)}.")
    rows = [
        [d.person, str(d.session), d.task, d.start, f"{d.hits} of {d.trials}", share(d.hits, d.trials)] for d in days
    ]
    table = Table(["person", "session", "task", "started from", "hits", "share"], rows)
    with house_style():
        sections = [Section("From session to session", [table], [_plot(days)])]
        write_page(derivatives / STUDY, "The study", [f"{len(days)} sessions have online trials."], warnings, sections)
    return derivatives / STUDY
