"""A sweep's outcomes, gathered point by point into a dataset."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.runs import NODE
from popc.core.stored_data import with_data
from popc.core.sweep_data import (
    BY_NODE,
    GRID,
    OF_COMPARISONS,
    OF_DENSITIES,
    OWN_VARIABLES,
    PENDING,
    dimension_of,
)
from popc.runtime.errors import ArgumentError
from popc.runtime.measures.named import BY_NAME, coordinates
from popc.sweeps.grid import Grid
from popc.sweeps.job import Job, Outcome

if TYPE_CHECKING:
    import xarray

MOST_RESULT_BYTES = 4 * 2**30


class Gathered:
    def __init__(self, job: Job, grid: Grid) -> None:
        self._job, self._grid = job, grid
        self._coordinates = coordinates(job.time - job.discard, job.options.get("units", 0))
        blanks = OWN_VARIABLES | (OF_COMPARISONS if job.compare else {})
        blanks |= OF_DENSITIES if job.density else {}
        blanks |= {GRID: ""} if any(each.has_grid for each in job.systems) else {}
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(blanks, ())
        for name in job.measures:
            blanks[name] = "" if BY_NAME[name].is_text else math.nan
            lengths = (len(self._coordinates[each]) for each in BY_NAME[name].dimensions)
            shapes[name] = len(job.quantities), *([len(job.nodes)] if job.nodes else []), *lengths
        size = 8 * len(grid) * sum(map(math.prod, shapes.values()))
        if size > MOST_RESULT_BYTES:
            raise ArgumentError(
                f"the results would take {size / 2**30:.3g} GiB, and the limit is "
                f"{MOST_RESULT_BYTES // 2**30} GiB. Keep fewer quantities, measures or points."
            )
        self._arrays = {
            name: np.full((len(grid), *shapes[name]), x, object if isinstance(x, str) else type(x))
            for name, x in blanks.items()
        }
        self._texts: dict[str, str] = {}

    @property
    def pending(self) -> Any:
        return np.flatnonzero(self._arrays["status"] == PENDING)

    def add(self, outcome: Outcome) -> None:
        index = outcome["index"]
        for column, quantity in enumerate(self._job.quantities):
            for name, value in outcome.get("measures", {}).get(quantity, {}).items():
                if quantity in self._job.by_node:
                    for node, own in enumerate(value):
                        self._enter(name, (index, column, node), own)
                else:
                    nodes = (slice(None),) if self._job.nodes else ()
                    self._enter(name, (index, column, *nodes), value)
        # The status comes last, so an interrupt cannot leave a point half entered and done.
        for name in sorted(outcome.keys() & self._arrays.keys(), key=lambda key: key == "status"):
            if outcome[name] is not None:
                self._arrays[name][index] = self._shared(outcome[name])

    def _enter(self, name: str, place: tuple[Any, ...], value: Any) -> None:
        if isinstance(value, list):
            self._arrays[name][*place, : len(value)] = np.array(value, dtype=float)
        elif value is not None:
            self._arrays[name][place] = self._shared(value)

    def _shared(self, value: Any) -> Any:
        return self._texts.setdefault(value, value) if isinstance(value, str) else value

    def take_from(self, stored: "xarray.Dataset") -> None:
        for name, array in self._arrays.items():
            array[...] = stored[name].values.reshape(array.shape)

    def dataset(self, attributes: dict[str, Any]) -> "xarray.Dataset":
        import xarray

        grid, job = self._grid, self._job
        nodes = (NODE,) if job.nodes else ()
        axes: dict[str, Any] = {
            dimension_of(key, (*job.measures, *nodes)): values for key, values in grid.axes.items()
        }
        axes |= {"start": grid.starts} if attributes["has_starts"] else {}
        axes |= {"repeat": np.arange(grid.repeats)}
        variables, more = {}, dict[str, Any](quantity=list(job.quantities))
        if nodes:
            more[NODE] = job.nodes
            more[BY_NODE] = "quantity", [int(each in job.by_node) for each in job.quantities]
        for name, array in self._arrays.items():
            of_measure = BY_NAME[name].dimensions if name in job.measures else ()
            own = ("quantity", *nodes, *of_measure) if name in job.measures else ()
            more |= {each: self._coordinates[each].tolist() for each in of_measure}
            shape = *map(len, axes.values()), *array.shape[1:]
            variables[name] = (*axes, *own), array.reshape(shape)
        partial = {"partial": int(len(self.pending) > 0)}
        return with_data(xarray.Dataset(variables, axes | more, attributes | partial), job.data)
