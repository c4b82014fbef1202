"""Where the cells of a variable on a line lie: x = coordinate(u), and u = stretch(ξ) for 0 ≤ ξ ≤ 1.

The coordinate takes care of the ends. It turns tails that fall as a power into exponential ones,
and is quadratic or exponential at a wall, and quadratic at a threshold. The stretch then gathers
the cells where the mass is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Floats

# In u: how far out a tail is followed, and how far in towards a wall at 0.
_FAR, _NEAR = 14.0, 150.0
_POINTS, _HARMONICS = 513, np.arange(1, 49)
# In ξ: the width of the Gaussian that smooths a stretch. High orders need a smooth one.
_SMOOTHING = 0.04
# In u: over what length the cells shrink towards a threshold.
_APPROACH = 0.4


class Wall(NamedTuple):
    """A value that the units cannot pass."""

    place: float
    # Whether the diffusion vanishes linearly there, so that the density may be singular. At any
    # other wall it has to fade.
    is_reached: bool
    # Only at a threshold: the parameters for which its grid is made.
    parameters: tuple[float, ...] | None = None

    @property
    def is_threshold(self) -> bool:
        return self.parameters is not None


Walls = tuple[Wall | None, Wall | None]


class _Formulas(NamedTuple):
    outward: Callable[[Any], Any]
    inward: Callable[[Any], Any]
    limits: tuple[float, float]


@dataclass(frozen=True)
class Coordinate:
    """It is nearly linear within `scale` of `centre`, if there are no walls."""

    walls: Walls
    centre: float
    scale: float

    @property
    def threshold(self) -> Wall | None:
        high = self.walls[1]
        return high if high and high.is_threshold else None

    @cached_property
    def _formulas(self) -> _Formulas:
        (low, high), c, s = self.walls, self.centre, self.scale
        if self.threshold:
            below = Coordinate((low, None), c, s)._formulas
            return _folded_at(below, self.threshold.place, bool(low and low.is_reached))
        if low is None and high is None:
            return _Formulas(
                lambda u: c + s * np.sinh(u), lambda x: np.arcsinh((x - c) / s), (-_FAR, _FAR)
            )
        if low is None or (high and high.is_reached > low.is_reached):
            left, right = (x and Wall(-x.place, x.is_reached) for x in (high, low))
            f, g, (least, most) = Coordinate((left, right), -c, s)._formulas
            return _Formulas(lambda u: -f(-u), lambda x: -g(-x), (-most, -least))
        a = low.place
        if high is None:
            s += abs(c - a)
            if low.is_reached:
                return _Formulas(
                    lambda u: a + s * np.sinh(u) ** 2,
                    lambda x: np.arcsinh(np.sqrt((x - a) / s)),
                    (0.0, _FAR / 2),
                )
            limits = -_depth(a, s), _FAR
            return _Formulas(lambda u: a + s * np.exp(u), lambda x: np.log((x - a) / s), limits)
        w, depth = high.place - a, _depth(high.place, high.place - a)
        if high.is_reached:
            return _Formulas(
                lambda u: a + w * np.sin(u) ** 2,
                lambda x: np.arcsin(np.sqrt((x - a) / w)),
                (0.0, np.pi / 2),
            )
        depth = min(depth, _depth(a, w) if a else depth)
        if low.is_reached:
            return _Formulas(
                lambda u: a + w * np.tanh(u) ** 2,
                lambda x: np.arctanh(np.sqrt((x - a) / w)),
                (0.0, depth / 2),
            )
        return _Formulas(
            lambda u: a + w / (1 + np.exp(-u)),
            lambda x: np.log((x - a) / (a + w - x)),
            (-depth, depth),
        )

    @property
    def limits(self) -> tuple[float, float]:
        return self._formulas.limits

    def at(self, u: Any) -> Any:
        return self._formulas.outward(u)

    @np.errstate(all="ignore")
    def of(self, x: Any) -> Any:
        """u, within the limits."""
        low, high = self.walls
        inside = np.clip(x, low.place if low else -np.inf, high.place if high else np.inf)
        return np.clip(self._formulas.inward(inside), *self.limits)


def _folded_at(formulas: _Formulas, place: float, is_even_below: bool) -> _Formulas:
    """Up to a place, which lies at u = 0 and about which x is even in u.

    So cells gather there as Chebyshev's points do, and a mirrored stencil keeps its order.
    """
    (f, g, (least, _)), a = formulas, _APPROACH
    top = float(g(np.float64(place)))
    if is_even_below:
        return _Formulas(
            lambda u: f(top * np.cos(u)),
            lambda x: -np.arccos(np.minimum(g(x) / top, 1)),
            (-np.pi / 2, 0.0),
        )

    def inward(gap: Any) -> Any:
        return -np.sqrt(np.maximum(gap * (gap + 2 * a), 0))

    return _Formulas(
        lambda u: f(top + a - np.sqrt(u * u + a * a)),
        lambda x: inward(top - g(x)),
        (float(inward(top - least)), 0.0),
    )


def _depth(place: float, scale: float) -> float:
    """How many e-folds nearer to a wall than `scale` floating point can still tell points apart."""
    return float(np.log(scale / abs(place)) + 24) if place else _NEAR


@dataclass(frozen=True, eq=False)
class Stretch:
    """u(ξ) from `low` to `high`, with a number of cells for each unit of u that follows `crowding`.

    It is ξ plus a sine series, so it is odd about both ends, as mirrored stencils need.
    """

    coordinate: Coordinate
    low: float
    high: float
    # A table by u, which is taken to be constant beyond its ends.
    places: Floats
    crowding: Floats

    @staticmethod
    def even(coordinate: Coordinate, low: float, high: float) -> "Stretch":
        return Stretch(coordinate, low, high, np.zeros(1), np.ones(1))

    @property
    def domain(self) -> tuple[float, float]:
        return float(self.coordinate.at(self.low)), float(self.coordinate.at(self.high))

    @property
    def open_ends(self) -> tuple[bool, bool]:
        """Whether the density has to fade before each end, which is then only a cut."""
        ends = zip(
            self.coordinate.walls, (self.low, self.high), self.coordinate.limits, strict=True
        )
        low, high = (not (wall and wall.is_reached and u == limit) for wall, u, limit in ends)
        return low, high

    def widened(self, below: float, above: float) -> "Stretch":
        """By these shares of its length, though beside a long logarithmic tail the other end moves
        less. An end that comes near a limit goes all the way.
        """
        least, most = self.coordinate.limits
        left, right = (min(self.high - self.low, max(6.0, abs(x))) for x in (self.low, self.high))
        low, high = self.low - below * left, self.high + above * right
        low = least if low < least + 0.05 * left else low
        return replace(self, low=low, high=most if high > most - 0.05 * right else high)

    @cached_property
    def _series(self) -> Floats:
        shares = np.linspace(0, 1, _POINTS)
        crowding = np.interp(self.low + (self.high - self.low) * shares, self.places, self.crowding)
        counts = np.append(0, np.cumsum(crowding[1:] + crowding[:-1]))
        excess = np.interp(shares, counts / counts[-1], shares) - shares
        series = np.fft.rfft(np.append(excess, -excess[-2:0:-1])).imag[_HARMONICS] / (1 - _POINTS)
        return np.asarray(series * np.exp(-((np.pi * _SMOOTHING * _HARMONICS) ** 2) / 2))

    def at(self, xi: Floats) -> tuple[Floats, Floats, Floats]:
        """u, and its first two derivatives."""
        waves, length = np.pi * _HARMONICS, self.high - self.low
        sines, cosines = np.sin(xi[..., None] * waves), np.cos(xi[..., None] * waves)
        return (
            self.low + length * (xi + sines @ self._series),
            length * (1 + cosines @ (waves * self._series)),
            -length * sines @ (waves**2 * self._series),
        )

    @cached_property
    def _inverse(self) -> Callable[[Floats], Any]:
        from scipy.interpolate import CubicHermiteSpline

        table = np.linspace(0, 1, 4 * _POINTS)
        u, slopes, _ = self.at(table)
        return CubicHermiteSpline(u, table, 1 / slopes)

    def of(self, x: Floats) -> Floats:
        """ξ. A point outside counts as the nearer end."""
        return np.asarray(self._inverse(np.clip(self.coordinate.of(x), self.low, self.high)))
