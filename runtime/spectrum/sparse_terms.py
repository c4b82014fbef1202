"""The terms of u′ = Σ a · u_j(t − τ) one by one, for many unknowns and many delays.

The bounds on the roots are those of `delay_terms.py`. Their Perron roots are bounded in turn: for
B ≥ 0 and any x > 0, none exceeds the largest (Bx)_i/x_i (Collatz and Wielandt).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats, Integers, distinct_rows, runs_of, summed
from popc.runtime.spectrum.delay_terms import DelayTerms

_POWERS = 25


@dataclass(frozen=True, eq=False)
class SparseTerms:
    size: int
    rows: Integers
    columns: Integers
    delays: Floats
    values: Floats
    typical_rate: float

    def where(self, chosen: Flags | Integers) -> "SparseTerms":
        rows, columns, delays, values = (
            each[chosen] for each in (self.rows, self.columns, self.delays, self.values)
        )
        return replace(self, rows=rows, columns=columns, delays=delays, values=values)

    def joined(self, other: "SparseTerms") -> "SparseTerms":
        return replace(
            self,
            rows=np.append(self.rows, other.rows),
            columns=np.append(self.columns, other.columns),
            delays=np.append(self.delays, other.delays),
            values=np.append(self.values, other.values),
        )

    def tidied(self) -> "SparseTerms":
        """With one term for each place and delay, and none that is 0."""
        keys, which = distinct_rows(np.column_stack([self.rows, self.columns, self.delays]))
        rows, columns = keys[:, :2].T.astype(np.int64)
        values = np.bincount(which, self.values, len(keys)).astype(np.float64)
        whole = SparseTerms(self.size, rows, columns, keys[:, 2], values, self.typical_rate)
        return whole.where(values != 0)

    def among(self, kept: Integers) -> "SparseTerms":
        """The equations of some unknowns, with all others at 0."""
        places = np.full(self.size, -1)
        places[kept] = np.arange(len(kept))
        own = replace(self, size=len(kept), rows=places[self.rows], columns=places[self.columns])
        return own.where((own.rows >= 0) & (own.columns >= 0))

    def without(self, gone: Integers, followers: "SparseTerms") -> "SparseTerms":
        """Where the unknowns that are `gone` are the sums of these terms in the others."""
        followers = followers.where(np.argsort(followers.rows, kind="stable"))
        outer, inner = runs_of(followers.rows, self.columns)
        first, second = self.where(outer), followers.where(inner)
        delays, values = first.delays + second.delays, first.values * second.values
        through = replace(first, columns=second.columns, delays=delays, values=values)
        return self.joined(through).among(np.setdiff1d(np.arange(self.size), gone))

    def full_matrix(self, factors: Complexes) -> Complexes:
        """The sum of the terms, each times its factor."""
        places = self.rows * self.size + self.columns
        return summed(places, self.values * factors, self.size**2).reshape(self.size, self.size)

    def by_delay(self) -> DelayTerms:
        delays, which = np.unique(np.append(0.0, self.delays), return_inverse=True)
        matrices = np.zeros((len(delays), self.size, self.size))
        np.add.at(matrices, (which[1:], self.rows, self.columns), self.values)
        return DelayTerms(delays, matrices, self.typical_rate)

    @cached_property
    def longest_delay(self) -> float:
        return float(self.delays.max(initial=0))

    @cached_property
    def read_late(self) -> Integers:
        """The unknowns whose past is read."""
        return np.unique(self.columns[self.delays > 0])

    def blocks(self) -> list["SparseTerms"]:
        """The strongly connected parts, whose determinants multiply to the whole one."""
        from scipy.sparse.csgraph import connected_components

        ties = self._sparse(np.ones(len(self.values)))
        count, labels = connected_components(ties, connection="strong")
        if count == 1:
            return [self]
        inner = self.where(labels[self.rows] == labels[self.columns])
        return [inner.among(np.flatnonzero(labels == each)) for each in range(count)]

    def _sparse(self, values: Floats) -> Any:
        from scipy.sparse import csr_array

        return csr_array((values, (self.rows, self.columns)), shape=(self.size, self.size))

    @cached_property
    def _is_own(self) -> Flags:
        return np.asarray((self.rows == self.columns) & (self.delays == 0))

    @cached_property
    def diagonal(self) -> Floats:
        """Of the terms without delay."""
        return summed(self.rows, self.values * self._is_own, self.size).real

    def _coupling_bound(self, sigma: float) -> Any:
        weights = np.exp(np.minimum(-sigma * self.delays, 600))
        return self._sparse(np.abs(self.values) * weights * ~self._is_own)

    @cached_property
    def rate(self) -> float:
        """The order of magnitude of the fastest motion, which sets what counts as 0."""
        radius = _perron_bounds(self._sparse(np.abs(self.values)).dot, self.size, 1)[0]
        return max(float(radius), 1e-3 / (self.longest_delay or 1 / self.typical_rate))

    def frequency_bound(self, sigma: float) -> float:
        """No root with Re λ ≥ σ has a larger |Im λ|."""
        bound, damping = self._coupling_bound(sigma), np.maximum(sigma - self.diagonal, 0)
        high = 1.01 * _perron_bounds(bound.dot, self.size, 1)[0] + 1e-9 * self.rate
        trials = high * 0.8 ** np.arange(1, 17)
        sizes = np.hypot(trials, damping[:, None])
        radii = _perron_bounds(lambda x: bound @ x / sizes, self.size, len(trials))
        return float(trials[radii < 0.999].min(initial=high))

    def _is_right_of_all(self, sigma: float) -> bool:
        if sigma <= self.diagonal.max():
            return False
        bound, sizes = self._coupling_bound(sigma), (sigma - self.diagonal)[:, None]
        return bool(_perron_bounds(lambda x: bound @ x / sizes, self.size, 1)[0] < 1)

    def growth_bound(self) -> float:
        """No root lies further right. It is within about 1/τ of what the moduli allow."""
        low, high = min(float(self.diagonal.max()), 0.0), 1.01 * self.rate
        while high - low > max(min(1 / self.longest_delay, self.rate / 20), abs(high) / 5):
            middle = (low + high) / 2
            low, high = (low, middle) if self._is_right_of_all(middle) else (middle, high)
        return high


@np.errstate(all="ignore")
def _perron_bounds(multiply: Callable[[Floats], Floats], size: int, count: int) -> Floats:
    """For `count` matrices, of which `multiply` applies each to its own column."""
    vectors, least = np.ones((size, count)), np.full(count, np.inf)
    for _ in range(_POWERS):
        images = multiply(vectors)
        ratios = images / vectors
        least = np.fmin(least, ratios.max(axis=0))
        # The geometric mean settles also where the powers alternate, and in any units.
        vectors = vectors * np.sqrt(np.maximum(ratios / least, 1e-8))
        vectors /= vectors.max(axis=0)
    return least
