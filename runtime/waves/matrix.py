"""The characteristic matrix of a wave, without the root at 0 that its free phase gives it.

In the turning frame Δ(0) ξ = 0, where ξ is the wave's velocity under a turn. So the column
Δ(λ) ξ/λ is analytic. Bordered with it, and with a row c for which c ξ ≠ 0, Δ gets the determinant
−c ξ det Δ(λ)/λ. That is the characteristic matrix of the motion within a section c v = 0, whose
further unknown is the rate Ω(t) at which the frame has to turn to keep it there.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode
from popc.runtime.waves.frame import Section

# Relative to the slowest scale of λ: within it, the column is summed as its power series.
_SERIES = 1e-3


class _Bordered(CharacteristicMatrix):
    """Its roots are those of the inner matrix, less one at 0, and are sought and counted there."""

    def __init__(self, inner: CharacteristicMatrix, null: Floats, row: Floats, pace: float) -> None:
        """Δ changes little while λ moves by much less than `pace`."""
        self.inner, self._null, self._row, self._near = inner, null, row, _SERIES * pace

    @property
    def abscissa(self) -> float:  # type: ignore[override]
        return self.inner.abscissa

    @property
    def rate(self) -> float:
        return self.inner.rate

    @property
    def memory_time(self) -> float:
        return self.inner.memory_time

    @property
    def turning_rate(self) -> float:
        return self.inner.turning_rate

    @property
    def poles(self) -> Complexes:
        return self.inner.poles

    @property
    def leftmost_line(self) -> float:
        return self.inner.leftmost_line

    def frequency_bound(self, sigma: float) -> float:
        return self.inner.frequency_bound(sigma)

    def phase_past_bound(self, point: complex) -> float:
        return self.inner.phase_past_bound(point) - float(np.angle(point))

    def trusted(self, roots: Complexes) -> Complexes:
        return self.inner.trusted(roots)

    @cached_property
    def _remainder(self) -> Floats:
        """Δ(0) ξ, which is not 0 on the way to a wave."""
        return np.asarray(self.inner.at(0.0).real @ self._null)

    @cached_property
    def _first(self) -> Floats:
        return np.asarray(self.inner.slope(0.0).real @ self._null)

    @cached_property
    def _higher(self) -> tuple[Floats, Floats]:
        """The column's coefficients of λ and λ², from the slope at one imaginary point."""
        beside = self.inner.slope(1j * self._near) @ self._null
        return beside.imag / (2 * self._near), (self._first - beside.real) / (3 * self._near**2)

    def _bordered(self, inner: Complexes, column: Complexes, row: Floats) -> Complexes:
        whole = np.zeros((*inner.shape[:-2], len(row) + 1, len(row) + 1), dtype=np.complex128)
        whole[..., :-1, :-1], whole[..., :-1, -1], whole[..., -1, :-1] = inner, column, row
        return whole

    @np.errstate(all="ignore")
    def _column(self, points: Complexes, inner: Complexes) -> Complexes:
        if not points.any():
            return self._first + 0j * points
        found = (inner @ self._null - self._remainder) / points
        if (is_near := np.abs(points) < self._near).any():
            second, third = self._higher
            found = np.where(is_near, self._first + points * (second + points * third), found)
        return np.asarray(found)

    def at(self, points: Complexes | complex) -> Complexes:
        inner = self.inner.at(points)
        return self._bordered(inner, self._column(np.asarray(points)[..., None], inner), self._row)

    @np.errstate(all="ignore")
    def slope(self, points: Complexes | complex) -> Complexes:
        inner, own = self.inner.slope(points), np.asarray(points)[..., None]
        column = (inner @ self._null - self._column(own, self.inner.at(points))) / own
        if (is_near := np.abs(own) < self._near).any():
            second, third = self._higher
            column = np.where(is_near, second + 2 * own * third, column)
        return self._bordered(inner, column, 0 * self._row)

    @np.errstate(all="ignore")
    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        phases, slopes = self.inner.determinants(points)
        return phases / np.sign(points), slopes - 1 / points

    def newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        """The inner matrix is quicker, but cannot tell a root near 0 from the one at 0."""
        roots, last = self.inner.newton(guesses)
        is_near = np.abs(roots) < self._near
        if is_near.any():
            roots[is_near], last[is_near] = CharacteristicMatrix.newton(self, guesses[is_near])
        return roots, last

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        return self._without_zero(self.inner.guesses(effort))

    def leading_guesses(self, effort: int, stable: int) -> Iterator[tuple[Complexes, float]]:
        return self._without_zero(self.inner.leading_guesses(effort, stable + 1))

    def _without_zero(
        self, batches: Iterator[tuple[Complexes, float]]
    ) -> Iterator[tuple[Complexes, float]]:
        """Guesses at 0 are kept only if Newton's first step shows a further root there."""
        for guesses, reached in batches:
            is_zero = np.abs(guesses) < 1e-3 * self._near
            if is_zero.any():
                speed = CharacteristicMatrix.determinants(self, np.zeros(1, dtype=np.complex128))[1]
                is_zero &= abs(speed[0]) * self._near < 0.1
            yield guesses[~is_zero], reached

    def all_roots(self) -> Complexes | None:
        """Roots that lie close together share their rounding, but their sum stays sharp."""
        if (roots := self.inner.all_roots()) is None:
            return None
        zero, *rest = roots[np.argsort(np.abs(roots), kind="stable")].tolist()
        found = np.array(rest, dtype=np.complex128)
        if rest and abs(rest[0]) < self._near:
            count = 2 if rest[0].imag and not zero.imag else 1
            found[:count] += zero / count
        return found

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        """Its coefficients are fixed."""
        return np.zeros(len(left)), np.zeros(0)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        return np.zeros(len(self._row) + 1)


