"""Densities and their grid, as parts of a dataset.

A population's density is the variable density(A.x), or density(A.x,A.y). Its first dimension counts
times or equilibria, and the others are the unit's variables, at the cells' centres.
On a network, the dimension `node` comes between them.
With two variables, drift(A.x) and drift(A.y) have the same dimensions.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.io.stored_names import read_variable
from popc.io.tables import Table, plain
from popc.runtime.arrays import Floats
from popc.runtime.runs.grid_options import Discretisation
from popc.runtime.runs.recording import Density

if TYPE_CHECKING:
    import xarray

# No name in a model has a hyphen.
TIMES, EQUILIBRIA = "density-t", "density-equilibrium"


def with_densities(
    dataset: "xarray.Dataset", densities: Sequence[Density], dimension: str, labels: Any
) -> "xarray.Dataset":
    for each in densities:
        nodes = {variable.name: x for variable, x in each.nodes.items()}
        dataset = dataset.assign_coords({dimension: labels} | nodes)
        dataset[f"density({','.join(nodes)})"] = (
            (dimension, *["node"] * each.is_by_node, *nodes),
            each.values,
        )
        for name, drift in zip(nodes, each.drift, strict=False):
            # It is only drawn, and in full it would triple the file.
            dataset[f"drift({name})"] = (dimension, *nodes), drift.astype(np.float32)
            dataset[f"drift({name})"].encoding |= {"zlib": True, "shuffle": True, "complevel": 1}
    return dataset


def joined(parts: Sequence[Sequence[Density]]) -> Sequence[Density]:
    """By population: the states of all parts, one after another, on the finest of their grids."""
    parts = [each for each in parts if each]
    if len(parts) < 2:
        return parts[0] if parts else ()
    found = []
    for own in zip(*parts, strict=True):
        nodes = max(own, key=lambda each: each.values.shape[-1]).nodes
        found.append(Density(nodes, np.concatenate([_at(each, *nodes.values()) for each in own])))
    return found


def _at(density: Density, places: Floats) -> Floats:
    """Of one variable. A phase's density is a finite sum of harmonics, which this keeps exactly."""
    (nodes,) = density.nodes.values()
    if not np.allclose(nodes, 2 * np.pi * (np.arange(len(nodes)) + 0.5) / len(nodes) - np.pi):
        return np.array([np.interp(places, nodes, each, 0, 0) for each in density.values])
    modes = np.fft.rfft(density.values)
    modes *= np.exp(1j * np.arange(modes.shape[-1]) * (places[0] - nodes[0]))
    return np.fft.irfft(modes, len(places)) * (len(places) / len(nodes))


def is_on_grid(variable: "xarray.DataArray") -> bool:
    return variable.dims[:1] in ((TIMES,), (EQUILIBRIA,))


def densities_in(dataset: "xarray.Dataset") -> list[Density]:
    found = []
    for name, each in dataset.data_vars.items():
        if is_on_grid(each) and str(name).startswith("density("):
            nodes = {read_variable(str(x)): each[x].values for x in each.dims[1:] if x != "node"}
            names = [f"drift({x})" for x in each.dims[1:]]
            drift = [dataset[x].values for x in names] if set(names) <= set(dataset) else []
            found.append(Density(nodes, each.values, tuple(drift)))
    return found


def as_entry(grid: Discretisation | None) -> dict[str, Any]:
    """For JSON. A system with no grid has none."""
    return {"discretisation": plain(asdict(grid))} if grid else {}


def as_attribute(grid: Discretisation | None) -> dict[str, str]:
    return {key: json.dumps(value) for key, value in as_entry(grid).items()}


def discretisation_in(attributes: Mapping[Any, Any]) -> Discretisation | None:
    if "discretisation" not in attributes:
        return None
    stored = json.loads(attributes["discretisation"])
    domain = {name: (low, high) for name, (low, high) in stored["domain"].items()}
    return Discretisation(stored["cells"], domain, stored["error"] or float("nan"))


def grid_note(grid: Discretisation | None) -> list[Table]:
    if grid is None:
        return []
    parts = []
    for name, count in grid.cells.items():
        span = grid.domain.get(name)
        parts.append(
            f"{count} for {name}" + (f" in [{span[0]:.4g}, {span[1]:.4g}]" if span else "")
        )
    error = f"at most about {grid.error:.1g}" if grid.error >= 0 else "not estimated yet"
    return [Table(f"The grid's cells: {', '.join(parts)}. The relative error is {error}.")]
