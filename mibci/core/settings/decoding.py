"""The `preprocess.` and `adapt.` keys."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Name, key

Band = tuple[float | None, float | None]
_HIGHEST_SHARE = 0.49  # of the rate


def check_band(band: Band, sfreq: float) -> None:
    if max(edge or 0 for edge in band) >= sfreq / 2:
        raise MibciError(
            f"The band {list(band)} Hz reaches the Nyquist frequency, {sfreq / 2:g} Hz at a rate of {sfreq:g} Hz. "
            "Lower preprocess.band, or raise preprocess.sfreq if the recording's rate allows it."
        )


@dataclass(frozen=True)
class Preprocess:
    """The causal stages before the model. Models and experiments set some of these."""

    reference: Name | None = key("none", "The reference: none, average, or a channel's name.")
    sfreq: float | None = key(100, "The working rate in Hz; null keeps the recording's.", 10, 20_000)
    band: Band | tuple[()] | None = key((7, 30), "The band-pass in Hz; null for an open end, or for none.", 0.001)
    extra_bands: tuple[Band, ...] | None = key((), "Further bands, for models with a filter bank.", 0.001)
    fit_to_rate: bool = key(False, "Lower a band's end to what the rate can hold, rather than refuse it.")
    filter: Literal["butterworth", "fir"] = key("butterworth", "The FIR is 3.3 s long, with minimum phase.")
    order: Literal[2, 4, 6, 8, 10, 12, 14, 16] = key(6, "The order of the whole Butterworth filter.")
    notch: float | None = key(None, "The mains frequency to remove, in Hz.", 1)
    zero_phase: bool = key(False, "Filter forwards and backwards, to compare with papers. Nothing is exported.")
    ica: Literal["auto"] | bool | tuple[int, ...] | None = key(
        None, "Remove the eyes' components (auto), or those listed. FastICA is fitted on the calibration.", 0
    )
    reject: float | None = key(None, "Leave out trials above this many volts peak to peak, as in 100e-6.", 1e-7, 0.1)
    max_missing: float = key(0.15, "The share of a window's samples that may be lost, and are bridged.", 0, 0.5)
    components: int | None = key(None, "Keep at most this many principal dimensions of the channels.", 1)

    def __post_init__(self) -> None:
        for low, high in self.bands:
            if low is not None and high is not None and low >= high:
                raise MibciError(f"The band {[low, high]} must start below its end.")
        if self.filter == "fir" and (len(self.bands) > 1 or not any(self.bands[0])):
            raise MibciError("preprocess.filter=fir takes exactly one band. Use preprocess.filter=butterworth.")

    @property
    def bands(self) -> list[Band]:
        return [self.band or (None, None), *(self.extra_bands or ())]

    def check_rate(self, sfreq: float) -> None:
        for band in self.at_rate(sfreq).bands:
            check_band(band, sfreq)

    def at_rate(self, sfreq: float) -> "Preprocess":
        """With `fit_to_rate` applied."""
        if not self.fit_to_rate:
            return self
        highest = round(_HIGHEST_SHARE * sfreq, 2)
        first, *others = ((low, highest if high and (low or 0) < highest < high else high) for low, high in self.bands)
        return replace(self, band=first, extra_bands=tuple(others), fit_to_rate=False)


@dataclass(frozen=True)
class Adapt:
    """What changes during a session. adapt= sets these."""

    name: str = key("none", "What the tables call it.")
    recenter: Mapping[str, Any] | None = key(None, "The settings of label-free re-centring.")
    supervised: Mapping[str, Any] | None = key(None, "The settings of refitting the head after each cued trial.")
