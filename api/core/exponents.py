"""The growth of tangent vectors along a mean field's run, for the command and for the measure."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from popc.core.bound_model import BoundModel
from popc.core.compiled import Compiled
from popc.dsl.diagnostics import ModelError, error
from popc.io.progress import ProgressOption, reporting
from popc.runtime.abi import SystemKind
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.lyapunov.estimates import Growth, Span
from popc.runtime.measures.named import BY_NAME, OF_THE_RUN
from popc.runtime.measures.window import Exponent
from popc.runtime.runs.blas import blas_threads_for
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress

# The share of a run that is left out, unless the user says otherwise.
_TRANSIENT = 0.2
# The options of a run that concern only its recording or its units.
NOT_FOR_EXPONENTS = ("every", "threads", "units", "cumulants", "generator")


def span_of(time: float, discard: float | None) -> Span:
    return Span.of(_TRANSIENT * time if discard is None else float(discard), time)


def check_system(compiled: Compiled, system: SystemKind) -> None:
    if system.has_units:
        raise ArgumentError(
            "Lyapunov exponents are a mean field's, and the exact system has no tangent equations. "
            "Use --system reduced, moments or density. For plain equations, or single units with "
            "no noise of their own, the reduced system is the exact one."
        )
    if not system.has_grid:
        return
    if nodes := compiled.outline.nodes:
        cause = "the density system's Lyapunov exponents are not computed on a network"
        remedy = "Use a closure, and check it with popc compare."
        raise error(compiled.place(nodes.arrays[0].place), cause, remedy)
    from popc.runtime.lyapunov.density import refuse_unfit

    with _located(compiled):
        refuse_unfit(compiled.density(for_run=True))


def growth_of(
    bound: BoundModel,
    system: SystemKind,
    options: RunOptions,
    count: int,
    span: Span,
    progress: ProgressOption = False,
) -> Growth:
    """At Ctrl-C, the `result` of the interrupt is the Growth so far."""
    with (
        reporting(progress, "following the tangent vectors") as report,
        _located(bound.compiled),
        blas_threads_for(1),
    ):
        growth = _followed(bound, system, options, count, span, report)
    growth.warn_of_drift()
    exponents, errors = growth.estimate
    if growth.is_off_attractor and exponents[0] > errors[0]:
        warn(
            "the run keeps to a state that is unstable, where variables rest or stay equal, or it "
            "is still running away from one. So its positive exponent is no sign of chaos. To "
            "reach an attractor, start further off that state with --init, or run for longer."
        )
    return growth


@contextmanager
def _located(compiled: Compiled) -> Iterator[None]:
    from popc.runtime.lyapunov.jumps import JumpError

    try:
        yield
    except JumpError as failure:
        raise error(compiled.place(failure.place), failure.cause, failure.remedy) from None


def _followed(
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

        return density_growth(compiled.density(for_run=True), bound.values, *work)
    from popc.runtime.lyapunov.closure import closure_growth

    nodes = bound.nodes and bound.nodes.for_run(options.seed, options.sampling)
    return closure_growth(compiled.field(system, nodes, for_run=True), bound.values, *work)


def is_asked(measures: Collection[str]) -> bool:
    return not set(measures).isdisjoint(OF_THE_RUN)


def is_required(measures: Collection[str]) -> bool:
    """Among all measures, one that does not apply is only None."""
    return is_asked(measures) and not set(BY_NAME) <= set(measures)


def with_error_bar(measures: Collection[str]) -> list[str]:
    return list(dict.fromkeys([*measures, *(OF_THE_RUN if is_asked(measures) else ())]))


def exponent_for(
    measures: Collection[str],
    bound: BoundModel,
    system: SystemKind,
    options: RunOptions,
    discard: float,
) -> Exponent | None:
    """The largest, if the measures ask for it. A `discard` of 0 is no choice of the user's."""
    if not is_asked(measures):
        return None
    try:
        check_system(bound.compiled, system)
        growth = growth_of(bound, system, options, 1, span_of(options.time, discard or None))
    except (ArgumentError, ModelError):
        if is_required(measures):
            raise
        return None
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None
    exponents, errors = growth.estimate
    return Exponent(float(exponents[0]), float(errors[0]), growth.is_chaotic)
