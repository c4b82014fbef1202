"""The filter that stands for a distributed delay in a run.

From the input u, a few taps u(t − d_k) and a cascade of stages

    z_j′ = a_j (z_(j−1) − z_j) + c_j (z_j − z_(j+1)) − e_j u(t − d_1),    z_(−1) = u(t − d_0),

give the output Σ w_k u(t − d_k) + Σ f_j z_j. A stage with c = 0 has the real pole −a. One with
c = a makes a complex pair with the next. The structure is the same for all arguments of a law, so
they change nothing that is compiled, and a step's cost does not depend on how long the law is.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popc.runtime.abi.filters import TAPS
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.delay_laws import Law

# A Gauss rule with all the taps is good to 1e-6 up to this frequency times the law's deviation.
REACH_OF_TAPS = 0.4


class Budget(NamedTuple):
    """What a run asks of a filter, and what it can afford."""

    tolerance: float
    # The fastest pole that explicit steps can take. Implicit ones can take any.
    fastest: float = math.inf
    # Whether the steps are Euler's, which undamp a complex pair.
    is_first_order: bool = False

    def in_units_of(self, rate: float) -> "Budget":
        return self._replace(fastest=self.fastest / rate)

    def allows(self, poles: Complexes) -> bool:
        speeds = np.abs(poles) ** 2 / np.abs(poles.real) if self.is_first_order else np.abs(poles)
        return bool((poles.real < 0).all() and (speeds <= self.fastest).all())


@dataclass(frozen=True, eq=False)
class Cascade:
    delays: Floats
    tap_weights: Floats
    # a, c, e and f.
    rates: Floats
    returns: Floats
    removals: Floats
    weights: Floats

    @staticmethod
    def of_taps(delays: Floats, weights: Floats) -> "Cascade":
        return Cascade(delays, weights, *np.zeros((4, 0)))

    @staticmethod
    def of_stages(
        rates: Floats, weights: Floats, direct: float = 0.0, delay: float = 0.0
    ) -> "Cascade":
        """With real poles, and so much of the input passed on at once."""
        none = np.zeros(len(rates))
        return Cascade(np.array([delay]), np.array([direct]), rates, none, none, weights)

    def faster(self, factor: float) -> "Cascade":
        """For the law whose delays are shorter by this factor."""
        rates, returns, removals = (factor * x for x in (self.rates, self.returns, self.removals))
        return Cascade(
            self.delays / factor, self.tap_weights, rates, returns, removals, self.weights
        )

    def padded(self, stages: int, idle_rate: float, idle_delay: float | None) -> "Cascade":
        """With taps and stages of no weight, up to the numbers that the equations have."""

        def extended(values: Floats, length: int, value: float = 0.0) -> Floats:
            return np.append(values, np.full(length - len(values), value))

        delay = self.delays[0] if idle_delay is None else idle_delay
        rate = float(np.abs(self.poles).max()) if len(self.rates) else idle_rate
        return Cascade(
            extended(self.delays, TAPS, delay),
            extended(self.tap_weights, TAPS),
            extended(self.rates, stages, rate),
            *(extended(each, stages) for each in (self.returns, self.removals, self.weights)),
        )

    @cached_property
    def matrix(self) -> Floats:
        a, c = self.rates, self.returns
        return np.asarray(np.diag(c - a) + np.diag(a[1:], -1) - np.diag(c[:-1], 1))

    @cached_property
    def poles(self) -> Complexes:
        """Pair by pair, since a long chain's are lost in the rounding of the whole matrix."""
        firsts = np.flatnonzero(self.returns)
        half, product = self.rates[firsts + 1] / 2, self.rates[firsts] * self.rates[firsts + 1]
        poles, offsets = -self.rates.astype(np.complex128), np.sqrt(half**2 - product + 0j)
        poles[firsts], poles[firsts + 1] = offsets - half, -offsets - half
        return poles

    @cached_property
    def inputs(self) -> Floats:
        """By stage and tap."""
        table = np.zeros((len(self.rates), len(self.delays)))
        table[:1, 0] = self.rates[:1]
        table[:, 1:2] -= self.removals[:, None]
        return table

    def stage_responses(self, points: Complexes) -> Complexes:
        """To the input e^(λt), by point and stage."""
        fed = np.exp(-points[:, None] * self.delays) @ self.inputs.T
        found, last = np.zeros(fed.shape, dtype=np.complex128), np.zeros(len(points))
        for j, (a, c) in enumerate(zip(self.rates, self.returns, strict=True)):
            share = self.rates[j + 1] / (points + self.rates[j + 1]) if c else 0.0
            last = found[:, j] = (a * last + fed[:, j]) / (points + a - c + c * share)
        return found

    def transform(self, points: Complexes) -> Complexes:
        tapped = np.exp(-points[:, None] * self.delays) @ self.tap_weights
        return np.asarray(tapped + self.stage_responses(points) @ self.weights)

    @cached_property
    def levels(self) -> Floats:
        """The stages under the constant input 1."""
        return np.asarray(self.stage_responses(np.zeros(1, np.complex128))[0].real)

    def normalised(self) -> "Cascade":
        """With the gain 1 on a constant input, so that the equilibria are the true ones."""
        share = (1 - self.tap_weights.sum()) / (self.levels @ self.weights)
        return replace(self, weights=share * self.weights)

    def errors(self, law: Law, omegas: Floats) -> Floats:
        """Of the response to e^(iωt), whose modulus is 1."""
        return np.asarray(np.abs(self.transform(1j * omegas) - law.transform(1j * omegas)))

    def error(self, law: Law, band: float) -> float:
        """The largest at the frequencies up to `band`."""
        return float(self.errors(law, frequencies(law, band)).max())


def frequencies(law: Law, band: float) -> Floats:
    """Enough to find the largest error. An infinite band ends where all transforms are flat."""
    scale = 1 / max(law.deviation, 1e-9 * law.mean, 1e-100)
    top = min(band, 1e10 * scale)
    low = 1e-2 * min(top, scale, 1 / max(law.mean, 1e-100))
    even = np.linspace(0, min(top, 12 * scale), 97)
    return np.union1d(even, np.geomspace(low, top, 8 + int(8 * math.log10(top / low))))


def gauss_taps(diagonal: Floats, off_diagonal: Floats) -> Cascade:
    """From the recurrence of a law's orthonormal polynomials (Golub and Welsch 1969)."""
    matrix = np.diag(diagonal) + np.diag(off_diagonal, -1)
    nodes, vectors = np.linalg.eigh(matrix)
    return Cascade.of_taps(np.maximum(nodes, 0), vectors[0] ** 2 / (vectors[0] ** 2).sum())
