"""The Fokker–Planck operator of one population, on a grid.

The average of a function g moves as that of Σ coefficient · (derivative of g). With matrices S_c
for the derivatives, the masses m of the cells therefore obey m′ = L m = Σ_c S_cᵀ(coefficient_c m).
The last terms damp what the grid cannot resolve, as an upwind scheme does.

Masses are by spread node and cell, and add up to 1 for each node. Coefficients are by term, spread
node and cell. Further axes may come first.

With a threshold, the first variable has further cells for the units that have fired, and their
ageing is one more term.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse, special

from popc.runtime.abi import Function, UnitLayout
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.grids import resolvents, thresholds
from popc.runtime.density.grids.axes import Axis, circle_axis, line_axis, product_rule
from popc.runtime.density.grids.coordinates import Stretch
from popc.runtime.density.grids.profiles import cut_masses
from popc.runtime.native.dual import derivative, primal
from popc.runtime.runs.recording import Density

# By the number of variables: the reach of the stencils, which gives the orders 9 and 3, and the
# cells over which a jump is blended.
_REACH, _BLENDING = {1: 5, 2: 2}, {1: 1.5, 2: 0.8}
# A function that takes the step's place: of u, and of how much u changes from cell to cell.
Smoothed = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Grid:
    # For each variable; None for a phase.
    stretches: tuple[Stretch | None, ...]
    # For each variable, and then for each spread argument.
    cells: tuple[int, ...]


def sharp(u: Any, own: Smoothed | None = None) -> Any:
    """The `step` of a generated function, at points that are no cells."""
    return own(u, 0.0) if own else 1.0 * (primal(u) >= 0)


class Points:
    """Where a population's functions are evaluated: by spread node, first and second variable."""

    def __init__(self, unit: UnitLayout, nodes: Sequence[Floats], counts: Sequence[int]) -> None:
        """`counts` are those of the spread nodes."""
        draws, self.weights = product_rule([law for _, law in unit.spreads], list(counts))
        self.unit, self.shape = unit, (len(self.weights), *map(len, nodes), 1)[:3]
        self.size = self.shape[1] * self.shape[2]
        self.draws = [each[:, None, None] for each in draws]
        self.x = [nodes[0][None, :, None], *(x[None, None, :] for x in nodes[1:]), *self.draws]

    def step(self, u: Any, own: Smoothed | None = None) -> Any:
        return sharp(u, own)

    def called(self, function: Function, t: Any, values: Any, parameters: Any) -> list[Any]:
        return function(t, values, parameters, self.x, self.step)

    def table(self, items: Sequence[Any], chosen: int = 0, depth: int = 0) -> Complexes:
        """By item, spread node and cell: the values, or one of their derivatives.

        A derivative that is undefined, as that of √x at 0 along another variable, counts as 0.
        """
        parts = [np.asarray(derivative(each, chosen, depth)) for each in items]
        first = np.broadcast_shapes(*(each.shape[:-3] for each in parts))
        table = np.empty((*first, len(parts), *self.shape), np.result_type(float, *parts))
        for index, part in enumerate(parts):
            table[..., index, :, :, :] = part
        if chosen:
            table[np.isnan(table)] = 0
        return table.reshape(*first, len(parts), self.shape[0], self.size)

    def averages(self, bodies: Complexes, masses: Complexes) -> Complexes:
        return np.asarray((bodies * masses[..., None, :, :]).sum(axis=-1) @ self.weights)


