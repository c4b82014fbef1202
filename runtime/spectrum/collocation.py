"""Guesses for the characteristic roots of equations with discrete delays.

Chebyshev collocation of the delay equation's generator (Breda, Maset and Vermiglio 2005) resolves
roots within about order/τ of the origin. Shifting λ moves that window up the imaginary axis, so the
cost grows linearly with the highest frequency at which a root can lie.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.delay_terms import DelayTerms, decay_bound

_ORDER = 20
# Times the delay: a window's half-width, and how far left of its centre it reaches.
_REACH, _DEPTH = 20.0, 15.0
_MOST_WINDOWS = 5000


def guesses(terms: DelayTerms, effort: int) -> Iterator[tuple[Complexes, float]]:
    """Those of each window, and the frequency at which it ends."""
    delay, centre = terms.longest_delay, decay_bound(terms)
    width = _REACH / delay
    # A delay far shorter than the dynamics is lost in the collocation's rounding, and one far
    # longer has no effect on fast-growing roots.
    limits = [np.linalg.eigvals(terms.matrices.sum(axis=0)), np.linalg.eigvals(terms.matrices[0])]
    for window in range(_MOST_WINDOWS):
        middle = complex(centre, 2 * window * width)
        offsets = _collocation_roots(terms, middle, effort * _ORDER)
        own = offsets[np.abs(offsets.imag) <= 1.1 * width] + middle
        own = own if window else np.concatenate([*limits, own])
        yield own[(own.imag >= 0) & (own.real > centre - _DEPTH / delay)], (2 * window + 1) * width
    raise ComputationError(
        f"the delay {delay:g} spans more than {_MOST_WINDOWS * _REACH / np.pi:.0f} periods of the "
        "fastest possible oscillation, which leaves too many roots to examine. Shorten it."
    )


@cache
def chebyshev(order: int) -> tuple[Floats, Floats, Floats]:
    """Nodes from 0 down to −1, their barycentric weights, and the differentiation matrix."""
    nodes = (np.cos(np.pi * np.arange(order + 1) / order) - 1) / 2
    weights = (-1.0) ** np.arange(order + 1)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(order + 1))
    return nodes, weights, derivative - np.diag(derivative.sum(axis=1))


def lagrange_weights(shares: Floats, order: int) -> Floats:
    """By share of the longest delay and by node: what interpolates the past there."""
    nodes, weights, _ = chebyshev(order)
    gaps = -shares[:, None] - nodes
    lagrange = weights / np.where(gaps == 0, 1e-300, gaps)
    return np.asarray(lagrange / lagrange.sum(axis=1, keepdims=True))


def _collocation_roots(terms: DelayTerms, centre: complex, order: int) -> Complexes:
    """Approximations to λ − centre. Only the variables that are read delayed get a past."""
    derivative = chebyshev(order)[2]
    size, longest = terms.size, terms.longest_delay
    shift = centre if centre.imag else centre.real
    read = np.eye(size)[terms.matrices[1:].any(axis=(0, 1))]
    lagrange = lagrange_weights(terms.delays[1:] / longest, order)
    delayed = terms.matrices[1:] * np.exp(-shift * terms.delays[1:, None, None])
    present = terms.matrices[0] - shift * np.eye(size) + np.tensordot(lagrange[:, 0], delayed, 1)
    from_past = np.einsum("kn,kij->inj", lagrange[:, 1:], delayed @ read.T).reshape(size, -1)
    transport = [np.kron(derivative[1:, :1], read), np.kron(derivative[1:, 1:], np.eye(len(read)))]
    generator = np.block([[present, from_past], [part / longest for part in transport]])
    return np.linalg.eigvals(generator).astype(np.complex128)
