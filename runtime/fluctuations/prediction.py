"""The spectra and the standard deviations at one stable equilibrium."""

from functools import cached_property

import numpy as np

from popc.runtime.abi import Kind
from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.equilibria.search import Equilibrium
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.fluctuations.integral import Accuracy, Spectra, integrated
from popc.runtime.fluctuations.limit import Limit, limit_of
from popc.runtime.fluctuations.linear import LinearNoise
from popc.runtime.spectrum.matrix import CharacteristicMatrix
from popc.runtime.spectrum.roots import Spectrum

# The ratio of one edge of the first panels to the last.
_RATIO = 4.0
_SEEN = 20
_FEWEST_POINTS, _MOST_POINTS = 300, 500_000
# Relative to the slowest damped root. Below this, rounding blurs a root at 0.
_LOWEST = 1e-4
# Relative to the largest, in the quantities' own sizes: a variance that may be mere rounding.
_FAINT = 1e-8


class Prediction:
    def __init__(
        self,
        system: SteadySystem,
        equilibrium: Equilibrium,
        matrix: CharacteristicMatrix,
        found: Spectrum,
        noise: LinearNoise,
    ) -> None:
        self.equilibrium, self.matrix, self.found, self.noise = equilibrium, matrix, found, noise
        self._system, self.neutral = system, equilibrium.freedom + system.conserved_totals
        # Behind an endless chain no list of roots is complete, though the slowest are known.
        roots = found.roots if len(found.roots) > equilibrium.freedom else found.seen[:_SEEN]
        roots = np.delete(roots, np.argsort(np.abs(roots))[: equilibrium.freedom])
        self.roots: Complexes = roots[roots.real < 0]
        # The slowest rate of relaxation, and the slowest of any motion.
        self.damping = -float(self.roots.real.max()) if self.roots.size else system.typical_rate
        self._slowest = float(np.abs(self.roots).min(initial=system.typical_rate))

    def spectra(self, omegas: Floats) -> Floats:
        """By frequency and quantity. That of a quantity which diffuses is NaN at 0."""
        omegas = np.abs(omegas)
        if not self.neutral:
            return self.noise.spectra(omegas)
        raised = np.maximum(omegas, _LOWEST * self._slowest)
        growth = (raised / np.where(omegas > 0, omegas, np.nan))[:, None] ** 2
        return np.asarray(self.noise.spectra(raised) * np.where(self.diffusion > 0, growth, 1.0))

    @cached_property
    def diffusion(self) -> Floats:
        """For each quantity, the D with which its variance grows as 2Dt along a neutral mode."""
        if not self.neutral:
            return np.zeros(len(self.noise.is_counted))
        omegas = _LOWEST * self._slowest * np.array([1.0, 2.0])
        lower, higher = self.noise.spectra(omegas)
        found = (lower - higher) / (2 * (omegas[0] ** -2 - omegas[1] ** -2))
        is_seen = (lower > 1.01 * higher) & (lower > 1e-4 * _FAINT * self._largest(lower))
        return np.where(is_seen, found, 0.0)

    @cached_property
    def wanders(self) -> Flags:
        """An order parameter that turns freely takes its cosine and its sine along."""
        quantities = self._system.quantities
        wholes = [x._replace(kind=Kind.COSINE) if x.kind is Kind.SINE else x for x in quantities]
        moving = {x for x, own in zip(wholes, self.diffusion, strict=True) if own > 0}
        return np.array([each in moving for each in wholes])

    def _largest(self, values: Floats) -> Floats:
        """The largest of some variances, in the size of each quantity."""
        squares = np.square(self._system.quantity_sizes())
        return np.asarray(np.nan_to_num(np.abs(values) / squares).max() * squares)

    @cached_property
    def edges(self) -> Floats:
        """Of panels in which the spectra are smooth, as far as the roots tell."""
        top = 4 * max(self.matrix.rate, float(np.abs(self.roots).max(initial=self._slowest)))
        count = np.ceil(np.log(top / self._slowest) / np.log(_RATIO))
        parts = [np.zeros(1), self._slowest * _RATIO ** np.arange(count + 1)]
        for root in self.roots[self.roots.imag > -8 * self.roots.real][:3].tolist():
            steps = np.arange(np.log(root.imag / -root.real / 2) / np.log(_RATIO))
            parts += [root.imag + sign * root.real * _RATIO**steps for sign in (1, -1)]
        edges = np.unique(np.concatenate(parts))
        return np.asarray(edges[np.append(True, np.diff(edges) > 1e-9 * edges[1:])])

    def deviations(self, rtol: float, seconds: float) -> tuple[Floats, float]:
        """The standard deviations, which are NaN where they do not exist, and their relative
        error. The integral takes no more than about so many `seconds`.
        """
        is_finite = ~(self.noise.is_counted | self.wanders)
        return self._from(self.spectra, is_finite, self.noise.delays, rtol, seconds)

    def binned(self, width: float, rtol: float, seconds: float) -> tuple[Floats, float]:
        """The same for the counted quantities, as means over intervals of this width."""
        floor = self.spectra(self.edges[-1] * _RATIO * (1 + np.arange(16) / np.pi)).mean(axis=0)
        scale = 1 / width

        def filtered(omegas: Floats) -> Floats:
            """The white floor's part is replaced by a smooth one with the same integral."""
            window, smooth = np.sinc(omegas * width / (2 * np.pi)) ** 2, 1 + (omegas / scale) ** 2
            rest = (self.spectra(omegas) - floor) * window[:, None]
            return np.asarray(rest + 2 * floor / smooth[:, None])

        delays = np.append(self.noise.delays, width)
        return self._from(filtered, self.noise.is_counted & ~self.wanders, delays, rtol, seconds)

    def _from(
        self, spectra: Spectra, is_wanted: Flags, delays: Floats, rtol: float, seconds: float
    ) -> tuple[Floats, float]:
        is_wanted = is_wanted & np.isfinite(self.spectra(self.edges[1:2])[0])
        points = int(np.clip(seconds / self.noise.cost, _FEWEST_POINTS, _MOST_POINTS))
        # A standard deviation has half the relative error of its variance.
        accuracy = Accuracy(rtol, lambda x: 2 * np.abs(x) + self._faint(x) + 1e-300, points)
        found = integrated(
            lambda x: np.where(is_wanted, spectra(x), 0.0), self.edges, delays, accuracy
        )
        is_wanted &= found.values >= -self._faint(found.values)
        variances = np.where(is_wanted, np.maximum(found.values, 0), np.nan) / np.pi
        return np.sqrt(variances), accuracy.error(found)

    def gaps(self, other: LinearNoise) -> Floats:
        """For each quantity, about how far another version of the noise moves the root of its
        spectrum, relative to the peak, or its standard deviation if that is more.
        """
        edges = np.append(self.edges, self.edges[-1] * _RATIO ** np.arange(1, 6))
        omegas = np.sort(np.append(edges[1:], (edges[1:] + 3 * edges[:-1]) / 4))
        own = self.noise.spectra(omegas)
        gaps, weights = np.abs(other.spectra(omegas) - own), np.gradient(omegas)
        peaks, totals = own.max(axis=0), weights @ own
        at_peaks = gaps.max(axis=0) / (peaks + 1e2 * self._faint(peaks) + 1e-300)
        overall = weights @ gaps / (totals + 1e2 * self._faint(totals) + 1e-300)
        overall[self.noise.is_counted] = 0
        return np.asarray(np.maximum(at_peaks, overall)[np.isfinite(peaks)] / 2)

    def _faint(self, variances: Floats) -> Floats:
        return _FAINT * self._largest(variances)

    @cached_property
    def limit(self) -> Limit:
        return limit_of(self.matrix, self.roots, self.noise, self.equilibrium.freedom)
