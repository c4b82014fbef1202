"""The terms of u′ = Σ_k A_k u(t − τ_k), and where its characteristic roots can lie.

Split Δ(λ) = diag(λ − a)(1 − K(λ)), with a the diagonal of A₀. For Re λ ≥ σ, |K| is at most
diag(1/|λ − a|) B entry by entry, with B = |A₀ − diag a| + Σ |A_k| e^(−στ_k). Where that matrix has
a Perron root below 1, there is no characteristic root.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from popc.runtime.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class DelayTerms:
    # The first is 0. The others are positive and distinct, and have matrices that are not 0.
    delays: Floats
    matrices: Floats
    # The rates that the system has elsewhere, for where these matrices nearly vanish.
    typical_rate: float

    @staticmethod
    def of(delays: Floats, matrices: Floats, typical_rate: float = 1.0) -> "DelayTerms":
        total = {0.0: np.zeros_like(matrices[0])}
        for delay, matrix in zip(delays.tolist(), matrices, strict=True):
            total[delay] = total.get(delay, 0) + matrix
        kept = [delay for delay, matrix in total.items() if delay == 0 or matrix.any()]
        return DelayTerms(np.array(kept), np.array([total[delay] for delay in kept]), typical_rate)

    @property
    def size(self) -> int:
        return int(self.matrices.shape[1])

    @cached_property
    def longest_delay(self) -> float:
        return float(self.delays.max())

    @cached_property
    def entries(self) -> tuple[Integers, Floats]:
        """Of the matrices' entries that are not 0, delay after delay: the three indices, and the
        values.
        """
        places = np.nonzero(self.matrices)
        return np.ascontiguousarray(np.transpose(places), dtype=np.int64), self.matrices[places]

    @cached_property
    def blocks(self) -> list["DelayTerms"]:
        """The strongly connected parts, whose determinants multiply to the whole one.

        Identical populations that are not coupled both ways have multiple roots, but their parts
        do not.
        """
        reach = self.matrices.any(axis=0) | np.eye(self.size, dtype=bool)
        for _ in range(self.size.bit_length()):
            reach = (reach.astype(np.float64) @ reach) > 0
        leaders = (reach & reach.T).argmax(axis=1)
        if not leaders.any():
            return [self]
        groups = [np.flatnonzero(leaders == leader) for leader in sorted(set(leaders.tolist()))]
        return [
            DelayTerms.of(self.delays, self.matrices[:, g[:, None], g], self.typical_rate)
            for g in groups
        ]

    @cached_property
    def rate(self) -> float:
        """The order of magnitude of the fastest motion, which sets what counts as 0."""
        radius = np.abs(np.linalg.eigvals(np.abs(self.matrices).sum(axis=0))).max()
        return max(float(radius), 1e-3 / (self.longest_delay or 1 / self.typical_rate))


def _coupling_bound(terms: DelayTerms, sigma: float) -> Floats:
    weights = np.exp(np.minimum(-sigma * terms.delays, 600))
    bound: Floats = np.einsum("k,kij->ij", weights, np.abs(terms.matrices))
    return np.asarray(bound - np.diag(np.abs(np.diag(terms.matrices[0]))))


def _perron_root(matrix: Floats) -> float:
    return float(np.linalg.eigvals(matrix).real.max())


@lru_cache(maxsize=4)
def frequency_bound(terms: DelayTerms, sigma: float) -> float:
    """No root with Re λ ≥ σ has a larger |Im λ|."""
    bound = _coupling_bound(terms, sigma)
    damping = np.maximum(sigma - np.diag(terms.matrices[0]), 0)
    high = 1.01 * _perron_root(bound) + 1e-9 * terms.rate
    if damping.max() < 0.3 * high:
        return high
    trials = high * 0.7 ** np.arange(1, 15)
    radii = np.linalg.eigvals(bound / np.hypot(trials[:, None], damping)[:, :, None])
    return float(trials[np.abs(radii).max(axis=1) < 0.999].min(initial=high))


def decay_bound(terms: DelayTerms) -> float:
    """A number ≤ 0 that bounds Re λ if it is negative, from the comparison system."""
    diagonal = np.diag(np.diag(terms.matrices[0]))
    low, high = _perron_root(diagonal), 0.0
    if _perron_root(diagonal + _coupling_bound(terms, 0)) >= 0:
        return 0.0
    while (high - low) * terms.longest_delay > 0.5:
        middle = (low + high) / 2
        is_bound = _perron_root(diagonal + _coupling_bound(terms, middle)) <= middle
        low, high = (low, middle) if is_bound else (middle, high)
    return high
