"""The part of a recording that is measured, with what its names say about the model."""

import math
import re
from functools import cache, cached_property

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.measures import rhythm
from popc.runtime.runs.options import Recording

_MEAN = re.compile(r"mean\((?:(?:cos|sin)\()?((\w+)\.\w+)\)+")


def variable_of(name: str) -> str | None:
    """A.x for mean(A.x), and P.theta for mean(cos(P.theta))."""
    return found[1] if (found := _MEAN.fullmatch(name)) else None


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
        self.signals = {name: values[first:] for name, values in recording.quantities.items()}
        self.units = {name: values[first:] for name, (_, values) in recording.units.items()}
        self.spacing = float(self.times[1] - self.times[0]) if len(self.times) > 1 else math.nan
        self.kind, self.spikes = cache(self._kind), cache(self._spikes)

    def even(self, name: str) -> Floats:
        """The settled signal, without a last sample that is off the grid."""
        is_off = not math.isclose(self.times[-1] - self.times[-2:][0], self.spacing, rel_tol=1e-6)
        return rhythm.settled(self.times, self.moving(name))[1][: -1 if is_off else None]

    def is_phase(self, variable: str | None) -> bool:
        return variable in self.recording.phases

    def order_parameter(self, variable: str) -> Floats:
        """Z, which under a cumulant closure is that of a wrapped normal distribution."""
        signals = self.signals
        if f"mean(cos({variable}))" in signals:
            return signals[f"mean(cos({variable}))"] + 1j * signals[f"mean(sin({variable}))"]
        return np.exp(1j * signals[f"mean({variable})"] - signals.get(f"var({variable})", 0.0) / 2)

    def spread(self, variable: str) -> float:
        """The standard deviation over the units: of cos θ and sin θ, for a phase."""
        if self.is_phase(variable):
            variances = (1 - np.abs(self.order_parameter(variable)) ** 2) / 2
        else:
            variances = self.signals.get(f"var({variable})", np.zeros(1))
        return math.sqrt(max(float(variances.mean()), 0.0))

    def size(self, variable: str) -> float:
        return self.recording.sizes.get(variable.split(".")[0], math.inf)

    def moving(self, name: str) -> Floats:
        """A mean phase is unwrapped, so its motion shows in a part of Z."""
        variable = variable_of(name)
        if variable and self.is_phase(variable) and name == f"mean({variable})":
            return self.order_parameter(variable).imag
        if variable and name not in self.signals:
            order = self.order_parameter(variable)
            return order.real if name.startswith("mean(cos(") else order.imag
        return self.signals[name]

    def is_turning(self, name: str) -> bool:
        """Whether it is a mean phase that goes round the circle."""
        variable = variable_of(name)
        is_phase = self.is_phase(variable) and name == f"mean({variable})"
        return is_phase and bool(np.ptp(self.signals[name]) > 2 * np.pi)

    @cached_property
    def means(self) -> list[str]:
        return [name for name in self.signals if variable_of(name)]

    @cached_property
    def fluctuates(self) -> bool:
        """Whether there is noise, or a finite number of units that differ."""
        return self.recording.is_noisy or any(
            self.size(variable) < math.inf and self.spread(variable) > 1e-7
            for variable in filter(None, map(variable_of, self.means))
        )

    def _kind(self, name: str) -> str | None:
        signal, variable = self.moving(name), variable_of(name)
        if len(signal) < 8 or not np.isfinite(signal).all():
            return None
        if not self.fluctuates:
            return rhythm.classify(self.times, signal, 0.0)
        if variable and 1 < self.size(variable) < math.inf and self.spread(variable):
            return rhythm.classify(
                self.times, signal, self.spread(variable) / self.size(variable) ** 0.5
            )
        averaged = [
            each for each in self.means if 1 < self.size(variable_of(each) or "") < math.inf
        ]
        if not variable and averaged and all(self.kind(each) == "rest" for each in averaged):
            # What follows from means that only fluctuate need not be distributed normally.
            is_derived = not self.recording.is_noisy or "(" in name
            if is_derived and signal.std() < 0.7 * abs(signal.mean()):
                return "rest"
        return rhythm.classify(self.times, signal, math.inf)

    def _spikes(self, name: str) -> Floats:
        if self.threshold is None and self.kind(name) in ("rest", None):
            return np.empty(0)
        return rhythm.spike_times(self.times, self.moving(name), self.threshold)

    def shape(self, variable: str) -> dict[str, Floats] | None:
        """Over the units, at each time: two cumulants, the skewness and the excess kurtosis."""
        names = [f"cumulant({','.join([variable] * order)})" for order in (3, 4)]
        if names[1] not in self.signals:
            return None
        third, fourth = (self.signals[name] for name in names)
        variance = self.signals[f"var({variable})"]
        is_spread = variance > 1e-24 * self.signals[f"mean({variable})"] ** 2 + 1e-100
        variance = np.where(is_spread, variance, np.nan)
        ratios = {"skewness": third / variance**1.5, "kurtosis": fourth / variance**2}
        return {"cumulant3": third, "cumulant4": fourth, **ratios}

    def unit_frequencies(self, variable: str) -> Floats:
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
