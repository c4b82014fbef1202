"""The feedback between the densities and the unknowns, linearised.

An average's row of the characteristic matrix is ρ (δa − χ(λ) δv), and a plain variable's is
λ δy − R δv. The values δv are the unknowns, each times e^(−λτ) for its delay. The rate ρ only gives
all rows one unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popc.runtime.arrays import Complexes, Floats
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

    @staticmethod
    def about(
        equations: Equations, inputs: Inputs, nested: Sequence[Floats], rate: float, units: Floats
    ) -> "Loop":
        """`nested` holds each population's G."""
        layout, direct = equations.layout, np.zeros((equations.size, equations.count))
        direct[: layout.plain] = equations.linearised(layout.rates, inputs, equations.count)[1]
        for unit, own in zip(layout.populations, nested, strict=True):
            direct[np.array(unit.averages)[:, None], list(unit.reads)] = own[:, : len(unit.reads)]
        lags = np.array(equations.lags(inputs.parameters), dtype=np.float64)
        return Loop(equations, rate, units, lags, direct)

    @cached_property
    def scales(self) -> Floats:
        """What turns the slopes by the values into their part of −Δ."""
        rows = np.where(np.arange(len(self.units)) < self.equations.plain, 1.0, self.rate)
        return np.outer(rows / self.units, self.units[self.equations.sources])

    def slopes(self, susceptibilities: Sequence[Complexes], with_direct: bool = True) -> Complexes:
        """By unknown and value, from each population's χ − G."""
        first = susceptibilities[0].shape[:-2]
        table = np.zeros((*first, *self.direct.shape), np.result_type(*susceptibilities))
        for unit, own in zip(self.equations.layout.populations, susceptibilities, strict=True):
            table[..., np.array(unit.averages)[:, None], list(unit.reads)] = own
        return np.asarray((table + self.direct if with_direct else table) * self.scales)

    def diagonal(self, points: Complexes) -> Complexes:
        is_plain = np.arange(len(self.units)) < self.equations.plain
        return np.where(is_plain, points[..., None], self.rate)

    def _read(self, slopes: Complexes, points: Complexes) -> Complexes:
        delayed = slopes * np.exp(-points[..., None, None] * self.lags)
        return np.asarray(delayed @ self.equations.gather)

    def value(self, points: Complexes, slopes: Complexes) -> Complexes:
        own = self.diagonal(points)[..., None] * np.eye(len(self.units))
        return own - self._read(slopes, points)

    def slope(self, points: Complexes, slopes: Complexes, changes: Complexes) -> Complexes:
        """dΔ/dλ, where `changes` are the derivatives of the slopes."""
        own = np.diag(np.arange(len(self.units)) < self.equations.plain)
        return own - self._read(changes - slopes * self.lags, points)

    @property
    def fastest_rate(self) -> float:
        """It sets what counts as 0, so it allows for the rounding of the grid's fast rates."""
        plain = self.equations.plain
        own = np.abs((self.direct * self.scales @ self.equations.gather)[:plain, :plain])
        return max(30 * self.rate, float(np.abs(np.linalg.eigvals(own)).max(initial=0)))
