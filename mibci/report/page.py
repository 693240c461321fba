"""One self-contained HTML page."""

import base64
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import jinja2

import mibci
from mibci.core.notes import NoteKind
from mibci.core.storage import atomic, write_text
from mibci.jobs.workers import count_workers, in_workers, start_method
from mibci.report import results, scalp, self_paced, tables
from mibci.report.advice import verdict_sentences
from mibci.report.learning import learning_curves
from mibci.report.style import Plot, house_style
from mibci.report.tables import Table
from mibci.runs.comparison import Comparison
from mibci.runs.folder import Run

_WARNINGS = (NoteKind.BELOW_CHANCE, NoteKind.UNFINISHED, NoteKind.NO_USEFUL_CONTROL)


class Section(NamedTuple):
    title: str
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    notes: Sequence[str] = ()


def _save(plot: Plot, folder: Path) -> bytes:
    """As PNG, and as the SVG that it returns."""
    assert plot.figure is not None
    with atomic((folder / plot.name).with_suffix(".png")) as temporary:
        plot.figure.savefig(temporary, dpi=130, pil_kwargs={"compress_level": 3})
    plot.figure.set_layout_engine(None)  # the layout stands now; with any engine, a figure is drawn twice
    with atomic((folder / plot.name).with_suffix(".svg")) as temporary:
        plot.figure.savefig(temporary, metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
        return temporary.read_bytes()


def _save_in_workers(plots: Sequence[Plot], folder: Path, workers: int | str) -> dict[str, bytes]:
    """By name, those that could be saved. Only a fork has the figures without copying them."""
    drawn = {plot.name: plot for plot in plots if plot.figure is not None}
    if (count := count_workers(workers, len(drawn), 1)) < 2 or start_method(1) != "fork":
        return {}

    def attempt(name: str) -> bytes | None:
        with suppress(Exception):  # it is tried again in the main process, which reports the cause
            return _save(drawn[name], folder)
        return None

    with closing(in_workers(attempt, list(drawn)[::-1], count, "fork")) as saved:  # type: ignore[type-var]
        return {name: svg for name, svg in saved if isinstance(svg, bytes)}


def write_page(
    path: Path,
    title: str,
    answer: Sequence[str],
    warnings: Sequence[str],
    sections: Sequence[Section],
    workers: int | str = 1,
) -> Path:
    """Call it within `house_style`. The figures go beside the page too, into `figures/`."""
    folder = path.parent / "figures"
    saved = _save_in_workers([plot for section in sections for plot in section.plots], folder, workers)

    def image(plot: Plot) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(saved.get(plot.name) or _save(plot, folder)).decode()

    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    content = {"title": title, "answer": answer, "warnings": warnings, "sections": sections}
    write_text(path, template.render(**content, image=image, version=mibci.__version__))
    return path


def summary_html(title: str, table: Table, sentences: Sequence[str]) -> str:
    """A fragment, for a notebook."""
    source = (
        "<b>{{ title }}</b><table><tr>{% for cell in table.header %}<th>{{ cell }}</th>{% endfor %}</tr>"
        "{% for row in table.rows %}<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}</table>"
        "{% for sentence in sentences %}<p>{{ sentence }}</p>{% endfor %}"
    )
    return jinja2.Environment(autoescape=True).from_string(source).render(title=title, table=table, sentences=sentences)


def _run_sections(run: Run, of: str = "") -> list[Section]:
    figures = (results.conditions_by_subject, results.confusion_matrices, results.over_time, results.trial_outcomes)
    notes = run.note_texts() + [f"{name} failed: {message}" for name, message in run.failures.items()]
    control = []
    if self_paced.is_self_paced(run):
        both = [self_paced.control_table(run), self_paced.budget_table(run)]
        control = [Section(self_paced.control_title(run), both, list(self_paced.strips(run)))]
    return [
        *control,
        Section(f"Accuracy{of} in %", [tables.accuracy_table(run)], [plot for make in figures for plot in make(run)]),
        Section(f"Other scores{of}", [tables.detail_table(run)]),
        Section(
            f"Training{of}", plots=[*learning_curves(run), *results.training_curves(run), *results.search_maps(run)]
        ),
        Section(f"What the decoder{of} looks at", plots=[*results.selected_features(run), *scalp.scalp_plots(run)]),
        Section("The data", [tables.data_table(run)], notes=notes or ["The files were read without a warning."]),
    ]


def write_report(runs: Sequence[Run], folder: Path, condition: str | None = None, failed: Sequence[str] = ()) -> Path:
    """For several runs, their comparison comes first, and then the best one in detail. failed: of a sweep."""
    warnings = [*failed, *([tables.SIMULATED] if any(run.simulated for run in runs) else [])]
    with house_style():
        if len(runs) == 1:
            best, answer, sections = runs[0], [], _run_sections(runs[0])
            title = f"{tables.describe_run(best)}: from calibration to online"
        else:
            comparison = Comparison.of(runs, condition)
            best, answer = comparison.runs[comparison.best], [tables.ranking_sentence(comparison)]
            title = f"{len(runs)} decoders compared"
            warnings += comparison.caveats()
            overview = [tables.by_subject(comparison.scores), tables.wilcoxon_table(comparison.tests)]
            notes = dict.fromkeys(
                [note for run in runs for note in run.note_texts() if note not in best.note_texts()]
                + [
                    f"{label}: {name} failed: {why}"
                    for label, run in comparison.runs.items()
                    for name, why in run.failures.items()
                ]
            )
            heading = f"Accuracy in %, {comparison.condition}"
            sections = [Section(heading, overview, list(results.model_bars(comparison)), list(notes))]
            sections += _run_sections(best, f" of {comparison.best}")
        warnings += [note.text for note in best.notes() if note.kind in _WARNINGS] + scalp.placement_warnings(best)
        return write_page(
            folder / "report.html",
            title,
            [*answer, *tables.transfer_sentences(best), *verdict_sentences(best)],
            warnings,
            sections,
            best.config["workers"],
        )
