"""The laws of distributed delays, with their numbers.

A delay with the density g turns e^(λt) into G(λ) e^(λt), where G(λ) = ∫ g(s) e^(−λs) ds. The
formulas hold a little beyond the valid arguments too, since Newton's method may step there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from popc.runtime.abi import DelayVariable, Statistic
from popc.runtime.arrays import Complexes, Flags, Floats, Integers

# Below this modulus, a difference that cancels is summed as its power series.
_SMALL = 0.03
_POWERS = np.arange(12)
_FACTORIALS = np.cumprod(np.arange(1.0, 14))


@dataclass(frozen=True)
class Gamma:
    """G = (1 + λ mean/shape)^(−shape), on the plane that is cut from −shape/mean leftwards."""

    mean: float
    shape: float

    @property
    def deviation(self) -> float:
        return abs(self.mean) / math.sqrt(self.shape)

    @property
    def abscissa(self) -> float:
        """G's rightmost singularity: a pole if the shape is whole, and else a branch point."""
        return -self.shape / self.mean if self.mean > 0 else -math.inf

    @property
    def stages(self) -> int:
        """The order of that pole, which is the length of the linear chain. 0 if there is none."""
        whole = round(self.shape)
        return whole if self.mean > 0 and abs(self.shape - whole) <= 1e-15 * whole else 0

    def length(self, rest: float = 1e-12) -> float:
        """The delay that only this share of all exceed."""
        from scipy.special import gammainccinv

        return float(gammainccinv(self.shape, rest)) * self.mean / self.shape

    def _parts(self, points: Complexes | complex) -> tuple[Complexes, Complexes, Complexes]:
        """z = λ mean/shape, ln(1 + z) and G. numpy's log1p is inaccurate for a complex z."""
        from scipy.special import log1p

        z = np.asarray(points, dtype=np.complex128) * np.divide(self.mean, self.shape)
        logarithm = log1p(z)
        return z, logarithm, np.exp(-self.shape * logarithm)

    @np.errstate(all="ignore")
    def transform(self, points: Complexes | complex) -> Complexes:
        return self._parts(points)[2]

    @np.errstate(all="ignore")
    def slope(self, points: Complexes | complex) -> Complexes:
        """dG/dλ."""
        z, _, value = self._parts(points)
        return np.asarray(-self.mean * value / (1 + z))

    @np.errstate(all="ignore")
    def argument_slopes(self, points: Complexes | complex) -> Complexes:
        """Of G, by the mean and by the shape."""
        z, logarithm, value = self._parts(points)
        series = -z * z * polyval(-z, (_POWERS + 1) / (_POWERS + 2))
        by_shape = np.where(np.abs(z) < _SMALL, series, z / (1 + z) - logarithm)
        return np.asarray(value * np.array([-np.asarray(points) / (1 + z), by_shape]))

    @np.errstate(all="ignore")
    def bound(self, sigma: float, omegas: Floats | float) -> Floats:
        """On |G|, where Re λ ≥ σ and |Im λ| ≥ ω."""
        nearest = max(sigma, self.abscissa) + 1j * np.asarray(omegas)
        return np.asarray(np.exp(-self.shape * self._parts(nearest)[1].real))


@dataclass(frozen=True)
class Uniform:
    """G = e^(−λ low) φ(−λ (high − low)), where φ(x) = (eˣ − 1)/x. It has no singularity."""

    low: float
    high: float

    abscissa = -math.inf
    stages = 0

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    @property
    def deviation(self) -> float:
        return abs(self.high - self.low) / math.sqrt(12)

    def length(self, rest: float = 1e-12) -> float:
        """No delay is longer."""
        return self.high

    def _parts(self, points: Complexes | complex) -> tuple[Complexes, Complexes]:
        """G, and the same with φ′ in the place of φ."""
        points = np.asarray(points, dtype=np.complex128)
        x, first = -points * (self.high - self.low), np.exp(-points * self.low)
        value = np.expm1(x) / x
        slope = (np.exp(x) - value) / x
        if (is_small := np.abs(x) < _SMALL).any():
            value = np.where(is_small, polyval(x, 1 / _FACTORIALS[:-1]), value)
            slope = np.where(is_small, polyval(x, (_POWERS + 1) / _FACTORIALS[1:]), slope)
        return first * value, first * slope

    @np.errstate(all="ignore")
    def transform(self, points: Complexes | complex) -> Complexes:
        return self._parts(points)[0]

    @np.errstate(all="ignore")
    def slope(self, points: Complexes | complex) -> Complexes:
        """dG/dλ."""
        value, tilted = self._parts(points)
        return np.asarray(-self.low * value - (self.high - self.low) * tilted)

    @np.errstate(all="ignore")
    def argument_slopes(self, points: Complexes | complex) -> Complexes:
        """Of G, by the low end and by the high one."""
        value, tilted = self._parts(points)
        return np.asarray(-np.asarray(points) * np.array([value - tilted, tilted]))

    @np.errstate(all="ignore")
    def bound(self, sigma: float, omegas: Floats | float) -> Floats:
        """On |G|, where Re λ ≥ σ and |Im λ| ≥ ω."""
        ends = np.exp(-sigma * self.low) + np.exp(-sigma * self.high)
        fading = ends / (abs(self.high - self.low) * np.hypot(max(sigma, 0.0), omegas))
        return np.asarray(np.fmin(self.transform(sigma).real, fading))


