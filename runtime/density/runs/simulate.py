"""A run of the density system, on ever finer grids until two agree.

The finer one also has shorter steps and a wider domain, so their difference holds all errors. It is
the one that is recorded.
"""

from collections.abc import Callable, Sequence

import numpy as np

from popc.runtime.abi import DensityLayout, Kind, UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids import fitting
from popc.runtime.density.grids.fitting import FINER, ORDER, TooWeakError
from popc.runtime.density.grids.mesh import Grid, Mesh
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.nullclines import with_drift
from popc.runtime.density.runs.integration import Integration, Problem, quantities_along
from popc.runtime.density.runs.pilot import Pilot, cuts, widened
from popc.runtime.errors import warn
from popc.runtime.runs import recording as sampling
from popc.runtime.runs.grid_options import GridOptions
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording
from popc.runtime.runs.stages import stage
from popc.runtime.stepping.limits import observed_interval
from popc.runtime.stepping.methods import Method

METHOD = Method("radau", error_order=4)
# Relative to rtol: the tolerance of the first run's steps, and the mass at a cut.
_STEP_TOLERANCE, _CUT = 0.3, 1e-3
# Each finer run divides the tolerance of its steps by this.
_TIGHTER = 2.5
_MOST_COMPARED, _MOST_RUNS = 4000, 8


def simulate_density(
    layout: DensityLayout, parameters: Floats, options: RunOptions, progress: Progress
) -> Recording:
    grid_options = GridOptions.of(options.rtol, options.cells, options.domain)
    fitting.check_names(layout, grid_options)
    rtol, units = fitting.tolerance_of(layout, grid_options), layout.populations
    if options.every:
        sampling.sample_times(options.time, options.every, len(layout.quantities))
    problem = Problem.of(Equations(layout), parameters, options)
    with stage("choosing the grid") as tell:
        grids = Pilot(problem, grid_options, rtol).grids(tell)
    runs: list[Integration] = []

    def run_on(grids: Sequence[Grid], tolerance: float) -> Integration:
        run = Integration(problem, [Mesh(*x) for x in zip(units, grids, strict=True)], tolerance)
        try:
            for now in run.steps():
                progress(1 - 0.5 ** (len(runs) + max(now, 0) / problem.end))
        except KeyboardInterrupt:
            best = max([run, *runs[-1:]], key=lambda each: each.past.now)
            if best.past.now <= 0:
                raise
            raise Interrupted(_recording(best, options, rtol, np.nan)) from None
        runs[:] = [*runs[-1:], run]
        return run

    tolerance = min(_STEP_TOLERANCE * rtol, 2e-3)
    if grid_options.cells or grid_options.domain:
        run, error, drift = _on_given_grids(
            run_on, units, grids, grid_options, rtol, tolerance, options
        )
    else:
        run, error, drift = _refined(run_on, grids, rtol, tolerance, options)
    _judge(run, drift, rtol, grid_options)
    progress(1.0)
    return _recording(run, options, rtol, error)


_Runner = Callable[[Sequence[Grid], float], Integration]


def _refined(
    run_on: _Runner, grids: Sequence[Grid], rtol: float, tolerance: float, options: RunOptions
) -> tuple[Integration, float, float]:
    """The last run, with the two `_differences` from the one before."""
    coarse, misses, factor = run_on(grids, tolerance), [np.inf, np.inf], FINER
    while True:
        wider = [widened(coarse, index, _CUT * rtol, 0.15) for index in range(len(grids))]
        grids = [fitting.check_grid(each, each, factor) for each in wider]
        tolerance = max(tolerance / _TIGHTER, 1e-11)
        fine = run_on(grids, tolerance)
        error, drift = _differences(coarse, fine, options)
        # With one variable, even the phase of an oscillation can be had within rtol.
        miss = error if fine.problem.dimension == 1 else drift
        misses.append(miss)
        order = ORDER[fine.problem.dimension]
        # The aim is a run that is good enough, which then still needs one more to show it.
        factor = float(np.clip((miss / rtol) ** (1 / order) / factor, FINER, 2))
        is_stalled = miss > 0.5 * misses[-3] or len(misses) > _MOST_RUNS
        has_room = all(fitting.is_affordable(fitting.scaled(x, factor)) for x in grids)
        if miss <= rtol or is_stalled or not has_room:
            return fine, error, drift
        coarse = fine


def _on_given_grids(
    run_on: _Runner,
    units: Sequence[UnitLayout],
    automatic: Sequence[Grid],
    given: GridOptions,
    rtol: float,
    tolerance: float,
    options: RunOptions,
) -> tuple[Integration, float, float]:
    """Here the finer run is only the check. What the user has left open is still refined."""
    drifts = [np.inf]
    while True:
        grids = [fitting.overridden(*each, given) for each in zip(units, automatic, strict=True)]
        run = run_on(grids, tolerance / _TIGHTER)
        check = run_on(list(map(fitting.check_grid, grids, automatic)), tolerance / _TIGHTER**2)
        error, drift = (2 * each for each in _differences(run, check, options))
        automatic = [fitting.scaled(each, FINER) for each in automatic]
        finer = [fitting.overridden(*each, given) for each in zip(units, automatic, strict=True)]
        is_fixed = [x.cells for x in finer] == [x.cells for x in grids]
        if (
            drift <= rtol
            or is_fixed
            or drift > 0.7 * drifts[-1]
            or not all(map(fitting.is_affordable, finer))
        ):
            return run, error, drift
        drifts.append(drift)


