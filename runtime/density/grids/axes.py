"""The cells of one variable, with derivatives of a function that is given at their centres.

The derivatives act on the functions whose averages are taken, and never on the density. Those
stay smooth where the density is a point, or singular at a wall. The masses of the cells obey the
transposed equations, and are the weights of a quadrature: a few may be negative.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from popc.runtime.arrays import Floats, Integers
from popc.runtime.density.grids.coordinates import Stretch
from popc.runtime.native.dual import Dual, derivative


@dataclass(frozen=True, eq=False)
class Axis:
    # None for a circle.
    stretch: Stretch | None
    # The cells on each side that a stencil reads. 0 if the derivatives are spectral.
    reach: int
    nodes: Floats
    # dx/dξ and d²x/dξ², where ξ counts cells.
    widths: Floats
    bends: Floats
    # d/dx and d²/dx².
    first: Any
    second: Any
    # For a stencil: what turns the central derivative into the upwind one of the next lower order,
    # at a speed of one cell in unit time. If spectral, −|n| on the harmonic n.
    damping: Any
    # At a threshold, the last cells are those of the units that have fired. The first of them also
    # stands for the threshold in the stencils.
    held: int = 0

    @property
    def free(self) -> int:
        """The cells that lie along the variable."""
        return len(self.nodes) - self.held

    @property
    def edges(self) -> Floats:
        """Of those, on a line."""
        assert self.stretch
        shares = np.append(np.arange(self.free) / self._length, 1)
        return np.asarray(self.stretch.coordinate.at(self.stretch.at(shares)[0]))

    @property
    def _length(self) -> float:
        """In cells. A threshold lies at the centre of one, and any other end at an edge."""
        return self.free + 0.5 * bool(self.held)

    @property
    def domain(self) -> tuple[float, float]:
        return self.stretch.domain if self.stretch else (-math.pi, math.pi)

    def interpolation(self, x: Floats) -> Floats:
        """By point and cell: the weights that give a function's value at each point."""
        count = len(self.nodes)
        if not self.reach:
            waves = np.exp(-1j * np.outer(x - self.nodes[0], np.arange(count // 2 + 1)))
            return np.fft.irfft(waves, count)
        places = self.stretch.of(x) if self.stretch else (x + np.pi) / (2 * np.pi)
        places = places * self._length - 0.5
        offsets = np.arange(1 - self.reach, 1 + self.reach)
        gaps = (places % 1)[:, None] - offsets
        weights = np.zeros((len(x), count))
        for index, offset in enumerate(offsets):
            share = np.delete(gaps, index, 1).prod(1) / np.delete(offset - offsets, index).prod()
            cells = np.floor(places).astype(np.int64) + offset
            cells = _folded(cells, self._length, not self.stretch)
            weights[np.arange(len(x)), cells] += share
        return weights


def _folded(cells: Integers, length: float, is_circle: bool) -> Integers:
    """A function is mirrored at the ends of a line, which therefore reflect. At a threshold, where
    x turns back with the cells, that asks nothing of the function.
    """
    period = int(2 * length)
    mirrored = cells % period
    return cells % int(length) if is_circle else np.minimum(mirrored, period - 1 - mirrored)


@cache
def _stencils(reach: int) -> Floats:
    """Those of the first and the second derivative, of the order 2·reach, and of the damping."""
    offsets = np.arange(-reach, reach + 1)
    binomials = np.array([(-1.0) ** k * math.comb(2 * reach, reach + k) for k in offsets])
    shares, apart = -binomials / binomials[reach], np.where(offsets, offsets, np.inf)
    second = 2 * shares / apart**2
    second[reach] = -second.sum()
    return np.array([shares / apart, second, shares / reach])


def _matrix(weights: Floats, is_circle: bool, held: int = 0) -> Any:
    """From a stencil for each cell but the held ones."""
    count, width = weights.shape
    cells = np.arange(count)[:, None] + np.arange(width) - width // 2
    cells = _folded(cells, count + 0.5 * bool(held), is_circle)
    rows = np.repeat(np.arange(count), width)
    return sparse.coo_array((weights.ravel(), (rows, cells.ravel())), shape=(count + held,) * 2)


def line_axis(stretch: Stretch, count: int, reach: int, held: int = 0) -> Axis:
    """The stencils also give dx/dξ, which makes them exact for x itself. Only where the cells grow
    too fast for that, far out in a tail, do the formulas take over.

    The `held` cells follow the others, and lie at the reset.
    """
    length = count + 0.5 * bool(held)
    u, slope, bend = stretch.at((np.arange(-reach, count + reach) + 0.5) / length)
    slope, bend = slope / length, bend / length**2
    mapped = stretch.coordinate.at(Dual(Dual(u, slope), Dual(slope, bend)))
    x, widths, bends = (derivative(mapped, chosen, 2) for chosen in (0, 1, 3))
    nodes, widths, bends = (each[reach:-reach] for each in (x, widths, bends))
    first, second, damping = stencils = _stencils(reach)
    around = np.lib.stride_tricks.sliding_window_view(x, len(first)) - nodes[:, None]
    own, formulas = stencils @ around.T, np.array([widths, bends, 0 * bends])
    is_close = (np.abs(own - formulas) < 0.1 * widths).all(axis=0)
    widths, bends, leaks = np.where(is_close, own, formulas)[..., None]
    slopes = first / widths
    weights = slopes, (second - bends * slopes) / widths**2, damping - leaks * slopes
    first, second, damping = map(partial(_matrix, is_circle=False, held=held), weights)
    nodes, bends = (np.pad(each.ravel(), (0, held)) for each in (nodes, bends))
    widths = np.append(widths, np.ones(held))
    return Axis(stretch, reach, nodes, widths, bends, first, second, damping, held)


def circle_axis(count: int, reach: int) -> Axis:
    """With spectral derivatives, `count` has to be odd."""
    width = 2 * np.pi / count
    nodes = width * (np.arange(count) + 0.5) - np.pi
    if reach:
        stencils = _stencils(reach) / np.array([[width], [width**2], [1]])
        matrices = [_matrix(np.tile(each, (count, 1)), True) for each in stencils]
    else:
        n = np.arange(count // 2 + 1)
        columns = (np.fft.irfft(each, count) for each in (1j * n, -(n**2), -n))
        matrices = [sparse.coo_array(linalg.circulant(each)) for each in columns]
    return Axis(None, reach, nodes, np.full(count, width), np.zeros(count), *matrices)


def quadrature(law: str, count: int) -> tuple[Floats, Floats]:
    """Rising nodes and their weights, for the mean over a standard draw.

    Gauss–Hermite nodes lie far apart in the middle, where units lock or not, so for a normal draw
    the trapezoidal rule is the better one from a dozen nodes on.
    """
    from scipy import special

    if law == "Uniform":
        nodes, weights = special.roots_legendre(count)
    elif law == "Lorentzian":
        nodes, weights = np.tan(np.pi * ((np.arange(count) + 0.5) / count - 0.5)), np.ones(count)
    elif count <= 12:
        nodes, weights = special.roots_hermitenorm(count)
    else:
        nodes = np.linspace(-1, 1, count) * min(7.5, 1.15 * (np.pi * count) ** (1 / 3))
        weights = np.exp(-(nodes**2) / 2)
    return (nodes - nodes[::-1]) / 2, weights / weights.sum()


def product_rule(laws: list[str], counts: list[int]) -> tuple[list[Floats], Floats]:
    """The same for several independent draws, in one flat list."""
    rules = [quadrature(*each) for each in zip(laws, counts, strict=True)]
    nodes, weights = (np.meshgrid(*(x[part] for x in rules), indexing="ij") for part in (0, 1))
    return [each.ravel() for each in nodes], np.prod(weights, axis=0).reshape(-1)
