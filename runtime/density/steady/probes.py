"""How well each axis of a grid resolves some stationary densities, before any analysis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.grids import fitting
from popc.runtime.density.grids.mesh import Grid, Mesh
from popc.runtime.density.grids.profiles import last_harmonics
from popc.runtime.density.stationary import Population, Stationary
from popc.runtime.density.steady.misfits import refuse_lost_in_rounding
from popc.runtime.density.steady.survey import Sample

# By the number of variables: the share of rtol that each axis aims at, and the states it tries.
AIM, _TRIED = {1: 0.1, 2: 0.5}, {1: 16, 2: 3}
# A rotation is a symmetry of the grid only as far as the last harmonics vanish. That is asked for
# wherever it is cheap, for the sake of half turns, and always of a family.
_LAST_HARMONICS, _CHEAP_CELLS = 1e-7, 65


class Gaps(NamedTuple):
    """By how much a finer axis changes numbers of order one."""

    by_axis: Floats
    # Where the largest is.
    parameters: Floats


def hardest(samples: Sequence[Sample], dimension: int) -> list[Sample]:
    """The first few, which lie at the ends of the ranges, the narrowest, and some between."""
    most = _TRIED[dimension]
    cores = ([np.ptp(x.core) for y in each.profiles for x in y if x] for each in samples)
    narrowest = int(np.argmin([min(each, default=0) for each in cores]))
    between = np.linspace(0, len(samples) - 1, most - 1).round().astype(int).tolist()
    chosen = {narrowest, *between, *range(min(len(samples), most // 2))}
    return [samples[each] for each in sorted(chosen)]


def _probes(found: Stationary, like: Stationary, scales: Floats) -> Complexes:
    """The averages, a bounded measure of each width, and the gains at 0 and at a typical rate."""
    numbers: list[Complexes] = [found.averages / (like.sizes + 1e-300)]
    marginals = found.mesh.marginals(found.masses), like.mesh.marginals(np.abs(like.masses))
    for axis, other, own, shares in zip(found.mesh.axes, like.mesh.axes, *marginals, strict=True):
        if axis.stretch:
            centre = shares @ other.nodes / shares.sum()
            width = shares @ (2 * np.abs(other.nodes - centre) + other.widths)
            numbers.append(np.atleast_1d(own @ np.tanh((axis.nodes - centre) / width) ** 2))
    for point in (0, 1j * like.rate):
        # The direct part of a firing rate changes with the cells, and the rest makes up for it.
        gains, usual = ((x.susceptibility(point) + x.direct) * scales for x in (found, like))
        numbers.append(gains.ravel() / max(1.0, np.abs(usual).max(initial=0)))
    return np.concatenate(numbers)


def _shortcoming(found: Stationary, sample: Sample, rtol: float) -> float:
    """Of the masses of one variable, as the gap that would ask for as many more cells."""
    mesh, marginal = found.mesh, found.mesh.pooled(found.masses)
    if len(mesh.axes) > 1:
        return 0.0
    if not mesh.is_spectral:
        return -20 * float(marginal[[0, 1] if mesh.unit.threshold else [0, 1, -2, -1]].min())
    excess = last_harmonics(marginal) / _LAST_HARMONICS
    if sample.is_family:
        return float(AIM[1] * rtol * excess ** (0.4 if excess < 1e3 else 0.8))
    return float(AIM[1] * rtol * min(excess, 1e3) ** 0.4 * (mesh.size < _CHEAP_CELLS))


def gaps_of(
    unit: UnitLayout,
    grid: Grid,
    axes: Sequence[int],
    samples: Sequence[Sample],
    scales: Floats,
    rtol: float,
) -> Gaps:
    """Of these axes. `scales` make the gains pure numbers, by average and by value."""
    factors = 1 + (fitting.FINER - 1) * np.eye(len(grid.cells))[list(axes)]
    meshes = [Mesh(unit, each) for each in (grid, *(fitting.scaled(grid, x) for x in factors))]
    inputs = [each.inputs for each in samples]
    own, *finer = (Population(x, fitting.dissipations([x], [inputs])[0]) for x in meshes)
    tried = hardest(samples, len(unit.variables))
    table = np.zeros((len(tried), len(grid.cells)))
    for row, sample in zip(table, tried, strict=True):
        here = own.stationary(sample.inputs)
        probes = _probes(here, here, scales)
        for axis, other in zip(axes, finer, strict=True):
            changes = np.abs(_probes(other.stationary(sample.inputs), here, scales) - probes)
            row[axis] = np.nan_to_num(changes, nan=1.0).max()
        if 0 in axes:
            row[0] = max(row[0], _shortcoming(here, sample, rtol))
        # On a grid that is far too coarse, the rounding says nothing of the model.
        if row.max() < 0.01 or (here.rounding > 1e-4 * here.sizes).any():
            refuse_lost_in_rounding(here, rtol)
    for each in (own, *finer):
        each.forget()
    return Gaps(table.max(axis=0), tried[int(table.max(axis=1).argmax())].inputs.parameters)