class WaveMatrix(_Bordered):
    """In the unknowns of a state, and then Ω in units of `unit`."""

    def __init__(
        self,
        inner: CharacteristicMatrix,
        section: Section,
        state: Floats,
        row: Floats,
        unit: float,
        pace: float,
    ) -> None:
        """The last parameter of the inner matrix is Ω."""
        super().__init__(inner, unit * section.rotation.velocity(state), row, pace)
        self._section, self._rotation = section, section.rotation
        self._state, self._unit, self._pace = state, unit, pace

    @property
    def cost(self) -> float:
        return self.inner.cost

    @cached_property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        """The root at 0 is taken out of the one that has it."""
        factors = list(self.inner.factors)
        beside = np.array([1e-6j * self._near])
        own = 0
        if len(factors) > 1:
            own = int(np.argmax([abs(each.determinants(beside)[1][0]) for each in factors]))
        factors[own] = _without_zero_root(factors[own], self._pace)
        return factors

    def _evenly(self, mode: Mode) -> Mode:
        """A motion within the section, with an exponent other than 0, in the frame that turns
        evenly. Its last entry is that of Ω, whose integral is a turn.
        """
        return mode._replace(vector=mode.vector[:-1] + mode.vector[-1] * self._null / mode.exponent)

    def as_reported(self, mode: Mode) -> Complexes:
        """The same about the wave's standard position, which no choice of section changes."""
        turn = self._rotation.matrix(self._section.angle_to_standard(self._state))
        return np.asarray(turn @ self._evenly(mode).vector)

    def null_vectors(self, root: complex) -> tuple[Complexes, Complexes]:
        """q has the length 1 as it is reported."""
        p, q = super().null_vectors(root)
        length = self.inner.norm(self.as_reported(Mode(q, root))) if root else 1.0
        return p * length, q / length

    def _inner_gradient(self, left: Complexes, mode: Mode) -> Complexes:
        """By the state, by Ω in its unit, and by the parameters."""
        by_state, by_parameters = self.inner.gradient(left, mode)
        return np.concatenate([by_state, self._unit * by_parameters[-1:], by_parameters[:-1]])

    def _column_gradient(self, left: Complexes, exponent: complex) -> Complexes:
        """Of left · Δ(λ) ξ."""
        found = self._inner_gradient(left, Mode(self._null + 0j, exponent))
        found[: len(left)] += self._unit * left @ self.inner.at(exponent) @ self._rotation.generator
        return found

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        own, (vector, exponent) = left[:-1] + 0j, right
        found = self._inner_gradient(own, Mode(vector[:-1] + 0j, exponent))
        if exponent:
            column = self._column_gradient(own, exponent) - self._column_gradient(own, 0j)
            found += vector[-1] * column / exponent
        else:
            # For a real function, an imaginary step gives the derivative with no difference taken.
            step = 1e-3 * self._near
            for factor, part in ((1, own.real), (1j, own.imag)):
                if part.any():
                    column = self._column_gradient(part + 0j, 1j * step).imag / step
                    found += vector[-1] * factor * column
        return found[: len(left)], found[len(left) :]

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        """A mode that oscillates is taken in the frame that turns evenly. A constant one changes
        that frame's rate too, and so acts as a change of the state and of the parameter Ω.
        """
        first, last = modes[0], modes[-1]
        moving = [self._evenly(x) for x in modes if x.exponent]
        rows = np.eye(len(last.vector))[:-1]
        if len(moving) == len(modes):
            return np.append(self.inner.nonlinear_term(*moving), 0)
        if moving:
            slopes = [self._inner_gradient(x[:-1] + 0j, moving[0])[: len(x)] for x in rows]
        else:
            slopes = [self.gradient(x, first)[0] for x in rows]
        return np.append(-np.array(slopes) @ last.vector, 0)


def _without_zero_root(matrix: CharacteristicMatrix, pace: float) -> CharacteristicMatrix:
    """With no delay, the other roots are those of the motion across the null vector."""
    terms = matrix.terms if isinstance(matrix, DelayMatrix) else None
    is_ordinary = terms is not None and not terms.longest_delay and terms.size > 1
    value = terms.matrices[0] if terms and is_ordinary else matrix.at(0.0).real
    rows = np.maximum(np.abs(value).max(axis=1, keepdims=True), pace)
    vectors = np.linalg.svd(value / rows)[2]
    if not is_ordinary:
        return _Bordered(matrix, pace * vectors[-1], pace * vectors[-1], pace)
    across = vectors[:-1] @ value @ vectors[:-1].T
    return DelayMatrix(np.zeros(1), across[None], typical_rate=matrix.rate)
