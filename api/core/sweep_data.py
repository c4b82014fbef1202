"""A sweep's dataset: its variables, and the same as a file, a table or JSON."""

import json
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.node_tables import typical
from popc.core.runs import NODE, nodes_in
from popc.core.stored_data import write_dataset
from popc.io.files import DATA_SUFFIXES, PathLike, check_writable, write_csv
from popc.io.tables import Table, plain
from popc.runtime.abi import COMPARED
from popc.runtime.measures.named import BY_NAME, OF_EVENTS, OF_THE_RUN, coordinates

if TYPE_CHECKING:
    import xarray

PENDING = "pending"
# Each point's own variables, with their values until it has run.
OWN_VARIABLES: dict[str, Any] = {"status": PENDING, "reason": "", "warnings": ""}
OWN_VARIABLES |= {"seed": -1, "dt": math.nan}
OF_COMPARISONS: dict[str, Any] = {
    **dict.fromkeys(("verdict", "reasons", *(f"verdict_{each.name}" for each in COMPARED)), ""),
    **{f"error_{each.name}": math.nan for each in COMPARED},
    "next_step": "",
}
OF_DENSITIES: dict[str, Any] = {"verdict_density": "", "error_density": math.nan}
OF_DENSITIES |= {"next_step_density": ""}
# For the density system: each point's grid, as JSON.
GRID = "discretisation"
# On a network: whether each quantity has a value at each node. Any other has its one at all.
BY_NODE = "by-node"
_DIMENSIONS = ("start", "repeat", "quantity", *coordinates(1, 0))
_TAKEN = {*OWN_VARIABLES, *OF_COMPARISONS, *OF_DENSITIES, GRID, *BY_NAME, *_DIMENSIONS}
# Parameters of these names keep them, unless the sweep takes such a measure.
_TAKEN -= {*OF_EVENTS, *OF_THE_RUN}
_MOST_ROWS = 40


def dimension_of(key: str, taken: Collection[str]) -> str:
    name = key.split(",")[0]
    return f"model.{name}" if name in _TAKEN or name in taken else name


def varied_in(sweep: "xarray.Dataset") -> dict[str, str]:
    """The key of `vary` for each dimension, whichever names were taken when it was stored."""
    keys = json.loads(sweep.attrs["vary"])
    firsts = {key.split(",")[0]: key for key in keys}
    return {f"model.{x}" if f"model.{x}" in sweep.coords else x: key for x, key in firsts.items()}


def points_of(sweep: "xarray.Dataset") -> Iterator[dict[str, Any]]:
    """Each point with its `params`, its own variables, and its `measures` by quantity."""
    dimensions = [str(each) for each in sweep["status"].dims]
    names = {dimension: key.split(",") for dimension, key in varied_in(sweep).items()}
    axes = [sweep[each].values.tolist() for each in dimensions]
    arrays = {str(name): each.values for name, each in sweep.data_vars.items()}
    measures = [name for name in arrays if "quantity" in sweep[name].dims]
    quantities = sweep["quantity"].values.tolist()
    # Of a quantity that is not by node, the first node's copy is taken.
    picks = [() if x else (0,) for x in sweep[BY_NODE].values] if BY_NODE in sweep.coords else []
    for place in np.ndindex(sweep["status"].shape):
        at = {key: axis[i] for key, axis, i in zip(dimensions, axes, place, strict=True)}
        point: dict[str, Any] = {"params": {x: at[key] for key in at for x in names.get(key, ())}}
        point |= {key: at[key] for key in at if key not in names}
        point |= {name: array[place] for name, array in arrays.items() if name not in measures}
        point["measures"] = {
            quantity: {name: arrays[name][*place, column, *pick] for name in measures}
            for column, (quantity, pick) in enumerate(zip_longest(quantities, picks, fillvalue=()))
        }
        yield plain(point)


