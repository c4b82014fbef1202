"""What a density system hands back, with an axis for the nodes if it has any."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.mesh import Mesh
from popc.runtime.density.grids.thresholds import parameters_of, reset_and_span
from popc.runtime.density.inputs import AllNodes, Inputs, Site, filled
from popc.runtime.density.nullclines import with_drift
from popc.runtime.runs.grid_options import Discretisation
from popc.runtime.runs.recording import Density


def by_node(quantities: Sequence[Statistic], table: Floats) -> dict[Statistic, Floats]:
    """From a row for each quantity, of which those at the nodes become columns."""
    rows: dict[Statistic, list[int]] = {}
    for index, each in enumerate(quantities):
        rows.setdefault(each.at(None), []).append(index)
    return {
        each: table[own[0]] if quantities[own[0]] == each else table[own].T.copy()
        for each, own in rows.items()
    }


def _parameters_by_node(batch: AllNodes, parameters: Floats) -> Floats:
    own = filled(parameters, batch.slots)
    return np.column_stack([np.broadcast_to(each, len(batch.places)) for each in own])


def density_of(batch: Site, mesh: Mesh, masses: Floats, inputs: Sequence[Inputs]) -> Density:
    """`masses` and `inputs` are by time or by equilibrium.

    Nodes with thresholds or resets of their own are interpolated to even cells that hold them all.
    """
    if not isinstance(batch, AllNodes):
        own = [batch.local(each) for each in inputs]
        return with_drift(mesh.density(masses, own[0].parameters), mesh.unit, own)
    rows = _parameters_by_node(batch, inputs[0].parameters)
    parts = list(map(mesh.density, masses.swapaxes(0, 1), rows))
    (variable,) = mesh.unit.variables
    cells = [each.nodes[variable] for each in parts]
    if all(np.array_equal(each, cells[0]) for each in cells):
        return Density(parts[0].nodes, np.stack([each.values for each in parts], axis=1))
    x = np.linspace(min(map(min, cells)), max(map(max, cells)), 4 * mesh.size)
    values = [
        [np.interp(x, own, row, 0, 0) for row in each.values]
        for own, each in zip(cells, parts, strict=True)
    ]
    return Density({variable: x}, np.swapaxes(values, 0, 1))


def covering(grid: Discretisation, equations: Equations, meshes: Sequence[Mesh]) -> Discretisation:
    """With domains that reach over all nodes, whose thresholds and resets may differ."""
    domain = dict(grid.domain)
    for batch, mesh in zip(equations.batches, meshes, strict=True):
        if isinstance(batch, AllNodes) and batch.unit.threshold:
            parameters = filled(parameters_of(mesh.axes[0].stretch), batch.slots)
            reset, span = reset_and_span(batch.unit, parameters)
            ends = reset + span * np.array(mesh.axes[0].domain)[:, None]
            domain[batch.unit.variables[0].name] = float(ends.min()), float(ends.max())
    return replace(grid, domain=domain)
