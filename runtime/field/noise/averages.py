"""The sampling noise of averages that the Gaussian closure does not hold.

Over normal units, a function of u = w·x is a sum of orthonormal Hermite polynomials, Σ hₖ Hₖ(u).
The averages of H₁ and H₂ are the mean and the variance, which the closure follows. Free units move
as the linear process dx = A x dt + noise that has the closure's covariances. There the higher terms
are uncorrelated with those two, and by Mehler's formula have the covariance Σ hₖ h′ₖ ρ(t)ᵏ, where
ρ is the correlation of u(t) with u′(0). That is exact for linear units with additive noise.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.fluctuations.interpolation import Interpolated

# In standard deviations: where the functions are evaluated.
PROBES = np.linspace(-9, 9, 1800)
_ORDERS = 64
# What is left beyond those, as of a jump, is put into an even and an odd term of about this order.
_REST = 3 * _ORDERS
_NODES, _WEIGHTS = legendre.leggauss(14)
_DEGREES = np.arange(len(_NODES))
_TO_LEGENDRE = (legendre.legvander(_NODES, len(_NODES) - 1) * (_DEGREES + 0.5)).T * _WEIGHTS
# In relaxation times, how long the covariance is followed; and the most panels for its swings.
_HORIZON, _MOST_PANELS = 12.0, 150
# Over the first panel's length: the frequency past which a spectrum falls as ω⁻².
_HIGHEST = 100.0


class SampledAverages:
    def __init__(self, covariance: Floats, drift: Floats, weights: Floats, bodies: Floats) -> None:
        """cov(x, x) and cov(f, x) over all coordinates; and for each function its w and its values
        at the PROBES.
        """
        from scipy import linalg

        sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
        sizes[sizes == 0] = np.inf
        squares, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        is_held = squares > 1e-12
        whitening = (axes[:, is_held] / np.sqrt(squares[is_held])).T / sizes
        flow, forms = whitening @ drift @ whitening.T, weights @ covariance @ whitening.T
        forms /= np.linalg.norm(forms, axis=1, keepdims=True) + 1e-300
        edges = _panels(np.linalg.eigvals(flow))
        self._halves, self._middles = np.diff(edges) / 2, (edges[1:] + edges[:-1]) / 2
        times = self._middles[:, None] + self._halves[:, None] * _NODES
        # What the spread arguments keep up for ever is no fluctuation.
        times = np.append(times, 2 * edges[-1])
        moved = times[:, None, None] * flow
        moved = linalg.expm(moved) if flow.size else moved
        correlations = np.clip(forms @ moved @ forms.T, -1, 1)
        values = np.asarray(sum(x * correlations**k for k, x in _products(bodies).items()))
        values = (values[:-1] - values[-1]).reshape(len(self._halves), len(_NODES), -1)
        self._series = (_TO_LEGENDRE @ values).reshape(-1, values.shape[-1])
        self._count, self._highest = len(bodies), _HIGHEST / edges[1]
        sizes = np.sqrt(np.abs(np.diag(values[0, 0].reshape(len(bodies), -1))))
        # For one unit, by frequency and two functions.
        self.spectra = Interpolated(self._spectra, _HORIZON / edges[-1], sizes)

    def _spectra(self, omegas: Floats) -> Complexes:
        """Each panel's transform is exact. Far up, the seams between them would show."""
        from scipy import special

        beyond = np.maximum(omegas / self._highest, 1)[:, None, None]
        omegas, halves = omegas[:, None, None] / beyond, self._halves[:, None]
        waves = 2 * halves * np.exp(-1j * omegas * self._middles[:, None]) * (-1j) ** _DEGREES
        waves = waves * special.spherical_jn(_DEGREES, omegas * halves)
        found = (waves.reshape(len(omegas), -1) @ self._series).reshape(-1, *(self._count,) * 2)
        return np.asarray((found + found.conj().swapaxes(1, 2)) / beyond**2)


def _panels(rates: Complexes) -> Floats:
    """Edges in time, which start short for the high orders, and follow any swing while it lasts."""
    rates = rates[rates.real < -1e-10 * np.abs(rates).max(initial=0)]
    if not rates.size:
        return np.array([0.0, 1.0])
    first, end = 1 / (_REST * np.abs(rates).max()), _HORIZON / -rates.real.max()
    parts = [np.zeros(1), np.geomspace(first, end, 2 + int(math.log2(end / first)))]
    for rate in rates[rates.imag > 0].tolist():
        lasting = _HORIZON / 3 / -rate.real
        parts.append(np.linspace(0, lasting, 2 + min(int(2 * lasting * rate.imag), _MOST_PANELS)))
    return np.unique(np.concatenate(parts))


def _products(bodies: Floats) -> dict[int, Floats]:
    """hₖ h′ₖ by the order k ≥ 3, and then by two functions."""
    root = np.sqrt(np.exp(-(PROBES**2) / 2) / np.exp(-(PROBES**2) / 2).sum())
    rest, found = np.nan_to_num(bodies) * root, {}
    previous, polynomial = 0 * root, root
    for order in range(_ORDERS + 1):
        coefficients = rest @ polynomial
        if order >= 3:
            found[order] = np.outer(coefficients, coefficients)
        rest = rest - np.outer(coefficients, polynomial) * (order < 3)
        following = (PROBES * polynomial - math.sqrt(order) * previous) / math.sqrt(order + 1)
        previous, polynomial = polynomial, following
    for parity, sign in enumerate((1, -1)):
        part = (rest + sign * rest[:, ::-1]) / 2
        known = sum(x for order, x in found.items() if order % 2 == parity and order <= _ORDERS)
        found[_REST + parity] = part @ part.T - known
    return found
