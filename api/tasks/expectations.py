"""The fluctuations that a comparison may expect of the units, where those can be had quickly."""

import math
from contextlib import suppress

import numpy as np

from popc.core.bound_model import BoundModel
from popc.dsl.diagnostics import ModelError
from popc.runtime.abi import SystemKind
from popc.runtime.comparison.finite_size import Expected, lies_at, needs_explaining
from popc.runtime.comparison.nodes import Standard
from popc.runtime.comparison.trials import Trial
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ArgumentError, ComputationError, collecting_warnings
from popc.runtime.measures.counts import noise_share
from popc.runtime.runs.grid_options import NO_GRID_OPTIONS, GridOptions
from popc.runtime.runs.stages import stage
from popc.tasks.analysis import Analysis, Ranges
from popc.tasks.predictions import predicted

# An allowance needs few digits.
_RTOL, _SECONDS, _ROUGH_GRID = 1e-2, 0.1, GridOptions.of(1e-3)
_MOST_UNKNOWNS = 120


def expected_of(
    bound: BoundModel, system: SystemKind, exact: Standard, trial: Trial
) -> Expected | None:
    """None wherever there is nothing to explain, or no prediction. A comparison needs none."""
    if not (_is_quick(bound, system, exact) and needs_explaining(exact, trial)):
        return None

    def work(field: SteadySystem, _: Ranges) -> Expected | None:
        for each in analysis.equilibria(field).physical:
            if not lies_at(exact, trial, dict(zip(field.quantities, each.quantities, strict=True))):
                continue
            if not (found := predicted(bound, system, field, each)):
                continue
            std = found.deviations(_RTOL, _SECONDS)[0]
            if widths := list(exact.at(None)[1].smoothing.values()):
                # A bin that lets as much shot noise through as the comparison's kernel does.
                width = exact.windows.recording.every / noise_share(widths[0])
                std = np.fmax(std, found.binned(width, _RTOL, _SECONDS)[0])
            pairs = zip(field.quantities, std.tolist(), strict=True)
            finite = {quantity: x for quantity, x in pairs if math.isfinite(x)}
            return Expected(finite, found.damping, found.limit.factor)
        return None

    failures = ModelError, ArgumentError, ComputationError, np.linalg.LinAlgError
    with stage("predicting the fluctuations"), collecting_warnings(), suppress(*failures):
        analysis = Analysis(bound, system, 1, _ROUGH_GRID if system.has_grid else NO_GRID_OPTIONS)
        if not bound.compiled.noise(system).refusal:
            return analysis.solved(work, lambda found, _: (found, 0.0))[0]
    return None


def _is_quick(bound: BoundModel, system: SystemKind, exact: Standard) -> bool:
    """And whether the mean field can rest, and is that of the very units which have run."""
    if not exact.windows.recording.is_noisy or (bound.nodes and exact.structure.has_random_spreads):
        return False
    if system.has_grid:
        density = bound.compiled.density()
        return density.dimension == 1 and not (bound.nodes or density.timing.is_driven)
    layout = bound.compiled.field_layout(system)
    is_small = len(layout.unknowns) * (bound.nodes.count if bound.nodes else 1) <= _MOST_UNKNOWNS
    return is_small and not (layout.has_nested_quadrature or layout.common_noises or layout.driven)
