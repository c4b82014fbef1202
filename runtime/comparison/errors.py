"""The errors of what a mean field predicts, less what finite N accounts for.

Each is the difference of two cells of the comparison's table, and carries their values.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popc.runtime.abi import Kind, Statistic
from popc.runtime.arrays import Floats
from popc.runtime.comparison.frames import Structure, as_compared
from popc.runtime.measures.fluctuation import ANY_FLUCTUATION, NORMAL_FLUCTUATION, is_clean
from popc.runtime.measures.named import BY_NAME
from popc.runtime.measures.spectra import transport_distance
from popc.runtime.measures.window import Window

# Relative errors. Up to the first the closure holds, and past the second it fails.
SMALL, LARGE = 0.1, 0.3
_BATCHES = 8
# Relative to the period: a difference in the scatter of the cycles that makes no other class.
_SCATTER = 0.03
# Relative to a transient's range. What is left when it has all but died is no scale to judge by.
_LEFTOVER = 0.01
_OF_OBSERVABLE = "how much an observable fluctuates is not known"
IRREGULAR = "the motion is irregular"
FINITE_SIZE = "finite N might account for much of it. Raise N to see"
SHORT_RUN = "the units' variance swings too much for so short a run"


@dataclass(frozen=True)
class Error:
    # "density", "observable", "amplitude", "period", "attractor", "variance", "modulus",
    # "rotation", "rate" or "synchrony"
    kind: str
    quantity: Statistic
    exact: float | str
    field: float | str
    # Relative: as measured, and the part that finite N and the finite window account for.
    measured: float
    allowance: float = 0.0
    # Why it can raise a doubt and no more, if that is so.
    mitigation: str = ""
    # Whether the values are those in a frame that turns with the first population's Z.
    is_in_turning_frame: bool = False

    @property
    def excess(self) -> float:
        is_known = math.isfinite(self.measured - self.allowance)
        return float(max(self.measured - self.allowance, 0.0)) if is_known else 1.0

    @property
    def size(self) -> float:
        """What counts for the verdict."""
        return min(self.excess, LARGE) if self.mitigation else self.excess


def errors_of(exact: Window, field: Window, structure: Structure) -> list[Error]:
    """The largest first."""
    found = [*_rotation(exact, field, structure)]
    exact, field = as_compared(exact, structure), as_compared(field, structure)
    found += _variances(exact, field, structure)
    found += _higher_modes(exact, field)
    for quantity in exact.signals:
        if quantity in field.signals and (quantity.is_mean or quantity.is_plain):
            found += _Pair(quantity, exact, field, structure).errors()
    return by_size(found)


def by_size(errors: list[Error]) -> list[Error]:
    return sorted(errors, key=lambda x: (-x.size, -x.excess, x.quantity.name, x.kind))


def whole_cycles(window: Window, quantity: Statistic) -> Floats:
    """A part of a cycle would bias the distribution. A variance goes by the cycles of its mean."""
    signal = window.signals[quantity]
    clock = Statistic.cumulant(quantity.variable) if quantity.kind is Kind.VARIANCE else quantity
    # The cycles of a signal at rest are noise, and may leave out its response to a stimulus.
    has_cycles = window.kind(quantity) and window.kind(clock) != "rest"
    starts = window.waveform(clock).starts if has_cycles else np.empty(0)
    # Only where cycles repeat can a small part of the time stand for all of it.
    least = 1 / 3 if starts.size and window.kind(clock) == "periodic" else 1 / 2
    if len(starts) < 2 or np.ptp(starts) < least * np.ptp(window.times):
        return signal
    return signal[slice(*np.searchsorted(window.times, starts[[0, -1]]))]


def standard_error(values: Floats) -> float:
    """Of the mean, from the means of batches."""
    means = [part.mean() for part in np.array_split(values, min(_BATCHES, len(values)))]
    return float(np.std(means) / math.sqrt(max(len(means) - 1, 1)))


class _Pair:
    """A mean, a global variable or an observable, in the exact system and in a mean field."""

    def __init__(
        self, quantity: Statistic, exact: Window, field: Window, structure: Structure
    ) -> None:
        self.quantity, self.is_rate = quantity, structure.is_rate(quantity)
        self.is_turned = bool(structure.free_rotation) and exact.is_phase(quantity.variable)
        self.exact, self.field = self.windows = exact, field
        self.kinds = exact.kind(quantity), field.kind(quantity)
        self.leftover = _LEFTOVER * float(np.ptp(exact.recording.quantities[quantity]))
        self.is_average = quantity.is_mean and exact.size(quantity.variable) > 1
        self.expected = expected = structure.fluctuations.get(quantity, 0.0)
        if self.is_average:
            self.spread = exact.spread(quantity.variable)
            if voltage := structure.voltages.get(quantity):
                self.spread = min(self.spread, voltage.half_width)
            if self.is_rate:
                self.spread = max(float(each.signals[quantity].mean()) for each in self.windows)
            self.fluctuation = max(exact.fluctuation(quantity.variable), expected)
            return
        # With no spread over the units to go by, its size stands in.
        smallest = min((n for n in exact.recording.sizes.values() if n > 1), default=math.inf)
        self.spread = max(float(np.abs(each.signals[quantity]).mean()) for each in self.windows)
        self.fluctuation = max(self.spread / math.sqrt(smallest), expected)
        if self.kinds[0] == "rest" and smallest < math.inf:
            self.fluctuation = max(self.fluctuation, 0.7 * float(exact.signals[quantity].std()))

    def errors(self) -> Iterator[Error]:
        yield self._density()
        if self.is_rate:
            yield self._rate()
        if None in self.kinds or self.kinds == ("rest", "rest"):
            return
        yield self._amplitude()
        yield from self._period()
        if self.kinds[0] != self.kinds[1]:
            yield self._attractor()

    def _error(
        self, kind: str, values: tuple[float | str, ...], gap: float, allowed: float, why: str = ""
    ) -> Error:
        why = _OF_OBSERVABLE if self.quantity.kind is Kind.OBSERVABLE else why
        return Error(kind, self.quantity, values[0], values[1], gap, allowed, why, self.is_turned)

    def _measure(self, name: str) -> tuple[float, ...]:
        return tuple(BY_NAME[name].of(each, self.quantity) for each in self.windows)

    def _density(self) -> Error:
        """The distance between the two distributions in time, over the whole spread."""
        ours, theirs = (whole_cycles(each, self.quantity) for each in self.windows)
        spread = max(
            self.spread, 0.1 if self.exact.is_phase(self.quantity.variable) else self.leftover
        )
        scale = max(math.sqrt(max(ours.var(), theirs.var()) + spread**2), abs(ours.mean()) / 2)
        allowance = ANY_FLUCTUATION * self.fluctuation
        if self.kinds[0] == "rest":
            allowance += min(float(ours.std()), NORMAL_FLUCTUATION * self.fluctuation)
        elif self.kinds[0] != "periodic":
            allowance += standard_error(ours) + standard_error(theirs)
        # Both are 0 throughout if there is no scale.
        scale = scale or 1.0
        kind = "observable" if self.quantity.kind is Kind.OBSERVABLE else "density"
        distance = transport_distance(ours, theirs)
        return self._error(kind, (ours.mean(), theirs.mean()), distance / scale, allowance / scale)

    def _rate(self) -> Error:
        """Its average in time is known far better than its course."""
        ours, theirs = (whole_cycles(each, self.quantity) for each in self.windows)
        scale = max(ours.mean(), abs(theirs.mean()))
        if not scale:
            return self._error("rate", (0.0, 0.0), 0.0, 0.0)
        spikes = scale * self.exact.size(self.quantity.variable) * np.ptp(self.exact.times)
        allowance = ANY_FLUCTUATION / math.sqrt(spikes)
        if self.kinds != ("periodic", "periodic"):
            allowance += 2 * math.hypot(standard_error(ours), standard_error(theirs)) / scale
        gap = abs(ours.mean() - theirs.mean()) / scale
        return self._error("rate", (ours.mean(), theirs.mean()), gap, allowance)

    def _amplitude(self) -> Error:
        values = self._measure("amplitude")
        waves = [each.settled(self.quantity) for each in self.windows]
        gap, scale = abs(values[0] - values[1]), max(values)
        # The amplitude at rest is called 0, and its noise or dying swing may hide a small one.
        allowance = self._resolution + sum(
            wave.amplitude for wave, kind in zip(waves, self.kinds, strict=True) if kind == "rest"
        )
        allowance += 2 * math.hypot(*(standard_error(each.amplitudes) for each in waves))
        is_regular = not {"periodic", "bursting"}.isdisjoint(self.kinds)
        allowance += 0.0 if is_regular else SMALL * self.leftover
        for_finite_size = self._amplitude_fluctuation()
        why = "" if is_regular else IRREGULAR
        # Clean cycles of such unlike heights must not pass for agreement on the strength of σ/√N.
        # A swing within that, which the mean field lacks, may be of the order of σ/√N for any N.
        # So may that of a mean field which is known to settle, however slowly.
        is_macroscopic = scale > for_finite_size or not (self.kinds[1] == "rest" or self.expected)
        stands_out = is_macroscopic and for_finite_size > (LARGE - SMALL) * scale
        if stands_out and self.kinds[0] != "rest" and is_clean(waves[0]):
            if gap - allowance - for_finite_size <= LARGE * scale:
                why = FINITE_SIZE
            for_finite_size = (LARGE - SMALL) * scale
        return self._error(
            "amplitude", values, gap / scale, (allowance + for_finite_size) / scale, why
        )

    def _amplitude_fluctuation(self) -> float:
        """Where the fluctuation is a guess, an offset inflates it, so the cycles limit it too.

        It is then at most their scatter, and the largest share by which a moving mean's is unsure.
        """
        exact, allowed = self.exact, ANY_FLUCTUATION * self.fluctuation
        amplitudes = exact.settled(self.quantity).amplitudes
        is_known = self.is_average or self.expected
        if is_known or self.kinds[0] == "rest" or not exact.settled(self.quantity).period:
            return allowed
        moving = (each for each in exact.means if exact.kind(each) not in ("rest", None))
        share = max(
            (exact.fluctuation(x.variable) / exact.settled(x).amplitude for x in moving), default=0
        )
        return min(allowed, ANY_FLUCTUATION * (share * amplitudes.mean() + 2 * amplitudes.std()))

    def _period(self) -> Iterator[Error]:
        values = self._measure("period")
        if not all(values):
            return
        gap = abs(values[0] - values[1]) / max(values)
        if self.kinds == ("periodic", "periodic"):
            yield self._error("period", values, gap, 0.0)
            return
        intervals = [each.settled(self.quantity).intervals for each in self.windows]
        allowance = gap
        if self._stands_out and min(map(len, intervals)) > 2:
            allowance = 3 * math.hypot(*map(standard_error, intervals)) / max(values)
        yield self._error("period", values, gap, allowance, IRREGULAR)

    @property
    def _resolution(self) -> float:
        return max(each.resolution(self.quantity) for each in self.windows)

    @property
    def _ranges(self) -> list[float]:
        return [float(each.signals[self.quantity].std()) for each in self.windows]

    @property
    def _stands_out(self) -> bool:
        return max(self._ranges) > 2 * ANY_FLUCTUATION * self.fluctuation + self._resolution

    @property
    def _scatter_alike(self) -> bool:
        """Cycles that differ a little count as periodic under noise, and as irregular without."""
        if self.kinds != ("periodic", "irregular") or not self.exact.fluctuates:
            return False
        intervals = [each.settled(self.quantity).intervals for each in self.windows]
        if min(map(len, intervals)) < 2:
            return False
        ours, theirs = (each.std() / each.mean() for each in intervals)
        return bool(theirs - ours < _SCATTER)

    def _attractor(self) -> Error:
        """A motion that drowns in the fluctuations, or too few cycles, has no clear class."""
        is_clear = self._stands_out and max(len(x.spikes(self.quantity)) for x in self.windows) > 3
        is_clear &= "rest" not in self.kinds or min(self._ranges) < max(self._ranges) / 2
        is_clear &= not self._scatter_alike
        size = (SMALL + LARGE) / 2
        return self._error(
            "attractor", tuple(map(str, self.kinds)), size, 0.0 if is_clear else size
        )


def _variances(exact: Window, field: Window, structure: Structure) -> Iterator[Error]:
    for variable in exact.variables:
        mean, quantity = Statistic.cumulant(variable), Statistic.cumulant(variable, variable)
        size = exact.size(variable)
        if quantity not in field.signals or size == 1:
            continue
        # −2 ln |Z| is lost in the fluctuations as Z nears 0.
        if exact.is_phase(variable) and np.abs(exact.order_parameter(variable)).min() < 0.2:
            continue
        ours, theirs = (whole_cycles(each, quantity) for each in (exact, field))
        negligible = 1e-6 * exact.magnitude(quantity) + 1e-12 * exact.magnitude(mean) ** 2
        scale = max(ours.mean(), abs(theirs.mean()), negligible) or 1.0
        # Random values that are frozen into the units do not average out in time.
        allowance = (3 if structure.has_random_spreads else 1) * math.sqrt(2 / size)
        gap, why = abs(ours.mean() - theirs.mean()), ""
        if (gap - 3 * standard_error(ours)) / scale - allowance < LARGE:
            why = SHORT_RUN
        if not exact.is_phase(variable) and gap < SMALL * (scale + exact.signals[mean].var()):
            why = "the difference is small beside the motion of the mean"
        allowance += min(2 * standard_error(ours) / scale, math.sqrt(2 / size))
        yield Error("variance", quantity, ours.mean(), theirs.mean(), gap / scale, allowance, why)


def _higher_modes(exact: Window, field: Window) -> Iterator[Error]:
    """For each phase, the worst modulus of a Fourier mode above the first.

    Clusters on opposite sides of the circle show in no other statistic. A modulus needs no frame,
    which Z = 0 would not give. The scale is that of cos θ over units that fill the circle.
    """
    counts = {each.phase: each.modes for each in field.recording.truncations}
    if field.recording.discretisation:
        # A density has all modes, and records those that the units do.
        counts = {x.variable: x.harmonic for x in field.signals if x.harmonic > 1}
    for phase, count in counts.items():
        found = []
        for k in range(2, count + 1):
            modes = exact.harmonic(phase, k), field.harmonic(phase, k)
            ours, theirs = (np.abs(each) for each in modes if each is not None)
            allowance = ANY_FLUCTUATION / math.sqrt(2 * exact.size(phase))
            allowance += standard_error(ours) + standard_error(theirs)
            gap, scale = abs(ours.mean() - theirs.mean()), math.sqrt(1 / 2)
            values = ours.mean(), theirs.mean(), gap / scale, allowance / scale
            found.append(Error("modulus", Statistic.harmonics(phase, k)[0], *values))
        yield from sorted(found, key=lambda each: each.allowance - each.measured)[:1]


def _rotation(exact: Window, field: Window, structure: Structure) -> Iterator[Error]:
    """The rate at which the first Z turns, which its own frame does not show."""
    if not structure.free_rotation:
        return
    phase = exact.recording.phases[0]
    orders, fluctuation = (
        [x.order_parameter(phase) for x in (exact, field)],
        exact.fluctuation(phase),
    )
    if min(np.abs(each).min() for each in orders) > 10 * fluctuation + 1e-6:
        ours, theirs = (np.diff(np.unwrap(np.angle(z))).sum() / np.ptp(exact.times) for z in orders)
        gap = abs(ours - theirs) / max(abs(ours), abs(theirs), structure.free_rotation)
        yield Error("rotation", Statistic.cumulant(phase), ours, theirs, gap, 3 * fluctuation)
