"""Grids that fit some densities, and finer or wider ones.

A grid that breaks a symmetry of the model would unfold its pitchforks into folds. So whatever is
nearly symmetric, under a reflection or between two populations, is made exactly so.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from popc.runtime.abi import DensityLayout, UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.grids.coordinates import Coordinate, Stretch, Walls
from popc.runtime.density.grids.mesh import Grid, Mesh
from popc.runtime.density.grids.profiles import Profile
from popc.runtime.density.grids.thresholds import domain_from, domain_of
from popc.runtime.density.inputs import Inputs
from popc.runtime.errors import ArgumentError, ComputationError, warn
from popc.runtime.runs.grid_options import Discretisation, GridOptions

# The rest is by the number of variables. The cells follow this power of the density, but never
# fall below this share of their most.
_POWER, _FLOOR = {1: 1 / 8, 2: 1 / 2}, {1: 0.15, 2: 0.06}
_ERROR_POWER, _SMALL_ERROR = 0.8, 3e-3
_DEFAULT_RTOL = {1: 1e-5, 2: 1e-2}
# By how much an error falls, at least, as the power of the number of cells.
ORDER = {1: 6, 2: 3}
# How many times finer the grid is that gives the estimate of the error.
FINER = 1.4
_MOST_ON_A_LINE, _MOST_ON_A_CIRCLE, _MOST_CELLS, _MOST_DENSE = 3000, 401, 64_000, 4e6
# The share by which the domain is wider than the support at each end.
_MARGIN, _PLACES = {1: 0.04, 2: 0.08}, 257
# With a threshold: the least crowding above the reset, and the length below it, as shares.
_ON_THE_WAY, _BELOW_RESET = 0.5, 0.25
# Below this, an estimate of the error says nothing about the rounding.
_LEAST_ERROR = 1e-10


class TooWeakError(ComputationError):
    """Noise that no grid resolves. `parameters` are those at which that was found."""

    def __init__(self, unit: UnitLayout, finding: str, parameters: Floats) -> None:
        cause = f"the noise of {unit.name} is too weak"
        remedy = (
            "Closures are at their best for weak noise, so use --system moments, or the exact "
            "system."
        )
        if unit.threshold:
            remedy = "Use the exact system."
        elif not unit.diffusion:
            cause = f"the spread of {unit.name} is too narrow"
            remedy = "With no noise, closure ott_antonsen is exact for it: use --system moments."
        super().__init__(f"{cause} for the density system: {finding}. {remedy}")
        self.unit, self.parameters = unit, parameters


def tolerance_of(layout: DensityLayout, options: GridOptions) -> float:
    return options.rtol or _DEFAULT_RTOL[layout.dimension]


def names_of(unit: UnitLayout) -> list[str]:
    """Of a grid's axes."""
    return [each.name for each in (*unit.variables, *(name for name, _ in unit.spreads))]


def check_names(layout: DensityLayout, options: GridOptions) -> None:
    units = layout.populations
    lines = [x.name for y in units for x, z in zip(y.variables, y.is_phase, strict=True) if not z]
    every = [name for each in units for name in names_of(each)]
    for option, given, known in (
        ("cells", options.cells, every),
        ("domain", options.domain, lines),
    ):
        for name in (each for each in given if each and each not in known):
            remedy = f"It takes {', '.join(known)}." if known else "A phase fills its circle."
            raise ArgumentError(f"{option} names {name}, which has none to choose. {remedy}")


def _shares(places: Floats, amounts: Floats, u: Floats, power: float) -> Floats:
    """A power of the density of some amounts, as shares of the even places `u`."""
    density = amounts / np.maximum(np.gradient(places), 1e-300)
    row = np.interp(u, places, density, 0, 0)
    # A peak between two of the places must not be lost.
    np.maximum.at(row, np.rint(np.interp(places, u, np.arange(len(u)))).astype(int), density)
    return np.asarray(row**power / ((row**power).sum() + 1e-300))


def _crowding(coordinate: Coordinate, profiles: Sequence[Profile], u: Floats, count: int) -> Floats:
    """Up to half of the cells follow the sources of the error, and the others the mass."""
    most, rough = np.zeros((2, len(u)))
    for each in profiles:
        places = coordinate.of(each.points)
        most = np.maximum(most, _shares(places, each.masses, u, _POWER[count]))
        if each.errors is not None:
            weight = each.errors.sum() / (each.errors.sum() + _SMALL_ERROR)
            errors = np.convolve(each.errors, [0.25, 0.5, 0.25], "same")
            rough = np.maximum(rough, weight * _shares(places, errors, u, _ERROR_POWER))
    if len(profiles) > 1:
        # On its way from one of them to another, a density passes all that lies between.
        between = np.minimum(np.maximum.accumulate(most), np.maximum.accumulate(most[::-1])[::-1])
        most = np.maximum(most, between * (0.7 if count == 1 else 0.0))
    if coordinate.threshold:
        # However few units get far, the rate rests on all their way from the reset.
        most = np.maximum(most, _ON_THE_WAY * most.max() * (u > coordinate.of(0.0)))
    most = most + _FLOOR[count] * most.max()
    return np.asarray(most / most.sum() + rough / max(rough.sum(), 1.0))


