"""`mibci analyze`."""

from argparse import Namespace
from dataclasses import replace

import mne

from mibci.cli.terminal import print_lines, progress_bar, warn
from mibci.config.compose import load_settings, repeat_settings
from mibci.core.errors import MibciError
from mibci.data.loading.loader import load_subject
from mibci.data.sources.base import open_source
from mibci.data.trials import TrialRules
from mibci.report.page import Section, write_page
from mibci.report.physiology import Physiology
from mibci.report.style import house_style
from mibci.runs.folder import choose_folder


def analyze(arguments: Namespace) -> None:
    if arguments.repeat:
        settings = repeat_settings(arguments.repeat, arguments.overrides)
    else:
        settings = load_settings(["model=csp", *arguments.overrides], arguments.config_dir)
    preprocess = replace(settings.preprocess, band=(5, 35), extra_bands=(), sfreq=settings.preprocess.sfreq or 100)
    source = open_source(settings.data, settings.simulator)
    names, physiology = source.chosen_subjects(), Physiology(TrialRules.of(settings.data).window)
    notes, failures = [], []
    with progress_bar() as progress, mne.use_log_level("error"):
        for done, name in enumerate(names):
            progress(done, len(names), name)
            try:
                subject = load_subject(source, name, preprocess, settings.cache)
            except MibciError as error:
                failures.append(f"{name}: {error}")
                continue
            physiology.add(subject)
            notes += subject.notes
    if len(failures) == len(names):
        raise MibciError(failures[0])
    folder = choose_folder(settings.output_dir, False, "analysis")
    with house_style(), mne.use_log_level("error"):
        plots = list(physiology.plots())
        warnings = ["These data are simulated."] * source.simulated + [f"Left out: {failure}" for failure in failures]
        used = len(names) - len(failures)
        answer = [
            f"Trials of {used} subject{'s' * (used > 1)}, pooled.",
            "Imagining a hand should lower 8-13 Hz power over the opposite side.",
        ]
        sections = [Section("Physiology", plots=plots), Section("The data", notes=list(dict.fromkeys(notes)))]
        path = write_page(folder / "analysis.html", "Calibration beside online", answer, warnings, sections)
    warn([*warnings, *dict.fromkeys(notes), *(plot.caption for plot in plots if plot.figure is None)])
    print_lines(f"Wrote {path}")
