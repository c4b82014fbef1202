"""Where the roots of a large system of delay equations can lie.

The undelayed terms within small groups of unknowns, such as a node's, are brought to the diagonal
form V diag(a) V⁻¹. Then V⁻¹ Δ(λ) V = diag(λ − a)(1 − K(λ)). For Re λ ≥ σ, |K| is at most
diag(1/|λ − a|) B entry by entry, with B = |V⁻¹| (Σ |term| e^(−στ)) |V| over the other terms. Where
that matrix has a Perron root below 1, there is no characteristic root.
"""

from typing import Any

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.spectrum.sparse_terms import SparseTerms, perron_bounds

_LARGEST_GROUP = 40
# Of a group's eigenvectors, whatever the units: the most that they may magnify a coupling by.
_WORST_CONDITION = 30.0


class RootBounds:
    def __init__(self, terms: SparseTerms) -> None:
        from scipy.sparse.csgraph import connected_components

        self._terms, is_present = terms, terms.delays == 0
        present = terms.where(is_present).sparse()
        groups = connected_components(present, connection="strong")[1]
        self._diagonal = present.diagonal().astype(np.complex128)
        self._vectors, self._inverse, is_rotated = self._diagonalised(present, groups)
        is_within = (groups[terms.rows] == groups[terms.columns]) & is_rotated[terms.rows]
        self._others = terms.where(~(is_present & (is_within | (terms.rows == terms.columns))))
        self._outer, self._inner = abs(self._inverse), abs(self._vectors)
        self._frequencies: dict[float, float] = {}

    def _diagonalised(self, present: Any, groups: Any) -> tuple[Any, Any, Any]:
        """V and V⁻¹, and the unknowns in which they are not 1."""
        from scipy.sparse import csr_array

        sizes, order = np.bincount(groups)[groups], np.argsort(groups, kind="stable")
        is_rotated, parts = np.zeros(len(groups), dtype=np.bool_), []
        for size in np.unique(sizes[(sizes > 1) & (sizes <= _LARGEST_GROUP)]):
            members = order[sizes[order] == size].reshape(-1, size)
            rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
            blocks = np.asarray(present[rows.ravel(), columns.ravel()]).reshape(rows.shape)
            values, vectors = np.linalg.eig(blocks)
            is_fit = np.linalg.slogdet(vectors).sign != 0
            inverses = np.linalg.inv(np.where(is_fit[:, None, None], vectors, np.eye(size)))
            is_fit &= np.abs(vectors * inverses.mT).sum(axis=2).max(axis=1) < _WORST_CONDITION
            self._diagonal[members[is_fit]], is_rotated[members[is_fit]] = values[is_fit], True
            parts.append([each[is_fit].ravel() for each in (rows, columns, vectors, inverses)])
        rest = np.flatnonzero(~is_rotated)
        parts.append([rest, rest, np.ones(len(rest)), np.ones(len(rest))])
        rows, columns, *entries = map(np.concatenate, zip(*parts, strict=True))
        whole, inverse = (csr_array((each, (rows, columns)), present.shape) for each in entries)
        return whole, inverse, is_rotated

    def _radii(self, sigma: float, distances: Floats) -> Floats:
        """For each column of lower bounds on |λ − a|."""
        others = self._others
        bound = others.sparse(
            np.abs(others.values) * np.exp(np.minimum(-sigma * others.delays, 600))
        )
        # |V| diag(1/|λ − a|) |V⁻¹| stands before the terms instead, which has the same Perron root.
        return perron_bounds(
            lambda x: self._inner @ (self._outer @ (bound @ x) / distances), *distances.shape
        )

    def frequency(self, sigma: float) -> float:
        """No root with Re λ ≥ σ has a larger |Im λ|."""
        if sigma not in self._frequencies:
            own, damping = np.abs(self._diagonal.imag), np.maximum(sigma - self._diagonal.real, 0)
            reach = 1.01 * self._radii(sigma, np.ones((len(own), 1)))[0] + 1e-9 * self._terms.rate
            high = 1.01 * own.max() + reach
            trials = high * 0.8 ** np.arange(1, 17)
            distances = np.hypot(np.maximum(trials - own[:, None], 0), damping[:, None])
            is_free = (distances > 0).all(axis=0)
            is_free &= self._radii(sigma, np.where(is_free, distances, 1.0)) < 0.999
            self._frequencies[sigma] = float(trials[is_free].min(initial=high))
        return self._frequencies[sigma]

    def growth(self) -> float:
        """No root lies further right. It is within about 1/τ of what the moduli allow."""
        parts, delay = self._diagonal.real[:, None], self._terms.longest_delay
        low = float(parts.max())
        high = max(low, 0.0) + 1.01 * self._radii(0.0, np.ones(parts.shape))[0]
        while high - low > max(min(1 / delay, self._terms.rate / 20), abs(high) / 5):
            middle = (low + high) / 2
            is_free = self._radii(middle, middle - parts)[0] < 1
            low, high = (low, middle) if is_free else (middle, high)
        return float(high)

    def phase(self, point: complex, value: Any) -> float:
        """arg det Δ past the frequency bound, from Δ there as a sparse matrix."""
        return sparse_dominated_phase(self._inverse @ value @ self._vectors, point - self._diagonal)


def sparse_dominated_phase(value: Any, diagonal: Complexes) -> float:
    """Of diag(d)(1 − K). Where |K| has a Perron root below 1, all pivots are within 1 of 1."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    rest = (diags_array(1 / diagonal) @ value).tocsc()
    pivots = splu(rest, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).U.diagonal()
    return float(np.angle(diagonal).sum() + np.angle(pivots).sum())
