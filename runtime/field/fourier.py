"""The Fourier modes Zₖ of a phase's density: whether enough are kept, and whether they can be.

Numbers Z₁, …, Zₙ are modes of a density if and only if the Toeplitz matrix Z_(j−k), with Z₀ = 1,
has no negative eigenvalue (Carathéodory and Toeplitz). Its eigenvalues lie in the range of 2π times
the density, and an error in one mode moves them by no more than twice that error.
"""

from collections.abc import Sequence

import numpy as np

from popc.runtime.abi import Statistic, Truncation
from popc.runtime.arrays import Complexes, Flags, Floats

# A truncation errs most in the highest modes, by a part of their size. The error that comes back to
# the first mode is of the order of the square of that size.
_LARGEST_TAIL = 0.01
# The average of a pulse lacks the dropped modes themselves, and so errs in the first order.
_LARGEST_TAIL_IN_PULSE = 0.001
# For the least eigenvalue. It lets a coarse truncation pass, which is warned of instead.
_TOEPLITZ_SLACK = 0.1
_MOST_MATRICES = 60
# For the first mode: far beyond the bound of 1, where a run only grows slower and slower.
_BROKEN = 2.0


class FourierModes:
    """One population's modes, in rows of a mean field's quantities. On a network, the worst node
    counts.
    """

    def __init__(self, truncation: Truncation, quantities: Sequence[Statistic]) -> None:
        self.phase, self._count, self._reach, self.has_pulse = truncation
        self._limit = _LARGEST_TAIL_IN_PULSE if self.has_pulse else _LARGEST_TAIL
        places: dict[Statistic, list[int]] = {}
        for index, each in enumerate(quantities):
            places.setdefault(each.at(None), []).append(index)
        pairs = (Statistic.harmonics(self.phase, k) for k in range(1, self._count + 1))
        # By node, harmonic and part.
        self._indices = np.array([[places[x] for x in pair] for pair in pairs]).transpose(2, 0, 1)

    def _modes(self, quantities: Floats) -> Complexes:
        return np.asarray(quantities[..., self._indices] @ np.array([1, 1j]))

    def is_unresolved(self, quantities: Floats) -> Flags:
        """Whether the modes are large whose equations have lost a term.

        Small ones prove nothing if the harmonics that the equation drives directly are among them:
        at incoherence all modes are 0, and l1 still needs those of twice the order.
        """
        tail = np.abs(self._modes(quantities)[..., -self._reach :]).max(axis=(-2, -1))
        return np.asarray((tail > self._limit) | (self._count < 2 * self._reach))

    def has_broken_down(self, quantities: Floats) -> Flags:
        return np.asarray(np.abs(self._modes(quantities)[..., 0]).max(axis=-1) > _BROKEN)

    def may_hide_a_state(self, quantities: Floats) -> bool:
        """Of a solution that belongs to no density.

        A mean field that units can make has one stationary density, which enough modes would
        find. The false solutions that every truncation has need a field far stronger than that.
        """
        lowest = np.abs(self._modes(quantities)[:, : self._reach])
        return bool(lowest.max() < _BROKEN and self.violation(quantities))

    def has_wrong_lower_half(self, quantities: Floats) -> Flags:
        """Whether the truncation's error has spread that far, as a negative density shows."""
        lower = self._modes(quantities)[..., : (self._count + 1) // 2]
        return np.asarray(_least_eigenvalue(lower).min(axis=-1) < -_LARGEST_TAIL)

    def violation(self, quantities: Floats) -> str | None:
        """For one row, or for some from among many."""
        rows = thinned(np.atleast_2d(quantities))
        if _least_eigenvalue(self._modes(rows)).min() >= -_TOEPLITZ_SLACK:
            return None
        return f"no density of {self.phase.name} has these modes, or {self._closure} keeps too few"

    def too_few(self, where: str, effect: str = "") -> str:
        if not effect and self._count < 2 * self._reach:
            effect = f"its equation holds harmonic {self._reach}, so the result may be inaccurate"
        effect = effect or f"the highest exceed {self._limit:g}, so the result may be inaccurate"
        return (
            f"{self._closure} keeps too few modes of {self.phase.name} {where}: {effect}. "
            f"Try fourier({2 * max(self._count, self._reach)}), and more until the result settles."
        )

    @property
    def _closure(self) -> str:
        return f"fourier({self._count})"


def thinned(rows: Floats) -> Floats:
    return rows[:: 1 + len(rows) // _MOST_MATRICES]


def _least_eigenvalue(modes: Complexes) -> Floats:
    whole = np.concatenate([np.ones_like(modes[..., :1]), np.nan_to_num(modes, posinf=0)], axis=-1)
    orders = np.arange(whole.shape[-1])
    # Only the lower triangle is read.
    matrices = whole[..., np.abs(orders[:, None] - orders)]
    return np.asarray(np.linalg.eigvalsh(matrices, UPLO="L")[..., 0])
