"""The feedback between the densities and the unknowns, linearised.

An average's row of the characteristic matrix is ρ (δa − χ(λ) δv), and a plain variable's is
λ δy − R δv. The values δv are the unknowns, each times e^(−λτ) for its delay. The rate ρ only gives
all rows one unit. A delay variable's row is ρ (δy − H(λ) R δv), where R holds the slopes of its
body, and H is the transform of its law.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.delay_laws import RowLaws
from popc.runtime.density.equations import Equations
from popc.runtime.density.inputs import Inputs


@dataclass(frozen=True, eq=False)
class Loop:
    """In the unknowns' own units."""

    equations: Equations
    rate: float
    units: Floats
    lags: Floats
    # By unknown and value: R, and the part G of χ that takes no time. In the model's units.
    direct: Floats
    laws: RowLaws

    @staticmethod
    def about(
        equations: Equations, inputs: Inputs, nested: Sequence[Floats], rate: float, units: Floats
    ) -> "Loop":
        """`nested` holds each population's G."""
        layout, direct = equations.layout, np.zeros((equations.size, equations.count))
        direct[: layout.plain] = equations.plain_slopes(inputs)
        for unit, own in zip(layout.populations, nested, strict=True):
            direct[np.array(unit.averages)[:, None], list(unit.reads)] = own[:, : len(unit.reads)]
        lags = np.array(equations.lags(inputs.parameters), dtype=np.float64)
        laws = equations.delay_variables.at(inputs.parameters)
        return Loop(equations, rate, units, lags, direct, laws)

    @property
    def plain(self) -> int:
        return self.equations.plain

    @property
    def firing(self) -> list[int]:
        return self.equations.layout.firing_rates

    @property
    def is_sum(self) -> Flags:
        return np.arange(len(self.units)) >= self.equations.core

    @cached_property
    def is_differential(self) -> Flags:
        return (np.arange(len(self.units)) < self.plain) & ~self.laws.has_law

    @property
    def _row_scales(self) -> Floats:
        return np.where(self.is_differential, 1.0, self.rate) / self.units

    @cached_property
    def scales(self) -> Floats:
        """What turns the slopes by the values into their part of −Δ."""
        return np.outer(self._row_scales, self.units[self.equations.sources])

    def around(self, gains: Complexes) -> Complexes:
        """By two unknowns, from gains in the shape of the slopes. A network passes its sums by."""
        return self.gathered(gains)

    def felt(self, left: Complexes, slopes: Complexes, values: Complexes) -> Complexes:
        """By value: its part in left · slopes · values, where those are in the model's units."""
        sources = self.equations.sources
        return np.asarray(left @ slopes * values[: len(sources)] / self.units[sources])

    def by_row(self, values: Any) -> Any:
        """From one for each unknown, in the shape of the slopes."""
        return values[..., None]

    def gathered(self, table: Complexes) -> Complexes:
        """By two unknowns, from the shape of the slopes."""
        return np.asarray(table @ self.equations.gather)

    def delayed(self, slopes: Complexes, points: Complexes) -> Complexes:
        return np.asarray(slopes * np.exp(-points[..., None, None] * self.lags))

    @cached_property
    def own_rates(self) -> Floats:
        """The slope of each plain variable's rate by its present value, and 0 for an average."""
        return np.where(np.arange(len(self.units)) < self.plain, np.diag(self.direct), 0.0)

    @cached_property
    def own(self) -> Floats:
        """The same in the shape of the slopes."""
        return np.asarray(np.eye(*self.direct.shape) * self.own_rates[:, None])

    def pushes(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Of each unknown's direct part: what changes of these sizes add up to, and the modulus of
        the slope by itself.
        """
        slopes = self.gathered(np.abs(self.direct)).real
        return slopes @ sizes, np.diag(slopes)

    def slopes(self, susceptibilities: Sequence[Complexes], with_direct: bool = True) -> Complexes:
        """By unknown and value, from each population's χ − G."""
        first = susceptibilities[0].shape[:-2]
        table = np.zeros((*first, *self.direct.shape), np.result_type(*susceptibilities))
        for unit, own in zip(self.equations.layout.populations, susceptibilities, strict=True):
            table[..., np.array(unit.averages)[:, None], list(unit.reads)] = own
        return np.asarray((table + self.direct if with_direct else table) * self.scales)

    def diagonal(self, points: Complexes) -> Complexes:
        return np.where(self.is_differential, points[..., None], self.rate)

    def _read(self, slopes: Complexes, points: Complexes) -> Complexes:
        read = self.gathered(self.delayed(slopes, points))
        return np.asarray(read * self.laws.transforms(points)[..., None]) if self.laws else read

    def value(self, points: Complexes, slopes: Complexes) -> Complexes:
        own = self.diagonal(points)[..., None] * np.eye(len(self.units))
        return own - self._read(slopes, points)

    def inverse(self, point: complex, slopes: Complexes) -> Callable[[Complexes], Complexes]:
        """Of Δ, as a function of the right side."""
        return np.linalg.inv(self.value(np.asarray(point), slopes)).__matmul__

    def slope(self, points: Complexes, slopes: Complexes, changes: Complexes) -> Complexes:
        """dΔ/dλ, where `changes` are the derivatives of the slopes."""
        found = np.diag(self.is_differential) - self._read(changes - slopes * self.lags, points)
        if self.laws:
            bodies = self.gathered(self.delayed(slopes, points))
            found = found - bodies * self.laws.slopes(points)[..., None]
        return np.asarray(found)

    @cached_property
    def fastest_rate(self) -> float:
        """It sets what counts as 0, so it allows for the rounding of the grid's fast rates."""
        own = np.abs(self.gathered(self.direct * self.scales)[: self.plain, : self.plain])
        return max(30 * self.rate, float(np.abs(np.linalg.eigvals(own)).max(initial=0)))
