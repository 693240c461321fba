"""The `preprocess.` and `adapt.` keys."""

from dataclasses import dataclass, replace
from typing import Literal

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Name, Section, key

Band = tuple[float | None, float | None]  # the edges in Hz, with None for an open end
_HIGHEST_EDGE = 0.49  # where `fit_to_rate` puts an upper edge, as a share of the rate: just below Nyquist


def check_band(band: Band, sfreq: float) -> None:
    """Refuse a band that reaches the Nyquist frequency of the rate `sfreq`."""
    if max(edge or 0 for edge in band) >= sfreq / 2:
        raise MibciError(
            f"The band {list(band)} Hz reaches the Nyquist frequency, {sfreq / 2:g} Hz at a rate of {sfreq:g} Hz. "
            "Lower preprocess.band, or raise preprocess.sfreq if the recording's rate allows it."
        )


@dataclass(frozen=True)
class Preprocess:
    """The `preprocess.` keys: the causal stages before the model. Models and experiments set some of them."""

    reference: Name | None = key("none", "The reference: none, average, or a channel's name.")
    sfreq: float | None = key(
        100,
        "The working rate in Hz, to which every recording is resampled; null keeps the recording's rate.",
        10,
        20_000,
    )
    band: Band | tuple[()] | None = key(
        (7, 30), "The band-pass in Hz. A null edge leaves that end open, and null alone turns the filter off.", 0.001
    )
    extra_bands: tuple[Band, ...] | None = key((), "Further bands, for models with a filter bank.", 0.001)
    fit_to_rate: bool = key(
        False, "Lower a band's upper edge if the sampling rate is too low for it, rather than refuse the band."
    )
    filter: Literal["butterworth", "fir"] = key(
        "butterworth", "The kind of band-pass. The FIR filter is 3.3 s long, with minimum phase."
    )
    order: Literal[2, 4, 6, 8, 10, 12, 14, 16] = key(6, "The order of the whole Butterworth filter.")
    notch: float | None = key(None, "The mains frequency to remove, in Hz.", 1)
    zero_phase: bool = key(
        False, "Filter forwards and backwards, to compare with papers. That cannot run live, so no decoder is exported."
    )
    ica: Literal["auto"] | bool | tuple[int, ...] | None = key(
        None,
        "Remove ICA components: auto finds those of the eyes, or list their numbers. FastICA is fitted on the "
        "calibration.",
        0,
    )
    reject: float | None = key(None, "Leave out trials above this many volts peak to peak, as in 100e-6.", 1e-7, 0.1)
    max_missing: float = key(
        0.15, "The share of a window's samples that may be lost. The last valid sample stands in for them.", 0, 0.5
    )
    components: int | None = key(None, "Reduce the channels to at most this many dimensions, by PCA.", 1)

    def __post_init__(self) -> None:
        for low, high in self.bands:
            if low is not None and high is not None and low >= high:
                raise MibciError(f"The band {[low, high]} must start below its end.")
        if self.filter == "fir" and (len(self.bands) > 1 or not any(self.bands[0])):
            raise MibciError("preprocess.filter=fir takes exactly one band. Use preprocess.filter=butterworth.")

    @property
    def bands(self) -> list[Band]:
        """Return `band` and then `extra_bands`. No band-pass at all is one band with both ends open."""
        return [self.band or (None, None), *(self.extra_bands or ())]

    def check_rate(self, sfreq: float) -> None:
        """Refuse a sampling rate that is too low for the bands."""
        for band in self.at_rate(sfreq).bands:
            check_band(band, sfreq)

    def at_rate(self, sfreq: float) -> "Preprocess":
        """Return these settings with each band's upper edge lowered to fit `sfreq`, if `fit_to_rate` is set."""
        if not self.fit_to_rate:
            return self
        highest = round(_HIGHEST_EDGE * sfreq, 2)
        bands: list[Band] = []
        for low, high in self.bands:
            if high and (low or 0) < highest < high:
                high = highest
            bands.append((low, high))
        return replace(self, band=bands[0], extra_bands=tuple(bands[1:]), fit_to_rate=False)


@dataclass(frozen=True)
class Adapt:
    """The `adapt.` keys, which adapt= sets: how the decoder changes during an online session."""

    name: str = key("none", "The adaptation's name in the tables of results.")
    recenter: Section | None = key(
        None, "The settings of re-centring, which follows the signal's mean covariance and needs no labels."
    )
    supervised: Section | None = key(
        None, "The settings for refitting the model's classifier (its head) after each cued trial."
    )
