"""Frequencies that resolve the peaks of a function on the imaginary axis, such as a response."""

from collections.abc import Callable

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.spectrum.matrix import CharacteristicMatrix
from popc.runtime.spectrum.roots import Spectrum

_PER_DECADE, _ROUNDS, _MOST_ADDED = 12, 8, 60
# Across a resonance, in units of its half-width: equal steps of its phase.
_ACROSS = np.tan(np.linspace(-1.35, 1.35, 11))
# Relative to a quantity's peak: how far a value may lie from the line between its neighbours.
_BEND = 0.01


def resolved(
    function: Callable[[Floats], Complexes],
    matrix: CharacteristicMatrix,
    found: Spectrum,
    resolution: int,
) -> tuple[Floats, Complexes]:
    """Rising frequencies from 0, and the values there, by frequency and quantity.

    The roots tell where the peaks are. Since they need not all be listed, intervals are then
    halved wherever the values bend.
    """
    omegas = _first_frequencies(matrix, found, resolution)
    values = function(omegas)
    for _ in range(_ROUNDS):
        bends = _bends(omegas, values)
        worst = np.argsort(-bends)[: _MOST_ADDED * resolution]
        worst = worst[bends[worst] > _BEND / resolution**2]
        added = np.setdiff1d((omegas[worst] + omegas[worst + 1]) / 2, omegas)
        if not added.size:
            break
        omegas, values = np.append(omegas, added), np.concatenate([values, function(added)])
        order = np.argsort(omegas)
        omegas, values = omegas[order], values[order]
    return omegas, values


def _first_frequencies(matrix: CharacteristicMatrix, found: Spectrum, resolution: int) -> Floats:
    roots = found.roots[np.abs(found.roots) > 1e3 * found.tolerance]
    scales = np.abs(roots).tolist() or [1e-2 * matrix.rate, matrix.rate]
    if matrix.memory_time:
        # The rightmost roots of a delay equation need not show its fastest motion.
        scales.append(matrix.rate / 3)
    low, high = np.floor(np.log10(min(scales) / 20)), np.ceil(np.log10(max(scales) * 5))
    grid = np.logspace(low, high, int(high - low) * _PER_DECADE * resolution + 1)
    sharp = roots[roots.imag > 2 * np.abs(roots.real)]
    widths = np.where(np.abs(sharp.real) > found.tolerance, np.abs(sharp.real), 1e-3 * sharp.imag)
    peaks = (sharp.imag[:, None] + widths[:, None] * _ACROSS).ravel()
    every = np.unique(np.concatenate([[0.0], grid, peaks[peaks > 0]]))
    # A multiple root would give frequencies that differ by rounding.
    return np.asarray(every[np.append(True, np.diff(every) > 1e-12 * every[1:])])


def _bends(omegas: Floats, values: Complexes) -> Floats:
    """For each interval, the larger one of those at its ends."""
    shares = ((omegas[1:-1] - omegas[:-2]) / (omegas[2:] - omegas[:-2]))[:, None]
    gaps = np.nan_to_num(np.abs(values[1:-1] - (1 - shares) * values[:-2] - shares * values[2:]))
    peaks = np.nan_to_num(np.abs(values)).max(axis=0)
    # What a symmetry keeps at rest moves by rounding alone.
    bends = np.pad((gaps / (peaks + 1e-10 * peaks.max() + 1e-300)).max(axis=1), 1)
    return np.asarray(np.maximum(bends[:-1], bends[1:]))
