"""The roots of a density system on a network, with each node's susceptibility reduced.

The reduced states, the unknowns and the past of those that are read delayed obey E x′ = A x, where
the past is held at Chebyshev's points. That pencil has as many entries as there are nodes and
edges. Its eigenvalues near a shift are the guesses, which the determinant then confirms and counts.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.network.loop import SparseLoop
from popc.runtime.density.steady.node_factors import Piece, factors_of
from popc.runtime.density.steady.reduced_loop import ReducedLoop
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.arnoldi import Krylov
from popc.runtime.spectrum.collocation import chebyshev, lagrange_weights
from popc.runtime.spectrum.law_pencils import Entries, Pencil, flattened, with_filters
from popc.runtime.spectrum.matrix import CharacteristicMatrix, dominated_phase

_ORDER, _MOST_WINDOWS = 20, 2000
# Times the delay: a window's half-width, with all eigenvalues and with those of Arnoldi's method,
# and how far to the left it reaches.
_REACH, _NARROW_REACH, _DEPTH = 20.0, 8.0, 15.0
# The size of a pencil up to which all its eigenvalues are computed, with delays and without.
_SMALL, _SMALL_UNDELAYED = 400, 900
# The windows of a large pencil, times its size.
_MOST_WORK = 1e6
# With more densities, the roots crowd each other.
_FEW_PARTS = 8
# In the first spacings of a count's samples: how far to the left a pole is far.
_FAR_POLE = 3.0
# The stable guesses that are kept in each window of a large pencil.
_STABLE_GUESSES = 20
_ENTRIES_AT_ONCE = 2**21


class NetworkRoots(ReducedLoop):
    """Of a whole network. They are sought in its factors."""

    _loop: SparseLoop

    def __init__(self, piece: Piece, top: float, most_roots: int, rate: float) -> None:
        super().__init__(piece.loop, piece.parts, top, piece.tail, most_roots)
        self._piece, self.rate, self.turns_evenly = piece, rate, len(piece.parts) > _FEW_PARTS

    @cached_property
    def factors(self) -> "Sequence[NetworkRoots]":
        made: dict[int, NetworkRoots] = {}
        pieces = factors_of(self._piece)
        for each in pieces:
            if id(each) not in made:
                made[id(each)] = _Factor(each, self._top, self._most_roots, self.rate)
        return [made[id(each)] for each in pieces]

    @property
    def needed_frequency(self) -> float:
        return max(each.needed_frequency for each in self.factors)

    @cached_property
    def memory_time(self) -> float:
        return max(each.longest_delay for each in self.factors) + self._loop.laws.memory_time

    @cached_property
    def longest_delay(self) -> float:
        """From one unknown to another, where a sum may lie between them."""
        loop = self._loop
        into = loop.lags[loop.is_inner[loop.rows]].max(initial=0)
        return float((loop.lags + into * loop.is_inner[loop.columns]).max(initial=0))


class _Factor(NetworkRoots):
    """Its matrix is what is left when the sums over edges are eliminated."""

    @property
    def factors(self) -> "Sequence[NetworkRoots]":
        return [self]

    @cached_property
    def needed_frequency(self) -> float:
        if not len(self._loop.rows):
            return 0.0
        return super(NetworkRoots, self).needed_frequency

    @cached_property
    def memory_time(self) -> float:
        """Without delays, a large network's roots are sought and counted as if it had a short one.

        Along a chain of many nodes, the pencil's eigenvalues can be lost in rounding.
        """
        size = len(self._poles) + len(self._loop.units)
        is_small = size <= _SMALL_UNDELAYED and len(self._parts) <= _FEW_PARTS
        laws = self._loop.laws
        least = 0.0 if is_small and not laws else 0.1 / self._loop.rate
        return self.longest_delay + laws.memory_time or least

    @property
    def turning_rate(self) -> float:
        """The count refines its samples wherever the determinant turns faster."""
        return (self._turning_time or self.memory_time) * (2 + 2 * math.sqrt(len(self._loop.units)))

    def _resonances(self, poles: Complexes) -> Floats:
        """Those of nodes that are nearly alike count once."""
        widths = np.maximum(0.3 * np.abs(poles.real) / poles.imag, 1e-6)
        steps = 2.0 ** np.floor(np.log2(widths))
        return poles.imag[np.unique(np.round(np.log(poles.imag) / steps) * steps, True)[1]]

    def _matrices(self, points: Complexes) -> tuple[Complexes, Complexes]:
        return self._loop.without_inner(*super()._matrices(points))

    def _gaps(self, points: Complexes) -> Complexes:
        """A pole far to the left of a line changes no count to its right. Thousands of them would
        make the determinant turn fast, so their factors are left out.
        """
        gaps = super()._gaps(points)
        if len(self._parts) <= _FEW_PARTS or not self.memory_time:
            return gaps
        return np.where(gaps.real < _FAR_POLE / self.turning_rate, gaps, 1e300)

    def at(self, points: Complexes | complex) -> Complexes:
        return self._matrices(np.asarray(points))[0]

    def slope(self, points: Complexes | complex) -> Complexes:
        return self._matrices(np.asarray(points))[1]

    def determinants(self, points: Complexes) -> tuple[Complexes, Complexes]:
        count = 1 + len(points) * len(self._loop.units) ** 2 // _ENTRIES_AT_ONCE
        parts = map(super().determinants, np.array_split(points, min(count, max(len(points), 1))))
        phases, slopes = map(np.concatenate, zip(*parts, strict=True))
        return phases, slopes

    def phase_past_bound(self, point: complex) -> float:
        loop = self._loop
        diagonal = (loop.diagonal(np.asarray(point)) - loop.own_rates)[~loop.is_inner]
        own = float(np.angle(self._gaps(np.asarray(point))).sum())
        return dominated_phase(self.at(point), diagonal) + own

    @np.errstate(all="ignore")
    def newton(self, guesses: Complexes) -> tuple[Complexes, Floats]:
        """Among many roots, the determinant leads only from close by. The matrix leads from further
        away, but not to a root that is also a pole.
        """
        roots = guesses.astype(np.complex128)
        if len(self._parts) > _FEW_PARTS:
            sizes = np.abs(roots) + 1e-3 * self.rate
            is_far = np.abs(self.determinants(roots + 1e-9 * sizes)[1]) * sizes < 1e4
            closer, last = CharacteristicMatrix.newton(self, roots[is_far])
            roots[is_far] = np.where(last < 1e-6, closer, roots[is_far])
        return super().newton(roots)

    def _sparse_pencil(self, centre: complex, order: int) -> tuple[Any, Any]:
        """A and E, for λ − centre. In this order of x, elimination fills in next to nothing: the
        past, the reduced states, and the unknowns.
        """
        loop, size = self._loop, len(self._loop.units)
        longest, is_delayed = loop.lags.max(initial=0) or 1.0, loop.lags > 0
        read, owners = np.unique(loop.columns[is_delayed], return_inverse=True)
        first_state = order * len(read)
        first = first_state + len(self._poles)
        # By delayed unknown: where it is at each of Chebyshev's points, from the present on.
        past = np.column_stack([first + read, np.arange(first_state).reshape(-1, order)])
        weights = lagrange_weights(loop.lags[is_delayed] / longest, order)
        weights = weights * np.exp(-centre * loop.lags[is_delayed, None])
        entries, shape = np.arange(len(loop.rows)), (first + size,) * 2
        now = entries[~is_delayed], first + loop.columns[~is_delayed], 1.0
        values = _matrix(
            [now, (entries[is_delayed, None], past[owners], weights)], (len(entries), shape[0])
        )
        paces = np.where(loop.laws.has_law, loop.rate, 1.0)[loop.rows]
        driven: list[Any] = [(first + loop.rows, entries, loop.direct * loop.scales / paces)]
        own, unknowns = loop.is_differential, first + np.arange(size)
        fixed: list[Any] = [(past[:, 1:, None], past[:, None], chebyshev(order)[2][1:] / longest)]
        fixed.append((unknowns, unknowns, -loop.rate * ~(own | loop.laws.has_law)))
        masses: list[Any] = [(unknowns, unknowns, 1.0 * own)]
        for part, places in zip(self._parts, loop.blocks, strict=True):
            states = np.arange(first_state, first_state := first_state + len(part.poles))
            rows, columns = loop.rows[places[:, 0]], loop.columns[places[0]]
            driven.append((states[:, None], places[0], part.inputs * loop.units[columns]))
            outputs = part.outputs * loop.rate / loop.units[rows, None]
            fixed += [(states, states, -1.0), (first + rows[:, None], states, outputs)]
            masses.append((states[:, None], states, part.memory))
        mass = _matrix(masses, shape)
        whole = _matrix(fixed, shape) + _matrix(driven, (shape[0], len(entries))) @ values
        pair = whole - centre * mass, mass + _matrix([(past[:, 1:], past[:, 1:], 1.0)], shape)
        if not loop.laws:
            return pair
        parts = ([(x.row, x.col, x.data)] for x in (each.tocoo() for each in pair))
        return with_filters(Pencil(shape[0], *parts), loop.laws, centre, order).sparse()

    def _undelayed_pencil(self) -> tuple[Floats, Floats]:
        whole, mass = self._sparse_pencil(0.0, 1)
        return whole.toarray(), mass.toarray()

    def all_roots(self) -> Complexes | None:
        return super().all_roots() if len(self._loop.units) else self._listed(self._poles + 0j)

    def _windows(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        loop, order, delay = self._loop, effort * _ORDER, self.memory_time
        size = len(self._poles) + len(loop.units) + _ORDER * len(set(loop.columns[loop.lags > 0]))
        size += _ORDER * int(loop.laws.has_law.sum())
        width, shifts = _REACH / delay, [math.sqrt(2) * min(loop.rate, 3 / delay)]
        enough = math.inf
        if size > _SMALL:
            bound = min(self.frequency_bound(0.0), self._highest, 1e6 * loop.rate)
            width = min(_NARROW_REACH / delay, max(bound / 2, loop.rate)) / effort
            # The second is for roots that grow fast.
            shifts = [0.37 * min(width, loop.rate), 0.61 * max(bound, loop.rate)]
            if bound / (2 * width) * size > _MOST_WORK:
                raise ComputationError(
                    f"a root of these {len(self._parts)} densities may have a frequency up to "
                    f"{bound:.3g}, and with the delay {delay:g} the search up to there would take "
                    "too long. Weaken the coupling, shorten the delays, or simulate."
                )
            # Further up lie only stable roots, which are dear to list.
            enough = max(3 * bound, 9 * width)
        for window in range(_MOST_WINDOWS):
            centre = 2j * window * width if window else 0.0
            whole, mass = self._sparse_pencil(centre, order)
            vectors = effort * (60 + 2 * max(len(self._parts), loop.plain)) * (size > _SMALL)
            own = _eigenvalues(whole, mass, shifts[0], vectors)
            if vectors and not window and (effort > 1 or (own.real > 0).any()):
                own = np.append(own, _eigenvalues(whole, mass, shifts[1], vectors))
            own = own[(np.abs(own.imag) <= 1.1 * width) | ((own.real > 0) & (not window))] + centre
            own = own[
                (own.imag >= -1e-3 * width)
                & (own.real > max(-_DEPTH / delay, self.abscissa))
                & (abs(own) < 1e7 * self.rate)
            ]
            if vectors:
                most = (own.real >= 0).sum() + effort * max(_STABLE_GUESSES, self._most_roots // 2)
                own = own[np.argsort(-own.real)[:most]]
            yield own, (2 * window + 1) * width
            if (2 * window + 1) * width > enough:
                return
        raise ComputationError(
            f"the delay {delay:g} spans so many periods of the fastest possible oscillation that "
            "there are too many roots to examine. Shorten it."
        )


def _matrix(parts: list[Entries], shape: tuple[int, int]) -> Any:
    rows, columns, values = flattened(parts)
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _eigenvalues(whole: Any, mass: Any, shift: float, vectors: int) -> Complexes:
    """All of them, or those that so many `vectors` of Arnoldi's method resolve about the shift."""
    shifted = whole - shift * mass
    if not 0 < vectors < whole.shape[0]:
        every = np.linalg.eigvals(np.linalg.solve(shifted.toarray(), mass.toarray()))
        return np.asarray(shift + 1 / every[every != 0] + 0j)
    solve = splu(shifted.astype(complex).tocsc(), "NATURAL", diag_pivot_thresh=1e-8).solve
    space = Krylov(lambda vector: solve(mass @ vector), whole.shape[0], vectors)
    inverses, residuals = space.ritz_values(vectors)
    return np.asarray(shift + 1 / inverses[residuals < 1e-2 * np.abs(inverses)])
