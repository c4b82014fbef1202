"""How many characteristic roots lie in a region, by the argument principle."""

import math

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.spectrum.matrix import CharacteristicMatrix

_MOST_SAMPLES = 2_000_000


def count_right_of(matrix: CharacteristicMatrix, sigma: float) -> int | None:
    """The number of roots with Re λ > σ. None if one is on the line.

    Let φ be the argument of the characteristic function, continued from 0 at λ = +∞. The count is
    φ(σ)/π, if σ is reached from above all roots, down the line σ + iω. At the frequency bound the
    matrix itself knows φ, and below that it is sampled.
    """
    poles = matrix.poles
    top = max(matrix.frequency_bound(sigma), 1.01 * poles.imag[poles.real >= sigma].max(initial=0))
    cells = 48 + math.ceil(top * matrix.turning_rate)
    if cells > _MOST_SAMPLES:
        return None
    omega, pieces = np.linspace(0, top, cells + 1), 2 if matrix.turns_evenly else 4
    phase, slope = _phases_and_slopes(matrix, sigma + 1j * omega)
    while True:
        turns, widths = np.angle(phase[1:] * phase[:-1].conj()), np.diff(omega)
        # |d ln det/dλ| shows a root near the line even where two half turns cancel.
        speed = np.abs(slope)
        is_fine = (np.abs(turns) < 1.5) & (np.maximum(speed[1:], speed[:-1]) * widths < 1.5)
        if matrix.turns_evenly:
            turns, is_fine = _at_even_speed(turns, slope, widths)
        coarse = np.flatnonzero(~is_fine)
        if not coarse.size:
            break
        if widths[coarse].min() < 1e-15 * top or len(omega) > _MOST_SAMPLES:
            return None
        new = (omega[coarse, None] + widths[coarse, None] * np.arange(1, pieces) / pieces).ravel()
        order = np.argsort(np.append(omega, new))
        more = (new, *_phases_and_slopes(matrix, sigma + 1j * new))
        omega, phase, slope = (
            np.append(old, added)[order]
            for old, added in zip((omega, phase, slope), more, strict=True)
        )
    end = complex(sigma, top)
    count = (matrix.phase_past_bound(end) + np.angle(end - poles).sum() - turns.sum()) / np.pi
    return round(count) if abs(count - round(count)) < 1e-3 else None


@np.errstate(all="ignore")
def _at_even_speed(turns: Floats, slopes: Complexes, widths: Floats) -> tuple[Floats, Flags]:
    """The turns with the whole ones that the speed implies, and where that can be trusted.

    Each root near the line within a cell changes d ln det/dλ across it by 4/width or more, and all
    such roots do so in the same sense.
    """
    expected = np.nan_to_num((slopes[1:] + slopes[:-1]).real * widths / 2, posinf=0)
    misses = np.angle(np.exp(1j * (turns - expected)))
    return expected + misses, (np.abs(misses) < 0.5) & (np.abs(np.diff(slopes)) * widths < 1.5)


@np.errstate(all="ignore")
def multiplicities(matrix: CharacteristicMatrix, roots: Complexes, radii: Floats) -> Floats:
    """The number of roots inside a small circle around each point."""
    offsets = radii[:, None] * np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
    slopes = _phases_and_slopes(matrix, (roots[:, None] + offsets).ravel())[1]
    windings = (slopes.reshape(offsets.shape) * offsets).mean(axis=1)
    return np.asarray(np.round(np.nan_to_num(windings.real, posinf=1)))


def _phases_and_slopes(
    matrix: CharacteristicMatrix, points: Complexes
) -> tuple[Complexes, Complexes]:
    """f/|f| and d ln f/dλ, for f = det Δ · Π (λ − pole), which has no pole."""
    phases, slopes = matrix.determinants(points)
    for pole in matrix.poles:
        with np.errstate(all="ignore"):
            phases, slopes = phases * np.sign(points - pole), slopes + 1 / (points - pole)
    return phases, slopes