def stretch_around(walls: Walls, profiles: Sequence[Profile], count: int) -> Stretch:
    """For one variable of `count`."""
    cores, supports = (np.array([getattr(x, key) for x in profiles]) for key in ("core", "support"))
    coordinate = Coordinate(walls, (cores.min() + cores.max()) / 2, 1.5 * np.ptp(cores))
    low, high = coordinate.of(np.array([supports.min(), supports.max()]))
    if coordinate.threshold:
        low, high = min(low, (1 + _BELOW_RESET) * coordinate.of(0.0)), 0.0
    even = Stretch.even(coordinate, low, high).widened(_MARGIN[count], _MARGIN[count])
    places = np.linspace(even.low, even.high, _PLACES)
    return replace(even, places=places, crowding=_crowding(coordinate, profiles, places, count))


def _cells_at(stretch: Stretch) -> Floats:
    return np.asarray(stretch.coordinate.at(stretch.at(np.linspace(0, 1, 21))[0]))


def _are_alike(first: Floats, second: Floats, share: float) -> bool:
    return bool(np.abs(first - second).max() <= share * np.ptp(first))


def _with_mirror_images(walls: Walls, profiles: list[Profile], count: int) -> list[Profile]:
    """If that changes little. The centre of a symmetry is 0, or taken to be a round number."""
    if (walls[0] is None) != (walls[1] is None) or (walls[1] and walls[1].is_threshold):
        return profiles
    stretch = stretch_around(walls, profiles, count)
    cells, middle = _cells_at(stretch), stretch.coordinate.centre
    digits = 1 - math.floor(math.log10(stretch.coordinate.scale))
    centres = [(walls[0].place + walls[1].place) / 2] if walls[0] and walls[1] else []
    for centre in centres or (0.0, round(middle, digits)):
        if _are_alike(cells, 2 * centre - cells[::-1], 0.1):
            return [*profiles, *(each.mirrored(centre) for each in profiles)]
    return profiles


def fitted(
    units: Sequence[UnitLayout],
    walls: Sequence[list[Walls]],
    profiles: Sequence[list[list[Profile]]],
) -> list[tuple[Stretch | None, ...]]:
    """`profiles` are by population and variable. Populations that are alike share stretches."""

    def stretches(index: int, own: list[list[Profile]]) -> tuple[Stretch | None, ...]:
        count, pairs = len(own), zip(walls[index], own, strict=True)
        return tuple(
            stretch_around(x, _with_mirror_images(x, y, count), count) if y else None
            for x, y in pairs
        )

    found = [stretches(index, own) for index, own in enumerate(profiles)]
    groups: dict[int, list[int]] = {}
    for index, unit in enumerate(units):
        alike = (
            other
            for other in groups
            if (units[other].is_phase, walls[other]) == (unit.is_phase, walls[index])
            and all(
                _are_alike(_cells_at(x), _cells_at(y), 0.1)
                for x, y in zip(found[other], found[index], strict=True)
                if x and y
            )
        )
        groups.setdefault(next(alike, index), []).append(index)
    for first, members in groups.items():
        pooled = zip(*(profiles[each] for each in members), strict=True)
        shared = stretches(first, [[x for own in each for x in own] for each in pooled])
        for each in members:
            found[each] = shared
    return found


def first_grid(unit: UnitLayout, stretches: tuple[Stretch | None, ...], on_a_line: int) -> Grid:
    """`on_a_line` are the cells of a unit with one variable."""
    is_plane = len(stretches) > 1
    cells = [(48 if is_plane else on_a_line) if x else (24 if is_plane else 17) for x in stretches]
    nodes = 3 if is_plane else 15 if len(unit.spreads) == 1 else 7
    return Grid(stretches, (*cells, *(nodes for _ in unit.spreads)))


def scaled(grid: Grid, factors: Floats | float) -> Grid:
    """The counts are odd, but on a line: a spectral circle needs that, and a spread its median."""
    cells = []
    pairs = zip(grid.cells, np.broadcast_to(factors, len(grid.cells)), strict=True)
    for axis, (count, factor) in enumerate(pairs):
        is_line = axis < len(grid.stretches) and (grid.stretches[axis] or len(grid.stretches) > 1)
        cells.append(count if factor == 1 else math.ceil(count * factor) | (not is_line))
    return replace(grid, cells=tuple(cells))


def is_affordable(grid: Grid, room: float = 1.0) -> bool:
    total, first = math.prod(grid.cells), grid.cells[0]
    if grid.stretches == (None,):
        return first <= _MOST_ON_A_CIRCLE * room and total * first <= _MOST_DENSE * room**2
    return total <= _MOST_CELLS * room and first <= _MOST_ON_A_LINE * room


