"""An analysis of the densities over ranges of parameters, which may run down to no noise at all."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from popc.runtime.abi import DensityLayout
from popc.runtime.arrays import Floats
from popc.runtime.continuation.branches import seed_values
from popc.runtime.continuation.line import SEED_VALUES, SEED_VALUES_IF_LARGE
from popc.runtime.continuation.plane import grid_nodes
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.grids.thresholds import refuse_driven
from popc.runtime.density.grids.walls import functions_at, generic
from popc.runtime.density.network.equations import equations_of
from popc.runtime.density.network.limits import refuse_large_analysis, refuse_moving_domains
from popc.runtime.density.network.start import start_of
from popc.runtime.density.steady.choice import Discretiser, Surveyor
from popc.runtime.density.steady.errors import Check
from popc.runtime.density.steady.survey import Survey
from popc.runtime.density.steady.system import DensitySystem
from popc.runtime.errors import warn
from popc.runtime.nodes.network import Nodes
from popc.runtime.runs.grid_options import Discretisation, GridOptions

T = TypeVar("T")
Ranges = dict[str, tuple[float, float]]
# Shares of a range: the least and the most that is given up at an end with too little noise.
_LEAST_CUT, _MOST_CUT = 0.02, 0.4


class Request(NamedTuple):
    parameters: Floats
    ranges: Ranges
    # The parameters of a response.
    driven: Sequence[int]
    options: GridOptions
    resolution: int
    # The stable ones that are to be listed.
    roots: int
    nodes: Nodes | None = None
    survey: Surveyor = Survey


def solved_where_resolved(
    layout: DensityLayout,
    request: Request,
    work: Callable[[DensitySystem, Ranges], T],
    checked: Callable[[T, Check], tuple[T, float]],
) -> tuple[T, Discretisation]:
    """The end of a range where the noise is too weak is left out, with a warning."""
    refuse_driven(layout, request.driven)
    ranges, resolution = request.ranges, request.resolution
    refuse_large_analysis(layout, request.nodes, len(ranges))
    refuse_moving_domains(layout, request.nodes, request.options)
    equations = equations_of(layout, request.nodes)
    varied = [layout.parameters.index(name) for name in ranges]
    while True:
        window = np.array(list(ranges.values()))
        rows = _surveyed(request.parameters, varied, window, resolution, equations.is_large)
        try:
            asked = [*varied, *request.driven], resolution, request.roots, request.survey
            grids = Discretiser(equations, request.options, rows, *asked)
            found = grids.solved(partial(_within, work, ranges), checked)
            break
        except TooWeakError as failure:
            if (narrower := _narrowed(equations, request.ranges, ranges, failure)) is None:
                raise
            ranges = narrower
    for name, (low, high) in ranges.items():
        if (low, high) != request.ranges[name]:
            warn(
                f"{name} is followed only from {low:g} to {high:g}, since beyond that the noise is "
                "too weak for a grid. A closure covers weak noise: try --system moments."
            )
    return found


def _within(work: Callable[[DensitySystem, Ranges], T], ranges: Ranges, system: DensitySystem) -> T:
    return work(system, ranges)


def _surveyed(
    parameters: Floats, varied: Sequence[int], window: Floats, resolution: int, is_large: bool
) -> Floats:
    """Rows: the middle of the ranges, their ends, and where the analyses seek equilibria."""
    if not len(window):
        return parameters[None]
    if len(window) == 1:
        count = resolution * (SEED_VALUES_IF_LARGE if is_large else SEED_VALUES)
        inner = seed_values(window[0, 0], window[0, 1], count)[:, None]
    else:
        inner = grid_nodes(window, resolution).reshape(-1, 2)
    middle = np.linalg.norm((inner - window.mean(axis=1)) / np.ptp(window, axis=1), axis=1).argmin()
    places = np.vstack([inner[middle], list(product(*window)), inner])
    rows = np.tile(parameters, (len(places), 1))
    rows[:, varied] = places
    return rows


@np.errstate(all="ignore")
def _narrowed(
    equations: Equations, asked: Ranges, ranges: Ranges, failure: TooWeakError
) -> Ranges | None:
    """If the failure lies near an end of a range, and the noise is much stronger at the other."""
    start, unit, layout = start_of(equations, failure.parameters), failure.unit, equations.layout
    site = equations.sites_of(layout.populations.index(unit))[0]
    inputs, typical = generic(equations.sites[site].local(start.inputs())), start.typical(site)

    def noise(index: int, value: float) -> float:
        parameters = np.where(np.arange(len(inputs.parameters)) == index, value, inputs.parameters)
        x = list(typical + 0.137 * np.where(typical == 0, 1.0, np.abs(typical)))
        table = functions_at(unit, inputs._replace(parameters=parameters), x)
        return float(np.abs(table[len(x) :]).sum())

    for name, span in asked.items():
        index = layout.parameters.index(name)
        for end, (near, far) in enumerate((span, span[::-1])):
            share = (failure.parameters[index] - near) / (far - near)
            share = max(2 * share, _LEAST_CUT)
            if share <= _MOST_CUT and noise(index, far) > 2 * noise(index, near):
                value = near + share * (far - near)
                value = round(value, 1 - math.floor(math.log10(abs(value - near))))
                return ranges | {
                    name: (ranges[name][0], value) if end else (value, ranges[name][1])
                }
    return None
