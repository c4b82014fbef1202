"""Where characteristic roots can lie, and how many lie right of a line, without finding any.

Split Δ(λ) = diag(λ − a)(1 − K(λ)), with a the diagonal of A₀. For Re λ ≥ σ, |K| is at most
diag(1/|λ − a|) B entry by entry, with B = |A₀ − diag a| + Σ |A_k| e^(−στ_k). Where that matrix has
a Perron root below 1, there is no characteristic root.
"""

import math
from functools import lru_cache

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.spectrum.delay_matrix import Linearisation
from popc.runtime.spectrum.elimination import phases_and_speeds

_MOST_SAMPLES = 2_000_000


def _coupling_bound(linear: Linearisation, sigma: float) -> Floats:
    weights = np.exp(np.minimum(-sigma * linear.delays, 600))
    bound: Floats = np.einsum("k,kij->ij", weights, np.abs(linear.matrices))
    return np.asarray(bound - np.diag(np.abs(np.diag(linear.matrices[0]))))


def _perron_root(matrix: Floats) -> float:
    return float(np.linalg.eigvals(matrix).real.max())


@lru_cache(maxsize=4)
def frequency_bound(linear: Linearisation, sigma: float) -> float:
    """No root with Re λ ≥ σ has a larger |Im λ|."""
    bound = _coupling_bound(linear, sigma)
    damping = np.maximum(sigma - np.diag(linear.matrices[0]), 0)
    high = 1.01 * _perron_root(bound) + 1e-9 * linear.rate
    if damping.max() < 0.3 * high:
        return high
    trials = high * 0.7 ** np.arange(1, 15)
    radii = np.linalg.eigvals(bound / np.hypot(trials[:, None], damping)[:, :, None])
    return float(trials[np.abs(radii).max(axis=1) < 0.999].min(initial=high))


def decay_bound(linear: Linearisation) -> float:
    """A number ≤ 0 that bounds Re λ if it is negative, from the comparison system."""
    diagonal = np.diag(np.diag(linear.matrices[0]))
    low, high = _perron_root(diagonal), 0.0
    if _perron_root(diagonal + _coupling_bound(linear, 0)) >= 0:
        return 0.0
    while (high - low) * linear.longest_delay > 0.5:
        middle = (low + high) / 2
        is_bound = _perron_root(diagonal + _coupling_bound(linear, middle)) <= middle
        low, high = (low, middle) if is_bound else (middle, high)
    return high


def count_right_of(linear: Linearisation, sigma: float) -> int | None:
    """The number of roots with Re λ > σ, by the argument principle. None if one is on the line.

    It is n/2 − (1/π)·(the growth of arg det Δ along σ + iω, for ω from 0 to ∞). Past the frequency
    bound the eigenvalues of K stay inside the unit circle, so that part is known exactly.
    """
    top = frequency_bound(linear, sigma)
    delayed_rank = int(linear.matrices[1:].any(axis=(0, 1)).sum())
    cells = 48 + math.ceil(top * linear.longest_delay * max(2, delayed_rank))
    if cells > _MOST_SAMPLES:
        return None
    omega = np.linspace(0, top, cells + 1)
    phase, speed = phases_and_speeds(linear, sigma + 1j * omega)
    while True:
        turns, widths = np.angle(phase[1:] * phase[:-1].conj()), np.diff(omega)
        # |d ln det/dλ| shows a root near the line even where two half turns cancel.
        is_fine = (np.abs(turns) < 1.5) & (np.maximum(speed[1:], speed[:-1]) * widths < 1.5)
        coarse = np.flatnonzero(~is_fine)
        if not coarse.size:
            break
        if widths[coarse].min() < 1e-15 * top or len(omega) > _MOST_SAMPLES:
            return None
        new = (omega[coarse, None] + widths[coarse, None] * np.arange(1, 4) / 4).ravel()
        order = np.argsort(np.append(omega, new))
        more = (new, *phases_and_speeds(linear, sigma + 1j * new))
        omega, phase, speed = (
            np.append(old, added)[order]
            for old, added in zip((omega, phase, speed), more, strict=True)
        )
    end = np.array(sigma + 1j * top)
    diagonal = end - np.diag(linear.matrices[0])
    remainder = np.linalg.eigvals(linear.at(end)[0] / diagonal[:, None])
    tail = (np.pi / 2 - np.angle(diagonal)).sum() - np.angle(remainder).sum()
    count = linear.size / 2 - (turns.sum() + tail) / np.pi
    return round(count) if abs(count - round(count)) < 1e-3 else None


def logarithmic_derivative(value: Complexes, slope: Complexes) -> Complexes:
    """d ln det Δ/dλ = tr(Δ⁻¹Δ′), which is infinite at a root."""
    try:
        return np.asarray(np.einsum("...ii->...", np.linalg.solve(value, slope)))
    except np.linalg.LinAlgError:
        result = np.full(value.shape[:-2], np.inf, dtype=np.complex128)
        is_regular = np.linalg.slogdet(value).sign != 0
        result[is_regular] = logarithmic_derivative(value[is_regular], slope[is_regular])
        return result


def multiplicities(linear: Linearisation, roots: Complexes, radii: Floats) -> Floats:
    """The number of roots inside a small circle around each, by the same principle."""
    offsets = radii[:, None] * np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
    windings = (logarithmic_derivative(*linear.at(roots[:, None] + offsets)) * offsets).mean(axis=1)
    return np.asarray(np.round(np.nan_to_num(windings.real, posinf=1)))
