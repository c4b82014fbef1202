"""The part of a recording that is measured."""

import math
from functools import cache, cached_property

import numpy as np

from popc.runtime.abi import Kind, Statistic, Variable
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.measures import rhythm
from popc.runtime.runs.recording import Recording


class Window:
    def __init__(
        self, recording: Recording, discard: float, threshold: float | None = None
    ) -> None:
        first = int(np.searchsorted(recording.times, discard * (1 - 1e-12)))
        if first >= len(recording.times):
            raise ArgumentError(
                f"discard is {discard:g}, and the run ends at {recording.times[-1]:g}"
            )
        self.recording, self.threshold, self.discard = recording, threshold, discard
        self.times = recording.times[first:]
        self.signals = {
            quantity: values[first:] for quantity, values in recording.quantities.items()
        }
        self.units = {quantity: values[first:] for quantity, (_, values) in recording.units.items()}
        self.spacing = float(self.times[1] - self.times[0]) if len(self.times) > 1 else math.nan
        self.kind, self.spikes = cache(self._kind), cache(self._spikes)

    @cached_property
    def by_name(self) -> dict[str, Statistic]:
        return {each.name: each for each in self.signals}

    def even(self, quantity: Statistic) -> Floats:
        """The settled signal, without a last sample that is off the grid."""
        is_off = not math.isclose(self.times[-1] - self.times[-2:][0], self.spacing, rel_tol=1e-6)
        return rhythm.settled(self.times, self.moving(quantity))[1][: -1 if is_off else None]

    def is_phase(self, variable: Variable) -> bool:
        return variable in self.recording.phases

    def _is_angle(self, quantity: Statistic) -> bool:
        return quantity.kind is Kind.MEAN and self.is_phase(quantity.variable)

    def cumulant(self, variable: Variable, order: int) -> Floats | None:
        return self.signals.get(Statistic.cumulant(*[variable] * order))

    def harmonic(self, phase: Variable, harmonic: int) -> Complexes | None:
        real, imaginary = map(self.signals.get, Statistic.harmonics(phase, harmonic))
        return None if real is None or imaginary is None else real + 1j * imaginary

    def order_parameter(self, phase: Variable) -> Complexes:
        """Z, which under a cumulant closure is that of a wrapped normal distribution."""
        if (recorded := self.harmonic(phase, 1)) is not None:
            return recorded
        variance = self.signals.get(Statistic.cumulant(phase, phase), 0.0)
        return np.exp(1j * self.signals[Statistic.cumulant(phase)] - variance / 2)

    def spread(self, variable: Variable) -> float:
        """The standard deviation over the units: of cos θ and sin θ, for a phase."""
        if self.is_phase(variable):
            variances = (1 - np.abs(self.order_parameter(variable)) ** 2) / 2
        else:
            variances = self.signals.get(Statistic.cumulant(variable, variable), np.zeros(1))
        return math.sqrt(max(float(variances.mean()), 0.0))

    def size(self, variable: Variable) -> float:
        return self.recording.sizes.get(variable.population, math.inf)

    def moving(self, quantity: Statistic) -> Floats:
        """A mean phase is unwrapped, so its motion shows in a part of Z."""
        if self._is_angle(quantity) or quantity not in self.signals:
            order = self.order_parameter(quantity.variable)
            return order.real if quantity.kind is Kind.COSINE else order.imag
        return self.signals[quantity]

    def is_turning(self, quantity: Statistic) -> bool:
        """Whether it is a mean phase that goes round the circle."""
        return self._is_angle(quantity) and bool(np.ptp(self.signals[quantity]) > 2 * np.pi)

    @cached_property
    def means(self) -> list[Statistic]:
        return [each for each in self.signals if each.is_mean]

    @cached_property
    def variables(self) -> list[Variable]:
        """Those of the populations."""
        return list(dict.fromkeys(each.variable for each in self.means))

    @cached_property
    def fluctuates(self) -> bool:
        """Whether there is noise, or a finite number of units that differ."""
        differ = (self.size(x) < math.inf and self.spread(x) > 1e-7 for x in self.variables)
        return self.recording.is_noisy or any(differ)

    def _kind(self, quantity: Statistic) -> str | None:
        signal, variable = self.moving(quantity), quantity.variable
        if len(signal) < 8 or not np.isfinite(signal).all():
            return None
        if not self.fluctuates:
            return rhythm.classify(self.times, signal, 0.0)
        if quantity.is_mean and 1 < self.size(variable) < math.inf and self.spread(variable):
            return rhythm.classify(
                self.times, signal, self.spread(variable) / self.size(variable) ** 0.5
            )
        averaged = [each for each in self.means if 1 < self.size(each.variable) < math.inf]
        if not quantity.is_mean and averaged and all(self.kind(x) == "rest" for x in averaged):
            # What follows from means that only fluctuate need not be distributed normally.
            is_derived = not self.recording.is_noisy or not quantity.is_plain
            if is_derived and signal.std() < 0.7 * abs(signal.mean()):
                return "rest"
        return rhythm.classify(self.times, signal, math.inf)

    def _spikes(self, quantity: Statistic) -> Floats:
        if self.threshold is None and self.kind(quantity) in ("rest", None):
            return np.empty(0)
        return rhythm.spike_times(self.times, self.moving(quantity), self.threshold)

    def shape(self, variable: Variable) -> dict[str, Floats] | None:
        """Over the units, at each time: two cumulants, the skewness and the excess kurtosis."""
        mean, variance, third, fourth = (self.cumulant(variable, order) for order in (1, 2, 3, 4))
        if mean is None or variance is None or third is None or fourth is None:
            return None
        is_spread = variance > 1e-24 * mean**2 + 1e-100
        variance = np.where(is_spread, variance, np.nan)
        ratios = {"skewness": third / variance**1.5, "kurtosis": fourth / variance**2}
        return {"cumulant3": third, "cumulant4": fourth, **ratios}

    def unit_frequencies(self, variable: Variable) -> Floats:
        """Each recorded unit's turns, or spikes, in a unit of time."""
        table, span = self.units[variable], self.times[-1] - self.times[0]
        if self.is_phase(variable):
            return np.asarray((table[-1] - table[0]) / (2 * np.pi * span))
        level = (table.min() + table.max()) / 2 if self.threshold is None else self.threshold
        trains = [rhythm.spike_times(self.times, unit, level) for unit in table.T]
        return np.array([_rate(train, span) for train in trains])


def _rate(spikes: Floats, span: float) -> float:
    """From the intervals where those fill the window, which avoids counting in whole spikes."""
    if len(spikes) > 2 and span - np.ptp(spikes) < 2 * np.diff(spikes).max():
        return float(1 / np.diff(spikes).mean())
    return len(spikes) / span
