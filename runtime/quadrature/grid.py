"""The average of an analytic function, by the trapezoid rule."""

import math
from typing import Any

import numpy as np

from popc.runtime.abi import POINTS
from popc.runtime.arrays import Floats
from popc.runtime.native.intrinsics import pointer
from popc.runtime.native.jit import helper
from popc.runtime.native.rows import dot, greatest, least
from popc.runtime.quadrature.layout import (
    FAILURES,
    HERMITE,
    HIGH,
    LOW,
    MOST_COMBS,
    PANEL,
    PLACES,
    REACH,
    REFERENCE,
    SAMPLES,
    SINGULAR,
    TOLERANCE,
    VARIABLE,
    VARIANCE,
    Z,
    fill,
    row_at,
)
from popc.runtime.quadrature.sampling import add_rule, sample_weighted

# The trapezoid rule is made of combs with this pitch. Each new set falls between those before it.
_PITCH = 2 * REACH / (POINTS - 1)
_OFFSETS = np.array([int(f"{comb:04b}"[::-1], 2) / MOST_COMBS for comb in range(MOST_COMBS)])
# In cycles for each pitch: how far below the Nyquist frequency the spectrum is tested.
_DETUNINGS = np.array([1 / 16, 3 / 16])
_PHASES = -2 * np.pi * np.outer(_DETUNINGS, np.arange(POINTS))
_COSINES, _SINES = np.cos(_PHASES), np.sin(_PHASES)
# By half the number of combs, the detuning and the comb: the phase of its first node.
_TURNS = np.exp(
    2j * np.pi * (np.arange(MOST_COMBS // 2 + 1)[:, None] - _DETUNINGS)[..., None] * _OFFSETS
)
_NEGLIGIBLE_SPECTRUM = 1e-10


@helper
def by_grid(
    job: Floats, constants: Any, level: int, mean: float, rows: Floats, spare: Floats, out: Floats
) -> bool:
    """The trapezoid rule's error is the spectrum at twice the Nyquist frequency. For an analytic
    function that falls exponentially, so it is about the square of what is found just below the
    Nyquist frequency. The nodes are doubled until that is negligible itself.
    """
    spread, width = math.sqrt(job[VARIANCE + level]), out.shape[2]
    found, scales, errors = spare[: 2 * width], spare[2 * width :], spare[3 * width :]
    sums, variable = spare[4 * width :], int(job[VARIABLE + level])
    # One node falls where the function's argument is 0, since a narrow peak could hide there.
    anchor = -mean / spread if abs(mean) < 2 * REACH * spread else 0.0
    anchor += 0.47 * _PITCH * job[SINGULAR]
    centre, start, comb, has_moved = 0.0, 0.0, 0, False
    while True:
        if not comb:
            start = anchor + _PITCH * math.floor((centre - REACH - anchor) / _PITCH + 0.5)
            ends = mean + spread * start, mean + spread * (start + _PITCH * POINTS)
            if ends[0] < job[LOW + variable] or ends[1] > job[HIGH + variable]:
                return False
            fill(out, 0.0)
            fill(scales[:width], 0.0)
        for node in range(POINTS):
            z = start + _PITCH * (node + _OFFSETS[comb])
            rows[Z, node], rows[PLACES, node] = z, mean + spread * z
            rows[HERMITE, node] = _PITCH
        sample_weighted(job, constants, level, mean, rows, found)
        _note_comb(rows, comb, scales, errors, sums)
        if max(abs(rows[SAMPLES, 0]), abs(rows[SAMPLES, POINTS - 1])) > 1e-14 * scales[0]:
            # A function that grows exponentially moves the weight away from the mean.
            if has_moved or comb:
                return False
            for node in range(POINTS):
                centre = rows[Z, node] if abs(rows[SAMPLES, node]) == scales[0] else centre
            has_moved = True
            continue
        add_rule(rows, errors, spread, out)
        comb += 1
        if comb == 1 or comb & (comb - 1):
            continue
        spectrum = _spectrum(comb, scales, sums, out)
        if spectrum <= _NEGLIGIBLE_SPECTRUM:
            break
        # A function that is too steep for the most combs is left to the panels early.
        if comb == MOST_COMBS or not spectrum ** (MOST_COMBS // comb) < 1e-8:
            return False
    entries = pointer(out, 0)
    for index in range(out.size):
        entries[index] *= 1 / comb
    job[FAILURES] += out[1, 0, 0] > TOLERANCE * (scales[0] + job[REFERENCE])
    return True


@helper
def _note_comb(rows: Floats, comb: int, scales: Floats, errors: Floats, sums: Floats) -> None:
    """Each column's size and noise, and its Fourier sums at the detunings."""
    width = (len(rows) - SAMPLES) // 2
    for column in range(width):
        values = row_at(rows, SAMPLES + column)
        scales[column] = max(scales[column], greatest(values), -least(values))
        noise = greatest(row_at(rows, SAMPLES + width + column))
        errors[column] = PANEL * (2 * noise + 1e-15 * scales[column])
        for each in range(2):
            index = 4 * (column * MOST_COMBS + comb) + 2 * each
            sums[index] = dot(row_at(_COSINES, each), values)
            sums[index + 1] = dot(row_at(_SINES, each), values)


@helper
def _spectrum(combs: int, scales: Floats, sums: Floats, out: Floats) -> float:
    """The most by which a column's spectrum exceeds its noise, over its size. It may be NaN."""
    most = 0.0
    for column in range(out.shape[2]):
        size = 0.0
        for each in range(2):
            total = 0j
            for comb in range(combs):
                index = 4 * (column * MOST_COMBS + comb) + 2 * each
                total += _TURNS[combs // 2, each, comb] * complex(sums[index], sums[index + 1])
            size += abs(total.real) + abs(total.imag)
        excess = (size * _PITCH - out[1, 0, column]) / combs
        if not math.isfinite(excess):
            return math.nan
        most = max(most, excess / (scales[column] + 1e-300))
    return most
