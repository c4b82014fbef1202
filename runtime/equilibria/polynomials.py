"""All real solutions of a small polynomial system.

One equation is solved by its companion matrix. Several are solved by the total-degree homotopy
H = (1 − s) f + s γ (xᵈ − 1), in projective coordinates: for almost any complex γ, its paths from
s = 1 end at every isolated solution, or at infinity.
"""

from itertools import product

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats

# Coefficients by the powers of the unknowns.
Polynomial = dict[tuple[int, ...], float]

# Relative. Rounding gives a multiple real root an imaginary part of up to about this size.
_NEARLY_REAL = 1e-3
_GAMMA = np.exp(2.1739j)
# Paths are followed in ln s. One that stalls past the first mark nears a singular end.
_NEAR_THE_END, _END = np.log(1e-6), np.log(1e-13)
_MOST_STEPS = 400


def real_solutions(polynomials: list[Polynomial]) -> tuple[Floats, bool]:
    """Candidates, a row each, and whether they include every solution."""
    polynomials = [{key: float(c) for key, c in each.items() if c != 0} for each in polynomials]
    if not all(each and np.isfinite(list(each.values())).all() for each in polynomials):
        return np.empty((0, len(polynomials))), False
    if len(polynomials) == 1:
        coefficients = [polynomials[0].get((n,), 0) for n in range(max(polynomials[0])[0], -1, -1)]
        roots: Complexes = np.roots(coefficients)[:, None]
        is_complete = True
    else:
        with np.errstate(all="ignore"):
            scales = _scales(polynomials)
            scaled = [{k: c * np.prod(scales**k) for k, c in p.items()} for p in polynomials]
            try:
                roots, is_complete = _Homotopy(scaled).solve()
            except np.linalg.LinAlgError:
                # Equations that depend on each other have no isolated solutions.
                return np.empty((0, len(polynomials))), False
            roots = roots * scales
    # A path that is not known to have arrived may still be near a real solution.
    slack = (_NEARLY_REAL if is_complete else 0.1) * np.abs(roots).max(axis=1, initial=0) + 1e-9
    return roots.real[np.abs(roots.imag).max(axis=1, initial=0) <= slack], is_complete


def _scales(polynomials: list[Polynomial]) -> Floats:
    """Units for the unknowns in which each equation's coefficients are as alike as can be."""
    powers = [np.array(list(each)) for each in polynomials]
    sizes = [np.log(np.abs(list(each.values()))) for each in polynomials]
    matrix, right = (np.concatenate([x - x.mean(axis=0) for x in part]) for part in (powers, sizes))
    return np.asarray(np.exp(-np.linalg.lstsq(matrix, right)[0]))


