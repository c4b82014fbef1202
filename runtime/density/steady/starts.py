"""Where the search for stationary states looks: its starts, and the lines that it scans."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.coordinates import Walls
from popc.runtime.density.grids.walls import functions_at
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.steady.search import Conditions
from popc.runtime.equilibria.system import kronecker_sequence

# The rest is by the number of variables. How many scales out the furthest start lies, and a scan's
# last point; and the points of a scan on each side.
_FURTHEST, _SCANNED, _POINTS = {1: 1e3, 2: 30.0}, {1: 3e4, 2: 60.0}, {1: 24, 2: 4}


@np.errstate(all="ignore")
def bounds_of(
    equations: Equations, inputs: Inputs, typicals: Sequence[Floats], walls: Sequence[list[Walls]]
) -> Floats:
    """The least and the most of each unknown: of what it averages, where that stays bounded.

    `typicals` are by site, and `walls` by population.
    """
    bounds = np.full((2, equations.core), [[-np.inf], [np.inf]])
    for site, typical in zip(equations.sites, typicals, strict=True):
        unit, own, local = site.unit, walls[site.population], site.local(inputs)
        count = 2001 if len(typical) == 1 else 101
        offsets, axes = 1e-4 * np.sinh(np.linspace(-25, 25, count)), []
        for centre, is_phase, (left, right) in zip(typical, unit.is_phase, own, strict=True):
            x = np.arange(1.0 * count) if is_phase else centre + (abs(centre) or 1.0) * offsets
            axes.append(x.clip(left.place if left else -np.inf, right.place if right else np.inf))
        table = functions_at(unit, local, list(np.meshgrid(*axes, sparse=True)), bodies=True)
        is_near = np.abs(offsets) < 1e4
        near = table[:, is_near][..., is_near] if len(axes) > 1 else table[:, is_near]
        far, close = (
            np.array(
                [extreme.reduce(x.reshape(len(x), -1), axis=1) for extreme in (np.fmin, np.fmax)]
            )
            for x in (table, near)
        )
        is_bound = np.abs(far - close) <= 0.1 * np.ptp(close, axis=0)
        bounds[:, site.averages] = np.where(is_bound, far, [[-np.inf], [np.inf]])
    bounds[:, equations.layout.firing_rates] = [[0.0], [np.inf]]
    bounds[:, list(equations.layout.plain_phases)] = [[-np.pi], [np.pi]]
    return bounds


@dataclass(frozen=True)
class Region:
    equations: Equations
    low: Floats
    high: Floats
    # The most variables that a unit has.
    dimension: int

    def _reach(self, here: Conditions) -> Floats:
        """A change of each unknown that shows: in its own scale, or in that of another."""
        with np.errstate(all="ignore"):
            slopes = np.abs(here.jacobian) * (1 - np.eye(len(here.state)))
            felt = (here.scales[:, None] / slopes)[self.equations.plain :].min(axis=0)
        own = np.maximum(here.scales, 0.03 * np.abs(here.state))
        return np.asarray(
            np.where(felt < np.inf, np.maximum(own, np.minimum(felt, 1e8 * own)), own)
        )

    @np.errstate(all="ignore")
    def starts(self, first: Conditions, count: int) -> Floats:
        """Around the first iterate at many distances, and within what each average can be."""
        equations, low, high = self.equations, self.low, self.high
        centre = first.state + first.residual * (np.arange(equations.core) >= equations.plain)
        uniform = kronecker_sequence(count, equations.core + 1)
        shares, distances = (
            uniform[:, :-1],
            0.5 * (2 * _FURTHEST[self.dimension]) ** uniform[:, -1:] ** 1.5,
        )
        directions = (2 * shares - 1) / np.abs(2 * shares - 1).max(axis=1, keepdims=True)
        starts = centre + self._reach(first._replace(state=centre)) * distances * directions
        starts = np.where(starts < low, 2 * low - starts, starts)
        starts = np.where(starts > high, 2 * high - starts, starts)
        is_even = np.isfinite(high - low) & ((np.arange(count) % 3 > 0)[:, None] | (starts < low))
        starts = np.where(is_even, low + (high - low) * shares, starts)
        # Of a family that rotation makes, the member on the real axis is met first.
        aligned = centre.copy()
        for x, y in equations.order_parameters:
            z = np.sqrt(shares[:, x]) * np.exp(2j * np.pi * shares[:, y])
            starts[:, x], starts[:, y], aligned[[x, y]] = z.real, z.imag, (0.9, 0.0)
        return np.vstack([aligned, first.state, np.clip(0 * centre, low, high), starts])

    @property
    def scanned(self) -> list[int]:
        """The unknowns that a population reads, and the plain ones. In the place of a delay
        variable, which follows its body, stand the unknowns that it may read.
        """
        equations, has_law = self.equations, self.equations.delay_variables.has_law
        if equations.layout.nodes or has_law.any():
            free = np.flatnonzero(~has_law[: equations.core])
            return list(np.setdiff1d(free, equations.unread).tolist())
        read = {int(equations.sources[x]) for each in equations.sites for x in each.reads}
        return sorted(read.union(range(equations.plain)))

    def lines(self, here: Conditions, index: int, effort: int) -> list[Floats]:
        """The values of one unknown on each side of a solution, going outwards."""
        value, count = here.state[index], effort * _POINTS[self.dimension]
        low, high = self.low[index], self.high[index]
        if any(index in pair for pair in self.equations.order_parameters):
            count = max(count // 6, 2)
        if np.isfinite(high - low):
            every = low + (high - low) * (np.arange(2 * count) + 0.5) / (2 * count)
        else:
            offsets = np.sinh(
                np.arange(1, count + 1) / count * np.arcsinh(_SCANNED[self.dimension])
            )
            every = value + self._reach(here)[index] * np.append(-offsets[::-1], offsets)
            every = every[(low <= every) & (every <= high)]
        return [every[every < value][::-1], every[every > value]]
