"""The arrays and tables that a result keeps, so that it needs none of the files they came from.

They are those from files, and those that the user has replaced: the model's text gives the others
again. A dataset holds them in its `encoding`, and lists their digests in the attribute `data`. A
file has them in a group of its own, where a matrix W is stored in compressed sparse rows, as
W-values, W-columns and W-starts.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.data import Data
from popc.io.arrays import as_array, as_table
from popc.io.files import PathLike, read_netcdf, well_formed, write_netcdf
from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.data import Array, Table

if TYPE_CHECKING:
    import xarray

# A group cannot share its name with a variable, and no name in a model has a hyphen.
CHECKPOINT, DATA = "popc-checkpoint", "popc-data"


def _parts(each: Array | Table) -> dict[str, Any]:
    if isinstance(each, Table):
        return {"values": each.values, "arguments": each.arguments}
    if isinstance(values := each.values, np.ndarray):
        return {"values": values}
    return {"values": values.data, "columns": values.indices, "starts": values.indptr}


def _digest(each: Array | Table) -> str:
    found = hashlib.sha256()
    for part in _parts(each).values():
        found.update(np.ascontiguousarray(part, "<f8" if part.dtype.kind == "f" else "<i8").data)
    return found.hexdigest()[:32]


def digests(data: Data) -> dict[str, str]:
    """Of the numbers alone."""
    return {name: _digest(each) for name, each in sorted(data.items())}


def with_data(dataset: "xarray.Dataset", data: Data) -> "xarray.Dataset":
    if data:
        dataset.attrs["data"], dataset.encoding[DATA] = json.dumps(digests(data)), data
    return dataset


def data_in(dataset: "xarray.Dataset") -> Data:
    wanted, held = json.loads(dataset.attrs.get("data", "{}")), dataset.encoding.get(DATA, {})
    if missing := [x for x in wanted if x not in held or _digest(held[x]) != wanted[x]]:
        raise ArgumentError(
            f"this result has lost the numbers of {' and '.join(missing)}. They are in the group "
            f"{DATA} of the file that popc wrote: read that with popc.read, and save with "
            "popc.save."
        )
    return {name: held[name] for name in wanted}


def write_dataset(path: PathLike, dataset: "xarray.Dataset") -> None:
    """As NetCDF, with the groups that its encoding holds."""
    held = dataset.encoding
    groups = {CHECKPOINT: held[CHECKPOINT]} if CHECKPOINT in held else {}
    write_netcdf(path, dataset, groups | ({DATA: _as_group(held[DATA])} if DATA in held else {}))


def _as_group(data: Data) -> "xarray.Dataset":
    import xarray

    group = xarray.Dataset()
    for name, each in data.items():
        for part, numbers in _parts(each).items():
            packing = {"zlib": True, "shuffle": True, "complevel": 1} if numbers.size > 999 else {}
            group[f"{name}-{part}"] = f"{name}-{part}-index", numbers, {}, packing
        group[f"{name}-values"].attrs["origin"] = well_formed(each.origin)
        if isinstance(each, Array) and each.labels:
            group[f"{name}-values"].attrs["labels"] = json.dumps(each.labels)
    return group


def read_groups(path: PathLike, dataset: "xarray.Dataset") -> None:
    """Into the dataset's encoding. One that is missing or spoilt matters only once it is needed."""
    with suppress(OSError, ValueError, KeyError):
        dataset.encoding[CHECKPOINT] = read_netcdf(path, CHECKPOINT)
    with suppress(OSError, ValueError, KeyError, ArgumentError):
        if names := json.loads(dataset.attrs.get("data", "{}")):
            group = read_netcdf(path, DATA)
            dataset.encoding[DATA] = {name: _from_group(group, name) for name in names}


def _from_group(group: "xarray.Dataset", name: str) -> Array | Table:
    from scipy.sparse import csr_array

    values, said = group[f"{name}-values"].values, group[f"{name}-values"].attrs
    if f"{name}-arguments" in group:
        return as_table(np.column_stack([group[f"{name}-arguments"], values]), said["origin"])
    numbers: Any = values
    if f"{name}-starts" in group:
        columns, starts = (group[f"{name}-{part}"].values for part in ("columns", "starts"))
        numbers = csr_array((values, columns, starts), shape=(len(starts) - 1,) * 2)
        numbers.check_format()
    labels = tuple(json.loads(said.get("labels", "[]"))) or None
    return replace(as_array(numbers, said["origin"]), labels=labels)
