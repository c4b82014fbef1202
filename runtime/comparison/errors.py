"""The errors of what a mean field predicts, less what finite N accounts for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from popc.runtime.abi import Kind, Statistic
from popc.runtime.arrays import Floats
from popc.runtime.measures import rhythm
from popc.runtime.measures.fluctuation import ANY_FLUCTUATION, NORMAL_FLUCTUATION
from popc.runtime.measures.named import BY_NAME
from popc.runtime.measures.spectra import transport_distance
from popc.runtime.measures.window import Window

# Relative errors. Up to the first the closure holds, and past the second it fails.
SMALL, LARGE = 0.1, 0.3
_BATCHES = 8


@dataclass(frozen=True)
class Error:
    # "density", "observable", "variance", "period", "rotation" or "attractor"
    kind: str
    quantity: Statistic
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
    # Where turning all phases alike changes nothing: the typical rate of the motion. Otherwise 0.
    free_rotation: float
    has_random_spreads: bool


def errors_of(exact: Window, field: Window, structure: Structure) -> list[Error]:
    found = [*_phases(exact, field, structure), *_variances(exact, field, structure)]
    smallest = min((n for n in exact.recording.sizes.values() if n > 1), default=math.inf)
    for quantity in field.signals.keys() & exact.signals.keys():
        variable = quantity.variable
        if not (quantity.is_mean or quantity.is_plain) or exact.is_phase(variable):
            continue
        signals = exact.signals[quantity], field.signals[quantity]
        if quantity.is_mean and exact.size(variable) > 1:
            spread = exact.spread(variable)
            fluctuation = spread / math.sqrt(exact.size(variable))
        else:
            spread = max(float(np.abs(each).mean()) for each in signals)
            fluctuation = spread / math.sqrt(smallest)
            if exact.kind(quantity) == "rest" and smallest < math.inf:
                fluctuation = max(fluctuation, float(signals[0].std()) * 0.7)
        # What is left of a transient that has all but died is no scale to judge by.
        spread = max(spread, 0.01 * float(np.ptp(exact.recording.quantities[quantity])))

        found.append(_density(quantity, exact, field, signals, spread, fluctuation))
        found += (
            _rhythm(quantity, exact, field, fluctuation)
            if quantity.kind is not Kind.OBSERVABLE
            else []
        )
    return sorted(found, key=lambda each: (-each.size, each.quantity.name, each.kind))


def _density(
    quantity: Statistic,
    exact: Window,
    field: Window,
    signals: tuple[Floats, Floats],
    spread: float,
    fluctuation: float,
) -> Error:
    """The distance between a quantity's two distributions in time, over its whole spread."""
    ours, theirs = (_whole_cycles(w, x) for w, x in zip((exact, field), signals, strict=True))
    scale = max(math.sqrt(max(ours.var(), theirs.var()) + spread**2), abs(ours.mean()) / 2, 1e-12)
    allowance = ANY_FLUCTUATION * fluctuation
    if exact.kind(quantity) == "rest":
        allowance += min(float(ours.std()), NORMAL_FLUCTUATION * fluctuation)
    elif exact.kind(quantity) != "periodic":
        allowance += _standard_error(ours) + _standard_error(theirs)
    distance = transport_distance(ours, theirs)
    # An observable's spread over the units is not known, so its scale is a guess.
    kind = "observable" if quantity.kind is Kind.OBSERVABLE else "density"
    sizes = distance / scale, allowance / scale
    return Error(kind, quantity, ours.mean(), theirs.mean(), *sizes, is_minor=kind == "observable")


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


def _rhythm(quantity: Statistic, exact: Window, field: Window, fluctuation: float) -> list[Error]:
    kinds = exact.kind(quantity), field.kind(quantity)
    if kinds[0] is None or kinds[1] is None:
        return []
    if kinds[0] == kinds[1] == "periodic":
        ours, theirs = (BY_NAME["period"].of(each, quantity) for each in (exact, field))
        if ours and theirs:
            return [Error("period", quantity, ours, theirs, abs(theirs - ours) / max(ours, theirs))]
    # A motion that drowns in the fluctuations, or too few cycles, cannot be told by its kind.
    ranges = [float(each.moving(quantity).std()) for each in (exact, field)]
    is_clear = max(ranges) > 2 * ANY_FLUCTUATION * fluctuation
    is_clear &= max(len(each.spikes(quantity)) for each in (exact, field)) > 3
    is_clear &= "rest" not in kinds or min(ranges) < max(ranges) / 2
    if kinds[0] != kinds[1] and is_clear:
        return [Error("attractor", quantity, kinds[0], kinds[1], (SMALL + LARGE) / 2)]
    return []


def _variances(exact: Window, field: Window, structure: Structure) -> Iterator[Error]:
    for variable in exact.variables:
        mean, quantity = Statistic.cumulant(variable), Statistic.cumulant(variable, variable)
        size = exact.size(variable)
        if quantity not in field.signals or size == 1:
            continue
        # −2 ln |Z| is lost in the fluctuations as Z nears 0.
        if exact.is_phase(variable) and np.abs(exact.order_parameter(variable)).min() < 0.2:
            continue
        ours, theirs = (
            _whole_cycles(each, each.signals[quantity], each.moving(mean))
            for each in (exact, field)
        )
        negligible = 1e-6 * exact.recording.quantities[quantity].max()
        negligible += 1e-12 * np.mean(exact.signals[mean] ** 2) + 1e-100
        scale = max(ours.mean(), abs(theirs.mean()), negligible)
        # Random values that are frozen into the units do not average out in time.
        allowance = (3 if structure.has_random_spreads else 1) * math.sqrt(2 / size)
        gap = abs(ours.mean() - theirs.mean())
        # A few rare excursions leave the average too uncertain to fail the closure by.
        is_minor = (gap - 3 * _standard_error(ours)) / scale - allowance < LARGE
        allowance += min(2 * _standard_error(ours) / scale, math.sqrt(2 / size))
        if not exact.is_phase(variable):
            is_minor |= gap < SMALL * (scale + exact.signals[mean].var())
        yield Error(
            "variance", quantity, ours.mean(), theirs.mean(), gap / scale, allowance, bool(is_minor)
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
                yield Error(
                    "rotation", Statistic.cumulant(variable), ours, theirs, gap, 3 * fluctuation
                )
        turned = [order * frame for order, frame in zip(orders, frames, strict=True)]
        for quantity, part in zip(Statistic.harmonics(variable), (np.real, np.imag), strict=True):
            signals = part(turned[0]), part(turned[1])
            found = _density(quantity, exact, field, signals, spread, fluctuation)
            yield replace(found, is_in_turning_frame=bool(structure.free_rotation))
        own = next(quantity for quantity in field.means if quantity.variable == variable)
        yield from [] if structure.free_rotation else _rhythm(own, exact, field, fluctuation)
