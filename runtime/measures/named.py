"""The measures by name, each of one quantity, and with a shape that no run changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.measures import rhythm, spectra
from popc.runtime.measures.summary import MEASURES, period, summarise
from popc.runtime.measures.window import Window, variable_of

NEED_CUMULANTS = ("cumulant3", "cumulant4", "skewness", "kurtosis")
_SPIKES, _LAGS, _BANDS, _BINS = 200, 512, 200, 32


@dataclass(frozen=True)
class Measure:
    # None where it does not apply.
    of: Callable[[Window, str], Any]
    dimensions: tuple[str, ...] = ()
    is_text: bool = False


def coordinates(span: float, units: int) -> dict[str, Floats]:
    """Those of the measures that are arrays, for a window of this length."""
    cells = (np.arange(_BINS) + 0.5) / _BINS
    return {
        "spike": np.arange(_SPIKES, dtype=np.float64),
        "lag": np.linspace(0, span / 4, _LAGS),
        "frequency": np.geomspace(4, 4e4, _BANDS) / span,
        "own_range": cells,
        "other_range": cells,
        "unit": np.arange(units, dtype=np.float64),
    }


def _grid(window: Window, name: str) -> Floats:
    return coordinates(window.times[-1] - window.discard, 0)[name]


def _if_moving(measure: Callable[[Window, str], Any]) -> Callable[[Window, str], Any]:
    def guarded(window: Window, name: str) -> Any:
        signal = window.moving(name)
        is_moving = window.kind(name) and np.ptp(window.even(name)) > 1e-9 * np.abs(signal).max()
        return measure(window, name) if is_moving else None

    return guarded


def _summary(key: str, window: Window, name: str) -> float | None:
    return summarise(window.times, window.signals[name], with_period=False)[key]


def _period(window: Window, name: str) -> float | None:
    if window.kind(name) in ("rest", None):
        return None
    return period(*rhythm.settled(window.times, window.moving(name)))


def _amplitude(window: Window, name: str) -> float | None:
    kind = window.kind(name)
    if kind in ("rest", None):
        return 0.0 if kind else None
    if window.is_turning(name):
        return None
    return rhythm.amplitude(window.times, window.signals[name])


def _of_intervals(reduce: Callable[[Floats], Any], window: Window, name: str) -> float | None:
    intervals = np.diff(window.spikes(name))
    return float(reduce(intervals)) if len(intervals) > 1 else None


def _padded(values: Floats, length: int) -> Floats:
    return np.append(values, np.full(length, np.nan))[:length]


def partner(window: Window, name: str) -> str | None:
    """The same statistic of the first other population that has it."""
    variable = variable_of(name)
    own = variable.split(".")[0] if variable else ""
    alike = (
        other
        for other in window.means
        if own and other != name
        if other == name.replace(f"({own}.", f"({(variable_of(other) or '').split('.')[0]}.")
    )
    return next(alike, None)


def _phase(key: str, window: Window, name: str) -> Any:
    other = partner(window, name)
    found = other and rhythm.phase_relation(window.spikes(other), window.spikes(name))
    return getattr(found, key) if found else None


def _correlation_peak(index: int, window: Window, name: str) -> float | None:
    peak = spectra.main_peak(spectra.autocorrelation(window.even(name)))
    return peak and (peak[0] * window.spacing, peak[1])[index]


def _correlation(window: Window, name: str) -> Floats:
    values = spectra.autocorrelation(window.even(name))
    lags = np.arange(len(values)) * window.spacing
    return np.asarray(np.interp(_grid(window, "lag"), lags, values, right=np.nan))


def _spectrum(window: Window, name: str) -> Floats:
    """The mean density in bands, so that no line falls between them."""
    frequencies, density = spectra.power_spectrum(window.even(name), window.spacing)
    centres = _grid(window, "frequency")
    edges = np.append(centres, centres[-1] * centres[1] / centres[0]) / np.sqrt(
        centres[1] / centres[0]
    )
    power = np.interp(edges, frequencies + frequencies[1] / 2, np.cumsum(density), right=np.nan)
    return np.asarray(np.diff(power) * frequencies[1] / np.diff(edges))


def _density(window: Window, name: str) -> Floats | None:
    """Over both ranges scaled to [0, 1]: with the partner, or else with the first other mean."""
    others = [each for each in window.means or window.signals if each != name]
    other = partner(window, name) or next(iter(others), None)
    if other is None or not window.kind(other):
        return None
    density = spectra.joint_density(window.signals[name], window.signals[other], _BINS)[0]
    return np.asarray(density / density.mean())


def _shape(key: str, window: Window, name: str) -> float | None:
    found = window.shape(name.removeprefix("mean(").removesuffix(")"))
    values = found[key][np.isfinite(found[key])] if found else np.empty(0)
    return float(values.mean()) if values.size else None


def _unit_frequency(window: Window, name: str) -> Floats | None:
    variable = name.removeprefix("mean(").removesuffix(")")
    return window.unit_frequencies(variable) if variable in window.units else None


BY_NAME = {
    **{key: Measure(partial(_summary, key)) for key in MEASURES},
    "period": Measure(_period),
    "amplitude": Measure(_amplitude),
    "class": Measure(lambda window, name: window.kind(name), is_text=True),
    "spike_rate": Measure(lambda w, name: len(w.spikes(name)) / (np.ptp(w.times) or np.nan)),
    "interval_mean": Measure(partial(_of_intervals, np.mean)),
    "interval_std": Measure(partial(_of_intervals, np.std)),
    "interval_cv": Measure(partial(_of_intervals, lambda x: x.std() / x.mean())),
    "phase": Measure(partial(_phase, "phase")),
    "phase_locking": Measure(partial(_phase, "locking")),
    "phase_relation": Measure(partial(_phase, "relation"), is_text=True),
    "autocorrelation_peak": Measure(_if_moving(partial(_correlation_peak, 0))),
    "autocorrelation_height": Measure(_if_moving(partial(_correlation_peak, 1))),
    "peak_frequency": Measure(
        _if_moving(lambda w, x: spectra.peak_frequency(w.even(x), w.spacing))
    ),
    **{key: Measure(partial(_shape, key)) for key in NEED_CUMULANTS},
    "spike_times": Measure(lambda w, name: _padded(w.spikes(name), _SPIKES), ("spike",)),
    "intervals": Measure(lambda w, name: _padded(np.diff(w.spikes(name)), _SPIKES), ("spike",)),
    "autocorrelation": Measure(_if_moving(_correlation), ("lag",)),
    "power_spectrum": Measure(_if_moving(_spectrum), ("frequency",)),
    "joint_density": Measure(_if_moving(_density), ("own_range", "other_range")),
    "unit_frequency": Measure(_unit_frequency, ("unit",)),
}


def measured(
    window: Window, measures: Sequence[str], quantities: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """By quantity, then by measure."""
    return {
        name: {key: BY_NAME[key].of(window, name) for key in measures}
        for name in quantities
        if name in window.signals
    }
