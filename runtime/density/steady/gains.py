"""Whether the gain around the loop can reach 1, whatever phases the delays give it.

Where the eigenvalues of the gain stay inside the unit circle, there is no characteristic root.
Gains are by unknown and by value, with the modulus of each delay's factor but not its phase.
"""

from collections.abc import Sequence

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.density.loop import Loop
from popc.runtime.density.stationary import Stationary
from popc.runtime.equilibria.system import kronecker_sequence
from popc.runtime.errors import ComputationError

# The gain below which there is taken to be no root. The rest allows for what sampling misses.
_SAFE = 0.85
# By the number of delays whose phases matter: the combinations that are tried.
_PHASES = {0: 1, 1: 16, 2: 96, 3: 400}
# A gain at the highest frequencies from which on the roots are not counted.
_MOST_LASTING = 0.999


def may_reach_one(loop: Loop, gains: Complexes) -> Flags:
    """For each frequency, from gains by real part and frequency.

    The Perron root of the moduli is a quick bound. But it is far too high where excitation and
    inhibition cancel, and with firing rates, whose gain fades only as 1/√ω, that matters.
    """
    if not loop.equations.layout.firing_rates:
        return np.asarray(_exceeds(loop, gains, _SAFE).any(axis=0))
    if (last := _radii(loop, gains[0, -1:])[0]) >= 1:
        return np.ones(gains.shape[1], dtype=bool)
    limit = max(_SAFE, 1 - (1 - last) / 4)
    is_unsafe = _exceeds(loop, gains, limit)
    is_unsafe[is_unsafe] = ~(_radii(loop, gains[is_unsafe]) < limit)
    return np.asarray(is_unsafe.any(axis=0))


def _exceeds(loop: Loop, gains: Complexes, limit: float) -> Flags:
    """Whether the Perron root of the moduli does."""
    size = len(loop.units)
    moduli = np.nan_to_num(np.abs(gains) @ loop.equations.gather / limit, nan=2, posinf=2)
    margins = np.linalg.solve(np.eye(size) - moduli, np.ones((size, 1)))
    return np.asarray(~(margins > 0).all(axis=(-2, -1)))


def _radii(loop: Loop, gains: Complexes) -> Floats:
    """The largest spectral radius over the delays' phases, of which one can be taken as 0."""
    gains = np.nan_to_num(gains, nan=1e100, posinf=1e100, neginf=-1e100)
    lags = np.unique(loop.lags[gains.any(axis=(0, 1))])[1:]
    if len(lags) not in _PHASES:
        turned = np.abs(gains)[None]
    else:
        shares = kronecker_sequence(_PHASES[len(lags)], max(len(lags), 1))[:, : len(lags)]
        phases = np.exp(2j * np.pi * shares @ np.equal.outer(lags, loop.lags))
        turned = gains * phases[:, None, None, :]
    return np.asarray(np.abs(np.linalg.eigvals(turned @ loop.equations.gather)).max(axis=(0, 2)))


def lasting(loop: Loop, direct: Floats | None = None) -> float:
    """The gain at frequencies so high that only the firing rates' direct part is left."""
    firing = loop.equations.layout.firing_rates
    gains = np.zeros((1, *loop.direct.shape), dtype=np.complex128)
    gains[0, firing] = ((loop.direct if direct is None else direct) * loop.scales)[firing]
    return float(_radii(loop, gains / loop.rate)[0])


def refuse_lasting_gain(loop: Loop, densities: Sequence[Stationary]) -> None:
    """At the threshold the density's slope cannot change at once, so the rate follows the diffusion
    there. The grid's own direct part has that only to the first order in its cells.
    """
    direct = np.zeros(loop.direct.shape)
    for each in densities:
        unit, tables = each.mesh.unit, each.tables
        if unit.threshold and (0, 0) in unit.diffusion:
            own = len(unit.variables) + unit.diffusion.index((0, 0))
            shares = tables.coefficient_slopes[:, own] / (tables.coefficients[own] + 1e-300)
            slopes = each.mesh.averages(shares * tables.bodies[unit.threshold.rate], each.masses)
            row = unit.averages[unit.threshold.rate]
            direct[row, list(unit.reads)] = slopes.real[: len(unit.reads)]
    if direct.any() and (gain := max(lasting(loop, direct), lasting(loop))) > _MOST_LASTING:
        raise ComputationError(
            f"a change of the firing rates comes back {gain:.3g} times as large at every "
            "frequency, however high, so the stability cannot be told. That happens where all "
            "the noise comes from the rates. Add noise from outside, or pass the rates through "
            "a synapse."
        )
