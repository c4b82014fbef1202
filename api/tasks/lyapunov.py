"""The Lyapunov exponents of a mean field's run."""

from typing import Any

import numpy as np

from popc.core.bound_model import BoundModel
from popc.core.exponents import check_system, growth_of, span_of
from popc.io.progress import ProgressOption
from popc.results.exponents import Lyapunov
from popc.runtime.abi import SystemKind
from popc.runtime.errors import check_whole
from popc.runtime.lyapunov.estimates import Growth, Span
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.tasks.simulation import check_grid, check_run

_MOST_EXPONENTS = 1000


def check_lyapunov(
    bound: BoundModel,
    system: SystemKind,
    time: float,
    count: int = 1,
    discard: float | None = None,
    **given: Any,
) -> RunOptions:
    """What can be told without a run. `given` are fields of RunOptions."""
    options = RunOptions(time, **given)
    check_whole("count", count, 1, _MOST_EXPONENTS)
    check_system(bound.compiled, system)
    check_run(options, system, 0.0 if discard is None else discard)
    bound.check(system)
    if system.has_grid:
        check_grid(bound, options)
    return options


def find_exponents(
    bound: BoundModel,
    system: SystemKind,
    time: float,
    count: int = 1,
    discard: float | None = None,
    progress: ProgressOption = False,
    **given: Any,
) -> Lyapunov:
    options = check_lyapunov(bound, system, time, count, discard, **given)
    span = span_of(options.time, discard)
    try:
        growth = growth_of(bound, system, options, count, span, progress)
    except Interrupted as stop:
        stop.result = _described(bound, system, options, span, stop.result, is_partial=True)
        raise
    return _described(bound, system, options, span, growth, is_partial=False)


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
