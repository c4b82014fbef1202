"""How much it matters to closure lorentzian that the units' threshold and reset are finite.

The units are run a second time, with both moved out and no refractory time. That changes neither
their number nor what the closure drops, so what it mends was the threshold's fault.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import FURTHER_OUT, Statistic
from popc.runtime.arrays import Floats
from popc.runtime.comparison.errors import SMALL, errors_of, standard_error, whole_cycles
from popc.runtime.comparison.frames import Structure, Voltage, as_compared
from popc.runtime.comparison.nodes import Standard
from popc.runtime.comparison.trials import Trial
from popc.runtime.field.system import FieldSystem
from popc.runtime.measures.nodes import Windows
from popc.runtime.measures.window import Window

# A share of the rate that is no longer a likely cause of a doubt.
_NEGLIGIBLE = SMALL / 3
# N quantiles of a Lorentzian lack its far tail, whose units would fire fast. That lowers the rate
# by this times √(g/N), where g is dr/dt at r = 0. It is −ζ(½, ½)/π, with Hurwitz's zeta function.
_MISSING_TAIL = 0.1925


class Cause(Enum):
    """Of a difference between the units and the closure."""

    THRESHOLD = auto()
    # The second run has failed, or its threshold is still too near to tell.
    UNKNOWN = auto()
    FINITE_SIZE = auto()
    CLOSURE = auto()


class Bounds(NamedTuple):
    """Of a population with τ v′ = a (v − vertex)² + …, in the order of `FieldLayout.bounds`."""

    vertex: float
    threshold: float
    reset: float
    refractory: float
    # τ/a: from a large distance d, v takes this over d to infinity.
    escape: float

    @property
    def time_beyond(self) -> float:
        """At most, for a unit that fires. It has no limit if the reset is past the vertex."""
        up, down = self.threshold - self.vertex, self.vertex - self.reset
        is_between = self.escape * up > 0 and self.escape * down > 0
        return self.escape * (1 / up + 1 / down) if is_between else math.inf

    @property
    def time_beyond_far(self) -> float:
        reach = max(abs(self.threshold - self.vertex), abs(self.reset - self.vertex))
        return 2 * abs(self.escape) / (FURTHER_OUT * reach) if reach else math.inf


def _populations(
    system: FieldSystem, parameters: Floats, node: int | None
) -> Iterator[tuple[Statistic, Statistic, Bounds]]:
    """The rate, the mean voltage and the bounds of each."""
    layout, nodes = system.code.main, system.code.nodes
    if nodes:
        parameters = np.array(
            [x[node or 0] if np.ndim(x) else x for x in nodes.on_nodes(parameters)]
        )
    table = np.reshape(layout.bounds(parameters), (-1, len(Bounds._fields)))
    bounds = (Bounds(*row) for row in table.astype(np.float64).tolist())
    return zip(layout.firing_rates, layout.voltages, bounds, strict=True)


def voltages_of(
    system: FieldSystem, parameters: Floats, exact: Window, node: int | None
) -> dict[Statistic, Voltage]:
    """Each has the half-width that goes with the units' mean rate."""
    found = {}
    for rate, mean, bounds in _populations(system, parameters, node):
        half_width = math.pi * abs(bounds.escape) * float(exact.signals[rate].mean())
        found[mean] = Voltage(rate, half_width, bounds.refractory, bounds.reset)
    return found


@dataclass(frozen=True)
class Effect:
    """On one population."""

    rate: Statistic
    voltage: Statistic
    bounds: Bounds
    # The units' averages in time of the rate and of the voltage, as they are and when moved out.
    near: tuple[float, float]
    far: tuple[float, float] | None
    # The standard error of the second run's voltage, which grows with the threshold.
    far_noise: float
    # The share of the rate that the missing tail of the spread takes away.
    tail: float

    @property
    def names(self) -> tuple[str, str]:
        return self.rate.name, self.voltage.name

    @property
    def share(self) -> float:
        """Of the time between spikes, by which the closure's units and the model's differ."""
        gap = abs(self.bounds.time_beyond - self.bounds.refractory)
        return min(gap * self.near[0], 1.0) if self.near[0] else 0.0

    def said(self) -> Iterator[str]:
        bounds, name = self.bounds, self.rate.variable.population
        said = f"{name} fires at {bounds.threshold:.4g} and is reset to {bounds.reset:.4g}"
        if self.share < 1 and math.isfinite(bounds.time_beyond):
            less = ", less the refractory time," if bounds.refractory else ""
            yield (
                f"{said}. The closure's units spend up to {bounds.time_beyond:.2g} beyond those, "
                f"which{less} is {100 * self.share:.2g}% of the mean time between spikes."
            )
        else:
            yield f"{said}, which are not both far from the vertex, at {bounds.vertex:.4g}."
        if bounds.refractory:
            yield (
                f"Here {self.voltage.name} leaves out the units that are held at the reset, as the "
                "closure does. A run of the exact system records it with them."
            )
        if self.far:
            (rate, voltage), (far_rate, far_voltage) = self.near, self.far
            change = f" ({far_rate / rate - 1:+.1%})" if rate else ""
            yield (
                f"With both {FURTHER_OUT} times as far out, the units' {self.rate.name} goes from "
                f"{rate:.4g} to {far_rate:.4g}{change}, and {self.voltage.name} from "
                f"{voltage:.4g} to {far_voltage:.4g} ± {self.far_noise:.1g}."
            )


