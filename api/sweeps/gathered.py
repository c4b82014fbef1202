"""A sweep's results: gathered point by point, and as a dataset, a file, a table or JSON."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.io.files import DATA_SUFFIXES, PathLike, check_writable, write_csv, write_netcdf
from popc.results.result import Table, plain
from popc.runtime.errors import ArgumentError
from popc.runtime.measures.named import BY_NAME, coordinates
from popc.sweeps.grid import Grid
from popc.sweeps.job import Job, Outcome

if TYPE_CHECKING:
    import xarray

MOST_RESULT_BYTES = 4 * 2**30
PENDING = "pending"
# Each point's own variables, with their values until it has run.
_OWN: dict[str, Any] = {"status": PENDING, "reason": "", "warnings": "", "seed": -1, "dt": math.nan}
_OF_COMPARISONS: dict[str, Any] = {
    **dict.fromkeys(("verdict", "reasons", "verdict_moments", "verdict_reduced"), ""),
    **dict.fromkeys(("error_moments", "error_reduced"), math.nan),
}
_TAKEN = {*_OWN, *_OF_COMPARISONS, *BY_NAME, *coordinates(1, 0), "start", "repeat", "quantity"}
_MOST_ROWS = 40


def dimension_of(key: str) -> str:
    name = key.split(",")[0]
    return f"model.{name}" if name in _TAKEN else name


class Gathered:
    def __init__(self, job: Job, grid: Grid) -> None:
        self._job, self._grid = job, grid
        self._coordinates = coordinates(job.time - job.discard, job.options.get("units", 0))
        blanks = _OWN | (_OF_COMPARISONS if job.compare else {})
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(blanks, ())
        for name in job.measures:
            blanks[name] = "" if BY_NAME[name].is_text else math.nan
            lengths = (len(self._coordinates[each]) for each in BY_NAME[name].dimensions)
            shapes[name] = len(job.quantities), *lengths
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
                if isinstance(value, list):
                    self._arrays[name][index, column, : len(value)] = np.array(value, dtype=float)
                elif value is not None:
                    self._arrays[name][index, column] = self._shared(value)
        # The status comes last, so an interrupt cannot leave a point half entered and done.
        for name in sorted(outcome.keys() & self._arrays.keys(), key=lambda key: key == "status"):
            if outcome[name] is not None:
                self._arrays[name][index] = self._shared(outcome[name])

    def _shared(self, value: Any) -> Any:
        return self._texts.setdefault(value, value) if isinstance(value, str) else value

    def take_from(self, stored: "xarray.Dataset") -> None:
        for name, array in self._arrays.items():
            array[...] = stored[name].values.reshape(array.shape)

    def dataset(self, attributes: dict[str, Any]) -> "xarray.Dataset":
        import xarray

        grid = self._grid
        axes: dict[str, Any] = {dimension_of(key): values for key, values in grid.axes.items()}
        axes |= {"start": grid.starts} if attributes["has_starts"] else {}
        axes |= {"repeat": np.arange(grid.repeats)}
        variables, more = {}, {"quantity": list(self._job.quantities)}
        for name, array in self._arrays.items():
            own = ("quantity", *BY_NAME[name].dimensions) if name in self._job.measures else ()
            more |= {each: self._coordinates[each].tolist() for each in own[1:]}
            variables[name] = (
                (*axes, *own),
                array.reshape(*map(len, axes.values()), *array.shape[1:]),
            )
        partial = {"partial": int(len(self.pending) > 0)}
        return xarray.Dataset(variables, axes | more, attributes | partial)


def points_of(sweep: "xarray.Dataset") -> Iterator[dict[str, Any]]:
    """Each point with its `params`, its own variables, and its `measures` by quantity."""
    dimensions = [str(each) for each in sweep["status"].dims]
    names = {dimension_of(key): key.split(",") for key in json.loads(sweep.attrs["vary"])}
    axes = [sweep[each].values.tolist() for each in dimensions]
    arrays = {str(name): each.values for name, each in sweep.data_vars.items()}
    measures = [name for name in arrays if "quantity" in sweep[name].dims]
    quantities = sweep["quantity"].values.tolist()
    for place in np.ndindex(sweep["status"].shape):
        at = {key: axis[i] for key, axis, i in zip(dimensions, axes, place, strict=True)}
        point: dict[str, Any] = {"params": {x: at[key] for key in at for x in names.get(key, ())}}
        point |= {key: at[key] for key in at if key not in names}
        point |= {name: array[place] for name, array in arrays.items() if name not in measures}
        point["measures"] = {
            quantity: {name: arrays[name][place][column] for name in measures}
            for column, quantity in enumerate(quantities)
        }
        yield plain(point)


def sweep_to_dict(sweep: "xarray.Dataset") -> dict[str, Any]:
    choices = {key: sweep.attrs[key] for key in ("system", "seed", "time", "discard")}
    return {**plain(choices), "points": list(points_of(sweep))}


def _flat(
    sweep: "xarray.Dataset", own: list[str], measures: list[str], count: int | None
) -> tuple[list[str], Iterator[list[Any]]]:
    """A row for each point and quantity."""
    places = [str(each) for each in sweep["status"].dims]
    firsts = {dimension_of(key): key.split(",")[0] for key in json.loads(sweep.attrs["vary"])}
    rows = (
        [point["params"][firsts[key]] if key in firsts else point[key] for key in places]
        + [quantity, *(point[key] for key in own), *(values[key] for key in measures)]
        for point in points_of(sweep)
        for quantity, values in list(point["measures"].items())[:count]
    )
    return [*places, "quantity", *own, *measures], rows


def _scalar_measures(sweep: "xarray.Dataset") -> list[str]:
    return [str(name) for name, each in sweep.data_vars.items() if each.dims[-1] == "quantity"]


def save_sweep(sweep: "xarray.Dataset", path: PathLike) -> None:
    if check_writable(path, DATA_SUFFIXES).suffix.lower() == ".nc":
        write_netcdf(path, sweep)
    else:
        own = [str(name) for name, each in sweep.data_vars.items() if "quantity" not in each.dims]
        write_csv(path, *_flat(sweep, own, _scalar_measures(sweep), None))


def sweep_tables(sweep: "xarray.Dataset") -> list[Table]:
    statuses, attributes = sweep["status"].values.ravel(), sweep.attrs
    caption = (
        f"{statuses.size} runs of the {attributes['system']} system, measured for t in "
        f"[{attributes['discard']:g}, {attributes['time']:g}], seed = {attributes['seed']}"
    )
    kinds = [name for name in ("status", "verdict") if name in sweep]
    counts = [[key, n] for x in kinds for key, n in Counter(sweep[x].values.ravel()).items() if key]
    tables = [Table(caption, (), counts)]
    if statuses.size <= _MOST_ROWS:
        measures = [x for x in _scalar_measures(sweep) if x not in ("min", "max", "final")]
        header, rows = _flat(sweep, kinds, measures, 1)
        tables.append(Table("", header, list(rows), 6))
    for name, words in (("reason", "did not finish"), ("warnings", "have warnings")):
        if texts := [each for each in sweep[name].values.ravel() if each]:
            tables.append(
                Table(f"{len(texts)} {words}, in the variable '{name}'. The first: {texts[0]}")
            )
    return tables
