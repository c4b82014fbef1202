"""Measures of a run.

Each takes the dataset that `simulate` returns, or any with an even coordinate `t`, and leaves out
the time before `discard`, by default the run's own. Frequencies are in cycles for each unit of
time.

On a network, a name such as "mean(A.x)" gives a list with the result at each node. "mean(A[3].x)"
is the signal of one node, and "mean(A[:].x)" the average over all.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from popc.core import exponents
from popc.core.compiled import Compiled, system_named
from popc.core.firings import require_firings
from popc.core.formats import stored_options
from popc.core.loading import stored_model
from popc.core.quantities import require_among as require_among
from popc.core.quantities import statistics_named
from popc.core.runs import NODE, nodes_in, windows_of
from popc.runtime.abi import Statistic, SystemKind, Variable
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.measures import rhythm, spectra
from popc.runtime.measures.named import BY_NAME, NEED_CUMULANTS, OF_EVENTS
from popc.runtime.measures.nodes import Windows
from popc.runtime.measures.window import Exponent, Window
from popc.runtime.runs.options import RunOptions

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

__all__ = [
    "NAMES",
    "amplitude",
    "autocorrelation",
    "classify",
    "correlation",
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
_MOST_CORRELATED = 5000

T = TypeVar("T")


def with_needs(
    options: Mapping[str, Any], measures: Collection[str], compiled: Compiled, system: SystemKind
) -> dict[str, Any]:
    """The options of a run, with what it has to record for some measures."""
    _require_events(measures, bool(compiled.outline.events))
    if exponents.is_required(measures):
        exponents.check_system(compiled, system)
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


def _windows(
    run: "Dataset",
    names: Sequence[str],
    discard: float | None,
    threshold: float | None = None,
    fewest: int = _FEWEST_SAMPLES,
) -> tuple[Windows, list[Statistic]]:
    if not hasattr(run, "data_vars"):
        raise ArgumentError("a measure takes the whole run and a name, as in (run, 'mean(A.x)')")
    windows = windows_of(run, discard, threshold)
    quantities = statistics_named(windows, names)
    if len(windows.times) < fewest:
        raise ArgumentError(
            f"fewer than {fewest} samples are left to measure. Lower discard or every."
        )
    return windows, quantities


def _each(find: Callable[..., T], windows: Windows, quantities: list[Statistic]) -> T | list[T]:
    """`find` takes a window and a statistic for each quantity."""
    single = {x: windows.at(x.variable.node) for x in quantities if x not in windows.by_node}

    def found(at_node: Window | None) -> T:
        return find(*(part for x in quantities for part in (single.get(x, at_node), x.at(None))))

    return found(None) if single.keys() == set(quantities) else windows.each_node(found)


def measure(
    run: "Dataset",
    measures: Sequence[str],
    quantities: Sequence[str] = (),
    *,
    discard: float | None = None,
    threshold: float | None = None,
) -> dict[str, dict[str, Any]]:
    """Any of NAMES, as a sweep takes them: by quantity, then by measure.

    For `lyapunov`, the run is made again with a tangent vector. Only beside that measure can the
    `class` be "chaotic".
    """
    measures, quantities = ([x] if isinstance(x, str) else x for x in (measures, quantities))
    require_among("measure", measures, NAMES)
    exponent = _exponent(run, measures, discard)
    return measured_with(exponent, run, measures, quantities, discard, threshold)


def _exponent(run: "Dataset", measures: Sequence[str], discard: float | None) -> Exponent | None:
    if not exponents.is_asked(measures):
        return None
    windows = _windows(run, [], discard)[0]
    if run.attrs.get("kind") == "run":
        options = RunOptions(float(windows.times[-1]), **stored_options(run.attrs))
        own = stored_model(run), system_named(run.attrs["system"])
        return exponents.exponent_for(measures, *own, options, windows.discard)
    if exponents.is_required(measures):
        raise ArgumentError("lyapunov needs the equations, so it takes only a run that popc made")
    return None


def measured_with(
    exponent: Exponent | None,
    run: "Dataset",
    measures: Sequence[str],
    quantities: Sequence[str],
    discard: float | None = None,
    threshold: float | None = None,
) -> dict[str, dict[str, Any]]:
    """The same, where the exponent is known or not asked for."""
    fewest = 2 if measures and set(measures) <= set(OF_EVENTS) else _FEWEST_SAMPLES
    windows, chosen = _windows(run, quantities, discard, threshold, fewest)
    events = windows.recording.events
    _require_events(measures, bool(events))
    if "cv" in measures and events:
        require_firings(run)
    usual = (windows.by_name[x] for x in default_quantities(measures, windows.by_name, events))
    windows = Windows(windows.recording, windows.discard, threshold, exponent)
    return windows.measured(exponents.with_error_bar(measures), chosen or usual)


def period(
    run: "Dataset", name: str, *, discard: float | None = None
) -> float | list[float | None] | None:
    """The summary's period once a transient is left out, or None at rest."""
    return _each(BY_NAME["period"].of, *_windows(run, [name], discard))


def amplitude(
    run: "Dataset", name: str, *, discard: float | None = None
) -> float | list[float | None] | None:
    """Half the range within a cycle, or 0 at rest."""
    return _each(BY_NAME["amplitude"].of, *_windows(run, [name], discard))


