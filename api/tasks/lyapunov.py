"""The Lyapunov exponents of a mean field's run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from popc.core.bound_model import BoundModel
from popc.dsl.diagnostics import error
from popc.io.progress import ProgressOption, reporting
from popc.results.exponents import Lyapunov
from popc.runtime.abi import SystemKind
from popc.runtime.errors import ArgumentError, check_whole, warn
from popc.runtime.lyapunov.estimates import Growth, Span
from popc.runtime.runs.blas import blas_threads_for
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress
from popc.tasks.analysis import refuse_network
from popc.tasks.simulation import check_run

MOST_EXPONENTS = 1000
# The share of the run that is left out, unless the user says otherwise.
_TRANSIENT = 0.2
# The options of a run that bear on its exponents.
OPTIONS = ("seed", "method", "dt", "rtol", "history", "sampling", "cells", "domain")


def check_lyapunov(
    bound: BoundModel, system: SystemKind, options: RunOptions, count: int, discard: float | None
) -> None:
    """What can be told without a run."""
    if system.has_units:
        raise ArgumentError(
            "Lyapunov exponents are a mean field's, and the exact system has no tangent equations. "
            "Use --system reduced, moments or density. For plain equations, or single units with "
            "no noise of their own, the reduced system is the exact one."
        )
    check_whole("count", count, 1, MOST_EXPONENTS)
    check_run(options, system, discard or 0.0)
    bound.check(system)
    for name, _ in bound.compiled.outline.distributed:
        raise ArgumentError(f"lyapunov cannot take the distributed delay {name}")
    if system.has_grid:
        from popc.runtime.lyapunov.density import refuse_unfit

        remedy = "Use a closure, and check it with popc compare."
        refuse_network(bound, "the density system's Lyapunov exponents are not computed", remedy)
        with _located(bound):
            refuse_unfit(bound.compiled.density())


def find_exponents(
    bound: BoundModel,
    system: SystemKind,
    time: float,
    count: int = 1,
    discard: float | None = None,
    progress: ProgressOption = False,
    **given: Any,
) -> Lyapunov:
    """`given` are fields of RunOptions."""
    options = RunOptions(time, **given)
    with reporting(progress, "following the tangent vectors") as report:
        check_lyapunov(bound, system, options, count, discard)
        span = Span.of(_TRANSIENT * time if discard is None else float(discard), options.time)
        try:
            with _located(bound), blas_threads_for(1):
                growth = _growth(bound, system, options, count, span, report)
        except Interrupted as stop:
            stop.result = _described(bound, system, options, span, stop.result, is_partial=True)
            raise
    growth.warn_of_drift()
    found = _described(bound, system, options, span, growth, is_partial=False)
    if growth.is_confined and found.exponents[0] > found.errors[0]:
        warn(
            "the run keeps to a state that is unstable, since some variables start at rest or "
            "equal and so stay. The positive exponent belongs to a perturbation that ends that, "
            "and is no sign of chaos. To reach an attractor, start off that state with --init."
        )
    return found


@contextmanager
def _located(bound: BoundModel) -> Iterator[None]:
    from popc.runtime.lyapunov.jumps import JumpError

    try:
        yield
    except JumpError as failure:
        raise error(bound.compiled.place(failure.place), failure.cause, failure.remedy) from None


def _growth(
    bound: BoundModel,
    system: SystemKind,
    options: RunOptions,
    count: int,
    span: Span,
    report: Progress,
) -> Growth:
    compiled, work = bound.compiled, (options, count, span, report)
    if system.has_grid:
        from popc.runtime.lyapunov.density import density_growth

        return density_growth(compiled.density(), bound.values, *work)
    from popc.runtime.lyapunov.closure import closure_growth

    nodes = bound.nodes and bound.nodes.for_run(options.seed, options.sampling)
    return closure_growth(compiled.field(system, nodes), bound.values, *work)


def _described(
    bound: BoundModel,
    system: SystemKind,
    options: RunOptions,
    span: Span,
    growth: Growth,
    is_partial: bool,
) -> Lyapunov:
    exponents, errors = growth.estimate
    order = np.argsort(-exponents, kind="stable")
    is_noisy = system.has_formulas and bool(bound.compiled.field_layout(system).common_noises)
    return Lyapunov(
        bound,
        system,
        exponents[order],
        errors[order],
        growth.is_chaotic,
        float(growth.times[-1]) if is_partial else span.end,
        span.discard,
        growth.method,
        growth.dt,
        growth.rtol,
        int(options.seed),
        growth,
        is_noisy,
        partial=is_partial,
        discretisation=growth.discretisation,
    )
