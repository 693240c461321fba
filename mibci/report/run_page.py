"""The content of report.html, for one run or for a comparison of several."""

from collections.abc import Sequence
from pathlib import Path

from mibci.core.notes import NoteKind
from mibci.report import accuracy, scalp, self_paced, sentences, tables, time_course
from mibci.report.advice import verdict_sentences
from mibci.report.fitting import search_maps, selected_features, training_curves
from mibci.report.learning import learning_curves
from mibci.report.page import Section, write_page
from mibci.report.style import house_style
from mibci.report.usage import usage_plots
from mibci.runs.comparison import Comparison
from mibci.runs.folder import Run

_WARNING_KINDS = (NoteKind.BELOW_CHANCE, NoteKind.UNFINISHED, NoteKind.NO_USEFUL_CONTROL)  # repeated at the top


def write_report(runs: Sequence[Run], folder: Path, condition: str | None = None, failed: Sequence[str] = ()) -> Path:
    """Write report.html and return its path. Several runs are compared first, and the best is then shown in detail.

    condition: the one in which several runs are compared; by default `online`.
    failed: a sentence for each job of a sweep that failed.
    """
    return write_comparison(Comparison.of(runs, condition), folder, failed)


def write_comparison(comparison: Comparison, folder: Path, failed: Sequence[str] = ()) -> Path:
    """Do the work of `write_report`, for runs that are labelled already."""
    warnings = list(failed)
    if comparison.simulated:
        warnings.append(tables.SIMULATED)
    best = comparison.runs[comparison.best]
    answer = []
    with house_style():
        if len(comparison.seeds) == 1 and not comparison.has_seeds:
            title = f"{sentences.describe_run(best)}: from calibration to online"
            sections = _run_sections(best)
        else:
            title = f"{len(comparison.seeds)} decoders compared" if len(comparison.seeds) > 1 else "Seeds compared"
            answer.append(sentences.ranking_sentence(comparison))
            shown = comparison.best
            if len(comparison.seeds[shown]) > 1:
                shown += f" (seed {best.config['seed']})"
                answer.append(f"What follows is of {shown} alone.")
            warnings += comparison.caveats()
            sections = [_comparison_section(comparison), *_run_sections(best, f" of {shown}")]
        answer += sentences.transfer_sentences(best)
        answer += verdict_sentences(best)
        warnings += [note.text for note in best.notes() if note.kind in _WARNING_KINDS]
        warnings += scalp.placement_warnings(best)
        return write_page(folder / "report.html", title, answer, warnings, sections, best.config["workers"])


def _comparison_section(comparison: Comparison) -> Section:
    """Return the section that compares the runs, with their failures and the notes that the best run lacks."""
    shown_later = comparison.runs[comparison.best].note_texts()
    notes = [note for run in comparison.runs.values() for note in run.note_texts() if note not in shown_later]
    plots = [*accuracy.model_bars(comparison), *time_course.of_models(comparison)]
    for number, (label, run) in enumerate(comparison.runs.items(), 1):
        if label != comparison.best:
            plots += usage_plots(run, f"usage-{number}", label)
    return Section(
        comparison.measure,
        tables=tables.comparison_tables(comparison),
        plots=plots,
        notes=list(dict.fromkeys(notes + comparison.failures())),
    )


def _run_sections(run: Run, of_label: str = "") -> list[Section]:
    """Return the sections that show one run in detail.

    of_label: goes into the headings where the page has several runs, as in " of csp".
    """
    sections = []
    if run.self_paced:
        control_tables = [self_paced.control_table(run), self_paced.budget_table(run)]
        sections.append(Section(self_paced.control_title(run), control_tables, list(self_paced.strips(run))))
    accuracy_plots = [
        *accuracy.conditions_by_subject(run),
        *accuracy.confusion_matrices(run),
        *time_course.of_subjects(run),
        *accuracy.over_time(run),
        *accuracy.trial_outcomes(run),
    ]
    looked_at = [*selected_features(run), *usage_plots(run), *scalp.scalp_plots(run)]
    notes = run.note_texts() + [f"{name} failed: {message}" for name, message in run.failures.items()]
    return [
        *sections,
        Section(f"Accuracy{of_label} in %", [tables.accuracy_table(run)], accuracy_plots),
        Section(f"Other scores{of_label}", [tables.detail_table(run)]),
        Section(f"Training{of_label}", plots=[*learning_curves(run), *training_curves(run), *search_maps(run)]),
        Section(f"What the decoder{of_label} looks at", plots=looked_at),
        Section("The data", [tables.data_table(run)], notes=notes or ["The files were read without a warning."]),
    ]
