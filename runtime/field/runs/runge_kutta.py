"""Explicit Runge–Kutta methods whose last stage is at the new point."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.runs import tableaux
from popc.runtime.field.runs.control import driver_for
from popc.runtime.field.runs.evaluation import DEGREE, Equations, Past, find_segment, rates_at
from popc.runtime.field.runs.stepper import Step
from popc.runtime.field.runs.unrolled import call_step, unrolled_step
from popc.runtime.field.system import FieldSystem
from popc.runtime.native.intrinsics import entries, pointer, row
from popc.runtime.native.jit import Kernel, inlined, jitable
from popc.runtime.native.numba_internals import by_reference
from popc.runtime.stepping.methods import EULER, HEUN, Method

# Unknowns and delayed values. With more, the rates outweigh the loops, and take long to compile.
_MOST_UNROLLED = 24


@by_reference
class _Work(NamedTuple):
    tableau: tableaux.Tableau
    stages: Floats
    # The address of an unrolled step, or 0, and where it reads the past, by delay and stage.
    unrolled: int
    segments: Integers
    thetas: Floats


@jitable
def _attempt(
    work: _Work, e: Equations, past: Past, step: Step, segment: int, h: float, margin: float
) -> bool:
    if work.unrolled:
        _attempt_unrolled(work, e, past, step, segment, h, margin)
        return True
    tableau, stages, t = work.tableau, work.stages, past.starts[segment]
    count = len(tableau.nodes)
    for u in range(e.differential):
        stages[0, u] = step.rate[u]
    for stage in range(1, count):
        for u in range(e.differential):
            slope = 0.0
            for earlier in range(stage):
                slope += tableau.weights[stage, earlier] * stages[earlier, u]
            e.values[u] = step.state[u] + h * slope
        when = t + tableau.nodes[stage] * h
        if not rates_at(e, past, segment, when, t + h - margin, stages, stage * e.size):
            return False
    for u in range(e.differential):
        estimate = 0.0
        for stage in range(count):
            estimate += tableau.errors[stage] * stages[stage, u]
        for power in range(DEGREE):
            coefficient = 0.0
            for stage in range(count):
                coefficient += tableau.dense[stage, power] * stages[stage, u]
            step.dense[u, power] = coefficient
        step.error[u] = estimate
        step.predicted_rate[u], step.end_rate[u] = stages[1, u], stages[count - 1, u]
    return True


@inlined
def _attempt_unrolled(
    work: _Work, e: Equations, past: Past, step: Step, segment: int, h: float, margin: float
) -> None:
    starts, spans, nodes = entries(past.starts), entries(past.spans), entries(work.tableau.nodes)
    t = starts[segment]
    latest = t + h - margin
    for index in range(len(e.delays)):
        delay = e.delays[index]
        segments, thetas = row(work.segments, index), row(work.thetas, index)
        read = find_segment(past, index, segment, min(t + nodes[1] * h, latest) - delay)
        # The last stage is at the time of the one before it.
        for stage in range(1, len(work.tableau.nodes) - 1):
            when = t + nodes[stage] * h
            while read < segment and starts[read + 1] <= min(when, latest) - delay:
                read += 1
            segments[stage], thetas[stage] = read, (when - delay - starts[read]) / spans[read]
        entries(past.cursors)[index] = read
    arguments = (
        t,
        h,
        latest,
        pointer(work.segments, 0),
        pointer(work.thetas, 0),
        pointer(past.coefficients, 0),
        pointer(e.parameters, 0),
        pointer(step.state, 0),
        pointer(step.rate, 0),
        pointer(step.end_rate, 0),
        pointer(step.predicted_rate, 0),
        pointer(step.error, 0),
        pointer(step.dense, 0),
        pointer(e.values, 0),
    )
    call_step(work.unrolled, arguments)


_take_steps = driver_for(_attempt, has_short_loops=True)


class RungeKutta(NamedTuple):
    method: Method
    tableau: tableaux.Tableau
    # The address of the step for one system, if it has been written out.
    unrolled: int = 0

    def driver(self, equations: Equations) -> Callable[..., int]:
        count = len(self.tableau.nodes)
        stages, thetas = np.zeros((count, equations.size)), np.zeros((len(equations.delays), count))
        segments = np.zeros(thetas.shape, dtype=np.int64)
        return partial(_take_steps, _Work(self.tableau, stages, self.unrolled, segments, thetas))


DORMAND_PRINCE = RungeKutta(Method("dopri5", error_order=5), tableaux.DORMAND_PRINCE)
HEUN_STEPPER, EULER_STEPPER = RungeKutta(HEUN, tableaux.HEUN), RungeKutta(EULER, tableaux.EULER)


def dormand_prince_for(system: FieldSystem, delays: Floats) -> RungeKutta:
    """With its step written out for the system, if that is small and has no algebraic equations."""
    rates, is_small = system.layout.rates, len(system.sources) <= _MOST_UNROLLED
    if system.network or not (
        is_small and system.size == system.differential and isinstance(rates, Kernel)
    ):
        return DORMAND_PRINCE
    reads = tuple((x.source, x.delay if delays[x.delay] else None) for x in system.layout.delayed)
    address = unrolled_step(rates, DORMAND_PRINCE.tableau, system.size, reads)
    return DORMAND_PRINCE._replace(unrolled=address or 0)
