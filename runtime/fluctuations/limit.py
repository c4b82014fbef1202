"""Where the linear-noise approximation ends, from the normal form of each slow mode.

A real mode obeys z′ = −μ z + a z² + b z³ and a complex one z′ = (−μ + iω) z + c z |z|², each with
noise. The linear theory gives it the variance v = ⟨|z|²⟩, which falls as 1/N. To the next order the
nonlinear terms change that by the share

    3 b v/μ + 4 a² v/μ²,    or    2 Re(c) v/μ,

and Im c shifts the peak by as many of its half-widths. The approximation is taken to end where the
moduli of such terms add up to 20 %, which is 10 % of a standard deviation. A term that leads to a
saddle or to an unstable cycle counts for more, so that at the limit the barrier is still ten times
the noise, and escapes are rare.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes
from popc.runtime.fluctuations.linear import LinearNoise
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode

_MOST_CHANGE, _LEAST_BARRIER = 0.2, 10.0
_MODES = 3
# Relative: roots that are closer count as one, and so small a step of Newton's method ends at one.
_SAME = 1e-4
# By how much Δ′ may change between a root and the axis, for its mode to have a normal form.
_MOST_BEND = 0.6


class Limit(NamedTuple):
    # The approximation ends where all sizes are this many times what they are. Linear equations
    # have 0, and no root.
    factor: float
    root: complex | None


def limit_of(
    matrix: CharacteristicMatrix, roots: Complexes, noise: LinearNoise, freedom: int
) -> Limit:
    """`roots` are the damped ones, rightmost first."""
    limit, left = Limit(0.0, None), roots[roots.imag >= 0]
    for _ in range(_MODES):
        if not left.size:
            break
        root, is_same = complex(left[0]), np.abs(left - left[0]) <= _SAME * abs(left[0].real)
        left = left[~is_same]
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            factor = _change(matrix, root, int(is_same.sum()), noise, freedom) / _MOST_CHANGE
            limit = Limit(factor, root) if factor > limit.factor else limit
    return limit


def _change(
    matrix: CharacteristicMatrix, root: complex, count: int, noise: LinearNoise, freedom: int
) -> float:
    """A symmetry gives a root `count` modes, and two of them add to each other's nonlinear terms.
    More are as a rule those of nodes that hardly interact.
    """
    partners = min(count, 2)
    damping, omega, term = -root.real, root.imag, matrix.nonlinear_term
    value = matrix.at(root)
    left, sizes, right = np.linalg.svd(value if omega else value.real)
    rows, columns = left[:, -count:].conj().T, right[-count:].conj().T
    # Near the axis this is p Δ′ q = 1. Further from it, it keeps the height of the peak right.
    rows = np.linalg.solve(rows @ matrix.at(1j * omega) @ columns, damping * rows)
    p, q = rows[-1], columns[:, -1]
    # A density's own rate of relaxation is a root of no loop, and has no mode among the unknowns.
    is_mode = count <= len(sizes) and abs(p @ value @ q) < 100 * _SAME * damping
    if not (is_mode and abs(p @ matrix.slope(root) @ q - 1) < _MOST_BEND):
        return 0.0
    share = noise.intensity(p, max(omega, 1e-3 * damping)) / (2 * damping**2)
    mode, conjugate = Mode(q, 1j * omega), Mode(q.conj(), -1j * omega)
    square = term(mode, conjugate)
    steady = _inverse(matrix.at(0j), freedom) @ square
    if omega:
        doubled = Mode(np.linalg.solve(matrix.at(2j * omega), term(mode, mode)), 2j * omega)
        parts = term(conjugate, doubled), 2 * term(mode, Mode(steady, 0))
        c = p @ (sum(parts) + term(mode, mode, conjugate)) / 2
        return float(
            max((1 + partners) * abs(c), 2 * _MOST_CHANGE * _LEAST_BARRIER * c.real) * share
        )
    a = np.linalg.norm(rows @ square) / 2
    others = Mode(steady - columns @ (rows @ square) / damping, 0)
    b = (p @ (term(mode, mode, mode) / 6 + term(mode, others) / 2)).real
    cubic = max((2 + partners) * abs(b), 4 * _MOST_CHANGE * _LEAST_BARRIER * b)
    return float((cubic + 6 * _MOST_CHANGE * _LEAST_BARRIER * a**2 / damping) * share)


def _inverse(value: Complexes, freedom: int) -> Complexes:
    """Without the directions along a family of equilibria."""
    if not freedom:
        return np.linalg.inv(value)
    left, sizes, right = np.linalg.svd(value)
    return np.asarray((right[:-freedom].conj().T / sizes[:-freedom]) @ left[:, :-freedom].conj().T)
