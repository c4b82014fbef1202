"""Whether the gain around the loop can reach 1, whatever phases the delays give it.

Where the eigenvalues of the gain stay inside the unit circle, there is no characteristic root.
Gains are by unknown and by value, with the modulus of each delay's factor but not its phase.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.density.loop import Loop
from popc.runtime.density.network.loop import SparseLoop
from popc.runtime.density.stationary import Stationary
from popc.runtime.equilibria.system import kronecker_sequence
from popc.runtime.errors import ComputationError

# The gain below which there is taken to be no root. The rest allows for what sampling misses.
_SAFE = 0.85
# By the number of delays whose phases matter: the combinations that are tried.
_PHASES = {0: 1, 1: 16, 2: 96, 3: 400}
# The unknowns of a network up to which they are tried.
_MOST_TURNED = 24
# The entries of matrices that are held at once.
_AT_ONCE = 2**22
# A gain at the highest frequencies from which on the roots are not counted.
_MOST_LASTING = 0.999


def may_reach_one(loop: Loop, gains: Complexes) -> Flags:
    """For each frequency, from gains by real part and frequency.

    The Perron root of the moduli is a quick bound. But it is far too high where excitation and
    inhibition cancel, and with firing rates, whose gain fades only as 1/√ω, that matters.
    """
    if not loop.firing:
        return np.asarray(_exceeds(loop, gains, _SAFE).any(axis=0))
    if (last := _radii(loop, gains[0, -1:])[0]) >= 1:
        return np.ones(gains.shape[1], dtype=bool)
    limit = max(_SAFE, 1 - (1 - last) / 4)
    is_unsafe = _exceeds(loop, gains, limit)
    if loop.laws:
        # Of their transforms only the moduli are known, so nothing can be taken to cancel.
        return np.asarray(is_unsafe.any(axis=0))
    if isinstance(loop, SparseLoop) and _turned_lags(loop, gains) is None:
        unsafe = np.flatnonzero(is_unsafe.any(axis=0))
        is_unsafe[:, unsafe] = [_exceeds_between_nodes(loop, gains[:, x], limit) for x in unsafe]
    else:
        is_unsafe[is_unsafe] = ~(_radii(loop, gains[is_unsafe]) < limit)
    return np.asarray(is_unsafe.any(axis=0))


def _exceeds(loop: Loop, gains: Complexes, limit: float) -> Flags:
    """Whether the Perron root of the moduli does."""
    if gains.shape[1] > 1 and gains.shape[0] * gains.shape[1] * len(loop.units) ** 2 > _AT_ONCE:
        return np.hstack([_exceeds(loop, x, limit) for x in np.array_split(gains, 2, axis=1)])
    return _reaches_one(loop.around(np.abs(gains)).real / limit)


def _reaches_one(moduli: Floats) -> Flags:
    moduli, size = np.nan_to_num(moduli, nan=2, posinf=2), moduli.shape[-1]
    margins = np.linalg.solve(np.eye(size) - moduli, np.ones((size, 1)))
    return np.asarray(~(margins > 0).all(axis=(-2, -1)))


def _exceeds_between_nodes(loop: SparseLoop, gains: Complexes, limit: float) -> bool:
    """At one frequency, where only the terms within a node may cancel.

    Let A be their part of the gain over the limit, and B that of the sums over edges. The spectral
    radius of A + B is below 1 if that of A is, and that of |(1 − A)⁻¹| |B| for all phases in A.
    """
    is_local = ~(loop.is_sum[loop.rows] | loop.is_sum[loop.columns])
    lags = np.unique(loop.lags[is_local & gains.any(axis=0)])
    if not (len(lags) and len(lags) in _PHASES and np.isfinite(gains).all()):
        return True
    # By delay and real part.
    own = loop.around(gains * (is_local & (loop.lags == lags[:, None]))[:, None]) / limit
    phases = np.exp(2j * np.pi * kronecker_sequence(3 * _PHASES[len(lags)], len(lags)))
    labels = connected_components(np.abs(own).sum(axis=(0, 1)))[1]
    counts, bound = np.bincount(labels), np.zeros(own.shape[-2:])
    for size in np.unique(counts).tolist():
        groups = np.array([np.flatnonzero(labels == x) for x in np.flatnonzero(counts == size)])
        places = groups[..., None], groups[:, None]
        blocks = np.tensordot(phases, own[..., places[0], places[1]], 1)
        # The phase of a single delay changes no modulus.
        if np.abs(np.linalg.eigvals(blocks[: 1 if len(lags) == 1 else None])).max() >= 1:
            return True
        bound[places] = np.abs(np.linalg.inv(np.eye(size) - blocks)).max(axis=(0, 1))
    between = loop.around(np.abs(gains).max(axis=0) * ~is_local).real / limit
    return bool(_reaches_one(bound @ between))


def _turned_lags(loop: Loop, gains: Complexes) -> Floats | None:
    """The delays whose phases are tried, or None if that would be too much work."""
    lags = np.unique(loop.lags[gains.any(axis=tuple(range(gains.ndim - 1)))])[1:]
    is_large = isinstance(loop, SparseLoop) and len(loop.units) > _MOST_TURNED
    return None if is_large or len(lags) not in _PHASES else lags


def _radii(loop: Loop, gains: Complexes) -> Floats:
    """The largest spectral radius over the delays' phases, of which one can be taken as 0."""
    gains = np.nan_to_num(gains, nan=1e100, posinf=1e100, neginf=-1e100)
    if (lags := _turned_lags(loop, gains)) is None:
        turned = np.abs(gains)[None]
    else:
        shares = kronecker_sequence(_PHASES[len(lags)], max(len(lags), 1))[:, : len(lags)]
        phases = np.exp(2j * np.pi * shares @ np.equal.outer(lags, loop.lags))
        turned = gains * np.expand_dims(phases, tuple(range(1, gains.ndim)))
    return np.asarray(np.abs(np.linalg.eigvals(loop.around(turned))).max(axis=(0, 2)))


