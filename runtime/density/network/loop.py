"""The feedback on a network, linearised, as a list of the entries that can differ from 0.

An entry says by how much one unknown moves another, after its own delay. Its slopes take the place
of the table by unknown and value that a Loop has. The susceptibilities come first among them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from popc.runtime.arrays import Complexes, Flags, Floats, Integers, summed
from popc.runtime.density.equations import Equations
from popc.runtime.density.inputs import Inputs, Site
from popc.runtime.density.loop import Loop
from popc.runtime.density.network.equations import NetworkEquations

# A delay that is so many steps long has no part in Newton's matrix of a step.
_FADED = 1e-4


def loop_about(
    equations: Equations,
    sites: Sequence[Site],
    inputs: Inputs,
    nested: Sequence[Floats],
    rate: float,
    units: Floats,
) -> Loop:
    """`nested` holds the part G of each site's susceptibility."""
    if not isinstance(equations, NetworkEquations):
        return Loop.about(equations, inputs, nested, rate, units)
    parts: list[tuple[Any, Any, Any]] = [
        (x.averages[..., None], x.reads[..., None, :], own[..., : len(x.unit.reads)])
        for x, own in zip(sites, nested, strict=True)
    ]
    if equations.plain:
        table = equations.plain_slopes(inputs)
        rows, reads = table.nonzero()
        parts.append((rows, reads, table[rows, reads]))
    parts += [(x.owners, x.reads, x.linearised(inputs)[1]) for x in equations.sums]
    whole = (np.broadcast_arrays(*each) for each in parts)
    rows, reads, direct = (
        np.concatenate([x.ravel() for x in each]) for each in zip(*whole, strict=True)
    )
    lags, columns = equations.all_lags(inputs.parameters)[reads], equations.origins[reads]
    shapes = [(*x.averages.shape, len(x.unit.reads)) for x in sites]
    entries = lags, direct, equations.delay_variables.at(inputs.parameters), rows, columns, reads
    return SparseLoop(equations, rate, units, *entries, shapes, equations.at_first_node)


@dataclass(frozen=True, eq=False)
class SparseLoop(Loop):
    # By entry, as `lags` and `direct` are: the unknown that moves, and the one that moves it.
    rows: Integers
    columns: Integers
    # By entry of the whole network: the value as which that one is read.
    reads: Integers
    # Of each site's susceptibility.
    shapes: list[tuple[int, ...]]
    # For each of its unknowns, which need not be all: the equations' own that it is at node 0.
    kinds: Integers

    @cached_property
    def plain(self) -> int:
        return int((self.kinds < self.equations.plain).sum())

    @cached_property
    def firing(self) -> list[int]:
        return list(np.flatnonzero(np.isin(self.kinds, self.equations.layout.firing_rates)))

    @property
    def is_sum(self) -> Flags:
        return self.kinds >= self.equations.core

    @cached_property
    def is_inner(self) -> Flags:
        """The sums that read no other, and so are easy to eliminate."""
        is_inner = self.is_sum
        is_inner[self.rows[is_inner[self.columns]]] = False
        return is_inner

    @cached_property
    def blocks(self) -> list[Integers]:
        """The entries of each site's susceptibility."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [np.arange(*ends[i : i + 2]).reshape(x) for i, x in enumerate(self.shapes)]

    def _quarters(self, matrix: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """Among the other unknowns, from the inner sums to those, and from those to the sums."""
        outer, inner = np.flatnonzero(~self.is_inner), np.flatnonzero(self.is_inner)
        upper = matrix.take(outer, -2)
        return upper.take(outer, -1), upper.take(inner, -1), matrix.take(inner, -2).take(outer, -1)

    def around(self, gains: Complexes) -> Complexes:
        own, out, into = self._quarters(self.gathered(gains))
        return np.asarray(own + out @ into)

    def without_inner(self, value: Complexes, slope: Complexes) -> tuple[Complexes, Complexes]:
        """The Schur complement of Δ, and its slope."""
        (a, b, c), (da, db, dc) = self._quarters(value), self._quarters(slope)
        return a - b @ c / self.rate, da - (db @ c + b @ dc) / self.rate

    def felt(self, left: Complexes, slopes: Complexes, values: Complexes) -> Complexes:
        parts = left[self.rows] * slopes * values[self.reads] / self.units[self.columns]
        return summed(self.reads, parts, len(values))

    @cached_property
    def scales(self) -> Floats:
        return np.asarray(self._row_scales[self.rows] * self.units[self.columns])

    def slopes(self, susceptibilities: Sequence[Complexes], with_direct: bool = True) -> Complexes:
        if not susceptibilities:
            return self.direct * self.scales * with_direct
        first = susceptibilities[0].shape[: -len(self.shapes[0])]
        pairs = zip(susceptibilities, self.shapes, strict=True)
        own = np.concatenate([x.reshape(*first, math.prod(shape)) for x, shape in pairs], axis=-1)
        table = np.zeros((*first, len(self.rows)), own.dtype)
        table[..., : own.shape[-1]] = own
        return np.asarray((table + self.direct if with_direct else table) * self.scales)

    def by_row(self, values: Any) -> Any:
        return values[..., self.rows]

    def delayed(self, slopes: Complexes, points: Complexes) -> Complexes:
        lags, indices = self._distinct
        return np.asarray(slopes * np.exp(-points[..., None] * lags)[..., indices])

    @cached_property
    def _distinct(self) -> tuple[Floats, Integers]:
        lags, indices = np.unique(self.lags, return_inverse=True)
        return lags, indices

    @cached_property
    def _gather(self) -> Any:
        size, count = len(self.units), len(self.rows)
        entries = np.ones(count), (self.rows * size + self.columns, np.arange(count))
        return sparse.csc_array(entries, shape=(size * size, count))

    def gathered(self, table: Complexes) -> Complexes:
        rows = table.reshape(math.prod(table.shape[:-1]), len(self.rows))
        return np.asarray(
            (self._gather @ rows.T).T.reshape(*table.shape[:-1], *self.units.shape * 2)
        )

    @cached_property
    def own(self) -> Floats:
        is_own = (self.rows == self.columns) & (self.lags == 0) & (self.rows < self.plain)
        return np.asarray(self.direct * is_own)

    @cached_property
    def own_rates(self) -> Floats:
        return self._row_sums(self.own)

    def pushes(self, sizes: Floats) -> tuple[Floats, Floats]:
        moduli = np.abs(self.direct)
        own = self._row_sums(moduli * (self.rows == self.columns))
        return self._row_sums(moduli * sizes[self.columns]), own

    def _row_sums(self, entries: Floats) -> Floats:
        return summed(self.rows, entries, len(self.units)).real

    def inverse(self, point: complex, slopes: Complexes) -> Callable[[Complexes], Complexes]:
        points, size = np.asarray(point), len(self.units)
        is_kept = (np.exp(-point.real * self.lags) > _FADED) & (slopes != 0)
        entries = (
            -self.delayed(slopes, points)[is_kept],
            (self.rows[is_kept], self.columns[is_kept]),
        )
        matrix = sparse.csc_array(entries, shape=(size, size))
        try:
            return splu((matrix + sparse.diags_array(self.diagonal(points))).tocsc()).solve
        except RuntimeError as failure:
            raise np.linalg.LinAlgError from failure