@dataclass(frozen=True)
class Thresholds:
    effects: list[Effect]
    # The moments system's largest error beside the second run; None if either has failed.
    error: float | None
    is_truncated: bool

    @staticmethod
    def of(
        system: FieldSystem,
        parameters: Floats,
        standard: Standard,
        node: int | None,
        moved_out: Windows | None,
        trial: Trial,
    ) -> "Thresholds":
        """On a network, at one node."""
        layout, effects, (exact, structure) = system.code.main, [], standard.at(node)
        far, field = moved_out and moved_out.at(node), trial.windows and trial.windows.at(node)
        means = standard.windows.measured(["mean"], layout.unknowns)
        state = np.hstack([means[each.name]["mean"] for each in layout.unknowns])
        unheld = {mean: x._replace(refractory=0.0) for mean, x in structure.voltages.items()}
        of_far = replace(structure, voltages=unheld)
        for rate, voltage, bounds in _populations(system, parameters, node):
            index = system.unknowns.index(
                rate.at(node) if standard.windows.is_by_node(rate) else rate
            )
            silent = np.where(np.arange(system.size) == index, 0.0, state)
            growth = system.rates(silent[system.sources], parameters)[index]
            near = _averages(exact, structure, rate, voltage)
            missing = _MISSING_TAIL * math.sqrt(abs(growth) / exact.size(rate.variable))
            moved = _averages(far, of_far, rate, voltage) if far else None
            tail = missing / (near[0] + missing) if missing else 0.0
            noise = standard_error(whole_cycles(far, voltage)) if far else 0.0
            effects.append(Effect(rate, voltage, bounds, near, moved, noise, tail))
        errors = errors_of(far, field, of_far) if far and field else []
        error = max((each.size for each in errors), default=None)
        return Thresholds(effects, error, bool(layout.truncated_closures))

    @property
    def cause(self) -> Cause:
        if self.error is not None and self.error <= SMALL:
            return Cause.THRESHOLD
        if self.error is None or any(
            x.far and x.far[0] * x.bounds.time_beyond_far > _NEGLIGIBLE for x in self.effects
        ):
            return Cause.UNKNOWN
        is_coarse = any(each.tail > _NEGLIGIBLE for each in self.effects)
        return Cause.CLOSURE if self.is_truncated and not is_coarse else Cause.FINITE_SIZE

    def reasons(self, holds: bool) -> list[str]:
        said = [sentence for each in self.effects for sentence in each.said()]
        if holds or self.error is None:
            return said
        tail = max(each.tail for each in self.effects)
        lacking = f" So few units lack the spread's far tail, and {tail:.0%} of the rate with it."
        conclusions = {
            Cause.THRESHOLD: "So the finite threshold and reset make the difference, rather than "
            "finite N or anything else in the closure.",
            Cause.UNKNOWN: "But even those are too near to tell what makes the difference.",
            Cause.FINITE_SIZE: "So the threshold does not explain the difference."
            + (lacking if tail > _NEGLIGIBLE else ""),
            Cause.CLOSURE: "So the threshold does not explain the difference. The closure also "
            "replaces each unit's further variables by their means.",
        }
        left = f"Beside those units, the moments system's largest error is {self.error:.1%}."
        return [*said, f"{left} {conclusions[self.cause]}"]


def _averages(
    window: Window, structure: Structure, rate: Statistic, voltage: Statistic
) -> tuple[float, float]:
    seen = as_compared(window, structure)
    return float(whole_cycles(seen, rate).mean()), float(whole_cycles(seen, voltage).mean())