def sweep_to_dict(sweep: "xarray.Dataset") -> dict[str, Any]:
    choices = {key: sweep.attrs[key] for key in ("system", "seed", "generator", "time", "discard")}
    points, whole = list(points_of(sweep)), {}
    if GRID in sweep.data_vars:
        points = [each | {GRID: json.loads(each[GRID] or "null")} for each in points]
        grids = filter(None, (each[GRID] for each in points))
        whole = {GRID: max(grids, key=lambda each: each["error"], default=None)}
    choices |= {"nodes": nodes_in(sweep)} if BY_NODE in sweep.coords else {}
    return {**plain(choices), "points": points, **whole}


def _flat(
    sweep: "xarray.Dataset",
    own: list[str],
    measures: list[str],
    cells: Callable[[str, Any], list[Any]],
) -> tuple[list[str], Iterator[list[Any]]]:
    """A row for each point and quantity, and its header up to the `cells` of the measures."""
    places = [str(each) for each in sweep["status"].dims]
    firsts = {dimension: key.split(",")[0] for dimension, key in varied_in(sweep).items()}
    rows = (
        [point["params"][firsts[key]] if key in firsts else point[key] for key in places]
        + [
            quantity,
            *(point[key] for key in own),
            *(x for y in measures for x in cells(y, values[y])),
        ]
        for point in points_of(sweep)
        for quantity, values in point["measures"].items()
    )
    return [*places, "quantity", *own], rows


def scalar_measures(sweep: "xarray.Dataset") -> list[str]:
    """Those that are no arrays at any one node."""
    last = ("quantity", NODE) if BY_NODE in sweep.coords else ("quantity",)
    return [str(name) for name, each in sweep.data_vars.items() if each.dims[-len(last) :] == last]


def save_sweep(sweep: "xarray.Dataset", path: PathLike) -> None:
    if check_writable(path, DATA_SUFFIXES).suffix.lower() == ".nc":
        write_dataset(path, sweep)
        return
    own = [str(name) for name, each in sweep.data_vars.items() if "quantity" not in each.dims]
    measures = scalar_measures(sweep)
    nodes = [f"[{i}]" for i in range(sweep.sizes[NODE])] if BY_NODE in sweep.coords else [""]
    header, rows = _flat(
        sweep, own, measures, lambda _, x: x if type(x) is list else [x] * len(nodes)
    )
    write_csv(path, header + [name + node for name in measures for node in nodes], rows)


def sweep_tables(sweep: "xarray.Dataset") -> list[Table]:
    statuses, attributes = sweep["status"].values.ravel(), sweep.attrs
    caption = (
        f"{statuses.size} runs of the {attributes['system']} system, measured for t in "
        f"[{attributes['discard']:g}, {attributes['time']:g}], seed = {attributes['seed']}"
    )
    kinds = [name for name in ("status", "verdict") if name in sweep]
    counts = [[key, n] for x in kinds for key, n in Counter(sweep[x].values.ravel()).items() if key]
    if "verdict_density" in sweep.data_vars:
        kinds.append("verdict_density")
        found = Counter(sweep["verdict_density"].values.ravel())
        counts += [[f"density {key}", n] for key, n in found.items() if key]
    tables = [Table(caption, (), counts)]
    if statuses.size <= _MOST_ROWS:
        measures = [x for x in scalar_measures(sweep) if x not in ("min", "max", "final")]
        first = sweep.isel(quantity=[0])
        header, rows = _flat(first, kinds, measures, lambda name, x: [typical(name, x)])
        is_by_node = BY_NODE in sweep.coords and first[BY_NODE].item()
        said = "Each number is the average over the nodes that have one." if is_by_node else ""
        tables.append(Table(said, header + measures, list(rows), 6))
    for name, words in (("reason", "did not finish"), ("warnings", "have warnings")):
        if texts := [each for each in sweep[name].values.ravel() if each]:
            tables.append(
                Table(f"{len(texts)} {words}, in the variable '{name}'. The first: {texts[0]}")
            )
    return tables
