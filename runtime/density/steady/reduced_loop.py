"""The roots of a density system, sought and counted with its susceptibilities reduced.

A firing rate answers a change of the noise at once. A delayed rate in the noise therefore makes a
neutral equation: its gain G does not fade with the frequency, and infinitely many roots lie along
Re λ = ln|G| / delay.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.density.loop import Loop
from popc.runtime.density.steady import gains
from popc.runtime.density.steady.reduction import Reduced
from popc.runtime.spectrum import collocation, law_matrix
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.law_factors import as_ordinary
from popc.runtime.spectrum.law_pencils import window_guesses
from popc.runtime.spectrum.matrix import (
    CharacteristicMatrix,
    Mode,
    dominated_phase,
    logarithmic_derivative,
)
from popc.runtime.spectrum.sparse_terms import SparseTerms

_MOST_NEWTON_STEPS = 40
# The stable roots that are watched, and the damping ratio up to which all others are too.
_LEADING, _WEAK_DAMPING = 3, 0.2
# Relative to the highest frequency: how fast a firing rate follows its flux in the guesses.
_FOLLOWING = 30.0
# In which the gain is tested, from a point on the real axis.
_DIRECTIONS = np.array([[1j], [0.3 + 1j], [1.5 + 1j]])
# Multiples of the highest frequency. A firing rate's susceptibility fades only as 1/√ω, which no
# reduction follows, so at these it is taken from the grid.
TAIL = 2 ** np.array([0.5, 1, 2, 3, 5, 8, 12, 24])


class ReducedLoop(CharacteristicMatrix):
    """With rational susceptibilities. Its determinant is multiplied by Π (λ − pole) here, so that
    a mode which no coupling reaches is a root like any other.
    """

    def __init__(
        self,
        loop: Loop,
        parts: Sequence[Reduced],
        top: float,
        tail: Complexes | None,
        most_roots: int,
    ) -> None:
        """The `parts` are accurate up to the frequency `top`. With firing rates, `tail` holds the
        loop's slopes beyond it. Without delays, `most_roots` stable ones are listed.
        """
        self._top, self._tail, self._firing = top, tail, loop.firing
        self._loop, self._parts, self._most_roots = loop, parts, most_roots
        # Above this frequency, the roots of a reduced firing rate are the reduction's own.
        self._highest = 1.3 * top if self._firing else np.inf
        self._poles = np.concatenate([np.empty(0), *(each.poles for each in parts)])
        self._bounds: dict[float, float] = {}

    @cached_property
    def rate(self) -> float:
        return self._loop.fastest_rate

    @cached_property
    def memory_time(self) -> float:
        laws = self._loop.laws
        if laws and not self.longest_delay and self._with_chains:
            return 0.0
        return self.longest_delay + laws.memory_time

    @cached_property
    def abscissa(self) -> float:  # type: ignore[override]
        return self._loop.laws.abscissa if self._loop.laws and self.memory_time else -np.inf

    @property
    def _turning_time(self) -> float:
        if not (laws := self._loop.laws):
            return self.memory_time
        top = min(self.frequency_bound(0.0), self._top)
        return self.longest_delay + law_matrix.turning_time(laws, top)

    @property
    def turning_rate(self) -> float:
        return self._turning_time * max(2, len(self._loop.units))

    @cached_property
    def longest_delay(self) -> float:
        """Of the fixed ones."""
        is_read = self._loop.slopes([np.abs(x.residues).sum(axis=0) for x in self._parts]).any(
            axis=0
        )
        return self._terms.longest_delay if self._loop.lags[is_read].any() else 0.0

    def _slopes(self, points: Complexes, is_change: bool = False) -> Complexes:
        found = []
        for each in self._parts:
            weights = 1 / (points[..., None] - each.poles)
            weights = -weights * weights if is_change else weights
            flat = weights @ each.residues.reshape(len(each.poles), -1)
            found.append(flat.reshape(*points.shape, *each.residues.shape[1:]))
        slopes = self._loop.slopes(found, with_direct=not is_change)
        return slopes if found else np.broadcast_to(slopes, (*points.shape, *slopes.shape))

    def _matrices(self, points: Complexes) -> tuple[Complexes, Complexes]:
        slopes, changes = self._slopes(points), self._slopes(points, True)
        return self._loop.value(points, slopes), self._loop.slope(points, slopes, changes)

    def _gaps(self, points: Complexes) -> Complexes:
        """The factors λ − pole."""
        return np.asarray(points[..., None] - self._poles)

    def at(self, points: Complexes | complex) -> Complexes:
        return self._loop.value(np.asarray(points), self._slopes(np.asarray(points)))

    def slope(self, points: Complexes | complex) -> Complexes:
        points = np.asarray(points)
        return self._loop.slope(points, self._slopes(points), self._slopes(points, True))

    @np.errstate(all="ignore")
    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        (value, slope), gaps = self._matrices(points), self._gaps(points)
        phases = np.linalg.slogdet(value).sign * np.sign(gaps).prod(axis=1)
        return phases, logarithmic_derivative(value, slope) + (1 / gaps).sum(axis=1)

    @np.errstate(all="ignore")
    def newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        """On the determinant. Two steps in a row tell a multiple root's multiplicity."""
        sizes = np.abs(guesses) + 1e-3 * self.rate
        # A guess may be a pole to the last digit, and there the determinant is all rounding.
        roots, last = guesses + 1e-9 * sizes + 0j, np.full(len(guesses), np.inf)
        ratios, moves = np.zeros((2, len(guesses)), dtype=np.complex128)
        active = np.arange(len(guesses))
        for _ in range(_MOST_NEWTON_STEPS):
            if not active.size:
                break
            own = 1 / self.determinants(roots[active])[1]
            counts = moves[active] / (ratios[active] - own)
            whole = np.round(counts.real)
            steps = own * np.where((np.abs(counts - whole) < 0.2) & (whole > 1), whole, 1)
            # On a root that is also a pole, a further step would be rounding, and may be long.
            limits = np.where(last[active] < 1e-7, np.abs(moves[active]), np.inf)
            is_defined = np.abs(steps) < limits
            active, steps = active[is_defined], steps[is_defined]
            roots[active] -= steps
            ratios[active], moves[active] = own[is_defined], steps
            last[active] = np.abs(steps) / (np.abs(roots[active]) + 1e-3 * self.rate)
            active = active[last[active] > 1e-11]
        return roots, np.where(np.abs(roots.imag) > self._highest, np.inf, last)

    def _pencil(self, lag: float) -> tuple[Floats, dict[float, Floats], Floats]:
        """E x′ = Σ A_τ x(t − τ), for the plain variables, the reduced states and the firing rates:
        E, the A by their delays, and the rows that give the unknowns' own parts.

        A firing rate follows its flux with the time constant `lag`. A delay variable's row holds
        its body.
        """
        loop, equations, plain = self._loop, self._loop.equations, self._loop.equations.plain
        parts, firing = (each.memory for each in self._parts), self._firing
        memory = linalg.block_diag(np.eye(plain), *parts, lag * np.eye(len(firing)))
        outputs, inputs = (
            np.zeros((equations.size, len(memory))),
            np.zeros((len(memory), equations.count)),
        )
        outputs[:plain, :plain], inputs[:plain] = np.diag(loop.units[:plain]), loop.direct[:plain]
        inputs[:plain] /= loop.units[:plain, None]
        first = plain
        for unit, each in zip(equations.layout.populations, self._parts, strict=True):
            own = slice(first, first := first + len(each.poles))
            outputs[list(unit.averages), own] = each.outputs
            inputs[own, list(unit.reads)] = each.inputs

        def through(
            slopes: Floats, unknowns: dict[float, Floats], own: Floats
        ) -> dict[float, Floats]:
            total = {0.0: own}
            for index in np.flatnonzero(slopes.any(axis=0)):
                for delay, rows in unknowns.items():
                    key, row = delay + float(loop.lags[index]), rows[equations.sources[index]]
                    total[key] = total.get(key, 0) + np.outer(slopes[:, index], row)
            return total

        nested = loop.direct * (np.arange(equations.size) >= plain)[:, None]
        decay = -np.diag(1.0 * (np.arange(len(memory)) >= plain))
        units = loop.units[firing, None]
        decay[first:] += outputs[firing] / units
        inputs[first:] = nested[firing] / units
        nested[firing], outputs[firing] = 0, np.eye(len(memory))[first:] * units
        unknowns: dict[float, Floats] = {0.0: outputs}
        for _ in range(equations.layout.levels[0]):
            unknowns = through(nested, unknowns, outputs)
        return memory, through(inputs, unknowns, decay), outputs

    @cached_property
    def _terms(self) -> DelayTerms:
        """Turned so that only the first few variables are read delayed, and need a past."""
        memory, matrices, outputs = self._pencil(1 / (_FOLLOWING * self._top))
        turn = np.linalg.qr(outputs.T, mode="complete").Q
        turned = turn.T @ np.linalg.solve(memory, np.array(list(matrices.values()))) @ turn
        turned[1:, :, len(outputs) :] = 0
        return DelayTerms.of(np.array(list(matrices)), turned, self._loop.rate)

    def all_roots(self) -> Complexes | None:
        """But for those far to the left, which are the projection's own."""
        if self.memory_time:
            return None
        whole, memory = (self._loop.laws and self._with_chains) or self._undelayed_pencil()
        # Inverted about a point that is no root, the slow roots are the large and accurate ones.
        shift = np.sqrt(2) * self._loop.rate
        inverses = np.linalg.eigvals(np.linalg.solve(whole - shift * memory, memory))
        return self._listed(shift + 1 / inverses[inverses != 0] + 0j)

    def _undelayed_pencil(self) -> tuple[Floats, Floats]:
        memory, matrices, _ = self._pencil(0.0)
        return np.sum(list(matrices.values()), axis=0), memory

    @cached_property
    def _with_chains(self) -> tuple[Floats, Floats] | None:
        """That pencil with ordinary equations for the laws, where they have such."""
        (whole, memory), loop = self._undelayed_pencil(), self._loop
        laws = loop.laws.padded(len(whole))
        order, own = np.argsort(laws.has_law, kind="stable"), ~laws.has_law
        # The rows of the densities and of the firing rates get the unit of a rate.
        paces = np.where(np.arange(len(whole)) < loop.plain, 1.0, loop.rate)[:, None]
        terms = DelayTerms(np.zeros(1), (paces * whole)[None, order[:, None], order], loop.rate)
        found = as_ordinary(SparseTerms.of(terms), laws.among(order), self.rate)
        if found is None or found.longest_delay:
            return None
        stages = np.eye(found.size - own.sum())
        return found.by_delay().matrices[0], linalg.block_diag(
            (paces * memory)[own][:, own], stages
        )

    def _listed(self, roots: Complexes) -> Complexes:
        # The fastest modes of the projection are lost in that, and may come out on either side.
        roots = roots[np.abs(roots) < 1e7 * self.rate]
        if self._firing:
            roots = roots[np.abs(np.minimum(roots.real, 0) + 1j * roots.imag) <= self._highest]
        parts = np.sort(roots.real[roots.real < 0])[::-1][: self._most_roots]
        return np.asarray(roots[roots.real >= parts.min(initial=0) * (1 + 1e-6)])

    def trusted(self, roots: Complexes) -> Complexes:
        """Strongly damped modes are ill-conditioned, and those beside an unsettled pole erratic."""
        is_leading = np.cumsum(roots.real < 0) <= _LEADING
        roots = roots[is_leading | (roots.real > -_WEAK_DAMPING * np.abs(roots))]
        poles = np.concatenate([each.unsettled for each in self._parts])[:, None]
        is_beside = (np.abs(roots - poles) < 0.7 * np.abs(poles)) & (roots.real < poles.real / 2)
        return np.asarray(roots[~is_beside.any(axis=0)])

    def _windows(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        if not self._loop.laws:
            return collocation.guesses(self._terms, effort)
        terms = SparseTerms.of(self._terms)
        return window_guesses(terms, self._loop.laws.padded(terms.size), self._loop.rate, effort)

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        for batch, reached in self._windows(effort):
            yield batch[batch.imag <= self._highest], min(reached, self._highest)
            # Further up, a neutral equation has only more of its endless chain of roots.
            if self._firing and reached >= min(self._highest, 3 * self.needed_frequency):
                return

    def _resonances(self, poles: Complexes) -> Floats:
        """The frequencies beside these poles at which the gain is tested."""
        return poles.imag

    def frequency_bound(self, sigma: float) -> float:
        """Above it, the gain around the loop is below 1. That is tested along the line, beside
        each pole, and further right.
        """
        if sigma not in self._bounds:
            poles = self._poles[self._poles.imag > 0]
            omegas = np.union1d(self.rate * 1.25 ** np.arange(-36.0, 50.0), self._resonances(poles))
            if self._tail is None:
                points = sigma + _DIRECTIONS * omegas
                slopes = self._slopes(points)
            else:
                poles, omegas = poles[poles.imag <= self._top], omegas[omegas <= self._top]
                beyond = np.broadcast_to(self._tail, (len(_DIRECTIONS), *self._tail.shape))
                slopes = np.concatenate([self._slopes(sigma + _DIRECTIONS * omegas), beyond], 1)
                omegas = np.append(omegas, self._top * TAIL)
                points = sigma + _DIRECTIONS * omegas
            is_unsafe = self._may_reach_one(points, slopes)
            last = np.flatnonzero(is_unsafe).max(initial=0)
            highest = max(omegas[last], poles.imag[poles.real >= sigma].max(initial=0))
            self._bounds[sigma] = (
                np.inf if is_unsafe[-1] else float(max(1.25 * highest, omegas[last + 1]))
            )
        return self._bounds[sigma]

    @np.errstate(all="ignore")
    def _may_reach_one(self, points: Complexes, slopes: Complexes) -> Flags:
        loop = self._loop
        slopes = loop.delayed(slopes - loop.own, points.real)
        if loop.laws:
            slopes = slopes * loop.by_row(loop.laws.bounds(points.real.min(), points.imag))
        return gains.may_reach_one(
            loop, slopes / loop.by_row(loop.diagonal(points) - loop.own_rates)
        )

    @property
    def needed_frequency(self) -> float:
        """Up to which the parts have to be accurate, for the unstable roots to be counted."""
        has_delays = self._firing and self.memory_time
        # The count is taken along a line that lies a little to the left.
        line = max(-0.003 / self.memory_time, self.leftmost_line / 2) if has_delays else 0.0
        return self.frequency_bound(line)

    @cached_property
    def leftmost_line(self) -> float:
        """No chain of roots lies further right, nor any singularity."""
        line = law_matrix.leftmost_line(self._loop.laws)
        if not (self._firing and (gain := gains.lasting(self._loop))):
            return line
        return max(line, float(np.log(gain) / self.memory_time))

    def phase_past_bound(self, point: complex) -> float:
        diagonal = self._loop.diagonal(np.asarray(point)) - self._loop.own_rates
        return dominated_phase(self.at(point), diagonal) + float(
            np.angle(point - self._poles).sum()
        )

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        """Its coefficients are fixed."""
        return np.zeros(len(left)), np.zeros(0)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        return np.zeros(len(self._loop.units))
