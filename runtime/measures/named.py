"""The measures by name, each of one quantity, and with a shape that no run changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from popc.runtime.abi import Kind, Statistic
from popc.runtime.arrays import Floats
from popc.runtime.measures import firing, rhythm, spectra
from popc.runtime.measures.summary import MEASURES, summarise
from popc.runtime.measures.waveform import Waveform
from popc.runtime.measures.window import Window

NEED_CUMULANTS = ("cumulant3", "cumulant4", "skewness", "kurtosis")
# The measures of a unit's event, each with its like for the crossings of a level by any signal.
OF_EVENTS = {"rate": "spike_rate", "cv": "interval_cv"}
# These are the whole run's, and so the same for every quantity.
OF_THE_RUN = LYAPUNOV, LYAPUNOV_ERROR = "lyapunov", "lyapunov_error"
_SPIKES, _LAGS, _BANDS, _BINS = 200, 512, 200, 32


@dataclass(frozen=True)
class Measure:
    # None where it does not apply.
    of: Callable[[Window, Statistic], Any]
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


def _grid(window: Window, dimension: str) -> Floats:
    return coordinates(window.times[-1] - window.discard, 0)[dimension]


def _if_moving(measure: Callable[[Window, Statistic], Any]) -> Callable[[Window, Statistic], Any]:
    def guarded(window: Window, quantity: Statistic) -> Any:
        varies = window.kind(quantity) not in ("rest", None) or (
            window.kind(quantity) and np.ptp(window.even(quantity)) > window.resolution(quantity)
        )
        return measure(window, quantity) if varies else None

    return guarded


def _summary(key: str, window: Window, quantity: Statistic) -> float | None:
    return summarise(window.signals[quantity])[key]


def _period(window: Window, quantity: Statistic) -> float | None:
    if window.kind(quantity) in ("rest", None):
        return None
    return window.settled(quantity).period


def _amplitude(window: Window, quantity: Statistic) -> float | None:
    kind = window.kind(quantity)
    if kind in ("rest", None):
        return 0.0 if kind else None
    if window.is_turning(quantity):
        return None
    if window.is_angle(quantity):
        return Waveform.of(window.times, window.signals[quantity]).settled.amplitude
    return window.settled(quantity).amplitude


def _class(window: Window, quantity: Statistic) -> str | None:
    """In a chaotic run, a periodic signal is a drive. But if none is irregular, the chaos is too
    narrow to show in their intervals.
    """
    kind, irregular = window.kind(quantity), ("bursting", "irregular")
    if not (window.exponent and window.exponent.is_chaotic) or kind in ("rest", None):
        return kind
    is_drive = kind not in irregular and any(window.kind(x) in irregular for x in window.signals)
    return kind if is_drive else rhythm.CHAOTIC


def _spike_rate(window: Window, quantity: Statistic) -> float:
    """Over the time in which spikes are looked for."""
    is_settled = window.threshold is None and window.kind(quantity)
    times = window.settled(quantity).times if is_settled else window.times
    return len(window.spikes(quantity)) / float(np.ptp(times) or np.nan)


def _of_intervals(
    reduce: Callable[[Floats], Any], window: Window, quantity: Statistic
) -> float | None:
    intervals = np.diff(window.spikes(quantity))
    return float(reduce(intervals)) if len(intervals) > 1 else None


def _padded(values: Floats, length: int) -> Floats:
    return np.append(values, np.full(length, np.nan))[:length]


def partner(window: Window, quantity: Statistic) -> Statistic | None:
    """The same mean of the first other population that has it."""
    own = quantity.kind, quantity.variable.label
    alike = (x for x in window.means if x != quantity and (x.kind, x.variable.label) == own)
    return next(alike, None) if quantity.is_mean else None


def _phase(key: str, window: Window, quantity: Statistic) -> Any:
    other = partner(window, quantity)
    found = other and rhythm.phase_relation(window.spikes(other), window.spikes(quantity))
    return getattr(found, key) if found else None


def _correlation_peak(index: int, window: Window, quantity: Statistic) -> float | None:
    peak = spectra.main_peak(spectra.autocorrelation(window.even(quantity)))
    return peak and (peak[0] * window.spacing, peak[1])[index]


def _correlation(window: Window, quantity: Statistic) -> Floats:
    values = spectra.autocorrelation(window.even(quantity))
    lags = np.arange(len(values)) * window.spacing
    return np.asarray(np.interp(_grid(window, "lag"), lags, values, right=np.nan))


def _spectrum(window: Window, quantity: Statistic) -> Floats:
    """The mean density in bands, so that no line falls between them."""
    frequencies, density = spectra.power_spectrum(window.even(quantity), window.spacing)
    centres = _grid(window, "frequency")
    edges = np.append(centres, centres[-1] * centres[1] / centres[0]) / np.sqrt(
        centres[1] / centres[0]
    )
    power = np.interp(edges, frequencies + frequencies[1] / 2, np.cumsum(density), right=np.nan)
    return np.asarray(np.diff(power) * frequencies[1] / np.diff(edges))


def _density(window: Window, quantity: Statistic) -> Floats | None:
    """Over both ranges scaled to [0, 1]: with the partner, or else with the first other mean."""
    others = [each for each in window.means or window.signals if each != quantity]
    other = partner(window, quantity) or next(iter(others), None)
    if other is None or not window.kind(other):
        return None
    density = spectra.joint_density(window.signals[quantity], window.signals[other], _BINS)[0]
    return np.asarray(density / density.mean())


def _shape(key: str, window: Window, quantity: Statistic) -> float | None:
    found = window.shape(quantity.variable) if quantity.kind is Kind.MEAN else None
    values = found[key][np.isfinite(found[key])] if found else np.empty(0)
    return float(values.mean()) if values.size else None


def _unit_frequency(window: Window, quantity: Statistic) -> Floats | None:
    is_recorded = quantity.kind is Kind.MEAN and quantity.variable in window.units
    return window.unit_frequencies(quantity.variable) if is_recorded else None


BY_NAME = {
    **{key: Measure(partial(_summary, key)) for key in MEASURES},
    "period": Measure(_period),
    "amplitude": Measure(_amplitude),
    "class": Measure(_class, is_text=True),
    LYAPUNOV: Measure(lambda window, _: window.exponent and window.exponent.value),
    LYAPUNOV_ERROR: Measure(lambda window, _: window.exponent and window.exponent.error),
    "rate": Measure(firing.mean_rate),
    "cv": Measure(firing.interval_variation),
    "spike_rate": Measure(_spike_rate),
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
    "spike_times": Measure(lambda w, quantity: _padded(w.spikes(quantity), _SPIKES), ("spike",)),
    "intervals": Measure(
        lambda w, quantity: _padded(np.diff(w.spikes(quantity)), _SPIKES), ("spike",)
    ),
    "autocorrelation": Measure(_if_moving(_correlation), ("lag",)),
    "power_spectrum": Measure(_if_moving(_spectrum), ("frequency",)),
    "joint_density": Measure(_if_moving(_density), ("own_range", "other_range")),
    "unit_frequency": Measure(_unit_frequency, ("unit",)),
}


def measured(
    window: Window, measures: Sequence[str], quantities: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """By the quantity's name, then by measure."""
    present = [window.by_name[name] for name in quantities if name in window.by_name]
    return {x.name: {key: BY_NAME[key].of(window, x) for key in measures} for x in present}
