"""Joining a run's settings and a subject's data into the recipe from which a `Pipeline` is built."""

from collections import Counter

from mibci.core.settings.declare import Section, plain
from mibci.core.settings.run import Settings
from mibci.data.blocks import Subject
from mibci.data.trials import TrialRules
from mibci.decoding.records import Recipe

# These `data.` keys name folders and people, which a decoder that is passed on must not reveal.
_PRIVATE_KEYS = (
    *("source", "root", "subject_folders", "subject_files", "subjects", "person"),
    *("calibration", "online", "name", "arguments", "preset"),
)


def make_recipe(settings: Settings, subject: Subject) -> Recipe:
    """Return the recipe of this subject's pipeline. Any adjustment to the data goes into the subject's notes."""
    rules = TrialRules.of(settings.data)
    rates = Counter(block.sfreq for block in subject.online or subject.calibration)
    export_rate = rates.most_common(1)[0][0]
    if len(rates) > 1:
        subject.notes.append(
            f"The runs differ in rate; decoder.pt is for {export_rate:g} Hz. See mibci export --sfreq."
        )
    preprocess = settings.preprocess.at_rate(min(subject.sfreq, *rates))
    if preprocess.bands != settings.preprocess.bands:
        subject.notes.append(f"At this rate the band is {list(preprocess.bands[0])} Hz.")
    recipe = Recipe(
        preprocess={**plain(preprocess), "sfreq": subject.sfreq},
        model=plain(settings.model),
        adapt=_adaptation(settings, subject),
        control=plain(settings.control),
        channels=[str(name) for name in subject.ch_names],
        classes=subject.classes,
        n_times=subject.n_times,
        sfreq=export_rate,
        window=list(rules.window),
        markers={name: sorted(markers) for name, markers in rules.classes.items()},
        end_markers=sorted(rules.end_markers),
        rest_after=rules.rest_after,
        steps=plain(settings.data.steps),
        trained_on=sorted({block.fingerprint for block in subject.calibration if block.fingerprint}),
        data={key: value for key, value in plain(settings.data).items() if key not in _PRIVATE_KEYS},
        reject=None,
        flat_channels=subject.flat_channels,
        amplitude=subject.amplitude if subject.amplitude > 0 else None,
    )
    if subject.sites:
        recipe["sites"] = subject.site_names
    return recipe


def _adaptation(settings: Settings, subject: Subject) -> Section:
    """Return the `adapt.` keys, with re-centring adjusted to files of epochs and to a missing calibration."""
    adapt = plain(settings.adapt)
    if adapt["recenter"] is not None:
        # Each epoch is a run of its own, so a block longer than an epoch would never fill.
        epoched = [block for block in subject.calibration + subject.online if block.epoched]
        epoch_seconds = [block.signal.shape[-1] / subject.sfreq for block in epoched]
        adapt["recenter"]["block"] = min([adapt["recenter"]["block"], *epoch_seconds])
    if not subject.calibration and adapt["recenter"] is None:
        adapt["name"] = "recenter"
        subject.notes.append("With no calibration to be whitened by, the decoder re-centres as adapt=recenter does.")
    if not subject.calibration:  # there is no reference to start from, or to be pulled back to
        adapt["recenter"] = {**(adapt["recenter"] or {}), "prior": 0, "anchor": 0}
    return dict(adapt)
