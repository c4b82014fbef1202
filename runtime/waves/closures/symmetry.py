"""Whether a closure's equations are symmetric under a rotation, from their kernels."""

from collections.abc import Iterator

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.steady.starts import furthest_reach
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.waves.generators import (
    Moves,
    NotSoughtError,
    allowed,
    condition,
    moves_of,
    only_rotation,
    turns_anything,
)
from popc.runtime.waves.rotation import Rotation

# Of a network: beyond so many unknowns it has too many waves, with too many roots each.
_MOST_UNKNOWNS = 64


def tolerance_of(field: SteadyField) -> float:
    """Relative to the terms of an equation: a smaller departure from symmetry is rounding."""
    return 1e-6 if field.layout.uses_quadrature else 1e-10


@np.errstate(all="ignore")
def rotation_of(field: SteadyField, samples: Floats) -> Rotation | None:
    """The one that holds at all these rows of parameters, in the field's units."""
    if field.size < 2 and not field.phases:
        return None
    slopes = field.residual_jacobian(field.starts(samples[0], 2)[2:], samples[0])
    if not field.phases and np.array_equal(*slopes):
        # Linear equations have waves only at a bifurcation, and then of every amplitude.
        return None
    listed = moves_of(field.unknowns, field.code.main.phases, (slopes != 0).any(axis=0))
    if not listed:
        return None
    moves, tolerance = Moves(listed, field.units), tolerance_of(field)
    weights = allowed(moves, _conditions(field, moves, samples[0]), tolerance)
    if weights.size and len(samples) > 1:
        every = (x for row in samples for x in _conditions(field, moves, row))
        weights = allowed(moves, every, tolerance)
    if field.network and field.size > _MOST_UNKNOWNS:
        if turns_anything(moves, weights):
            raise NotSoughtError(f"the network has more than {_MOST_UNKNOWNS} equations")
        return None
    has_law = field.delay_variables.has_law
    found = only_rotation(moves, weights, np.isin(range(field.size), field.phases) | has_law)
    if found is None:
        return None
    if found[0].drift[has_law].any():
        raise NotSoughtError("a phase is read with a distributed delay outside a mean")
    return found[0] if _keeps_kinds(field, found[0], samples) else None


def _keeps_kinds(field: SteadyField, rotation: Rotation, samples: Floats) -> bool:
    """The rates do not show which unknowns are algebraic, or what law a delay variable has."""
    pairs, is_algebraic = (
        np.argwhere(rotation.generator),
        np.arange(field.size) >= field.differential,
    )
    for laws in map(field.delay_variables.at, samples):
        own = [
            (laws.laws[x] if x >= 0 else None, y)
            for x, y in zip(laws.indices, is_algebraic, strict=True)
        ]
        if any(own[row] != own[column] for row, column in pairs):
            return False
    return True


def _conditions(field: SteadyField, moves: Moves, parameters: Floats) -> Iterator[Floats]:
    lags = np.unique(field.lags(parameters), return_inverse=True)[1]
    spreads = [index for index, each in enumerate(field.unknowns) if each.order > 1]
    for trial in range(moves.trial_count):
        states = moves.trial_states(trial, lags.max() + 1)
        states = np.clip(states, -furthest_reach(field), furthest_reach(field))
        # The covariances have to be those of a distribution, and the angles all round the circle.
        sizes = np.abs(states).max()
        states[:, spreads] *= 0.1
        states[:, field.variances] = sizes / 2 + 5 * np.abs(states[:, field.variances])
        states[:, field.phases] *= np.pi / sizes
        values = states[lags, field.sources]
        slopes, rates = field.jacobian(values, parameters), field.rates(values, parameters)
        velocities = moves.on_values(states, lags, field.sources)
        yield condition(slopes, velocities, moves.velocities(rates, 0))
