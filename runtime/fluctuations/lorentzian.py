"""The cross-spectra of averages over free, noisy phases with a Lorentzian spread.

For dθ = (a + z b) dt + √B dW and a standard Lorentzian z, the modes Zₙ with n > 0 obey
Z′ = (L₀ + z L₁) Z + const. The covariance of g(θ) with an earlier h(θ) has the Laplace transform

    E[g · (λ − L₀ − z L₁)⁻¹ c(z)],    cₙ = cov(e^(inθ), h) among the units with that z.

The resolvent is analytic for Im z > 0, but c holds conjugate modes, so the pole z = i alone gives
the mean only where the phases are uniform. With ζ = (z − i)/(z + i), which lies evenly on the unit
circle, the resolvent is a power series in ζ, whose terms meet the Fourier coefficients of c. That
sum converges at every frequency alike, however sharp each unit's own resonance is.
"""

from collections.abc import Iterator

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ComputationError, warn
from popc.runtime.fluctuations.interpolation import Interpolated

_MOST_MODES, _MOST_TERMS = 64, 256
# Relative to the largest: a harmonic of a function that is only rounding. And the change of the
# spectra, with more modes or terms, that is negligible, and that is warned of.
_ROUNDING, _NEGLIGIBLE, _DOUBTFUL = 1e-7, 1e-5, 2e-3
# In the rate of the first mode: the frequencies at which that is judged.
_PROBES = np.array([0.2, 1.0, 5.0, 25.0])
_ANGLES = 2 * np.pi * (np.arange(2 * _MOST_TERMS) + 0.5) / (2 * _MOST_TERMS)


class LorentzianPhases:
    """A function of the phase is given by the coefficients of e^(inθ), from n = 0 up."""

    def __init__(
        self, drift: Complexes, spread: Complexes, diffusion: Complexes, bodies: Complexes
    ) -> None:
        """a, b, B, and a row for each function that is averaged."""
        if not diffusion[0].real > 0:
            raise ComputationError(
                "phases with a Lorentzian spread have no noise of their own at these parameters, "
                "and then their fluctuations depend on how they start. Give them some noise."
            )
        spread = spread if spread[0].real >= 0 else -spread
        rate, moduli = float(diffusion[0].real / 2 + spread[0].real), np.abs(bodies[:, 1:])
        is_held = (moduli > _ROUNDING * moduli.max(axis=1, keepdims=True)).any(axis=0)
        count = min(2 + int(np.flatnonzero(is_held).max(initial=0)), _MOST_MODES * 2 // 3)
        fewer, probes = None, rate * _PROBES
        while True:
            modes = _Modes(drift, spread, diffusion, bodies, count)
            sums = np.cumsum(list(modes.terms(probes, _MOST_TERMS)), axis=0)
            gap = np.inf if fewer is None else float(_gaps(fewer, sums[-1]))
            if gap < _NEGLIGIBLE or count == _MOST_MODES:
                break
            fewer, count = sums[-1], min(count + 2 + count // 2, _MOST_MODES)
        gaps = _gaps(sums, sums[-1])
        error = max(gap, gaps[_MOST_TERMS // 2])
        terms = 2 + int(np.flatnonzero(gaps > max(_NEGLIGIBLE, error) / 10).max(initial=0))
        if error > _DOUBTFUL:
            warn(
                "the noise of the phases is so weak beside their coupling that their fluctuations "
                "may be off by over 0.1 %. Check them with a run."
            )
        # For one unit, by frequency and two bodies.
        self.spectra = Interpolated(
            lambda omegas: np.asarray(sum(modes.terms(omegas, terms))),
            rate,
            np.linalg.norm(moduli, axis=1),
            float(np.clip(error / 10, 1e-10, 1e-3)),
        )


def _gaps(spectra: Complexes, best: Complexes) -> Floats:
    """At the probes, each weighted by about its part in a variance."""
    own, whole = (np.einsum("...wii,w->...wi", x, _PROBES).real for x in (spectra - best, best))
    return np.asarray((np.abs(own) / (whole.max(axis=0) + 1e-9 * whole.max())).max(axis=(-2, -1)))


class _Modes:
    """The same with so many modes."""

    def __init__(
        self,
        drift: Complexes,
        spread: Complexes,
        diffusion: Complexes,
        bodies: Complexes,
        count: int,
    ) -> None:
        n = np.arange(1, count + 1)[:, None]
        self._slope = 1j * n * _products(spread, count)
        self._fixed = 1j * n * _products(drift, count) - n**2 / 2 * _products(diffusion, count)
        self._bodies = np.pad(bodies, ((0, 0), (0, count)))[:, 1 : count + 1]
        whole = self._fixed - self._slope / np.tan(_ANGLES / 2)[:, None, None]
        stationary = -np.linalg.solve(whole[..., 1:], whole[..., :1])[..., 0]
        series = np.fft.ifft(self._covariances(stationary), axis=0)[: _MOST_TERMS + 1]
        series *= np.exp(1j * _ANGLES[0] * np.arange(len(series)))[:, None, None]
        self._series = series

    def _covariances(self, modes: Complexes) -> Complexes:
        """c, by draw, harmonic and body."""
        count, n = modes.shape[1], np.arange(1, modes.shape[1] + 1)
        every = np.hstack([modes[:, ::-1].conj(), np.ones((len(modes), 1)), modes, 0 * modes])
        above, below = (every[:, count + n[:, None] + sign * n] for sign in (1, -1))
        means = 2 * (modes @ self._bodies.T).real
        products = above @ self._bodies.T + below @ self._bodies.T.conj()
        return np.asarray(products - modes[..., None] * means[:, None])

    def terms(self, omegas: Floats, count: int) -> Iterator[Complexes]:
        """The first ones of the spectra's series."""
        points, identity = 1j * np.append(omegas, -omegas), np.eye(len(self._slope))
        at_pole = (self._fixed + 1j * self._slope)[:, 1:]
        inverses = np.linalg.inv(points[:, None, None] * identity - at_pole)
        step = 2j * self._slope[:, 1:] @ inverses
        rows = self._bodies @ inverses
        for index, coefficients in enumerate(self._series[:count]):
            found = rows @ coefficients
            transforms = found[: len(omegas)] + found[len(omegas) :].conj()
            yield transforms + transforms.conj().swapaxes(1, 2)
            rows = rows @ step + rows * (index > 0)


def _products(function: Complexes, count: int) -> Complexes:
    """What gives E[function · e^(inθ)] for n = 1 … count, from the modes 0 … count."""
    shifts = np.arange(count + 1) - np.arange(1, count + 1)[:, None]
    picked = np.pad(function, (0, count + 1))[np.abs(shifts)]
    return np.asarray(np.where(shifts < 0, picked.conj(), picked))
