"""A threshold, a reset and a refractory time on a grid.

The average of a function g does not change at a spike if g(threshold) is the value that g has for a
unit which has just fired. With that boundary condition g is smooth, even at the reset, where the
density has a kink. So the stencils keep their order, and need no cell at the reset.

Units that have fired get cells by their age a, from 0 to 1 in refractory times, in which
∂g/∂t = (∂g/∂a)/t_ref and g(a = 1) = g(reset). Radau collocation on a few elements turns the delay
e^(−λ t_ref) into a product of Padé approximants, which are stable for every λ.

The first variable is z, which is 0 at the reset and 1 at the threshold.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse, special

from popc.runtime.abi import DensityLayout, UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.grids.axes import Axis
from popc.runtime.density.grids.coordinates import Stretch, Walls
from popc.runtime.errors import ArgumentError
from popc.runtime.native.dual import primal

# Relative to how fast a unit moves: the least firing rate to which an error is relative, and one
# that a search for stationary states need not tell from 0.
SILENT, SLOW = 1e-6, 1e-3
# By the number of variables: the cells of an element of ages, and the cells of z for each element.
_ELEMENT, _CELLS_FOR_ELEMENT = {1: 5, 2: 3}, {1: 16, 2: 32}
# Relative to the time that a unit takes from the reset: what stands for a refractory time of 0.
_INSTANT = 1e-9
# The standard draws up to which the places are checked. A millionth of the units lie beyond.
_FAR_DRAWS = {"Normal": 4.75, "Uniform": 1.0}


def _places(unit: UnitLayout, parameters: Any, draws: Sequence[Any]) -> list[Any]:
    assert unit.threshold
    return unit.threshold.places(parameters, draws)


def refuse_unfit_places(unit: UnitLayout, parameters: Floats) -> None:
    assert unit.threshold
    draws = np.meshgrid(*(_FAR_DRAWS[law] * np.linspace(-1, 1, 11) for _, law in unit.spreads))
    *_, level, refractory_time = _places(unit, parameters, draws)
    name, some = unit.threshold.event.name, "some of " * bool(unit.spreads)
    if not np.all(level < 0):
        raise ArgumentError(
            f"the reset of {name} leaves {some}the units at or past their threshold, so they would "
            "fire without end. Put the reset on the other side."
        )
    if not np.all(refractory_time >= 0):
        raise ArgumentError(
            f"the refractory time of {name} is negative for {some}the units. Narrow its spread, or "
            "cut it off with max."
        )


def refuse_unfit_ranges(unit: UnitLayout, rows: Sequence[Floats]) -> None:
    """`rows` are the parameters that one grid has to serve."""
    if not unit.threshold:
        return
    for row in rows:
        refuse_unfit_places(unit, row)
    if np.ptp(np.array(rows)[:, list(unit.threshold.landing_parameters)], axis=0).any():
        raise ArgumentError(
            f"a varied parameter changes the jump of {unit.variables[1].name}, which is built into "
            "the grid. Measure that variable in units of its jump, or take one value at a time."
        )


def refuse_driven(layout: DensityLayout, driven: Sequence[int]) -> None:
    """z is measured from a reset and a threshold that are at rest."""
    for threshold in filter(None, (each.threshold for each in layout.populations)):
        for index in {*threshold.parameters, *threshold.landing_parameters}.intersection(driven):
            raise ArgumentError(
                f"{layout.parameters[index]} is part of the event {threshold.event.name}, and the "
                "density system has no response to a threshold, a jump or a refractory time that "
                "oscillates. If it also stands in an equation, give that a parameter of its own."
            )


def held_cells(unit: UnitLayout, cells: int) -> int:
    """They grow in number with the `cells` of z, so that a finer grid shows their error too."""
    if not (unit.threshold and unit.threshold.has_refractory_time):
        return int(bool(unit.threshold))
    count = len(unit.variables)
    return _ELEMENT[count] * math.ceil(cells / _CELLS_FOR_ELEMENT[count])


@cache
def _element(count: int) -> Floats:
    """The derivatives at the Radau nodes of [0, 1), from the values there and at 1."""
    inner = special.roots_jacobi(count - 1, 0, 1)[0] if count > 1 else np.empty(0)
    nodes = (np.concatenate([[-1], inner, [1]]) + 1) / 2
    powers = np.polynomial.polynomial.polyvander(nodes, count)
    slopes = np.column_stack([0 * nodes, powers[:, :-1] * np.arange(1, count + 1)])
    return np.asarray(slopes @ np.linalg.inv(powers))[:-1]


def ageing(unit: UnitLayout, axis: Axis) -> Any:
    """The matrix of ∂/∂a."""
    count, size = min(axis.held, _ELEMENT[len(unit.variables)]), len(axis.nodes)
    matrix = np.zeros((size, size + 1))
    for first in range(axis.free, size, count):
        matrix[first : first + count, first : first + count + 1] = _element(count)
    matrix[:, :-1] += matrix[:, -1:] * axis.interpolation(np.zeros(1))
    return sparse.coo_array(matrix[:, :-1] * (axis.held // count))


def ageing_speed(
    unit: UnitLayout, parameters: Any, draws: Sequence[Floats], coefficients: Sequence[Any]
) -> Any:
    """1/t_ref, which a refractory time of 0 leaves finite."""
    own = [0, *(len(unit.variables) + k for k, pair in enumerate(unit.diffusion) if pair == (0, 0))]
    speeds = np.asarray(sum(np.abs(primal(coefficients[each])) for each in own))
    # The last cell lies at the reset.
    speed = speeds[..., -1:, :].max(axis=-1, keepdims=True) if speeds.ndim else speeds
    time = _places(unit, parameters, draws)[-1]
    return 1 / (time * (1.0 * (primal(time) >= 0)) + _INSTANT / (speed + 1e-100))


def in_the_plane(unit: UnitLayout, axes: Sequence[Axis], matrices: dict[int, Any]) -> Any:
    """The product of some matrices along the two variables.

    Where a stencil reads the threshold, it takes the value at the place that the second variable
    jumps to.
    """
    (first, second), threshold = axes, unit.threshold
    assert threshold
    own = matrices.get(1, sparse.eye_array(len(second.nodes)))
    cells = np.arange(len(first.nodes))
    if 0 not in matrices:
        moves = 1.0 * ((cells < first.free) | (not threshold.holds_second))
        return sparse.kron(sparse.diags_array(moves), own, format="coo")
    landed = own
    if threshold.landing:
        (places,) = threshold.landing(parameters_of(first.stretch), [second.nodes])
        landed = own @ sparse.csr_array(second.interpolation(places + 0 * second.nodes))
    inside, beyond = (
        matrices[0].tocsr() @ sparse.diags_array(1.0 * each)
        for each in (cells < first.free, cells >= first.free)
    )
    return (sparse.kron(inside, own, "csr") + sparse.kron(beyond, landed, "csr")).tocoo()


def parameters_of(stretch: Stretch | None) -> Floats:
    """Those for which the grid was made."""
    assert stretch and stretch.coordinate.threshold
    return np.array(stretch.coordinate.threshold.parameters)


def reset_and_span(unit: UnitLayout, parameters: Any, draws: Sequence[Any] = ()) -> tuple[Any, Any]:
    """The span leads from the reset to the threshold.

    `draws` start with those of the spread arguments. Left out, each is at its median.
    """
    reset, place, *_ = _places(unit, parameters, draws or [0.0] * len(unit.spreads))
    return reset, place - reset


def place_of(unit: UnitLayout, walls: Walls, x: Any) -> Any:
    """In the model's units, for a point on the grid of the variable that has these walls."""
    if not (walls[1] and walls[1].is_threshold):
        return x
    reset, span = reset_and_span(unit, np.array(walls[1].parameters))
    return reset + span * x


