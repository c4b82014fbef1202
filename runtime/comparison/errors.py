"""The errors of what a mean field predicts, less what finite N accounts for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.measures import rhythm
from popc.runtime.measures.named import BY_NAME
from popc.runtime.measures.spectra import transport_distance
from popc.runtime.measures.window import Window, variable_of

# Relative errors. Up to the first the closure holds, and past the second it fails.
SMALL, LARGE = 0.1, 0.3
_BATCHES = 8


@dataclass(frozen=True)
class Error:
    # "density", "observable", "variance", "period", "rotation" or "attractor"
    kind: str
    quantity: str
    exact: float | str
    field: float | str
    # Relative: as measured, and the part that finite N and the finite window account for.
    measured: float
    allowance: float = 0.0
    # Whether it can raise a doubt and no more.
    is_minor: bool = False
    # Whether the values are those in a frame that turns with the first population's Z.
    is_in_turning_frame: bool = False

    @property
    def size(self) -> float:
        excess = max(self.measured - self.allowance, 0.0) if math.isfinite(self.measured) else 1.0
        return float(min(excess, LARGE) if self.is_minor else excess)


@dataclass(frozen=True)
class Structure:
    observables: list[str]
    # Where turning all phases alike changes nothing: the typical rate of the motion. Otherwise 0.
    free_rotation: float
    has_random_spreads: bool


def errors_of(exact: Window, field: Window, structure: Structure) -> list[Error]:
    found = [*_phases(exact, field, structure), *_variances(exact, field, structure)]
    smallest = min((n for n in exact.recording.sizes.values() if n > 1), default=math.inf)
    for name in field.signals.keys() & exact.signals.keys():
        variable = variable_of(name)
        if ("(" in name and not variable) or exact.is_phase(variable):
            continue
        signals = exact.signals[name], field.signals[name]
        if variable and exact.size(variable) > 1:
            spread = exact.spread(variable)
            fluctuation = spread / math.sqrt(exact.size(variable))
        else:
            spread = max(float(np.abs(each).mean()) for each in signals)
            fluctuation = spread / math.sqrt(smallest)
            if exact.kind(name) == "rest" and smallest < math.inf:
                fluctuation = max(fluctuation, float(signals[0].std()) * 0.7)
        # What is left of a transient that has all but died is no scale to judge by.
        spread = max(spread, 0.01 * float(np.ptp(exact.recording.quantities[name])))
        kind = "observable" if name in structure.observables else "density"
        found.append(_density(kind, name, exact, field, signals, spread, fluctuation))
        found += _rhythm(name, exact, field, fluctuation) if kind == "density" else []
    return sorted(found, key=lambda each: (-each.size, each.quantity, each.kind))


def _density(
    kind: str,
    name: str,
    exact: Window,
    field: Window,
    signals: tuple[Floats, Floats],
    spread: float,
    fluctuation: float,
) -> Error:
    """The distance between a quantity's two distributions in time, over its whole spread."""
    ours, theirs = (_whole_cycles(w, x) for w, x in zip((exact, field), signals, strict=True))
    scale = max(math.sqrt(max(ours.var(), theirs.var()) + spread**2), abs(ours.mean()) / 2, 1e-12)
    allowance = rhythm.ANY_FLUCTUATION * fluctuation
    if exact.kind(name) == "rest":
        allowance += min(float(ours.std()), rhythm.NORMAL_FLUCTUATION * fluctuation)
    elif exact.kind(name) != "periodic":
        allowance += _standard_error(ours) + _standard_error(theirs)
    distance = transport_distance(ours, theirs)
    # An observable's spread over the units is not known, so its scale is a guess.
    return Error(
        kind,
        name,
        ours.mean(),
        theirs.mean(),
        distance / scale,
        allowance / scale,
        kind == "observable",
    )


def _whole_cycles(window: Window, signal: Floats, clock: Floats | None = None) -> Floats:
    """A part of a cycle would bias the distribution."""
    starts = rhythm.spike_times(window.times, signal if clock is None else clock)
    if len(starts) < 2 or np.ptp(starts) < np.ptp(window.times) / 2:
        return signal
    return signal[slice(*np.searchsorted(window.times, starts[[0, -1]]))]


def _standard_error(signal: Floats) -> float:
    """Of the mean, from the means of batches."""
    means = [part.mean() for part in np.array_split(signal, min(_BATCHES, len(signal)))]
    return float(np.std(means) / math.sqrt(_BATCHES - 1))