class _Homotopy:
    def __init__(self, polynomials: list[Polynomial]) -> None:
        size = self._size = len(polynomials)
        self._degrees = [max(map(sum, each)) for each in polynomials]
        # For each monomial. Rows: f, then the start system. Columns: the value, then the slopes.
        terms: dict[tuple[int, ...], Complexes] = {}

        def add(row: int, powers: tuple[int, ...], coefficient: complex) -> None:
            terms.setdefault(powers, np.zeros((2 * size, size + 2), complex))[row, 0] += coefficient
            for axis in np.flatnonzero(powers):
                lower = tuple(power - (index == axis) for index, power in enumerate(powers))
                table = terms.setdefault(lower, np.zeros((2 * size, size + 2), complex))
                table[row, 1 + axis] += coefficient * powers[axis]

        axes = np.eye(size + 1, dtype=int)
        for row, (polynomial, degree) in enumerate(zip(polynomials, self._degrees, strict=True)):
            largest = max(map(abs, polynomial.values()))
            for powers, coefficient in polynomial.items():
                add(row, (*powers, degree - sum(powers)), coefficient / largest)
            add(size + row, tuple(degree * axes[row]), _GAMMA)
            add(size + row, tuple(degree * axes[size]), -_GAMMA)
        self._powers = np.array(list(terms))
        self._coefficients = np.array(list(terms.values())).reshape(len(terms), -1)

    def _newton(self, points: Complexes, logs: Floats) -> tuple[Complexes, Complexes]:
        """The correction, and the velocity in ln s. Both are orthogonal to the point."""
        size, s = self._size, np.exp(logs)[:, None, None]
        powers = np.ones((*points.shape, max(self._degrees) + 1), complex)
        powers[..., 1:] = np.cumprod(np.repeat(points[..., None], max(self._degrees), 2), axis=2)
        monomials = powers[:, np.arange(size + 1), self._powers].prod(axis=2)
        table = (monomials @ self._coefficients).reshape(len(points), 2, size, size + 2)
        blend, change = (1 - s) * table[:, 0] + s * table[:, 1], s * (table[:, 1] - table[:, 0])
        matrices = np.concatenate([blend[..., 1:], points.conj()[:, None]], axis=1)
        right = np.zeros((len(points), size + 1, 2), complex)
        right[:, :size, 0], right[:, :size, 1] = blend[..., 0], change[..., 0]
        moves = -np.linalg.solve(matrices + 1e-150 * np.eye(size + 1), right)
        return moves[..., 0], moves[..., 1]

    def solve(self) -> tuple[Complexes, bool]:
        if min(self._degrees) == 0:
            return np.empty((0, self._size), complex), True
        circles = [np.exp(2j * np.pi * np.arange(d) / d) for d in self._degrees]
        points = np.array([[*start, 1] for start in product(*circles)]) / np.sqrt(self._size + 1)
        logs, steps = np.zeros(len(points)), np.full(len(points), 0.05)
        earlier, active = points.copy(), np.arange(len(points))
        velocities = self._newton(points, logs)[1]
        for _ in range(_MOST_STEPS):
            if not active.size:
                break
            moved, speeds, is_good = self._step(
                points[active], velocities[active], logs[active], steps[active]
            )
            good = active[is_good]
            points[good], velocities[good] = moved[is_good], speeds[is_good]
            logs[good] -= steps[good]
            steps[active] = np.minimum(steps[active] * np.where(is_good, 1.4, 0.4), 2.0)
            earlier[logs > _NEAR_THE_END / 2] = points[logs > _NEAR_THE_END / 2]
            shortest = np.where(logs[active] < _NEAR_THE_END, 0.02, 1e-7)
            active = active[(logs[active] > _END) & (steps[active] > shortest)]
        return self._ends(points, earlier, logs, velocities)

    def _step(
        self, points: Complexes, velocities: Complexes, logs: Floats, steps: Floats
    ) -> tuple[Complexes, Complexes, Flags]:
        # Near a regular end a path is linear in s itself.
        points = points + velocities * np.expm1(-steps)[:, None]
        sizes = []
        for _ in range(3):
            correction, velocities = self._newton(points, logs - steps)
            points = points + correction
            sizes.append(np.abs(correction).max(axis=1))
        norms = np.linalg.norm(points, axis=1, keepdims=True)
        return points / norms, velocities / norms, (sizes[0] < 0.03) & (sizes[2] < 1e-6)

    def _ends(
        self, points: Complexes, earlier: Complexes, logs: Floats, velocities: Complexes
    ) -> tuple[Complexes, bool]:
        """A regular end is approached as s, and infinity as some power of s."""
        last = np.abs(points[:, -1])
        is_receding = (velocities[:, -1] / points[:, -1]).real > 0.03
        is_infinite = (last < 1e-9) | (is_receding & (last < 0.7 * np.abs(earlier[:, -1])))
        roots = (points[:, :-1] / points[:, -1:])[last > 1e-9]
        is_regular = (logs <= _END) & (np.abs(velocities).max(axis=1) < 1e-8) & ~is_infinite
        regular = points[is_regular, :-1] / points[is_regular, -1:]
        # Two paths with one regular end mean that one has jumped onto the other.
        gaps = np.abs(regular[:, None] - regular).max(axis=2) + np.eye(len(regular))
        is_settled = (is_regular | (is_infinite & (logs < _NEAR_THE_END))).all()
        return roots, bool(is_settled and gaps.min(initial=1) > 1e-8)
