"""A run of the density system."""

from itertools import compress

import numpy as np

from popc.runtime.abi import DensityLayout, Kind
from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids import fitting
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.nullclines import with_drift
from popc.runtime.density.runs.integration import Integration, quantities_along
from popc.runtime.density.runs.pilot import cuts
from popc.runtime.density.runs.problem import Problem
from popc.runtime.density.runs.refinement import Refinement, sample_times
from popc.runtime.errors import warn
from popc.runtime.runs import recording as sampling
from popc.runtime.runs.grid_options import GridOptions
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording
from popc.runtime.stepping.methods import Method

METHOD = Method("radau", error_order=4)


def simulate_density(
    layout: DensityLayout, parameters: Floats, options: RunOptions, progress: Progress
) -> Recording:
    given = GridOptions.of(options.rtol, options.cells, options.domain)
    fitting.check_names(layout, given)
    if options.every:
        sampling.sample_times(options.time, options.every, len(layout.quantities))
    runs = Refinement(Problem.of(Equations(layout), parameters, options), options, given, progress)
    try:
        run, difference = runs.result()
    except KeyboardInterrupt:
        if runs.furthest is None:
            raise
        raise Interrupted(_recording(runs.furthest, options, runs.rtol, np.nan)) from None
    _judge(run, difference.in_shape, runs.rtol, given)
    progress(1.0)
    return _recording(run, options, runs.rtol, difference.largest)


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
            f"the last two grids give runs that differ by {drift:.2g}, which is above rtol = "
            f"{rtol:g}. The run may be sensitive to small errors, as in chaos or on leaving an "
            "unstable state, or the noise may be weak."
        )
    else:
        fitting.warn_if_inaccurate(drift, rtol, options)


def _recording(run: Integration, options: RunOptions, rtol: float, error: float) -> Recording:
    problem, (times, every) = run.problem, sample_times(run, options)
    layout, table = problem.equations.layout, quantities_along(run.method, run.past, times, every)
    if not problem.begin:
        values = problem.start.values()
        delayed = slice(problem.equations.size, problem.equations.count)
        values[delayed] = run.past.at(times[:1], run.method.lags)[delayed, 0]
        table[:, 0] = layout.report(0.0, values, problem.parameters)
    table[np.abs(table) < 1e-13 * run.quantity_sizes()[:, None]] = 0
    is_variance = [each.kind is Kind.VARIANCE for each in layout.quantities]
    table[is_variance] = np.maximum(table[is_variance], 0)
    plain = (layout.unknowns[index] for index in layout.plain_phases)
    phases = [x for unit in layout.populations for x in compress(unit.variables, unit.is_phase)]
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
        phases=(*phases, *(each.variable for each in plain if each)),
        counted=layout.counted,
        late_step=float(np.diff(run.past.edges[-17:]).mean()),
        discretisation=fitting.described(run.meshes, error),
        density_times=kept,
        densities=[with_drift(x.density(np.array(own)), x.unit, inputs) for x, own in snapshots],
    )