def _rhythm(name: str, exact: Window, field: Window, fluctuation: float) -> list[Error]:
    kinds = exact.kind(name), field.kind(name)
    if kinds[0] is None or kinds[1] is None:
        return []
    if kinds[0] == kinds[1] == "periodic":
        ours, theirs = (BY_NAME["period"].of(each, name) for each in (exact, field))
        if ours and theirs:
            return [Error("period", name, ours, theirs, abs(theirs - ours) / max(ours, theirs))]
    # A motion that drowns in the fluctuations, or too few cycles, cannot be told by its kind.
    ranges = [float(each.moving(name).std()) for each in (exact, field)]
    is_clear = max(ranges) > 2 * rhythm.ANY_FLUCTUATION * fluctuation
    is_clear &= max(len(each.spikes(name)) for each in (exact, field)) > 3
    is_clear &= "rest" not in kinds or min(ranges) < max(ranges) / 2
    if kinds[0] != kinds[1] and is_clear:
        return [Error("attractor", name, kinds[0], kinds[1], (SMALL + LARGE) / 2)]
    return []


def _variances(exact: Window, field: Window, structure: Structure) -> Iterator[Error]:
    for variable in dict.fromkeys(filter(None, map(variable_of, exact.means))):
        name, size = f"var({variable})", exact.size(variable)
        if name not in field.signals or size == 1:
            continue
        # −2 ln |Z| is lost in the fluctuations as Z nears 0.
        if exact.is_phase(variable) and np.abs(exact.order_parameter(variable)).min() < 0.2:
            continue
        ours, theirs = (
            _whole_cycles(each, each.signals[name], each.moving(f"mean({variable})"))
            for each in (exact, field)
        )
        negligible = 1e-6 * exact.recording.quantities[name].max()
        negligible += 1e-12 * np.mean(exact.signals[f"mean({variable})"] ** 2) + 1e-100
        scale = max(ours.mean(), abs(theirs.mean()), negligible)
        # Random values that are frozen into the units do not average out in time.
        allowance = (3 if structure.has_random_spreads else 1) * math.sqrt(2 / size)
        gap = abs(ours.mean() - theirs.mean())
        # A few rare excursions leave the average too uncertain to fail the closure by.
        is_minor = (gap - 3 * _standard_error(ours)) / scale - allowance < LARGE
        allowance += min(2 * _standard_error(ours) / scale, math.sqrt(2 / size))
        if not exact.is_phase(variable):
            is_minor |= gap < SMALL * (scale + exact.signals[f"mean({variable})"].var())
        yield Error(
            "variance", name, ours.mean(), theirs.mean(), gap / scale, allowance, bool(is_minor)
        )


def _phases(exact: Window, field: Window, structure: Structure) -> Iterator[Error]:
    """Phases are judged by Z. Where they can turn freely, that is in the first one's frame."""
    frames: list[Floats | complex] = [1.0, 1.0]
    for index, variable in enumerate(exact.recording.phases):
        orders = [each.order_parameter(variable) for each in (exact, field)]
        spread = max(exact.spread(variable), 0.1)
        fluctuation = exact.spread(variable) / math.sqrt(exact.size(variable))
        if structure.free_rotation and index == 0:
            frames = [np.exp(-1j * np.angle(each)) for each in orders]
            if min(np.abs(each).min() for each in orders) > 10 * fluctuation + 1e-6:
                ours, theirs = (
                    np.diff(np.unwrap(np.angle(z))).sum() / np.ptp(exact.times) for z in orders
                )
                scale = max(abs(ours), abs(theirs), structure.free_rotation)
                gap = abs(ours - theirs) / scale
                yield Error("rotation", f"mean({variable})", ours, theirs, gap, 3 * fluctuation)
        turned = [order * frame for order, frame in zip(orders, frames, strict=True)]
        for harmonic, part in (("cos", np.real), ("sin", np.imag)):
            name, signals = f"mean({harmonic}({variable}))", (part(turned[0]), part(turned[1]))
            found = _density("density", name, exact, field, signals, spread, fluctuation)
            yield replace(found, is_in_turning_frame=bool(structure.free_rotation))
        own = next(name for name in field.means if variable_of(name) == variable)
        yield from [] if structure.free_rotation else _rhythm(own, exact, field, fluctuation)


def departures(exact: Window, field: Window | None = None) -> dict[str, float]:
    """How far the units are from what the closures assume, averaged over time.

    For a phase these are the gaps between its second harmonic Z₂ and Z², as Ott and Antonsen have
    it, and Z²|Z|², as a wrapped normal distribution has it. A `field` picks its own closure's.
    """
    found = {}
    for variable in dict.fromkeys(filter(None, map(variable_of, exact.means))):
        if f"mean(cos(2*{variable}))" in exact.signals:
            first = exact.order_parameter(variable)
            second = exact.order_parameter(f"2*{variable}")
            is_normal = field and f"mean({variable})" in field.signals
            if not is_normal:
                found[f"|Z2 - Z^2| of {variable}"] = float(np.abs(second - first**2).mean())
            if is_normal or not field:
                gaps = np.abs(second - first**2 * np.abs(first) ** 2)
                found[f"|Z2 - Z^2 |Z|^2| of {variable}"] = float(gaps.mean())
        for key in ("skewness", "kurtosis"):
            if (value := BY_NAME[key].of(exact, f"mean({variable})")) is not None:
                found[f"{key} of {variable}"] = value
    return found
