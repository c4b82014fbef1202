"""The drift that is kept beside a density of two variables. Its zeros are the unit's nullclines."""

from collections.abc import Sequence

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.density.grids.thresholds import reset_and_span
from popc.runtime.density.grids.walls import functions_at
from popc.runtime.density.inputs import Inputs
from popc.runtime.runs.recording import Density


@np.errstate(all="ignore")
def with_drift(density: Density, unit: UnitLayout, inputs: Sequence[Inputs]) -> Density:
    """`inputs` are by time or by equilibrium. Spread arguments are at their medians."""
    if len(unit.variables) < 2:
        return density
    first, second = np.meshgrid(*density.nodes.values(), indexing="ij", sparse=True)
    reset, span = reset_and_span(unit, inputs[0].parameters) if unit.threshold else (0.0, 1.0)
    points = [(first - reset) / span, second]
    along, across = np.stack([functions_at(unit, each, points)[:2] for each in inputs], axis=1)
    return density._replace(drift=(span * along, across))
