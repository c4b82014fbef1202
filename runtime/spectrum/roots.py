"""The rightmost characteristic roots: guessed by collocation, polished, and counted independently.

Chebyshev collocation of the delay equation's generator (Breda, Maset and Vermiglio 2005) resolves
roots within about order/τ of the origin. Shifting λ moves that window up the imaginary axis, so the
cost grows linearly with the highest frequency at which a root can lie.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.counting import (
    count_right_of,
    decay_bound,
    frequency_bound,
    multiplicities,
)
from popc.runtime.spectrum.delay_matrix import Linearisation
from popc.runtime.spectrum.elimination import newton_roots

# The collocation's order, and the half-width of its window times the delay. The second is a retry.
_RESOLUTIONS = ((20, 20.0), (40, 20.0))
# Windows that may be searched only to list more stable roots, and at all.
_OPTIONAL_WINDOWS, _MOST_WINDOWS = 60, 5000
# Times the delay: how far left of its centre a window reaches.
_DEPTH = 15.0
# Relative to the fastest rate. A real part this small has no sign that could be trusted.
_ON_AXIS = 1e-11


@dataclass(frozen=True)
class Spectrum:
    # Every root right of some line: rightmost first, both members of a pair, with multiplicity.
    roots: Complexes
    # The same, and whatever else was found.
    seen: Complexes
    tolerance: float

    @property
    def unstable(self) -> int:
        return int((self.roots.real > self.tolerance).sum())

    @property
    def on_axis(self) -> int:
        return int((np.abs(self.roots.real) <= self.tolerance).sum())


def spectrum(linear: Linearisation, stable: int = 10) -> Spectrum:
    """All unstable roots, and about `stable` more where there are as many."""
    tolerance = _ON_AXIS * linear.rate
    parts = [_block_roots(block, stable, tolerance) for block in linear.blocks]
    seen = _rightmost_first(np.concatenate([roots for roots, _ in parts]))
    complete = seen[seen.real > max(line for _, line in parts)]
    last = min(len(complete), int((complete.real >= -tolerance).sum()) + stable) - 1
    return Spectrum(complete[complete.real >= complete[last].real - tolerance], seen, tolerance)


def _rightmost_first(roots: Complexes) -> Complexes:
    return roots[np.lexsort((-roots.imag, -roots.real))].astype(np.complex128)


def _block_roots(linear: Linearisation, stable: int, tolerance: float) -> tuple[Complexes, float]:
    """Roots, and a line right of which the argument principle confirms that none is missing."""
    if linear.longest_delay == 0:
        return np.linalg.eigvals(linear.matrices[0]).astype(np.complex128), -np.inf
    for order, reach in _RESOLUTIONS:
        upper, searched = _search(linear, stable, order, reach, tolerance)
        simple = _with_conjugates(upper)
        for wanted in dict.fromkeys((stable, 1, 0)):
            line = _dividing_line(linear, simple, wanted, tolerance)
            if frequency_bound(linear, line) > searched:
                continue
            count = count_right_of(linear, line)
            if count == (simple.real > line).sum():
                return simple, line
            repeated = _with_conjugates(np.repeat(upper, _multiplicities(linear, upper)))
            if count == (repeated.real > line).sum():
                return repeated, line
    raise ComputationError(
        "the characteristic roots that were found do not match the argument principle's count, so "
        "neither can be trusted. Move a parameter slightly, or shorten the longest delay."
    )


def _search(
    linear: Linearisation, stable: int, order: int, reach: float, tolerance: float
) -> tuple[Complexes, float]:
    """Distinct roots with Im λ ≥ 0, and the frequency up to which they were sought."""
    delay, centre = linear.longest_delay, decay_bound(linear)
    width = reach / delay
    # A delay far shorter than the dynamics is lost in the collocation's rounding, and one far
    # longer has no effect on fast-growing roots.
    limits = [np.linalg.eigvals(linear.matrices.sum(axis=0)), np.linalg.eigvals(linear.matrices[0])]
    guesses = np.concatenate(limits).astype(np.complex128)
    found: Complexes = np.empty(0, dtype=np.complex128)
    for window in range(_MOST_WINDOWS):
        offsets = _collocation_roots(linear, complex(centre, 2 * window * width), order)
        offsets = offsets[np.abs(offsets.imag) <= 1.1 * width]
        guesses = np.append(guesses, offsets + complex(centre, 2 * window * width))
        guesses = guesses[(guesses.imag >= 0) & (guesses.real > centre - _DEPTH / delay)]
        found = _distinct(np.append(found, polish(linear, guesses)), linear.rate)
        guesses, searched = guesses[:0], (2 * window + 1) * width
        wanted = stable if window < _OPTIONAL_WINDOWS else int(window < 10 * _OPTIONAL_WINDOWS)
        line = _dividing_line(linear, _with_conjugates(found), wanted, tolerance)
        if frequency_bound(linear, line) <= searched:
            return found, searched
    raise ComputationError(
        f"the delay {delay:g} spans more than {_MOST_WINDOWS * reach / np.pi:.0f} periods of the "
        "fastest possible oscillation, which leaves too many roots to examine. Shorten it."
    )


def _dividing_line(linear: Linearisation, roots: Complexes, stable: int, tolerance: float) -> float:
    """A real part that keeps clear of the roots, with at least `stable` stable ones to its
    right.
    """
    parts = np.sort(roots.real[roots.real < -tolerance])[::-1]
    step = 0.25 / linear.longest_delay
    if stable == 0 or not parts.size:
        return max(float(parts[0]) / 2 if parts.size else -np.inf, -step / 100)
    last = float(parts[min(stable, len(parts)) - 1])
    for following in parts[parts < last].tolist():
        if last - following > 1e-7 * linear.rate:
            return max((last + following) / 2, last - step)
        last = following
    return last - step


def _with_conjugates(upper: Complexes) -> Complexes:
    return np.append(upper, upper[upper.imag > 0].conj())


def _distinct(roots: Complexes, rate: float) -> Complexes:
    roots = roots[np.isfinite(roots)]
    closeness = 1e-8 * np.abs(roots) + 1e-11 * rate
    roots = roots.real + 1j * np.where(np.abs(roots.imag) > closeness, np.abs(roots.imag), 0)
    is_copy = np.tril(np.abs(roots[:, None] - roots) <= closeness[:, None], -1).any(axis=1)
    return np.asarray(roots[~is_copy])


def _multiplicities(linear: Linearisation, upper: Complexes) -> np.ndarray:
    """Rounding splits a multiple root into a cluster. Its first member counts for all."""
    radii = 1e-5 * np.abs(upper) + 1e-7 * linear.rate
    is_copy = np.tril(np.abs(upper[:, None] - upper) <= radii[:, None], -1).any(axis=1)
    counts = multiplicities(linear, upper, radii).astype(np.int64)
    counts //= np.where((upper.imag > 0) & (2 * upper.imag < radii), 2, 1)
    return np.where(is_copy, 0, np.maximum(counts, 0))


def polish(linear: Linearisation, guesses: Complexes) -> Complexes:
    """The root that Newton's method finds from each guess, or NaN."""
    roots, last = newton_roots(linear, guesses)
    return np.where(last < 1e-6, roots, np.nan)


