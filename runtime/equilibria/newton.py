"""Newton's method for equilibria, from many starts at once.

A state counts as an equilibrium only if Newton's step has converged there, and each equation's
residual is no more than the rounding of that equation's own terms. Neither test will do alone: the
step is small at a pole too, and the residual wherever a rate merely fades.
"""

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.system import SteadySystem

_MOST_STEPS, _DAMPED_STEPS = 120, 30
# Further out, the rounding of the leading terms makes solutions of its own.
_FAR = 1e12
# Relative: the last step, and the residual that is then allowed. Rounding keeps the steps from
# getting short at a multiple root, so there the residual has to be all the smaller.
_CONVERGED, AT_REST = 1e-9, 1e-12
_NEARLY_CONVERGED, _AT_MULTIPLE_ROOT = 1e-4, 1e-14


def stationary(system: SteadySystem, states: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """The rates on constant states, and their Jacobians."""
    with np.errstate(invalid="ignore"):
        return system.residual(states, parameters), system.residual_jacobian(states, parameters)


def newton_steps(system: SteadySystem, jacobians: Floats, rates: Floats) -> Floats:
    """The shortest steps that cancel the rates, so that a whole curve of solutions does no harm."""
    # It loads numba, which a command does not need in order to start.
    from popc.runtime.equilibria.steps import shortest_steps

    return shortest_steps(jacobians, rates, bool(system.node_count))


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
    if system.visits is None or relaxing is None:
        best, least = _best_visits(system, starts, parameters, relaxing, last_step)
    else:
        key = b"".join(np.asarray(x).tobytes() for x in (starts, parameters, relaxing, last_step))
        if key not in system.visits:
            system.visits[key] = _best_visits(system, starts, parameters, relaxing, last_step)
        best, least = (each.copy() for each in system.visits[key])
    has_arrived = (least < _NEARLY_CONVERGED) & (np.abs(best).max(axis=1, initial=0) <= _FAR)
    is_sharp = least[has_arrived] <= max(_CONVERGED, last_step)
    tolerances = np.where(is_sharp, AT_REST, _AT_MULTIPLE_ROOT)
    best[has_arrived], has_arrived[has_arrived] = settled(
        system, best[has_arrived], parameters, tolerances
    )
    has_arrived[has_arrived] = _step_cancels_rates(system, best[has_arrived], parameters)
    return best, has_arrived


def _best_visits(
    system: SteadySystem,
    starts: Floats,
    parameters: Floats,
    relaxing: Flags | None,
    last_step: float,
) -> tuple[Floats, Floats]:
    """For each start, where its shortest step has led, and that step's relative length.

    At a multiple root rounding throws Newton's method about, so the best visit counts.
    """
    best, least = starts.copy(), np.full(len(starts), np.inf)
    # These have a row for each start that is still under way.
    active, states, previous = np.arange(len(starts)), starts, starts
    sizes = np.abs(starts).max(axis=1, initial=0)
    for count in range(_MOST_STEPS):
        if not active.size:
            break
        rates, jacobians = stationary(system, states, parameters)
        is_outside: Flags | None = None
        if not (np.isfinite(rates).all() and np.isfinite(jacobians).all()):
            is_defined = np.isfinite(rates).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
            is_outside = np.asarray(~is_defined)
            rates = np.where(is_outside[:, None], 0.0, rates)
            jacobians = np.where(is_outside[:, None, None], np.eye(system.size), jacobians)
        is_damped = relaxing[active] if relaxing is not None and count < _DAMPED_STEPS else None
        if is_damped is not None:
            damping = is_damped * np.abs(jacobians).max(axis=(1, 2)) * 0.6**count
            jacobians = jacobians - damping[:, None, None] * np.eye(system.size)
        moves = newton_steps(system, jacobians, rates)
        lengths, room = np.abs(moves).max(axis=1), 1 + sizes
        steps = lengths / (sizes + 1e-9)
        moved = states + moves * (room / np.maximum(lengths, room))[:, None]
        if is_damped is not None:
            steps[is_damped] = np.inf
        if is_outside is not None:
            # Half of the last step is taken back. A start that has made none drops out, by NaN.
            moved[is_outside] = (states[is_outside] + previous[is_outside]) / 2
            states = np.where(is_outside[:, None], previous, states)
            steps[is_outside] = np.inf if count else np.nan
        states, previous, sizes = moved, states, np.abs(moved).max(axis=1)
        if (is_better := steps < least[active]).any():
            better = active[is_better]
            best[better], least[better] = states[is_better], steps[is_better]
        if not (goes_on := (steps > last_step) & ~(sizes > _FAR)).all():
            active, states, previous, sizes = (
                x[goes_on] for x in (active, states, previous, sizes)
            )
    return best, least


def _step_cancels_rates(system: SteadySystem, states: Floats, parameters: Floats) -> Flags:
    """Beside huge slopes the others are lost, and the step is short though it solves nothing."""
    if not len(states):
        return np.zeros(0, dtype=bool)
    rates, jacobians = stationary(system, states, parameters)
    jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
    left = rates + (jacobians @ newton_steps(system, jacobians, rates)[..., None])[..., 0]
    usual = system.typical_rate * (1 + np.abs(states).max(axis=1, keepdims=True))
    return np.asarray((np.abs(left) <= 1e-10 * usual + 1e-3 * np.abs(rates)).all(axis=1))


def settled(
    system: SteadySystem, states: Floats, parameters: Floats, tolerances: Floats
) -> tuple[Floats, Flags]:
    """The states with their smallest unknowns put right, and whether they are then at rest.

    Newton's method is accurate only beside the largest unknown. One that should be 0 or 1e-80 is
    left at about 1e-17, or further off at a multiple root, and does not solve its own equation.
    """
    states, is_done = states.copy(), is_at_rest(system, states, parameters, tolerances)
    for negligible, stays_zero in ((1e-12, False), (1e-3, True)):
        trying = np.flatnonzero(~is_done)
        if not trying.size:
            break
        reach = 1 + np.abs(states[trying]).max(axis=1, keepdims=True)
        is_zero = np.abs(states[trying]) < negligible * reach
        trials, is_good = refined(
            system,
            np.where(is_zero, 0.0, states[trying]),
            parameters,
            tolerances[trying],
            ~(is_zero & stays_zero),
        )
        is_good &= (np.abs(trials - states[trying]) < (3 * negligible + _CONVERGED) * reach).all(
            axis=1
        )
        states[trying[is_good]], is_done[trying] = trials[is_good], is_good
    return states, is_done


def refined(
    system: SteadySystem, states: Floats, parameters: Floats, tolerances: Floats, may_move: Flags
) -> tuple[Floats, Flags]:
    """Newton steps for the unsolved equations alone, free of the others' rounding."""
    is_done, active = np.zeros(len(states), dtype=bool), np.arange(len(states))
    for _ in range(8):
        here = states[active]
        rates, jacobians = stationary(system, here, parameters)
        is_solved = _is_rounding(system, rates, here, parameters, tolerances[active])
        is_done[active] = is_solved.all(axis=1)
        is_defined = np.isfinite(rates).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
        goes_on = is_defined & ~is_done[active]
        if not goes_on.any():
            break
        jacobians = jacobians[goes_on] * may_move[active[goes_on], None]
        moves = newton_steps(system, jacobians, np.where(is_solved, 0.0, rates)[goes_on])
        lengths, active = np.abs(moves).max(axis=1, keepdims=True), active[goes_on]
        states[active] += np.where(np.abs(moves) < 1e-12 * lengths, 0.0, moves)
        active = active[lengths[:, 0] > 0]
    return states, is_done


def is_at_rest(
    system: SteadySystem, states: Floats, parameters: Floats, tolerance: float | Floats = AT_REST
) -> Flags:
    """Whether each rate vanishes to the rounding of the terms that make it up."""
    if not len(states):
        return np.zeros(0, dtype=bool)
    rates = system.residual(states, parameters)
    return np.asarray(_is_rounding(system, rates, states, parameters, tolerance).all(axis=1))


def _is_rounding(
    system: SteadySystem,
    rates: Floats,
    states: Floats,
    parameters: Floats,
    tolerance: float | Floats,
) -> Flags:
    allowed = np.reshape(tolerance, (-1, 1)) * system.term_sizes(states, parameters)
    # Subnormal numbers have too few digits for a relative test.
    return np.asarray(np.isfinite(rates) & (np.abs(rates) <= allowed + 1e-300))