def _times(run: Integration, options: RunOptions) -> tuple[Floats, float]:
    """Of the samples, and their interval."""
    time, every, layout = options.time, options.every, run.problem.equations.layout
    if not every:
        observed = observed_interval(layout.timing, run.problem.parameters, time)
        step = (run.past.now - run.problem.begin) / run.past.steps
        every = sampling.thinned(time, sampling.round_down(min(time / 1000, step / 2, observed)))
    times = sampling.sample_times(time, every, len(layout.quantities))
    return times[times <= run.past.now], every


def _differences(
    coarse: Integration, fine: Integration, options: RunOptions
) -> tuple[float, float]:
    """The largest, relative to each quantity's size; and the same where time itself may be off by
    as much. An oscillation's phase drifts without bound on any grid, so the second decides.
    """
    times = _times(fine, options)[0][1:]
    times = np.union1d(times[:: 1 + len(times) // _MOST_COMPARED], times[:20])
    own, other = (quantities_along(each.method, each.past, times) for each in (fine, coarse))
    sizes = np.fmax(fine.quantity_sizes(), np.fmax.reduce(np.abs(own), axis=1))[:, None]
    gaps = np.nan_to_num(np.abs(own - other) / sizes)
    before = quantities_along(fine.method, fine.past, times * (1 - 1e-7))
    speeds = np.nan_to_num(np.abs(own - before) / sizes) / 1e-7
    # The speed vanishes at a peak, where a shift in time still shows.
    nearby = np.maximum.accumulate(speeds, axis=1)
    return float(gaps.max()), float((gaps / (1 + np.minimum(nearby, 1e4) / 8)).max())


def _judge(run: Integration, drift: float, rtol: float, options: GridOptions) -> None:
    for index, mesh in enumerate(run.meshes):
        negative = -np.minimum(mesh.pooled(run.state.masses[index]), 0).sum()
        if drift > max(10 * rtol, 1e-2) and negative > 0.2 and not options.cells:
            size = " × ".join(map(str, mesh.grid.cells))
            finding = f"on {size} cells the run still changes by {drift:.1g} of its size"
            raise TooWeakError(mesh.unit, finding, run.problem.parameters)
        for variable, mass in zip(mesh.unit.variables, cuts(run, index).max(axis=1), strict=True):
            if variable.name in options.domain and mass > rtol:
                fitting.warn_of_cut(variable.name, mass)
    if drift > rtol and not (options.cells or options.domain):
        warn(
            f"the last two grids give runs that differ by {drift:.1g}, which is above rtol = "
            f"{rtol:g}. The run may be sensitive to small errors, as in chaos or on leaving an "
            "unstable state, or the noise may be weak."
        )
    else:
        fitting.warn_if_inaccurate(drift, rtol, options)


def _recording(run: Integration, options: RunOptions, rtol: float, error: float) -> Recording:
    problem, (times, every) = run.problem, _times(run, options)
    layout, table = problem.equations.layout, quantities_along(run.method, run.past, times)
    if not problem.begin:
        values = problem.start.values()
        values[problem.equations.size : problem.equations.count] = run.past.at(
            times[:1], run.method.lags
        )[problem.equations.size : problem.equations.count, 0]
        table[:, 0] = layout.report(0.0, values, problem.parameters)
    table[np.abs(table) < 1e-13 * run.quantity_sizes()[:, None]] = 0
    is_variance = [each.kind is Kind.VARIANCE for each in layout.quantities]
    table[is_variance] = np.maximum(table[is_variance], 0)
    phases = (layout.unknowns[index] for index in layout.plain_phases)
    snapshots = zip(run.meshes, zip(*run.snapshots, strict=True), strict=True)
    kept = run.snapshot_times[: len(run.snapshots)]
    read = zip(kept.tolist(), run.past.at(kept, run.method.lags).T, strict=True)
    inputs = [Inputs(values, problem.parameters, t) for t, values in read]
    return Recording(
        times,
        dict(zip(layout.quantities, table, strict=True)),
        METHOD.name,
        options.dt,
        every,
        rtol,
        phases=tuple(each.variable for each in phases if each),
        late_step=float(np.diff(run.past.edges[-17:]).mean()),
        discretisation=fitting.described(run.meshes, error),
        density_times=kept,
        densities=[with_drift(x.density(np.array(own)), x.unit, inputs) for x, own in snapshots],
    )