def track(linear: Linearisation, guesses: Complexes) -> Complexes:
    """The root that each guess leads to."""
    found = np.array([polish(block, guesses) for block in linear.blocks])
    nearest = np.nan_to_num(np.abs(found - guesses), nan=np.inf).argmin(axis=0)
    return np.asarray(found[nearest, np.arange(len(guesses))])


@cache
def _chebyshev(order: int) -> tuple[Floats, Floats, Floats]:
    """Nodes from 0 down to −1, their barycentric weights, and the differentiation matrix."""
    nodes = (np.cos(np.pi * np.arange(order + 1) / order) - 1) / 2
    weights = (-1.0) ** np.arange(order + 1)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(order + 1))
    return nodes, weights, derivative - np.diag(derivative.sum(axis=1))


def _collocation_roots(linear: Linearisation, centre: complex, order: int) -> Complexes:
    """Approximations to λ − centre. Only the variables that are read delayed get a past."""
    nodes, weights, derivative = _chebyshev(order)
    size, longest = linear.size, linear.longest_delay
    shift = centre if centre.imag else centre.real
    read = np.eye(size)[linear.matrices[1:].any(axis=(0, 1))]
    gaps = -linear.delays[1:, None] / longest - nodes
    lagrange = weights / np.where(gaps == 0, 1e-300, gaps)
    lagrange /= lagrange.sum(axis=1, keepdims=True)
    delayed = linear.matrices[1:] * np.exp(-shift * linear.delays[1:, None, None])
    present = linear.matrices[0] - shift * np.eye(size) + np.tensordot(lagrange[:, 0], delayed, 1)
    from_past = np.einsum("kn,kij->inj", lagrange[:, 1:], delayed @ read.T).reshape(size, -1)
    transport = [np.kron(derivative[1:, :1], read), np.kron(derivative[1:, 1:], np.eye(len(read)))]
    generator = np.block([[present, from_past], [part / longest for part in transport]])
    return np.linalg.eigvals(generator).astype(np.complex128)