def classify(
    run: "Dataset", name: str, *, discard: float | None = None
) -> str | list[str | None] | None:
    """rest, periodic, bursting or irregular."""
    return _each(BY_NAME["class"].of, *_windows(run, [name], discard))


def spike_times(
    run: "Dataset", name: str, *, threshold: float | None = None, discard: float | None = None
) -> Floats | list[Floats]:
    """Upward crossings of the threshold, by default the middle of the range."""
    return _each(_spikes, *_windows(run, [name], discard, threshold))


def _spikes(window: Window, quantity: Statistic) -> Floats:
    return window.spikes(quantity)


def intervals(
    run: "Dataset", name: str, *, threshold: float | None = None, discard: float | None = None
) -> Floats | list[Floats]:
    """The times between spikes."""
    found = spike_times(run, name, threshold=threshold, discard=discard)
    return [np.diff(each) for each in found] if isinstance(found, list) else np.diff(found)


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
) -> rhythm.PhaseRelation | list[rhythm.PhaseRelation | None] | None:
    """The `phase` by which the second lags, its `locking`, and their `relation` in a word."""

    def find(one: Window, x: Statistic, other: Window, y: Statistic) -> rhythm.PhaseRelation | None:
        return rhythm.phase_relation(one.spikes(x), other.spikes(y))

    return _each(find, *_windows(run, [first, second], discard, threshold))


def autocorrelation(
    run: "Dataset", name: str, *, discard: float | None = None
) -> "DataArray | list[DataArray]":
    """By `lag`. The attributes `peak` and `height` are those of its main peak, if it has one."""
    from xarray import DataArray

    def find(window: Window, quantity: Statistic) -> DataArray:
        values = spectra.autocorrelation(window.even(quantity))
        peak = spectra.main_peak(values)
        attributes = {"peak": peak[0] * window.spacing, "height": peak[1]} if peak else {}
        lags = np.arange(len(values)) * window.spacing
        return DataArray(values, {"lag": lags}, name=name, attrs=attributes)

    return _each(find, *_windows(run, [name], discard))


def power_spectrum(
    run: "Dataset", name: str, *, discard: float | None = None
) -> "DataArray | list[DataArray]":
    """The one-sided density by `frequency`. Its integral is the variance."""
    from xarray import DataArray

    def find(window: Window, quantity: Statistic) -> DataArray:
        frequencies, density = spectra.power_spectrum(window.even(quantity), window.spacing)
        return DataArray(density, {"frequency": frequencies}, name=name)

    return _each(find, *_windows(run, [name], discard))


def joint_density(
    run: "Dataset", first: str, second: str, *, bins: int = 64, discard: float | None = None
) -> "DataArray | list[DataArray]":
    """The density in time of two quantities."""
    from xarray import DataArray

    def find(one: Window, x: Statistic, other: Window, y: Statistic) -> DataArray:
        density, across, up = spectra.joint_density(one.signals[x], other.signals[y], bins)
        return DataArray(density, {first: across, second: up}, name="density")

    if first == second:
        raise ArgumentError("a joint density needs two different quantities")
    return _each(find, *_windows(run, [first, second], discard))


def correlation(run: "Dataset", name: str, *, discard: float | None = None) -> "DataArray":
    """Pearson's, by `node` and `other_node`. It is NaN at a node whose signal is constant."""
    from xarray import DataArray

    windows, (quantity,) = _windows(run, [name], discard)
    if quantity not in windows.by_node:
        raise ArgumentError(
            f"a correlation between nodes needs a value at each node of a network, and {name} has "
            "only one"
        )
    if windows.count > _MOST_CORRELATED:
        raise ArgumentError(
            f"a correlation matrix takes up to {_MOST_CORRELATED} nodes, and there are "
            f"{windows.count}. Choose some, as with run.isel(node=slice(0, 1000))."
        )
    axes = [(each, nodes_in(run)) for each in (NODE, f"other_{NODE}")]
    return DataArray(windows.correlation(quantity), axes, name=name)


def shape(
    run: "Dataset", variable: str, *, discard: float | None = None
) -> "Dataset | list[Dataset]":
    """For a variable such as "A.x": `cumulant3`, `cumulant4`, `skewness` and excess `kurtosis`."""
    from xarray import Dataset

    def find(window: Window, mean: Statistic) -> Dataset:
        if (found := window.shape(mean.variable)) is None:
            raise ArgumentError(
                f"the run holds no fourth cumulant of {variable}. Simulate the exact system with "
                "cumulants=True. A phase has its second harmonic instead."
            )
        return Dataset({key: ("t", values) for key, values in found.items()}, {"t": window.times})

    return _each(find, *_windows(run, [f"mean({variable})"], discard))


def unit_frequencies(
    run: "Dataset", variable: str, *, threshold: float | None = None, discard: float | None = None
) -> "DataArray":
    """Each recorded unit's turns or spikes in a unit of time, with its spread arguments."""
    window = _windows(run, [], discard, threshold)[0].whole
    recorded = {each.name: each for each in window.units}
    if variable not in recorded:
        raise ArgumentError(f"the run holds no single units of {variable}. Simulate with units=K.")
    return run[variable].isel(t=0, drop=True).copy(data=window.unit_frequencies(recorded[variable]))