class Mesh(Points):
    def __init__(self, unit: UnitLayout, grid: Grid) -> None:
        count = len(unit.variables)
        self.grid, reach = grid, _REACH[count]
        held = thresholds.held_cells(unit, grid.cells[0]), 0
        self.axes: list[Axis] = [
            line_axis(x, cells, reach, own) if x else circle_axis(cells, reach * (count > 1))
            for x, cells, own in zip(grid.stretches, grid.cells, held, strict=False)
        ]
        super().__init__(unit, [each.nodes for each in self.axes], grid.cells[count:])
        self.is_spectral = not self.axes[0].reach
        # Where the coefficients hold each variable's own diffusion.
        self._diffusions = {i: count + k for k, (i, j) in enumerate(unit.diffusion) if i == j}

    def _along(self, matrices: dict[int, Any]) -> Any:
        if len(self.axes) == 1:
            return matrices[0]
        if self.unit.threshold:
            return thresholds.in_the_plane(self.unit, self.axes, matrices)
        first, second = (matrices.get(i, sparse.eye_array(self.shape[1 + i])) for i in range(2))
        return sparse.kron(first, second, format="coo")

    @cached_property
    def _terms(self) -> list[Any]:
        """Those of the model, and then the damping along each axis with stencils."""
        axes = self.axes
        terms = [self._along({i: axis.first}) for i, axis in enumerate(axes)]
        for i, j in self.unit.diffusion:
            mixed = {i: 2 * axes[i].first, j: axes[j].first}
            terms.append(self._along({i: axes[i].second} if i == j else mixed))
        if self.unit.threshold:
            ageing = thresholds.ageing(self.unit, axes[0])
            terms.append(sparse.kron(ageing, sparse.eye_array(self.shape[2]), format="coo"))
        if self.unit.has_pole or not self.is_spectral:
            terms += [self._along({i: axis.damping}) for i, axis in enumerate(axes)]
        return terms

    @cached_property
    def _entries(self) -> tuple[Any, Any, Any, Any]:
        """For each entry of each term: its value, its row and column in L, and its coefficient."""
        terms = self._terms
        values = np.concatenate([each.data for each in terms])
        rows, columns = (np.concatenate([x.coords[i] for x in terms]).astype(int) for i in (1, 0))
        owners = np.repeat(np.arange(len(terms)), [each.nnz for each in terms])
        return values, rows, columns, owners * self.size + columns

    @cached_property
    def _transport(self) -> Any:
        values, rows, _, sources = self._entries
        shape = self.size, len(self._terms) * self.size
        matrix = sparse.csr_array((values, (rows, sources)), shape=shape)
        return matrix.toarray() if self.is_spectral else matrix

    @cached_property
    def _assembly(self) -> tuple[resolvents.Storage, Any]:
        values, rows, columns, sources = self._entries
        kind: type[resolvents.Storage] = resolvents.Dense if self.is_spectral else resolvents.Banded
        kind = resolvents.Ring if self.unit.threshold else kind
        storage = (resolvents.Sparse if len(self.axes) > 1 else kind)(rows, columns, self.size)
        shape = storage.length, len(self._terms) * self.size
        return storage, sparse.csr_array((values, (storage.places, sources)), shape=shape)

    def step(self, u: Any, own: Smoothed | None = None) -> Any:
        """Smoothed by a kernel whose moments vanish up to the fifth."""
        plain = np.asarray(primal(u))
        if not (own or ((plain < 0).any() and (plain >= 0).any())):
            return sharp(u)
        along = [i for i in (-3, -2, -1)[len(self.draws) > 1 :] if plain.shape[i] > 1]
        # The units that have fired sit at one point, which is no neighbour of the threshold.
        free = plain[..., : self.axes[0].free, :]
        change = np.sqrt(sum((np.gradient(free, axis=i) ** 2 for i in along), 0 * free))
        if free.shape != plain.shape:
            change = np.concatenate([change, 0 * plain[..., self.axes[0].free :, :]], axis=-2)
        if own:
            return own(u, change)
        z = u / (_BLENDING[len(self.axes)] * change + 1e-300)
        is_near = abs(primal(z)) < 10
        z = np.where(is_near, z, 0.0)
        bump = np.exp(z * z / -2) * z * (7 - z * z) / (8 * math.sqrt(2 * math.pi))
        return np.where(is_near, special.erfc(z / -math.sqrt(2)) / 2 + bump, sharp(u))

    def coefficient_items(self, t: Any, values: Any, parameters: Any) -> list[Any]:
        """The model's, and then the speed of the ageing if there is a threshold."""
        items = self.called(self.unit.coefficients, t, values, parameters)
        if self.unit.threshold:
            items.append(thresholds.ageing_speed(self.unit, parameters, self.draws, items))
        return items

    def body_items(
        self, arguments: Sequence[Any], coefficients: Sequence[Any], dissipation: Floats
    ) -> list[Any]:
        """What is averaged. For the firing rate, that is the rate at which each cell's mass passes
        the threshold, which is linear in the `coefficient_items`.
        """
        items = self.called(self.unit.bodies, *arguments)
        if self.unit.threshold:
            own = dissipation[..., 0, :, :].reshape(*dissipation.shape[:-3], *self.shape)
            first, second, damping = self._threshold_weights
            flux = coefficients[0] * first + own * damping
            if 0 in self._diffusions:
                flux = coefficients[self._diffusions[0]] * second + flux
            items[self.unit.threshold.rate] = flux
        return items

    @cached_property
    def _threshold_weights(self) -> list[Floats]:
        """Of the value at the threshold, in each cell's three stencils."""
        axis = self.axes[0]
        return [x.toarray()[:, [axis.free]] for x in (axis.first, axis.second, axis.damping)]

    def coefficients(self, items: Sequence[Any], depth: int = 0) -> Floats:
        """The values of the model's. Blending may leave a diffusion slightly negative."""
        table = self.table(items, 0, depth).real
        for index in self._diffusions.values():
            table[..., index, :, :] = np.maximum(table[..., index, :, :], 0)
        return table

    def dissipation(self, coefficients: Floats) -> Floats:
        """The coefficients of the damping: the speed in cells, less what diffusion takes care of.

        On a circle they are the same all round, which keeps a symmetry under rotation.
        """
        first = coefficients.shape[:-3]
        table = np.moveaxis(coefficients, -3, 0).reshape(-1, *first, *self.shape)
        found = np.zeros((len(self.axes) * (not self.is_spectral), *first, *self.shape))
        circles = tuple(i - 2 for i, axis in enumerate(self.axes) if not axis.stretch)
        for index, axis in enumerate(self.axes[: len(found)]):
            widths, bends = (np.expand_dims(x, 1 - index) for x in (axis.widths, axis.bends))
            spreading = table[self._diffusions[index]] if index in self._diffusions else 0.0
            spreading = spreading / widths**2
            speed = np.abs(table[index] - spreading * bends) / widths
            excess = np.maximum(speed - 2 * spreading, 0)
            found[index] = excess.max(axis=circles, keepdims=True)
        return np.moveaxis(found.reshape(len(found), *first, self.shape[0], self.size), 0, -3)

    def carried(self, fluxes: Any) -> Complexes:
        """Σ S_cᵀ flux_c, where the last terms may be left out."""
        *first, count, nodes, size = fluxes.shape
        every = np.zeros((*first, nodes, len(self._terms), size), fluxes.dtype)
        every[..., :count, :] = fluxes.swapaxes(-3, -2)
        rates = self._transport @ every.reshape(-1, len(self._terms) * size).T
        return np.asarray(rates.T.reshape(*first, nodes, size))

    def resolvent(
        self, coefficients: Floats, dissipation: Floats, shift: complex
    ) -> resolvents.Resolvent:
        """With a block for each spread node, at each node of a network if those come first."""
        storage, assembly = self._assembly
        every = np.concatenate([coefficients, dissipation], axis=-3).swapaxes(-3, -2)
        return storage.resolvent((assembly @ every.reshape(-1, assembly.shape[1]).T).T, shift)

    def roughness(self, functions: Complexes, axis: int) -> Floats:
        """The moduli of their highest differences along an axis with stencils."""
        differences = self._terms[axis - len(self.axes)] @ functions.reshape(-1, self.size).T
        return np.asarray(np.abs(differences).T.reshape(functions.shape))

    def pooled(self, masses: Floats) -> Floats:
        """Over the spread nodes, with an axis for each variable."""
        sizes = self.shape[1 : 1 + len(self.axes)]
        return (self.weights @ masses).reshape(*masses.shape[:-2], *sizes)

    def marginals(self, masses: Floats) -> list[Floats]:
        whole = self.pooled(masses)
        return [whole] if len(self.axes) == 1 else [whole.sum(axis=-1), whole.sum(axis=-2)]

    def cuts(self, masses: Floats) -> Floats:
        """By variable and end: the mass where the domain cuts the density off."""
        return np.array(list(map(cut_masses, self.axes, self.marginals(masses))))

    def density(self, masses: Floats, parameters: Floats) -> Density:
        """For several sets of masses."""
        nodes = [each.nodes for each in self.axes]
        sizes = reduce(np.multiply.outer, [each.widths for each in self.axes])
        if self.unit.threshold:
            each = masses.reshape(-1, *self.shape) / sizes.reshape(self.shape[1:])
            nodes[0], own = thresholds.in_own_units(
                self.unit, self.axes[0], self.draws, each, parameters
            )
            values: Floats = np.tensordot(own, self.weights, (1, 0))
            values = values.reshape(len(values), *map(len, nodes))
        else:
            values = self.pooled(masses) / sizes
        return Density(dict(zip(self.unit.variables, nodes, strict=True)), values)