def lasting(loop: Loop, slopes: Complexes | None = None) -> float:
    """The gain at frequencies so high that only the firing rates' direct part is left, or these
    `slopes` in its place. Sums over edges hand it on as it is, and so do laws of no width.
    """
    own, fires = loop.direct * loop.scales, np.isin(np.arange(len(loop.units)), loop.firing)
    gains = np.where(loop.by_row(fires), own if slopes is None else slopes, 0j)
    hands_on = loop.is_sum | (loop.laws.bounds(0.0, 1e12 * loop.rate) > 0.99) & loop.laws.has_law
    gains = np.where(loop.by_row(hands_on), own, gains)
    return float(_radii(loop, gains[None] / loop.rate)[0])


def refuse_lasting_gain(loop: Loop, densities: Sequence[Stationary]) -> None:
    """At the threshold the density's slope cannot change at once, so the rate follows the diffusion
    there. The grid's own direct part has that only to the first order in its cells.
    """
    parts = [np.zeros((len(x.averages), len(x.population.reads))) for x in densities]
    for each, part in zip(densities, parts, strict=True):
        unit = each.mesh.unit
        if unit.threshold and (0, 0) in unit.diffusion:
            own = len(unit.variables) + unit.diffusion.index((0, 0))
            tables = each.tables
            shares = tables.coefficient_slopes[:, own] / (tables.coefficients[own] + 1e-300)
            slopes = each.mesh.averages(shares * tables.bodies[unit.threshold.rate], each.masses)
            part[unit.threshold.rate] = slopes.real[: len(unit.reads)]
    direct = loop.slopes(parts, with_direct=False)
    if direct.any() and (gain := max(lasting(loop, direct), lasting(loop))) > _MOST_LASTING:
        raise ComputationError(
            f"a change of the firing rates comes back {gain:.3g} times as large at every "
            "frequency, however high, so the stability cannot be told. That happens where all "
            "the noise comes from the rates. Add noise from outside, or pass the rates through "
            "a synapse."
        )
