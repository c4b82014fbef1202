"""The protocol between a method and the control of its steps.

A method only attempts a step. The control in `control.py` chooses the length, stops at jumps,
judges the error, repeats a step that is longer than a delay, and stores the result. So a method is
a file with two things: a `jitable` function that is an `Attempt`, and a `Stepper` that binds its
own arrays to `control.driver_for(attempt)`. `runge_kutta.py` is an example, and `STEPPERS` in
`simulate.py` lists the methods by name.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from popc.runtime.arrays import Floats
from popc.runtime.field.runs.evaluation import Equations, Past
from popc.runtime.native.jit import inlined
from popc.runtime.native.numba_internals import by_reference
from popc.runtime.stepping.methods import Method


@by_reference
class Tolerance(NamedTuple):
    """An unknown may be in error by rtol·|u|, plus a floor for where it is close to 0."""

    rtol: float
    # One number: the floor that follows from the largest value of any unknown so far.
    shared_floor: Floats
    # By unknown: a lower floor for one that is far smaller than the others, and else infinity.
    own_floors: Floats
    # One number: by how long a step may be late. Just after a jump, that is the rounding of its
    # own time, within which a stiff variable may do all its moving. So it is while
    # the state is all zeros, and gives no scale. Elsewhere it is 0.
    lateness: Floats


@by_reference
class Step(NamedTuple):
    """The arrays of one step, by unknown. A method reads the first three, and fills the others."""

    tolerance: Tolerance
    state: Floats
    rate: Floats
    # The rate at the end of the step.
    end_rate: Floats
    # For fixed steps: the rate at the end of an Euler step, which shows how coarse this one is.
    predicted_rate: Floats
    # For adaptive steps: the estimated error, over h.
    error: Floats
    # By unknown and power: u(t + θh) = u(t) + h Σ_j dense[u, j] θ^(j+1), for j < DEGREE.
    dense: Floats


@inlined
def error_floor(step: Step, unknown: int) -> float:
    return float(min(step.tolerance.shared_floor[0], step.tolerance.own_floors[unknown]))


@inlined
def allowed_error(step: Step, unknown: int, end_value: float) -> float:
    size = max(abs(step.state[unknown]), abs(end_value))
    return float(step.tolerance.rtol * size + error_floor(step, unknown))


class Attempt(Protocol):
    def __call__(
        self,
        own: Any,
        e: Equations,
        past: Past,
        step: Step,
        segment: int,
        h: float,
        margin: float,
        /,
    ) -> bool:
        """One step of the differential variables, which leaves their new values in `e.values`.

        The step starts at t = past.starts[segment]. Rates are had from `rates_at`, at times up to
        `margin` short of t + h, where the equations may jump. False if `rates_at` fails. A
        method that cannot solve its own equations reports a large error instead.
        """


class Stepper(Protocol):
    @property
    def method(self) -> Method: ...

    def driver(self, equations: Equations) -> Callable[..., int]:
        """What `driver_for` returns, with the method's own arrays for these equations bound."""