def domain_of(unit: UnitLayout, stretch: Stretch) -> tuple[float, float]:
    """In the model's units."""
    low, high = np.sort(place_of(unit, stretch.coordinate.walls, np.array(stretch.domain))).tolist()
    return low, high


def domain_from(unit: UnitLayout, stretch: Stretch, ends: Floats) -> Floats:
    """From the model's units. What lies past a threshold is left out."""
    if not stretch.coordinate.threshold:
        return ends
    reset, place = place_of(unit, stretch.coordinate.walls, np.arange(2))
    low, high = np.sort((ends - reset) / (place - reset))
    if not (low < 0 and high > 1 - 1e-12):
        raise ArgumentError(
            f"the domain of {unit.variables[0].name} has to hold its reset at {reset:g} and its "
            f"threshold at {place:g}"
        )
    return np.array([low, 1.0])


def in_own_units(
    unit: UnitLayout, axis: Axis, draws: Sequence[Floats], densities: Floats, parameters: Any
) -> tuple[Floats, Floats]:
    """The rising nodes of the variable itself, and the densities of the units that are not held.

    `densities` are those of z, by set, spread node and each variable. Spread nodes with places of
    their own are interpolated to even nodes that hold them all.
    """
    z, densities = axis.nodes[: axis.free], densities[:, :, : axis.free]
    reset, spans = (
        np.broadcast_to(x, (densities.shape[1], 1, 1)).ravel()
        for x in reset_and_span(unit, parameters, draws)
    )
    own, densities = reset[:, None] + spans[:, None] * z, densities / np.abs(spans)[:, None, None]
    if spans[0] < 0:
        own, densities = own[:, ::-1], densities[:, :, ::-1]
    if not np.ptp(own, axis=0).any():
        return own[0], densities
    nodes = np.linspace(own.min(), own.max(), 4 * len(z))
    weights = [[np.interp(nodes, x, cell, 0, 0) for cell in np.eye(len(z))] for x in own]
    return nodes, np.einsum("sncy,ncx->snxy", densities, np.array(weights))
