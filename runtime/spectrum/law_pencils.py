"""Guesses for the roots of equations with distributed delays.

Near a centre c, each transform is replaced by a rational function of μ = λ − c,

    G(c + μ) ≈ G(c) + w·z, where z = μ (N z + b).

For a gamma law that is the diagonal Padé approximant, which converges on the whole cut plane, is
exact for a small whole shape, and tends to that of e^(−λτ) as the shape grows. A fixed or a uniform
delay reads a polynomial past, as in `collocation.py`. The guesses are then the eigenvalues of a
pencil A − μE.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers, summed
from popc.runtime.delay_laws import Gamma, Law, RowLaws, Uniform
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.collocation import chebyshev, lagrange_weights
from popc.runtime.spectrum.sparse_terms import SparseTerms

_ORDER, _MOST_WINDOWS = 20, 5000
# Times the delay: a window's half-width, and how far to the left it reaches.
_REACH, _DEPTH = 20.0, 15.0
# A transform below this sets no limit to a window.
_FADED = 1e-16
# A fixed delay whose factor e^(−cτ) is below e to minus this counts as if it ended there.
_FORGOTTEN = 12.0
# What stands for a delay of 0 in a denominator.
_INSTANT = 1e-200

# Rows, columns and values that broadcast against each other.
Entries = tuple[Any, Any, Any]


class Pencil(NamedTuple):
    """The entries of A and of E. The unknowns come last, so that elimination fills in little."""

    size: int
    whole: list[Entries]
    mass: list[Entries]

    def full(self) -> tuple[Complexes, Complexes]:
        def matrix(parts: list[Entries]) -> Complexes:
            rows, columns, values = flattened(parts)
            return summed(rows * self.size + columns, values, self.size**2).reshape(self.size, -1)

        return matrix(self.whole), matrix(self.mass)

    def sparse(self) -> tuple[Any, Any]:
        from scipy.sparse import csc_array

        parts = map(flattened, (self.whole, self.mass))
        whole, mass = (csc_array((x, (i, j)), shape=(self.size,) * 2) for i, j, x in parts)
        return whole, mass


def flattened(parts: list[Entries]) -> tuple[Integers, Integers, Complexes]:
    whole = zip(*(np.broadcast_arrays(*each) for each in parts), strict=True)
    rows, columns, values = (np.concatenate([x.ravel() for x in each]) for each in whole)
    return rows, columns, values


def window_guesses(
    terms: SparseTerms, laws: RowLaws, rate: float, effort: int, shifts: Floats | None = None
) -> Iterator[tuple[Complexes, float]]:
    """Those of each window up the imaginary axis, and the frequency at which it ends. The terms in
    a delay variable's row are those of its body. With `shifts`, an unknown's transform is
    G(λ + i · shift), as in a frame that turns.
    """
    heights = [0.0] if shifts is None else np.unique(-shifts[laws.has_law]).tolist()
    memory = max(terms.longest_delay + laws.memory_time, _INSTANT)
    # A root at 0 would drown all others, were it the centre.
    beside, covered = 0.0137 * min(rate, 1 / memory, -laws.abscissa), 0.0
    # No delay has an effect on a root that grows fast.
    present = terms.where(terms.delays == 0).among(np.flatnonzero(~laws.has_law))
    fast = np.linalg.eigvals(present.full_matrix(np.ones(len(present.values))).real)
    for window in range(_MOST_WINDOWS):
        # On the way up to a singularity, the windows narrow again.
        halves = (max(_reach(laws, max(covered - x, 0.0)), (x - covered) / 3) for x in heights)
        half = min(*halves, _REACH / max(terms.longest_delay, _INSTANT))
        centre = complex(beside, covered + half) if window else beside
        whole, mass = pencil_of(terms, laws, centre, effort * _ORDER, shifts).full()
        inverses = np.linalg.eigvals(np.linalg.solve(whole, mass))
        offsets = 1 / inverses[np.abs(inverses) > 1e-100]
        own = centre + offsets[np.abs(offsets.imag) <= 1.1 * half] + 0j
        if shifts is not None:
            # The pencil is complex then, and rounding takes a real root off the axis.
            own.imag[np.abs(own.imag) < 1e-6 * np.abs(own - centre)] = 0
        own = own if window else np.append(own, fast[fast.real * memory > _DEPTH])
        covered = centre.imag + half
        yield own[(own.imag >= 0) & (own.real > max(laws.abscissa, -_DEPTH / memory))], covered
    raise ComputationError(
        f"the delay {memory:g} spans so many periods of the fastest possible oscillation that "
        "there are too many roots to examine. Shorten it."
    )


def _reach(laws: RowLaws, covered: float) -> float:
    """The half-width of a window that starts at this frequency. The first is centred on 0."""
    halves = []
    for law, _ in laws:
        if isinstance(law, Uniform):
            halves.append(_REACH / max(law.high, _INSTANT))
        else:
            # The series about a centre converges no further than to the singularity.
            distance = math.hypot(law.abscissa, covered)
            shape = law.shape if law.bound(0.0, covered) > _FADED else 0.0
            halves.append(distance * _REACH / max(shape, 4.0))
    return min(halves)


def pencil_of(
    terms: SparseTerms, laws: RowLaws, centre: complex, order: int, shifts: Floats | None = None
) -> Pencil:
    late, read = terms.where(terms.delays > 0), terms.read_late
    first = order * len(read)
    ordinary = first + np.flatnonzero(~laws.has_law)
    felt = terms.values * np.exp(-centre * terms.delays)
    whole = [(first + terms.rows, first + terms.columns, felt), (ordinary, ordinary, -centre)]
    mass: list[Entries] = [(ordinary, ordinary, 1.0)]
    if first:
        length = min(terms.longest_delay, _FORGOTTEN / max(centre.real, 1e-300))
        past, integral = np.arange(first).reshape(-1, order), _integral(order) * length
        weights = lagrange_weights(np.minimum(late.delays / length, 1.0), order)[:, 1:]
        places = first + late.rows[:, None], past[np.searchsorted(read, late.columns)]
        whole += [(past, past, 1.0), (*places, felt[terms.delays > 0, None] * weights)]
        mass.append((past[:, :, None], past[:, None], integral))
        mass.append((past, first + read[:, None], integral.sum(axis=1)))
    pencil = Pencil(first + terms.size, whole, mass)
    if shifts is None:
        return with_filters(pencil, laws, centre, order)
    for shift in np.unique(shifts[laws.has_law]).tolist():
        own = RowLaws(laws.laws, np.where(shifts == shift, laws.indices, -1))
        pencil = with_filters(pencil, own, centre + 1j * shift, order)
    return pencil


def with_filters(pencil: Pencil, laws: RowLaws, centre: complex, order: int) -> Pencil:
    """The pencil's last unknowns have these laws, and in the row of one with a law, A holds the
    body. That becomes a further unknown, which drives the filter of the law.
    """
    filters = [(_filter(law, centre, order), rows) for law, rows in laws]
    added = sum((len(each.weights) + 1) * len(rows) for each, rows in filters)
    size, first = added + pencil.size, 0
    moved, whole, mass = np.arange(added, size), list[Entries](), list[Entries]()
    for (value, weights, inner, inlet), rows in filters:
        own = first + np.arange(len(rows) * (len(weights) + 1)).reshape(len(rows), -1)
        states, bodies, first = own[:, :-1], own[:, -1:], first + own.size
        results = rows[:, None] + size - len(laws.indices)
        moved[results - added] = bodies
        whole += [(states, states, 1.0), (bodies, bodies, -1.0), (results, results, -1.0)]
        whole += [(results, bodies, value), (results, states, weights)]
        i, j = np.nonzero(inner)
        mass += [(states[:, i], states[:, j], inner[i, j]), (states, bodies, inlet)]
    rows, columns, values = flattened(pencil.whole)
    whole.append((moved[rows], added + columns, values))
    rows, columns, values = flattened(pencil.mass)
    return Pencil(size, whole, [*mass, (added + rows, added + columns, values)])


class _Filter(NamedTuple):
    """G(c), w, N and b. They are real at a real centre."""

    value: complex
    weights: Complexes
    inner: Complexes
    inlet: Complexes


def _filter(law: Law, centre: complex, order: int) -> _Filter:
    value = complex(law.transform(centre))
    value = value if isinstance(centre, complex) else value.real
    if isinstance(law, Gamma):
        return _pade(law, centre, value, min(order, law.stages or order))
    integral = _integral(order) * law.high
    return _Filter(value, _uniform_weights(law, centre, order), integral, integral.sum(axis=1))


def _pade(law: Gamma, centre: complex, value: complex, order: int) -> _Filter:
    """From (1 + x)^(−p) = 1 − 2p/(s + p + (p² − 1)/(3s + (p² − 4)/(5s + …))), with s = 1 + 2/x."""
    shape, steps = law.shape, np.arange(1, order)
    distance = centre + shape / max(law.mean, _INSTANT)
    sizes, first = np.sqrt(np.abs(shape - steps) * (shape + steps)), np.eye(order)[0]
    fraction = np.diag(shape * first) - np.diag(sizes, 1)
    fraction += np.diag(np.sign(shape - steps) * sizes, -1)
    inner = -(np.eye(order) + fraction / (2 * np.arange(order)[:, None] + 1)) / (2 * distance)
    return _Filter(value, -value * first, inner, shape / distance * first)


def _uniform_weights(law: Uniform, centre: complex, order: int) -> Complexes:
    """Of the past at each node, by Gauss's rule on panels that resolve e^(−cs)."""
    nodes, weights = _gauss(order)
    width = law.high - law.low
    panels = 1 + int(abs(centre) * width / order)
    delays = law.low + width * ((np.arange(panels)[:, None] + nodes) / panels).ravel()
    felt = np.tile(weights / panels, panels) * np.exp(-centre * delays)
    return np.asarray(felt @ lagrange_weights(delays / max(law.high, _INSTANT), order)[:, 1:])


@cache
def _gauss(order: int) -> tuple[Floats, Floats]:
    """On the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@cache
def _integral(order: int) -> Floats:
    """From the present to each of Chebyshev's points of a past of length 1."""
    return np.linalg.inv(chebyshev(order)[2][1:, 1:])
