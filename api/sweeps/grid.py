"""The points of a sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from popc.core.axes import axis_values
from popc.core.bound_model import BoundModel
from popc.core.parameters import check_name, refuse_data
from popc.io import cache
from popc.runtime.errors import ArgumentError, check_whole

MOST_POINTS = 10**6
# As a start, it stands for the model's own `init` lines.
DEFAULT_START = "default"


@dataclass(frozen=True)
class Point:
    values: dict[str, float]
    start: str
    repeat: int

    def seed(self, sweep_seed: int) -> int:
        """It depends on no other point, so a finer grid repeats the points of a coarser one."""
        values = sorted((name, f"{value + 0.0:.12g}") for name, value in self.values.items())
        return int(cache.digest(sweep_seed, values, self.start, self.repeat)[:13], 16)


@dataclass(frozen=True)
class Grid:
    # "a,b" names two parameters that take the same values.
    axes: dict[str, list[float]]
    starts: list[str]
    repeats: int

    @property
    def shape(self) -> tuple[int, ...]:
        return *map(len, self.axes.values()), len(self.starts), self.repeats

    def __len__(self) -> int:
        return math.prod(self.shape)

    def point(self, index: int) -> Point:
        *places, start, repeat = map(int, np.unravel_index(index, self.shape))
        pairs = zip(self.axes.items(), places, strict=True)
        values = {name: axis[place] for (key, axis), place in pairs for name in key.split(",")}
        return Point(values, self.starts[start], repeat)


def grid_of(
    bound: BoundModel, vary: Mapping[str, Any], starts: Sequence[str], repeats: int
) -> Grid:
    check_whole("repeats", repeats, 1)
    if not isinstance(vary, Mapping):
        raise ArgumentError("vary takes parameters with their values, as in {'tau': (0, 1, 11)}")
    if isinstance(starts, str) or len(set(starts)) < len(starts):
        raise ArgumentError("starts is a list of different initial states, such as ['A.x = 0']")
    axes = {key.replace(" ", ""): spec for key, spec in vary.items()}
    names = [name for key in axes for name in key.split(",")]
    for name in names:
        refuse_data(name, bound.compiled.outline.data, "it cannot be swept")
        check_name(name, bound.params)
        if names.count(name) > 1:
            raise ArgumentError(f"vary names {name} twice")
    sizes = bound.compiled.outline.sizes
    values = {key: axis_values(key, spec, _refuse_size, key in sizes) for key, spec in axes.items()}
    grid = Grid(values, list(starts) or [DEFAULT_START], int(repeats))
    _refuse_size(math.prod(grid.shape))
    return grid


def _refuse_size(points: float) -> None:
    if points > MOST_POINTS:
        raise ArgumentError(
            f"the sweep would have {points:.3g} points, and the limit is {MOST_POINTS:,}. Use a "
            "coarser grid, or split it."
        )
