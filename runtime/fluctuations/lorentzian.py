"""The cross-spectra of averages over free, noisy phases with a Lorentzian spread.

For dθ = (a + z b) dt + √B dW and a standard Lorentzian z, the modes Zₙ with n > 0 obey
Z′ = (L₀ + z L₁) Z + const. The covariance of g(θ) with an earlier h(θ) has the Laplace transform

    E[g · (λ − L₀ − z L₁)⁻¹ c(z)],    cₙ = cov(e^(inθ), h) among the units with that z.

The resolvent is analytic for Im z > 0, but c holds conjugate modes, so the pole z = i alone gives
the mean only where the phases are uniform. With ζ = (z − i)/(z + i), which lies evenly on the unit
circle, the resolvent is a power series in ζ, whose terms meet the Fourier coefficients of c. That
sum converges at every frequency alike, however sharp each unit's own resonance is.
"""

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ComputationError, warn
from popc.runtime.fluctuations.interpolation import Interpolated

_MOST_MODES, _MOST_TERMS = 96, 256
# What may be left out: of a mode's mean square, and of the norm of c, whose square is about the
# error that it causes. Past the last, there is a warning.
_SMALL_MODE, _SMALL_TERMS, _DOUBTFUL = 1e-9, 3e-4, 3e-2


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
        moduli = np.abs(bodies[:, 1:])
        is_held = (moduli > 1e-7 * moduli.max(axis=1, keepdims=True)).any(axis=0)
        count = min(2 + int(np.flatnonzero(is_held).max(initial=0)), _MOST_MODES)
        angles = 2 * np.pi * (np.arange(4 * _MOST_TERMS) + 0.5) / (4 * _MOST_TERMS)
        draws = -1 / np.tan(angles / 2)
        while True:
            n = np.arange(1, count + 1)[:, None]
            self._slope = 1j * n * _products(spread, count)
            self._fixed = 1j * n * _products(drift, count) - n**2 / 2 * _products(diffusion, count)
            if (last := np.mean(np.abs(self._modes(draws[::16])[:, -1]) ** 2)) < _SMALL_MODE:
                break
            if count == _MOST_MODES:
                break
            count = min(count + 2 + count // 2, _MOST_MODES)
        self._bodies = np.pad(bodies, ((0, 0), (0, count)))[:, 1 : count + 1]
        series = np.fft.ifft(self._covariances(self._modes(draws)), axis=0)[: len(angles) // 2]
        series *= np.exp(1j * angles[0] * np.arange(len(series)))[:, None, None]
        tails = np.sqrt(np.cumsum((np.abs(series) ** 2).sum(axis=(1, 2))[::-1])[::-1])
        terms = int(np.clip((tails > _SMALL_TERMS * tails[0]).sum(), 1, _MOST_TERMS))
        if max(tails[terms] / (tails[0] + 1e-300), np.sqrt(last)) > _DOUBTFUL:
            warn(
                "the noise of the phases is so weak beside their coupling that their fluctuations "
                "may be off by over 0.1 %. Check them with a run."
            )
        self._steps = -np.diff(series[:terms], axis=0, append=0)
        # For one unit, by frequency and two bodies.
        sizes = np.linalg.norm(self._bodies, axis=1)
        self.spectra = Interpolated(self._spectra, float(diffusion[0].real + spread[0].real), sizes)

    def _modes(self, draws: Floats) -> Complexes:
        """The stationary ones, by draw."""
        whole = self._fixed + draws[:, None, None] * self._slope
        return np.asarray(-np.linalg.solve(whole[..., 1:], whole[..., :1])[..., 0])

    def _covariances(self, modes: Complexes) -> Complexes:
        """c, by draw, harmonic and body."""
        count, n = modes.shape[1], np.arange(1, modes.shape[1] + 1)
        every = np.hstack([modes[:, ::-1].conj(), np.ones((len(modes), 1)), modes, 0 * modes])
        above, below = (every[:, count + n[:, None] + sign * n] for sign in (1, -1))
        means = 2 * (modes @ self._bodies.T).real
        products = above @ self._bodies.T + below @ self._bodies.T.conj()
        return np.asarray(products - modes[..., None] * means[:, None])

    def _spectra(self, omegas: Floats) -> Complexes:
        points, identity = 1j * np.append(omegas, -omegas), np.eye(len(self._slope))
        at_pole = (self._fixed + 1j * self._slope)[:, 1:]
        inverses = np.linalg.inv(points[:, None, None] * identity - at_pole)
        rows = self._bodies @ inverses
        onward = identity + 2j * self._slope[:, 1:] @ inverses
        found = rows @ self._steps[0]
        for step in self._steps[1:]:
            rows = rows @ onward
            found += rows @ step
        transforms = found[: len(omegas)] + found[len(omegas) :].conj()
        return np.asarray(transforms + transforms.conj().swapaxes(1, 2))


def _products(function: Complexes, count: int) -> Complexes:
    """What gives E[function · e^(inθ)] for n = 1 … count, from the modes 0 … count."""
    shifts = np.arange(count + 1) - np.arange(1, count + 1)[:, None]
    picked = np.pad(function, (0, count + 1))[np.abs(shifts)]
    return np.where(shifts < 0, picked.conj(), picked)
