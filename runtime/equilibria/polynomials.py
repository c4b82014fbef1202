"""All real solutions of a small polynomial system.

One equation is solved by its companion matrix. Several are solved by the total-degree homotopy
H = (1 − s) f + s γ (xᵈ − 1), in projective coordinates: for almost any complex γ, its paths from
s = 1 end at every isolated solution, or at infinity.
"""

from collections import defaultdict
from itertools import product

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.equilibria.paths import END, NEAR_THE_END, Ends, follow_paths

# Coefficients by the powers of the unknowns.
Polynomial = dict[tuple[int, ...], float]

# Relative. Rounding gives a multiple real root an imaginary part of up to about this size.
_NEARLY_REAL = 1e-3
_GAMMA = np.exp(2.1739j)


def real_solutions(polynomials: list[Polynomial]) -> tuple[Floats, bool]:
    """Candidates, a row each, and whether they include every solution."""
    polynomials = [{key: float(c) for key, c in each.items() if c != 0} for each in polynomials]
    if not all(each and np.isfinite(list(each.values())).all() for each in polynomials):
        return np.empty((0, len(polynomials))), False
    scales: Floats = np.ones(1)
    if len(polynomials) == 1:
        coefficients = [polynomials[0].get((n,), 0) for n in range(max(polynomials[0])[0], -1, -1)]
        roots: Complexes = np.roots(coefficients)[:, None]
        is_complete = True
    else:
        with np.errstate(all="ignore"):
            scales = _scales(polynomials)
            scaled = [{k: c * np.prod(scales**k) for k, c in p.items()} for p in polynomials]
            roots, is_complete = _by_homotopy(scaled)
    # A path that is not known to have arrived may still be near a real solution. Rounding is
    # alike in all unknowns only while they are scaled.
    slack = (_NEARLY_REAL if is_complete else 0.1) * np.abs(roots).max(axis=1, initial=0) + 1e-9
    return scales * roots.real[np.abs(roots.imag).max(axis=1, initial=0) <= slack], is_complete


def _scales(polynomials: list[Polynomial]) -> Floats:
    """Units for the unknowns in which each equation's coefficients are as alike as can be."""
    powers = [np.array(list(each)) for each in polynomials]
    sizes = [np.log(np.abs(list(each.values()))) for each in polynomials]
    matrix, right = (np.concatenate([x - x.mean(axis=0) for x in part]) for part in (powers, sizes))
    return np.asarray(np.exp(-np.linalg.lstsq(matrix, right)[0]))


def _by_homotopy(polynomials: list[Polynomial]) -> tuple[Complexes, bool]:
    size, degrees = len(polynomials), [max(map(sum, each)) for each in polynomials]
    if min(degrees) == 0:
        return np.empty((0, size), complex), True
    circles = [np.exp(2j * np.pi * np.arange(d) / d) for d in degrees]
    starts = np.array([[*start, 1] for start in product(*circles)]) / np.sqrt(size + 1)
    ends = follow_paths(*_homotopy(polynomials, degrees), starts)
    # Equations that depend on each other have no isolated solutions.
    return (np.empty((0, size), complex), False) if ends is None else _roots_at(ends)


def _homotopy(polynomials: list[Polynomial], degrees: list[int]) -> tuple[Integers, Complexes]:
    """The powers and the coefficients of the monomials, as `follow_paths` takes them."""
    size = len(polynomials)
    terms = defaultdict[tuple[int, ...], Complexes](lambda: np.zeros((2, size, size + 2), complex))

    def add(system: int, row: int, powers: tuple[int, ...], coefficient: complex) -> None:
        terms[powers][system, row, -1] += coefficient
        for axis, power in enumerate(powers):
            if power:
                lower = (*powers[:axis], power - 1, *powers[axis + 1 :])
                terms[lower][system, row, axis] += coefficient * power

    for row, (polynomial, degree) in enumerate(zip(polynomials, degrees, strict=True)):
        largest = max(map(abs, polynomial.values()))
        for powers, coefficient in polynomial.items():
            add(0, row, (*powers, degree - sum(powers)), coefficient / largest)
        for axis, coefficient in ((row, _GAMMA), (size, -_GAMMA)):
            add(1, row, tuple(degree * (i == axis) for i in range(size + 1)), coefficient)
    return np.array(list(terms), dtype=np.int64), np.array(list(terms.values()))


def _roots_at(ends: Ends) -> tuple[Complexes, bool]:
    """A regular end is approached as s, and infinity as some power of s."""
    points, earlier, logs, velocities = ends
    last = np.abs(points[:, -1])
    is_receding = (velocities[:, -1] / points[:, -1]).real > 0.03
    is_infinite = (last < 1e-9) | (is_receding & (last < 0.7 * np.abs(earlier[:, -1])))
    roots = (points[:, :-1] / points[:, -1:])[last > 1e-9]
    is_regular = (logs <= END) & (np.abs(velocities).max(axis=1) < 1e-8) & ~is_infinite
    regular = points[is_regular, :-1] / points[is_regular, -1:]
    # Two paths with one regular end mean that one has jumped onto the other.
    gaps = np.abs(regular[:, None] - regular).max(axis=2) + np.eye(len(regular))
    is_settled = (is_regular | (is_infinite & (logs < NEAR_THE_END))).all()
    return roots, bool(is_settled and gaps.min(initial=1) > 1e-8)
