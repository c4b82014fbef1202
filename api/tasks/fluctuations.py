"""What finite N adds to each stable equilibrium."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.bound_model import BoundModel
from popc.core.fluctuation_records import EquilibriumFluctuations, RunRequest, SizeLimit
from popc.results.fluctuations import Fluctuations
from popc.runtime.abi import MOMENTS, SystemKind
from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.search import Equilibria
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ArgumentError, ComputationError, collecting_warnings, is_real, warn
from popc.runtime.fluctuations.prediction import Prediction
from popc.runtime.runs.blas import blas_threads_for
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.stages import stage
from popc.runtime.spectrum.frequencies import resolved
from popc.tasks.analysis import Analysis, Ranges, by_name, named
from popc.tasks.predictions import linear_noise, noise_layout, predicted, refuse_large, sizes_of
from popc.tasks.response import frequencies
from popc.tasks.runs_at_rest import with_run

if TYPE_CHECKING:
    from popc.runtime.density.steady.errors import Check

_Found = tuple[SteadySystem, list[Prediction], Equilibria]
# Of a closure's standard deviations: the error that is aimed at, also on a network, and the one
# that is warned of. And about how many seconds an integral may take at the resolution 1.
_RTOL, _RTOL_ON_NODES, _DOUBTFUL, _SECONDS = 1e-8, 1e-5, 1e-3, 2.0
# The default width of a bin, as a share of the time between a unit's spikes. It also has to
# resolve the leading mode.
_BIN = 0.1


def check_fluctuations(omega: Any, bin: Any, request: RunRequest) -> Floats | None:
    """What can be told of the options without the model."""
    if not (bin is None or (is_real(bin) and bin > 0)):
        raise ArgumentError(f"bin must be a positive number, and is {bin!r}")
    RunOptions(1.0 if request.time is None else request.time, dt=request.dt, seed=request.seed or 0)
    return frequencies(omega)


def analyse_fluctuations(
    analysis: Analysis, omega: Any, bin: float | None, request: RunRequest, run: bool | None
) -> Fluctuations:
    """Left as None, `run` leaves the exact system's run until a plot or an option asks for it."""
    omegas, bound = check_fluctuations(omega, bin, request), analysis.bound
    if analysis.system.is_adiabatic:
        # An eliminated variable's noise would be white, and its standard deviation infinite.
        with collecting_warnings():
            analysis = replace(analysis, system=MOMENTS)
    system, rtol = analysis.system, _RTOL_ON_NODES if bound.nodes else _RTOL
    if system.has_grid:
        from popc.runtime.density.grids.fitting import tolerance_of

        rtol = tolerance_of(bound.compiled.density(), analysis.grid) / 2
    sizes = sizes_of(bound, system)
    if bin and not (system.has_grid and bound.compiled.density().counted):
        raise ArgumentError("bin is for firing rates, and this mean field has none")

    def work(field: SteadySystem, _: Ranges) -> _Found:
        refuse_large(field)
        found = analysis.equilibria(field)
        with field.checking_accuracy(), stage("finding the roots"):
            every = (predicted(bound, system, field, each) for each in found.physical)
            if not (stable := [each for each in every if each]):
                raise _none_stable(len(found.physical))
        return field, stable, found

    def checked(first: _Found, check: "Check") -> tuple[_Found, float]:
        finer = partial(linear_noise, bound, system, check.finer)
        return first, max(check.of_fluctuations(x, bound.values, finer) for x in first[1])

    # The integrals wait for the last grid.
    (field, stable, found), grid = analysis.solved(work, checked)
    with blas_threads_for(field.size), field.checking_accuracy(), stage("integrating the spectra"):
        asked = omegas, bin, rtol, analysis.resolution
        pairs = [_record(field, bound, each, sizes, *asked) for each in stable]
    records = [record for record, _ in pairs]
    grid = grid and replace(grid, error=max(grid.error, *(error for _, error in pairs)))
    _warn(bound, system, records)
    simulate = None if run is False else partial(with_run, bound, request)
    if simulate and (run or any(each is not None for each in request)):
        records = list(map(simulate, records))
    own = sizes, records, len(found.physical) - len(stable), found.is_complete, simulate
    return Fluctuations(bound, system, *own, discretisation=grid)


