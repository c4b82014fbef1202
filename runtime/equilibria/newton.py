"""Newton's method for equilibria, from many starts at once."""

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.system import SteadySystem

_MOST_STEPS = 120
_FAR = 1e12


def stationary(system: SteadySystem, states: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """The rates on constant states, and their Jacobians."""
    with np.errstate(invalid="ignore"):
        return system.residual(states, parameters), system.residual_jacobian(states, parameters)


def newton_steps(jacobians: Floats, rates: Floats) -> Floats:
    """The shortest steps that cancel the rates, so that a whole curve of solutions does no harm."""
    rows = np.abs(jacobians).max(axis=-1, keepdims=True)
    # A row that is only rounding, as that of a free phase, must not be scaled up to an equation.
    fastest = np.abs(np.diagonal(jacobians, axis1=-2, axis2=-1)).max(axis=-1)[..., None, None]
    rows = np.where(rows > 1e-15 * fastest, rows, np.inf)
    return -(np.linalg.pinv(jacobians / rows, rcond=1e-13) @ (rates[..., None] / rows))[..., 0]


def converge(
    system: SteadySystem, starts: Floats, parameters: Floats, relaxing: Flags | None = None
) -> Floats:
    """The equilibria that the starts lead to, in their order. Those that lead to none drop out.

    A `relaxing` start first follows the flow by implicit steps of growing length, which finds a
    stable equilibrium from much further away than Newton's method does.
    """
    states, has_arrived = attempts(
        system, starts[np.isfinite(starts).all(axis=1)], parameters, relaxing
    )
    return states[has_arrived]


def attempts(
    system: SteadySystem,
    starts: Floats,
    parameters: Floats,
    relaxing: Flags | None = None,
    last_step: float = 1e-13,
) -> tuple[Floats, Flags]:
    """Where each start leads, and whether that is an equilibrium. `last_step` is relative."""
    states = starts.copy()
    relaxing = np.zeros(len(states), dtype=bool) if relaxing is None else relaxing
    previous, steps = states.copy(), np.full(len(states), np.inf)
    # At a multiple root rounding throws Newton's method about, so the best visit counts.
    best, least = states.copy(), steps.copy()
    active = np.arange(len(states))
    for count in range(_MOST_STEPS):
        if not active.size:
            break
        rates, jacobians = stationary(system, states[active], parameters)
        is_defined = np.isfinite(rates).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
        outside, inside = active[~is_defined], active[is_defined]
        states[outside] = (states[outside] + previous[outside]) / 2
        steps[outside] = np.inf
        rates, jacobians, here = rates[is_defined], jacobians[is_defined], states[inside]
        is_damped = relaxing[inside] & (count < 30)
        damping = is_damped * np.abs(jacobians).max(axis=(1, 2), initial=0) * 0.6**count
        moves = newton_steps(jacobians - damping[:, None, None] * np.eye(system.size), rates)
        lengths, sizes = np.abs(moves).max(axis=1), np.abs(here).max(axis=1)
        previous[inside] = here
        states[inside] += moves * ((1 + sizes) / np.maximum(lengths, 1 + sizes))[:, None]
        steps[inside] = np.where(is_damped, np.inf, lengths / (sizes + 1e-9))
        better = active[steps[active] < least[active]]
        best[better], least[better] = states[better], steps[better]
        is_lost = (np.abs(states[active]).max(axis=1) > _FAR) | (~is_defined & (count == 0))
        active = active[(steps[active] > last_step) & ~is_lost]
    has_arrived = least < 1e-4
    has_arrived[has_arrived] = is_at_rest(system, best[has_arrived], parameters)
    return best, has_arrived


def is_at_rest(
    system: SteadySystem, states: Floats, parameters: Floats, tolerance: float = 1e-11
) -> Flags:
    """Whether the rates vanish to the rounding of the terms that make them up."""
    if not len(states):
        return np.zeros(0, dtype=bool)
    rates = np.abs(system.residual(states, parameters))

    def is_excused(shift: float, allowance: float) -> Flags:
        terms = system.term_sizes(states, parameters, shift)
        return np.asarray((rates <= allowance * np.maximum(terms, 0.1)).all(axis=1))

    # At a pole the slopes would excuse any rate, so those a little way off must excuse it too.
    return is_excused(0.0, tolerance) & is_excused(1e-5, 100 * tolerance)