Law = Gamma | Uniform
_KINDS: dict[str, type[Law]] = {"Gamma": Gamma, "Uniform": Uniform}


def law_of(kind: str, *arguments: float) -> Law:
    return _KINDS[kind](*map(float, arguments))


@dataclass(frozen=True, eq=False)
class RowLaws:
    """The laws of a system's delay variables, by unknown."""

    laws: tuple[Law, ...]
    # For each unknown, the index of its law, or −1 if it is an ordinary one.
    indices: Integers

    @cached_property
    def has_law(self) -> Flags:
        return self.indices >= 0

    def __bool__(self) -> bool:
        return bool(self.has_law.any())

    def __iter__(self) -> Iterator[tuple[Law, Integers]]:
        """Each law that some unknowns have, with those."""
        pairs = ((law, np.flatnonzero(self.indices == i)) for i, law in enumerate(self.laws))
        return ((law, rows) for law, rows in pairs if rows.size)

    def among(self, kept: Integers | Flags | slice) -> "RowLaws":
        return RowLaws(self.laws, self.indices[kept])

    def padded(self, size: int) -> "RowLaws":
        """With ordinary unknowns added, up to this number."""
        return RowLaws(self.laws, np.append(self.indices, np.full(size - len(self.indices), -1)))

    def _by_unknown(self, values: list[Complexes], ordinary: Complexes) -> Complexes:
        return np.stack([*values, ordinary], axis=-1)[..., self.indices]

    def transforms(self, points: Complexes | complex) -> Complexes:
        """G by point and unknown, and 1 for an ordinary one."""
        return self._by_unknown([x.transform(points) for x in self.laws], np.ones(np.shape(points)))

    def slopes(self, points: Complexes | complex) -> Complexes:
        """The derivatives of those by λ."""
        return self._by_unknown([x.slope(points) for x in self.laws], np.zeros(np.shape(points)))

    def bounds(self, sigma: float, omegas: Floats | float) -> Floats:
        """On the moduli of the transforms, where Re λ ≥ σ and |Im λ| ≥ ω."""
        each = [x.bound(sigma, omegas) for x in self.laws]
        return self._by_unknown([*each], np.ones(np.shape(omegas))).real

    @property
    def abscissa(self) -> float:
        return max((law.abscissa for law, _ in self), default=-math.inf)

    @property
    def memory_time(self) -> float:
        """Right of the imaginary axis, no transform changes much while λ moves by 1/this."""
        return max((law.mean + 2 * law.deviation for law, _ in self), default=0.0)


class DelayVariables:
    """Those among some unknowns. On a network, one of the layout's stands for that of each node."""

    def __init__(
        self, listed: Sequence[DelayVariable], unknowns: Sequence[Statistic | None]
    ) -> None:
        self.listed = listed
        numbers = {each.statistic: index for index, each in enumerate(listed)}
        indices = [numbers.get(x.at(None), -1) if x and numbers else -1 for x in unknowns]
        self.indices: Integers = np.array(indices, dtype=np.int64)
        self.has_law: Flags = self.indices >= 0

    def __bool__(self) -> bool:
        return bool(self.listed)

    def paces(self, rate: float) -> Floats:
        """By unknown: the factor that gives b − y the unit of a rate, and 1 for the others."""
        return np.where(self.has_law, rate, 1.0)

    def passed_through(self, moduli: Floats) -> Floats:
        """From the moduli of the generated rates' slopes, those among the ordinary unknowns, with
        each delay variable replaced by its body.
        """
        own, rest = np.flatnonzero(self.has_law), np.flatnonzero(~self.has_law)
        nested = moduli[own[:, None], own] * (1 - np.eye(len(own)))
        bodies = np.linalg.solve(np.eye(len(own)) - nested, moduli[own[:, None], rest])
        return np.asarray(moduli[rest[:, None], rest] + moduli[rest[:, None], own] @ bodies)

    @np.errstate(all="ignore")
    def _arguments(self, parameters: Floats) -> list[Floats]:
        """For each: a row for either argument, with its value and then its derivatives."""
        return [np.array(x.arguments(parameters), np.float64).reshape(2, -1) for x in self.listed]

    def at(self, parameters: Floats) -> RowLaws:
        pairs = zip(self.listed, self._arguments(parameters), strict=True)
        return RowLaws(tuple(law_of(x.kind, *rows[:, 0]) for x, rows in pairs), self.indices)

    def gradient(self, weights: Complexes, point: complex, parameters: Floats) -> Complexes:
        """Of Σ weight · G(point), over the unknowns, by the parameters."""
        pairs = enumerate(zip(self.at(parameters).laws, self._arguments(parameters), strict=True))
        parts = (
            weights[self.indices == index].sum() * (law.argument_slopes(point) @ rows[:, 1:])
            for index, (law, rows) in pairs
        )
        return np.asarray(sum(parts))
