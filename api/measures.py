"""Measures of a run.

Each takes the dataset that `simulate` returns, or any with an even coordinate `t`, and leaves out
the time before `discard`, by default the run's own. Frequencies are in cycles for each unit of
time.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.compiled import Compiled
from popc.core.firings import require_firings
from popc.core.runs import recording_of, signals
from popc.dsl.diagnostics import suggestion
from popc.runtime.abi import Statistic, SystemKind, Variable
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.measures import rhythm, spectra
from popc.runtime.measures.named import BY_NAME, NEED_CUMULANTS, OF_EVENTS, measured
from popc.runtime.measures.window import Window

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

__all__ = [
    "NAMES",
    "amplitude",
    "autocorrelation",
    "classify",
    "firing_times",
    "intervals",
    "joint_density",
    "measure",
    "period",
    "phase_relation",
    "power_spectrum",
    "shape",
    "spike_times",
    "unit_frequencies",
]

NAMES = tuple(BY_NAME)
_FEWEST_SAMPLES, _UNITS_FOR_CV = 8, 100


def require_among(what: str, names: Iterable[str], known: Iterable[str]) -> None:
    for name in names:
        if name not in known:
            remedy = suggestion(str(name), known) or f"There are: {', '.join(known)}."
            raise ArgumentError(f"there is no {what} '{name}'. {remedy}")


def with_needs(
    options: Mapping[str, Any], measures: Collection[str], compiled: Compiled, system: SystemKind
) -> dict[str, Any]:
    """The options of a run, with what it has to record for some measures."""
    _require_events(measures, bool(compiled.outline.events))
    needs_units = "cv" in measures and bool(compiled.outline.events)
    if needs_units and not system.has_units:
        raise ArgumentError("a mean field has no single units: cv needs the exact system")
    is_only_rate = set(measures) == {"rate"}
    if is_only_rate and not _rates_among(compiled.quantities(system), compiled.outline.events):
        raise ArgumentError(
            f"the {system.name} system has no rate for an event that only detects. Use the exact "
            "system."
        )
    cumulants = bool(options.get("cumulants")) or not set(measures).isdisjoint(NEED_CUMULANTS)
    units = {"units": _UNITS_FOR_CV} if needs_units and not options.get("units") else {}
    return {**options, "cumulants": cumulants, **units}


def default_quantities(
    measures: Collection[str], known: Collection[str], events: Iterable[Variable]
) -> list[str]:
    """For measures of events, the rates come first, and stand alone unless there are others."""
    rates = _rates_among(known, events)
    if not set(measures) & set(OF_EVENTS):
        return list(known)
    return rates if set(measures) <= set(OF_EVENTS) else list(dict.fromkeys([*rates, *known]))


def _rates_among(known: Collection[str], events: Iterable[Variable]) -> list[str]:
    return [x for each in events if (x := Statistic.cumulant(each).name) in known]


def _require_events(measures: Collection[str], has_events: bool) -> None:
    """Among others, as in all of NAMES, a measure that does not apply is only None."""
    if measures and set(measures) <= set(OF_EVENTS) and not has_events:
        name = next(iter(measures))
        raise ArgumentError(
            f"the measure {name} is of a unit's event, and this model has none. For the spikes of "
            f"a signal, use {OF_EVENTS[name]}."
        )


def _window(
    run: "Dataset",
    names: Sequence[str],
    discard: float | None,
    threshold: float | None = None,
    fewest: int = _FEWEST_SAMPLES,
) -> Window:
    if not hasattr(run, "data_vars"):
        raise ArgumentError("a measure takes the whole run and a name, as in (run, 'mean(A.x)')")
    recording = recording_of(run)
    require_among("quantity", names, signals(run))
    discard = run.attrs.get("discard", 0.0) if discard is None else discard
    window = Window(recording, discard, threshold)
    if len(window.times) < fewest:
        raise ArgumentError(
            f"fewer than {fewest} samples are left to measure. Lower discard or every."
        )
    return window


def _of(
    run: "Dataset", name: str, discard: float | None, threshold: float | None = None
) -> tuple[Window, Statistic]:
    window = _window(run, [name], discard, threshold)
    return window, window.by_name[name]


def measure(
    run: "Dataset",
    measures: Sequence[str],
    quantities: Sequence[str] = (),
    *,
    discard: float | None = None,
    threshold: float | None = None,
) -> dict[str, dict[str, Any]]:
    """Any of NAMES, as a sweep takes them: by quantity, then by measure."""
    measures, quantities = ([x] if isinstance(x, str) else x for x in (measures, quantities))
    require_among("measure", measures, NAMES)
    fewest = 2 if measures and set(measures) <= set(OF_EVENTS) else _FEWEST_SAMPLES
    window = _window(run, quantities, discard, threshold, fewest)
    _require_events(measures, bool(window.recording.events))
    if "cv" in measures and window.recording.events:
        require_firings(run)
    quantities = quantities or default_quantities(measures, window.by_name, window.recording.events)
    return measured(window, measures, quantities)


def period(run: "Dataset", name: str, *, discard: float | None = None) -> float | None:
    """The summary's period once a transient is left out, or None at rest."""
    found: float | None = BY_NAME["period"].of(*_of(run, name, discard))
    return found


