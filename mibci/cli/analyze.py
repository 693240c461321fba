"""`mibci analyze`: a page on the physiology of calibration beside online."""

from argparse import Namespace
from dataclasses import replace

import mne

from mibci.cli.terminal import print_lines, progress_bar, warn
from mibci.config.compose import load_settings
from mibci.config.repeat import repeat_settings
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.loading.loader import load_subject
from mibci.data.sources.base import Source, open_source
from mibci.data.trials import TrialRules
from mibci.report.page import Section, write_page
from mibci.report.physiology import Physiology
from mibci.report.physiology_plots import physiology_plots
from mibci.report.style import house_style
from mibci.runs.folder import choose_folder

_BAND = (5, 35)  # Hz: the time-frequency maps' range. The rate must allow this band, and not the model's.
_DEFAULT_SFREQ = 100  # Hz: one working rate for all subjects, so that their trials can be pooled


def analyze(arguments: Namespace) -> None:
    """Pool the chosen subjects' trials, and write analysis.html."""
    if arguments.repeat:
        settings = repeat_settings(arguments.repeat, arguments.overrides)
    else:
        settings = load_settings(["model=csp", *arguments.overrides], arguments.config_dir)
    source = open_source(settings.data, settings.simulator)
    names = source.chosen_subjects()
    physiology, notes, failures = _read_subjects(settings, source, names)
    n_subjects = len(names) - len(failures)
    if n_subjects == 0:
        raise MibciError(failures[0])

    subjects = "1 subject" if n_subjects == 1 else f"{n_subjects} subjects"
    answer = [f"Trials of {subjects}, pooled.", "Imagining a hand should lower 8-13 Hz power over the opposite side."]
    warnings = ["These data are simulated."] if source.simulated else []
    warnings += [f"Left out: {failure}" for failure in failures]
    folder = choose_folder(settings.output_dir, resume=False, label="analysis")
    with house_style(), mne.use_log_level("error"):
        plots = list(physiology_plots(physiology))
        sections = [Section("Physiology", plots=plots), Section("The data", notes=notes)]
        path = write_page(folder / "analysis.html", "Calibration beside online", answer, warnings, sections)
    missing_figures = [plot.caption for plot in plots if plot.figure is None]
    warn([*warnings, *notes, *missing_figures])
    print_lines(f"Wrote {path}")


def _read_subjects(settings: Settings, source: Source, names: list[str]) -> tuple[Physiology, list[str], list[str]]:
    """Return the subjects' pooled trials, their distinct notes, and a message for each that could not be read."""
    sfreq = settings.preprocess.sfreq or _DEFAULT_SFREQ
    preprocess = replace(settings.preprocess, band=_BAND, extra_bands=(), sfreq=sfreq)
    physiology = Physiology(TrialRules.of(settings.data).window)
    notes = []
    failures = []
    with progress_bar() as progress, mne.use_log_level("error"):
        for n_done, name in enumerate(names):
            progress(n_done, len(names), name)
            try:
                subject = load_subject(source, name, preprocess, settings.cache)
            except MibciError as error:
                failures.append(f"{name}: {error}")
                continue
            physiology.add(subject)
            notes += subject.notes
    return physiology, list(dict.fromkeys(notes)), failures