def fixed_axes(unit: UnitLayout, options: GridOptions) -> list[int | None]:
    """The user's number of cells for each axis, where there is one."""
    every = options.cells.get("")
    names, count = names_of(unit), len(unit.variables)
    return [options.cells.get(x, every if i < count else None) for i, x in enumerate(names)]


def overridden(unit: UnitLayout, grid: Grid, options: GridOptions) -> Grid:
    cells = [own or count for own, count in zip(fixed_axes(unit, options), grid.cells, strict=True)]
    cells[0] |= grid.stretches == (None,)
    stretches = list(grid.stretches)
    for axis, (variable, stretch) in enumerate(zip(unit.variables, stretches, strict=True)):
        if stretch and variable.name in options.domain:
            given = np.array(options.domain[variable.name])
            low, high = stretch.coordinate.of(domain_from(unit, stretch, given))
            if not max(low, stretch.low) < min(high, stretch.high):
                ends = " to ".join(f"{x:.3g}" for x in domain_of(unit, stretch))
                raise ArgumentError(
                    f"the units never reach this domain of {variable.name}: they lie from {ends}"
                )
            stretches[axis] = replace(stretch, low=low, high=high)
    found = Grid(tuple(stretches), tuple(cells))
    if options.cells and not is_affordable(found, 2.0):
        size = " × ".join(map(str, cells))
        raise ArgumentError(f"{size} cells for {unit.name} would take too long. Take fewer.")
    return found


def check_grid(grid: Grid, automatic: Grid, factor: float = FINER) -> Grid:
    """Finer, and wider than both the user's domain and popc's own."""
    stretches = tuple(
        x and y and replace(x, low=min(x.low, y.low), high=max(x.high, y.high)).widened(0.03, 0.03)
        for x, y in zip(grid.stretches, automatic.stretches, strict=True)
    )
    return scaled(replace(grid, stretches=stretches), factor)


def short_of_limits(grid: Grid, like: Grid) -> Grid:
    """Where the other grid cuts a tail as far out as any can, only a nearer cut shows the loss."""

    def shortened(own: Stretch, other: Stretch) -> Stretch:
        is_furthest = np.equal((other.low, other.high), other.coordinate.limits) & other.open_ends
        below, above = 0.12 * is_furthest * (own.high - own.low)
        return replace(own, low=own.low + below, high=own.high - above)

    pairs = zip(grid.stretches, like.stretches, strict=True)
    return replace(grid, stretches=tuple(x and y and shortened(x, y) for x, y in pairs))


@np.errstate(all="ignore")
def dissipations(meshes: Sequence[Mesh], samples: Sequence[Sequence[Inputs]]) -> list[Floats]:
    """Enough for each mesh's samples. Being fixed, they leave L linear in the coefficients."""
    found = []
    for mesh, own in zip(meshes, samples, strict=True):
        items = (mesh.coefficient_items(x.t, x.values, x.parameters) for x in own)
        most = np.fmax.reduce([mesh.dissipation(mesh.coefficients(each)) for each in items])
        most = most.reshape(len(most), *mesh.shape)
        for flips in product((1, -1), repeat=3) if most.any() else ():
            image = most[:, :: flips[0], :: flips[1], :: flips[2]]
            most = np.maximum(most, image) if _are_alike(most, image, 0.2) else most
        found.append(most.reshape(len(most), mesh.shape[0], mesh.size))
    for first, second in 2 * list(combinations(range(len(found)), 2)):
        is_shared = meshes[first].grid == meshes[second].grid and found[first].any()
        if is_shared and _are_alike(found[first], found[second], 0.2):
            found[first] = found[second] = np.maximum(found[first], found[second])
    return found


def warn_if_inaccurate(error: float, rtol: float, options: GridOptions) -> None:
    if error > rtol:
        remedy = "popc found no grid within its limits that does better."
        if options.cells or options.domain:
            remedy = "Take more cells or a wider domain, or leave both to popc."
        warn(f"the grid's error is estimated at {error:.2g}, above rtol = {rtol:g}. {remedy}")


def warn_of_cut(name: str, mass: float) -> None:
    warn(
        f"the domain of {name} cuts the density off: its last cells hold {mass:.1g} of the mass, "
        "and units are reflected there. Widen it, or leave it to popc."
    )


def described(meshes: Sequence[Mesh], error: float) -> Discretisation:
    cells: dict[str, int] = {}
    domain: dict[str, tuple[float, float]] = {}
    for mesh in meshes:
        cells |= zip(names_of(mesh.unit), mesh.grid.cells, strict=True)
        for name, axis in zip(names_of(mesh.unit), mesh.axes, strict=False):
            domain[name] = domain_of(mesh.unit, axis.stretch) if axis.stretch else axis.domain
    return Discretisation(cells, domain, float(np.maximum(error, _LEAST_ERROR)))