def _none_stable(count: int) -> ComputationError:
    which = "the one equilibrium is not" if count == 1 else f"none of the {count} equilibria is"
    return ComputationError(
        f"none found: {which} stable, and fluctuations are predicted only about a stable one, and "
        "not about a cycle or a rotating wave. See popc stability, try other parameters, or "
        "simulate the exact system."
    )


def _record(
    field: SteadySystem,
    bound: BoundModel,
    found: Prediction,
    sizes: dict[str, int],
    omegas: Floats | None,
    width: float | None,
    rtol: float,
    resolution: int,
) -> tuple[EquilibriumFluctuations, float]:
    """With the relative error of its standard deviations' integrals."""
    field.warn_if_doubtful(found.equilibrium.state, bound.values)
    quantities, values = field.quantities, found.equilibrium.quantities
    is_counted = found.noise.is_counted
    # One unit has no variance over the units. The mean field's is that over many runs.
    is_void = np.array([x.order > 1 and sizes.get(x.variable.population) == 1 for x in quantities])

    def listed(numbers: Any, among: Flags | None = None) -> dict[str, Any]:
        """With `among`, only the quantities of which some node is."""
        numbers = np.where(is_void, np.nan, numbers).T
        every = by_name(
            zip(quantities, numbers if numbers.ndim > 1 else numbers.tolist(), strict=True)
        )
        if among is None:
            return every
        names = {x.at(None).name for x, own in zip(quantities, among, strict=True) if own}
        return {name: x for name, x in every.items() if name in names}

    if omegas is None:
        # A root of the spectrum also shows the bends far below its peak, as a plot does.
        omegas, roots = resolved(
            lambda x: np.maximum(found.spectra(x), 0) ** 0.25, found.matrix, found.found, resolution
        )
        spectra = roots.real**4
    else:
        spectra = found.spectra(omegas)
    std, error = found.deviations(rtol, _SECONDS * resolution)
    binned = std
    if is_counted.any():
        is_rate = [x.is_mean for x in quantities] & is_counted
        leading = float(np.abs(found.roots[:1]).max(initial=found.damping))
        width = width or _rounded(1 / max(values[is_rate].max() / _BIN, leading))
        binned, own = found.binned(width, rtol, _SECONDS * resolution / 2)
        error = max(error, own)
    if error > max(_DOUBTFUL, rtol):
        warn(
            f"the standard deviations may be off by {error:.1%}, since the spectrum has more "
            "ripples than the integral could follow. Raise the resolution."
        )
    is_lost = np.isnan(np.where(is_counted, binned, std)) & ~(found.wanders | is_void)
    if lost := listed(std, is_lost):
        warn(
            f"at an equilibrium there is no standard deviation of {', '.join(lost)}: a formula has "
            "no derivative there or depends on time itself, or the closure's moments belong to no "
            "distribution"
        )
    factor, root = found.limit
    least = {name: max(math.ceil(factor * size), 1) for name, size in sizes.items()}
    record = EquilibriumFluctuations(
        *named(field, values.tolist()),
        stable=True,
        unstable_roots=0,
        neutral_roots=found.neutral,
        std=listed(std),
        omega=omegas,
        spectrum=listed(np.where(is_lost, np.nan, np.maximum(spectra, 0))),
        damping=found.damping,
        limit=SizeLimit(factor, least, root),
        diffusion=listed(found.diffusion, found.wanders),
        bin=width,
        binned_std=listed(binned, is_counted),
    )
    return record, error


def _rounded(value: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(x for digit in (1, 2, 5) if (x := float(f"{digit}e{power}")) <= value * 1.000001)


def _warn(bound: BoundModel, system: SystemKind, records: list[EquilibriumFluctuations]) -> None:
    if unsampled := noise_layout(bound, system).unsampled:
        warn(
            f"the closure does not hold the average of {' or of '.join(unsampled)}, whose own "
            "sampling noise is left out. --system density has it."
        )
    for number, each in enumerate(records, 1):
        where = f"at equilibrium {number} " * (len(records) > 1)
        if each.limit.factor > 1:
            warn(
                f"{where}the fluctuations are too large for the linear-noise approximation. It "
                f"needs {each.limit.factor:.2g} times as many units, or a noise so much less "
                "intense, or more distance from the bifurcation."
            )
        if not any(np.nan_to_num(x).any() for x in each.spectrum.values()):
            warn(f"{where}the units' own noise is 0, or reaches nothing that is recorded")