def amplitude(run: "Dataset", name: str, *, discard: float | None = None) -> float | None:
    """Half the range within a cycle, or 0 at rest."""
    found: float | None = BY_NAME["amplitude"].of(*_of(run, name, discard))
    return found


def classify(run: "Dataset", name: str, *, discard: float | None = None) -> str | None:
    """rest, periodic, bursting or irregular."""
    window, quantity = _of(run, name, discard)
    return window.kind(quantity)


def spike_times(
    run: "Dataset", name: str, *, threshold: float | None = None, discard: float | None = None
) -> Floats:
    """Upward crossings of the threshold, by default the middle of the range."""
    window, quantity = _of(run, name, discard, threshold)
    return window.spikes(quantity)


def intervals(
    run: "Dataset", name: str, *, threshold: float | None = None, discard: float | None = None
) -> Floats:
    """The times between spikes."""
    return np.diff(spike_times(run, name, threshold=threshold, discard=discard))


def firing_times(run: "Dataset", event: str, *, discard: float | None = None) -> dict[int, Floats]:
    """For an event such as "A.spike": the times at which each recorded unit fires, by its index."""
    found = {each.name: firings for each, firings in require_firings(run).items()}
    require_among("event", [event], found)
    return found[event].by_unit(run.attrs.get("discard", 0.0) if discard is None else discard)


def phase_relation(
    run: "Dataset",
    first: str,
    second: str,
    *,
    threshold: float | None = None,
    discard: float | None = None,
) -> rhythm.PhaseRelation | None:
    """The `phase` by which the second lags, its `locking`, and their `relation` in a word."""
    window = _window(run, [first, second], discard, threshold)
    return rhythm.phase_relation(*(window.spikes(window.by_name[x]) for x in (first, second)))


def autocorrelation(run: "Dataset", name: str, *, discard: float | None = None) -> "DataArray":
    """By `lag`. The attributes `peak` and `height` are those of its main peak, if it has one."""
    from xarray import DataArray

    window, quantity = _of(run, name, discard)
    values = spectra.autocorrelation(window.even(quantity))
    peak = spectra.main_peak(values)
    attributes = {"peak": peak[0] * window.spacing, "height": peak[1]} if peak else {}
    lags = np.arange(len(values)) * window.spacing
    return DataArray(values, {"lag": lags}, name=name, attrs=attributes)


def power_spectrum(run: "Dataset", name: str, *, discard: float | None = None) -> "DataArray":
    """The one-sided density by `frequency`. Its integral is the variance."""
    from xarray import DataArray

    window, quantity = _of(run, name, discard)
    frequencies, density = spectra.power_spectrum(window.even(quantity), window.spacing)
    return DataArray(density, {"frequency": frequencies}, name=name)


def joint_density(
    run: "Dataset", first: str, second: str, *, bins: int = 64, discard: float | None = None
) -> "DataArray":
    """The density in time of two quantities."""
    from xarray import DataArray

    if first == second:
        raise ArgumentError("a joint density needs two different quantities")
    window = _window(run, [first, second], discard)
    one, other = (window.signals[window.by_name[name]] for name in (first, second))
    density, across, up = spectra.joint_density(one, other, bins)
    return DataArray(density, {first: across, second: up}, name="density")


def shape(run: "Dataset", variable: str, *, discard: float | None = None) -> "Dataset":
    """For a variable such as "A.x": `cumulant3`, `cumulant4`, `skewness` and excess `kurtosis`."""
    from xarray import Dataset

    window, mean = _of(run, f"mean({variable})", discard)
    if (found := window.shape(mean.variable)) is None:
        raise ArgumentError(
            f"the run holds no fourth cumulant of {variable}. Simulate the exact system with "
            "cumulants=True. A phase has its second harmonic instead."
        )
    return Dataset({key: ("t", values) for key, values in found.items()}, {"t": window.times})


def unit_frequencies(
    run: "Dataset", variable: str, *, threshold: float | None = None, discard: float | None = None
) -> "DataArray":
    """Each recorded unit's turns or spikes in a unit of time, with its spread arguments."""
    window = _window(run, [], discard, threshold)
    recorded = {each.name: each for each in window.units}
    if variable not in recorded:
        raise ArgumentError(f"the run holds no single units of {variable}. Simulate with units=K.")
    return run[variable].isel(t=0, drop=True).copy(data=window.unit_frequencies(recorded[variable]))
