"""Integrals of spectra over all frequencies, by adaptive Gauss–Legendre panels.

Beyond the last edge W the variable is u, with ω = W/u², in which tails like ω⁻² and ω^(−3/2) are
polynomials. A delay τ ripples a spectrum with the period 2π/τ, perhaps over millions of periods.
Where the panels cannot follow that, the high frequencies are first averaged over shifted copies,
which changes no integral over the whole line and leaves no ripple.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from popc.runtime.arrays import Floats

# By frequency and quantity, and even in the frequency.
Spectra = Callable[[Floats], Floats]

_NODES, _WEIGHTS = legendre.leggauss(16)
# What gives the last four coefficients in orthonormal polynomials, times the length of a panel.
_LAST = (legendre.legvander(_NODES, 15) * np.sqrt(2 * np.arange(16) + 1)).T[-4:] * _WEIGHTS
# The share of the squared error whose panels are halved at a time.
_SPLIT = 0.95
# Of the average over copies: its width times the shortest delay, its reach in widths, and the
# harmonics of the longest delay that it removes.
_WIDTH, _REACH, _HARMONICS = 6.0, 5.0, (4, 16, 64, 256, 1024)
_FEWEST_SMOOTHED = 200
# An error that is worth more frequencies than were allowed.
_POOR = 1e-4


class Integral(NamedTuple):
    values: Floats
    errors: Floats


class Accuracy(NamedTuple):
    """What is asked of an integral, and how many frequencies it may take."""

    rtol: float
    # From the integrals, the sizes to which their errors are relative.
    scales: Callable[[Floats], Floats]
    points: int

    def error(self, found: Integral) -> float:
        return float((found.errors / self.scales(found.values)).max(initial=0))


def integrated(spectra: Spectra, edges: Floats, delays: Floats, accuracy: Accuracy) -> Integral:
    """From 0 to infinity. The `edges` rise from 0, and lie wherever there are peaks or bends."""
    delays = delays[delays > 0]
    spread = delays.max() / delays.min() if delays.size else math.inf
    # About how many frequencies each harmonic takes that is to be removed.
    cost = _FEWEST_SMOOTHED * _REACH * _WIDTH * spread / np.pi
    is_smoothable = cost * _HARMONICS[0] < accuracy.points
    plain = accuracy._replace(points=accuracy.points // (10 if is_smoothable else 1))
    best = _adaptive(spectra, edges, plain, has_tail=True)
    for harmonics in _HARMONICS:
        error = accuracy.error(best)
        if error <= accuracy.rtol or cost * harmonics > accuracy.points * (1 + 4 * (error > _POOR)):
            break
        own = Accuracy(accuracy.rtol, _fixed(accuracy.scales(best.values)), accuracy.points // 2)
        best = min(best, _smoothed(spectra, edges, delays, harmonics, own), key=accuracy.error)
    return best


def _fixed(scales: Floats) -> Callable[[Floats], Floats]:
    """A part's error is relative to the whole."""
    return lambda _: scales


def _smoothed(
    spectra: Spectra, edges: Floats, delays: Floats, harmonics: int, accuracy: Accuracy
) -> Integral:
    from scipy.special import erfc

    width, step = _WIDTH / delays.min(), 2 * np.pi / (harmonics * delays.max())
    count = math.ceil(_REACH * width / step)
    shifts = step * np.arange(-count, count + 1)
    weights = np.exp(-((shifts / width) ** 2) / 2)

    def low(omegas: Floats) -> Floats:
        return np.asarray(spectra(omegas) * erfc(omegas / width - 5)[:, None] / 2)

    def high(omegas: Floats) -> Floats:
        moved = np.abs(omegas[:, None] + shifts)
        shares = erfc(5 - moved / width) / 2 * weights / weights.sum()
        values = spectra(moved.ravel()).reshape(*moved.shape, -1)
        return np.asarray(np.einsum("ws,wsq->wq", shares, values))

    end = 10 * width
    first = _adaptive(low, np.append(edges[edges < end], end), accuracy, has_tail=False)
    later = np.concatenate([np.array([0, 0.5, 1, 2]) * end, edges[edges > 2 * end]])
    fewer = accuracy._replace(points=accuracy.points // len(shifts))
    second = _adaptive(high, later, fewer, has_tail=True)
    return Integral(first.values + second.values, np.hypot(first.errors, second.errors))


def _adaptive(spectra: Spectra, edges: Floats, accuracy: Accuracy, has_tail: bool) -> Integral:
    """A panel with negative ends lies in the tail, and runs over −u."""
    panels = np.column_stack([edges[:-1], edges[1:]])
    panels = np.vstack([panels, [[-1.0, 0.0]]]) if has_tail else panels
    (values, errors), used = _on_panels(spectra, panels, edges[-1]), len(panels) * len(_NODES)
    while True:
        # The errors of panels that miss a ripple have random signs.
        found = Integral(values.sum(axis=0), 3 * np.linalg.norm(errors, axis=0))
        affordable = (accuracy.points - used) // (2 * len(_NODES))
        if not accuracy.error(found) > accuracy.rtol or affordable < 1:
            return found
        shares = ((errors / accuracy.scales(found.values)) ** 2).max(axis=1)
        order = np.argsort(-shares)
        count = 1 + int(np.searchsorted(np.cumsum(shares[order]), _SPLIT * shares.sum()))
        split, kept = np.split(order, [min(count, affordable)])
        lows, highs = panels[split].T
        middles = (lows + highs) / 2
        halves = np.column_stack([np.append(lows, middles), np.append(middles, highs)])
        more = _on_panels(spectra, halves, edges[-1])
        panels, used = np.vstack([panels[kept], halves]), used + len(halves) * len(_NODES)
        values, errors = (
            np.vstack([x[kept], y]) for x, y in zip((values, errors), more, strict=True)
        )


def _on_panels(spectra: Spectra, panels: Floats, end: float) -> tuple[Floats, Floats]:
    """By panel and quantity: the integral, and its error from how the coefficients fall."""
    halves = np.diff(panels, axis=1) / 2
    x = panels.mean(axis=1, keepdims=True) + halves * _NODES
    u = np.where(x < 0, -x, 1.0)
    omegas, slopes = np.where(x < 0, end / u**2, x), np.where(x < 0, 2 * end / u**3, 1.0)
    values = spectra(omegas.ravel()).reshape(*x.shape, -1) * (slopes * halves)[..., None]
    before, last = np.linalg.norm((_LAST @ values).reshape(len(x), 2, 2, -1), axis=2).swapaxes(0, 1)
    return _WEIGHTS @ values, last * np.minimum(last / (before + 1e-300), 1)
