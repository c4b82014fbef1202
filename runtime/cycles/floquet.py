"""Floquet multipliers, from the collocation equations themselves.

Read without periodicity, their Jacobian maps a perturbation of the history to one of the next
period. The multipliers are the eigenvalues of that map. One of them is 1 in theory, since the orbit
may be shifted in time: its error shows how far the others can be trusted.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.cycles.collocation import Collocation
from popc.runtime.cycles.convolution import TAIL
from popc.runtime.cycles.orbit import Orbit

_LARGEST_DENSE, _LARGEST_FALLBACK = 60, 3000
# A larger error in the trivial multiplier leaves the others in doubt.
DOUBTFUL = 0.03
# The share of a perturbation's delayed effect that may be lost with the tail of a law.
_LOST = 1e-5


@dataclass(frozen=True)
class Floquet:
    trivial: complex
    # Largest first. All that are left out lie inside the unit circle.
    others: Complexes
    # Whether the others come from Liouville's formula, whatever the trivial one's error.
    is_exact: bool = False

    @property
    def multipliers(self) -> Complexes:
        return _largest_first(np.append(self.trivial, self.others))

    @property
    def trivial_error(self) -> float:
        return abs(self.trivial - 1)

    @property
    def unstable(self) -> int | None:
        """How many lie outside the unit circle; None if that cannot be told."""
        if not (self.is_exact or self.trivial_error < DOUBTFUL):
            return None
        return int((np.abs(self.others) > 1).sum())


def floquet(orbit: Orbit, count: int = 6) -> Floquet:
    """The unstable multipliers, and at least `count` in all where there are as many."""
    system, equations = orbit.system, Collocation(orbit)
    with np.errstate(all="ignore"):
        found = _largest_first(_eigenvalues(equations, orbit, count))
        if not found.size:
            return Floquet(complex(np.nan), found)
        trivial = int(np.abs(found - 1).argmin())
        has_past = system.delay_variables or system.delays(orbit.parameters).any()
        if system.size == system.differential == 2 and not has_past:
            traces = np.trace(equations.jacobians @ system.gather, axis1=1, axis2=2)
            other = np.exp(min(orbit.period * (orbit.mesh.quadrature @ traces), 700))
            one = found.sum() - other if other < 1e3 else found[trivial]
            return Floquet(complex(one), np.array([other + 0j]), is_exact=True)
    others = np.delete(found, trivial)
    others = others[np.abs(others) >= _least_trusted(orbit)]
    last = min(len(others), max(count - 1, int((np.abs(others) > 0.9).sum()) + 1))
    is_split = 0 < last < len(others) and others[last - 1].imag > 0
    return Floquet(complex(found[trivial]), others[: last + is_split])


def _least_trusted(orbit: Orbit) -> float:
    """A perturbation that decays was larger in the past, where a gamma law's tail is cut off. The
    cut has multipliers of its own.
    """
    laws = orbit.system.delay_variables.at(orbit.parameters).laws
    lengths = (each.length(TAIL) for each in laws if each.abscissa > -np.inf)
    return max(((TAIL / _LOST) ** (orbit.period / each) for each in lengths), default=0.0)


def _largest_first(values: Complexes) -> Complexes:
    return values[np.lexsort((-values.imag, -np.abs(values)))].astype(np.complex128)


def _eigenvalues(equations: Collocation, orbit: Orbit, count: int) -> Complexes:
    system, variation = orbit.system, equations.variation()
    total, size = orbit.profile.size, system.size
    # A delay of 0 reads the present through weights that are 0 only up to rounding.
    is_past = variation.columns < 0
    is_read = is_past & (np.abs(variation.entries) > 1e-13 * np.abs(variation.entries).max())
    earliest = np.zeros(size, dtype=np.int64)
    np.minimum.at(earliest, variation.columns[is_read] % size, variation.columns[is_read])
    history = np.sort(np.concatenate([np.arange(first, 0, size) for first in earliest]))
    rows, columns, entries = variation.rows, variation.columns, variation.entries
    if not np.isfinite(entries).all():
        return np.empty(0, dtype=np.complex128)
    ahead = sparse.csc_array(
        (entries[~is_past], (rows[~is_past], columns[~is_past])), (total, total)
    )
    places = rows[is_read], np.searchsorted(history, columns[is_read])
    behind = sparse.csr_array((-entries[is_read], places), (total, len(history)))
    try:
        lu = splu(ahead, permc_spec="NATURAL", diag_pivot_thresh=1e-4, panel_size=4, relax=1)
    except RuntimeError:
        return np.empty(0, dtype=np.complex128)
    later = history + total
    sources = np.where(later >= 0, len(history) + later, np.searchsorted(history, later))

    def advanced(past: Floats) -> Floats:
        return np.concatenate([past, lu.solve(behind @ past)])[sources]

    start = np.cos(np.arange(len(history)))
    if not np.isfinite(advanced(start)).all():
        return np.empty(0, dtype=np.complex128)
    operator = LinearOperator((len(history),) * 2, advanced, dtype=np.float64)
    wanted = count + 1
    while len(history) > max(_LARGEST_DENSE, 4 * wanted):
        with suppress(ArpackNoConvergence):
            effort: dict[str, Any] = {"ncv": 2 * wanted + 2, "maxiter": 60, "tol": 1e-10}
            found = eigs(operator, wanted, v0=start, return_eigenvectors=False, **effort)
            if np.abs(found).min() < 0.9 or (wanted > 20 and np.abs(found).min() < 0.99):
                return np.asarray(found)
        wanted *= 2
        if wanted > 150 and len(history) > _LARGEST_FALLBACK:
            return np.empty(0, dtype=np.complex128)
    return np.linalg.eigvals(advanced(np.eye(len(history))))
