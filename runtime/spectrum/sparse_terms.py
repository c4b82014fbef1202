"""The terms of u′ = Σ a · u_j(t − τ) one by one, for many unknowns and many delays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats, Integers, distinct_rows, runs_of, summed
from popc.runtime.spectrum.delay_terms import DelayTerms

_POWERS = 16


@dataclass(frozen=True, eq=False)
class SparseTerms:
    size: int
    rows: Integers
    columns: Integers
    delays: Floats
    values: Floats
    typical_rate: float

    @staticmethod
    def of(terms: DelayTerms) -> "SparseTerms":
        places, values = terms.entries
        entries = places[:, 1], places[:, 2], terms.delays[places[:, 0]], values
        return SparseTerms(terms.size, *entries, terms.typical_rate)

    def where(self, chosen: Flags | Integers) -> "SparseTerms":
        parts = self.rows[chosen], self.columns[chosen], self.delays[chosen], self.values[chosen]
        return SparseTerms(self.size, *parts, self.typical_rate)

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
        return [block for block, _ in self.blocks_with_members()]

    def blocks_with_members(self) -> list[tuple["SparseTerms", Integers]]:
        from scipy.sparse.csgraph import connected_components

        ties = self.sparse(np.ones(len(self.values)))
        count, labels = connected_components(ties, connection="strong")
        if count == 1:
            return [(self, np.arange(self.size))]
        inner = self.where(labels[self.rows] == labels[self.columns])
        members = (np.flatnonzero(labels == each) for each in range(count))
        return [(inner.among(each), each) for each in members]

    def sparse(self, values: Floats | None = None) -> Any:
        """The sum of the terms, or of other values in their places."""
        from scipy.sparse import csr_array

        entries = self.values if values is None else values
        return csr_array((entries, (self.rows, self.columns)), shape=(self.size, self.size))

    @cached_property
    def rate(self) -> float:
        """The order of magnitude of the fastest motion, which sets what counts as 0."""
        moduli = np.abs(self.values)
        radius = perron_bounds(self.sparse(moduli).dot, self.size, 1)[0]
        return max(float(radius), 1e-3 / (self.longest_delay or 1 / self.typical_rate))


@np.errstate(all="ignore")
def perron_bounds(multiply: Callable[[Floats], Floats], size: int, count: int) -> Floats:
    """On the spectral radii of `count` matrices B ≥ 0, each of which `multiply` applies to its own
    column. For any x > 0, none exceeds the largest (Bx)_i/x_i (Collatz and Wielandt).
    """
    vectors, least = np.ones((size, count)), np.full(count, np.inf)
    for _ in range(_POWERS):
        images = multiply(vectors)
        ratios = images / vectors
        least = np.fmin(least, ratios.max(axis=0))
        # The geometric mean settles also where the powers alternate, and in any units.
        vectors = vectors * np.sqrt(np.maximum(ratios / least, 1e-8))
        vectors /= vectors.max(axis=0)
    return least
