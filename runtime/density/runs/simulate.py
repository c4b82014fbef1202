"""A run of the density system."""

from contextlib import nullcontext
from itertools import compress

import numpy as np

from popc.runtime.abi import DensityLayout, Kind
from popc.runtime.arrays import Floats
from popc.runtime.density.grids import fitting
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.network.equations import equations_of
from popc.runtime.density.network.limits import refuse_large_run, refuse_moving_domains
from popc.runtime.density.network.results import by_node, covering, density_of
from popc.runtime.density.runs.integration import Integration, quantities_along
from popc.runtime.density.runs.pilot import cuts
from popc.runtime.density.runs.problem import Problem
from popc.runtime.density.runs.refinement import Refinement, negative_mass, sample_times
from popc.runtime.errors import warn
from popc.runtime.filters.run import Filters
from popc.runtime.nodes.network import Nodes
from popc.runtime.runs import recording as sampling
from popc.runtime.runs.blas import blas_threads_for
from popc.runtime.runs.grid_options import GridOptions
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording
from popc.runtime.stepping.methods import Method

METHOD = Method("radau", error_order=4)
# Of the tolerance: the error that is left to the filters of distributed delays.
_SHARE_OF_FILTERS = 0.01


def simulate_density(
    layout: DensityLayout,
    parameters: Floats,
    options: RunOptions,
    progress: Progress,
    nodes: Nodes | None = None,
) -> Recording:
    refuse_large_run(layout, nodes)
    equations = equations_of(layout, nodes and nodes.for_run(options.seed, options.sampling))
    given = GridOptions.of(options.rtol, options.cells, options.domain)
    fitting.check_names(layout, given)
    refuse_moving_domains(layout, nodes, given)
    if options.every:
        sampling.sample_times(options.time, options.every, len(equations.layout.quantities))
    filters = filters_of_density(layout, parameters, options)
    runs = Refinement(Problem.of(equations, filters.parameters, options), options, given, progress)
    try:
        with blas_threads_for(1) if nodes else nullcontext():
            run, difference = runs.result()
    except KeyboardInterrupt:
        if runs.furthest is None:
            raise
        raise Interrupted(_recording(runs.furthest, options, runs.rtol, np.nan)) from None
    judge(run, difference.in_shape, runs.rtol, given)
    progress(1.0)
    return filters.noted_in(_recording(run, options, runs.rtol, difference.largest))


def filters_of_density(layout: DensityLayout, parameters: Floats, options: RunOptions) -> Filters:
    rtol = fitting.tolerance_of(layout, GridOptions.of(options.rtol))
    return Filters(layout.timing, parameters, options, rtol=rtol * _SHARE_OF_FILTERS)


def judge(run: Integration, drift: float, rtol: float, options: GridOptions) -> None:
    for index, mesh in enumerate(run.meshes):
        negative = negative_mass(mesh, run.state.masses[index])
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
    equations = problem.equations
    layout, table = equations.layout, quantities_along(run.method, run.past, times, every)
    if not problem.begin:
        values = problem.start.values()
        delayed = slice(equations.size, equations.count)
        values[delayed] = run.past.at(times[:1], run.method.lags)[delayed, 0]
        table[:, 0] = layout.report(0.0, values, problem.parameters)
    table[np.abs(table) < 1e-13 * run.quantity_sizes()[:, None]] = 0
    is_variance = [each.kind is Kind.VARIANCE for each in layout.quantities]
    table[is_variance] = np.maximum(table[is_variance], 0)
    plain = (layout.unknowns[index] for index in layout.plain_phases)
    phases = [x for unit in layout.populations for x in compress(unit.variables, unit.is_phase)]
    snapshots = zip(equations.batches, run.meshes, zip(*run.snapshots, strict=True), strict=True)
    kept = run.snapshot_times[: len(run.snapshots)]
    read = zip(kept.tolist(), run.past.at(kept, run.method.lags).T, strict=True)
    inputs = [Inputs(values, problem.parameters, t) for t, values in read]
    return Recording(
        times,
        by_node(layout.quantities, table),
        METHOD.name,
        options.dt,
        every,
        rtol,
        phases=(*phases, *dict.fromkeys(x.at(None).variable for x in plain if x)),
        counted=layout.counted,
        late_step=float(np.diff(run.past.edges[-17:]).mean()),
        discretisation=covering(fitting.described(run.meshes, error), equations, run.meshes),
        density_times=kept,
        densities=[density_of(x, mesh, np.array(own), inputs) for x, mesh, own in snapshots],
    )
