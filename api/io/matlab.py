"""A variable of a .mat file, in the old formats or in that of version 7.3, which is HDF5."""

import io
import re
import struct
import zlib
from typing import Any

import numpy as np

from popc.io.numbers import Numbers, check_shape, check_size, chosen_member
from popc.runtime.errors import ArgumentError

HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_HEADER_BYTES, _COMPRESSED, _AT_ONCE = 128, 15, 2**12
_NUMERIC = re.compile("double|single|logical|sparse|u?int[0-9]+")


def read_matlab(data: bytes, origin: str, member: str | None) -> Numbers:
    """The member may be a field of a structure, as in "brain.weights"."""
    path = re.split("[./]", member) if member else [None]
    is_hdf5 = HDF5_MARK in (data[:8], data[512:520])
    return (_from_hdf5 if is_hdf5 else _from_old_format)(data, origin, path)


def _from_old_format(data: bytes, origin: str, path: list[Any]) -> Numbers:
    from scipy.io import loadmat, whosmat

    _check_compressed(data, origin)
    stream: Any = io.BytesIO(data)
    listed = {name: (shape, kind) for name, shape, kind in whosmat(stream)}
    arrays = [x for x, (_, kind) in listed.items() if kind == "struct" or _NUMERIC.fullmatch(kind)]
    name = chosen_member(origin, path[0], listed if path[0] else arrays)
    origin, (shape, kind) = f"{origin}:{name}", listed[name]
    # A sparse matrix of truth values is listed as a full one.
    if kind not in ("sparse", "logical"):
        check_shape(origin, shape)
    found: Any = loadmat(stream, variable_names=[name])[name]
    fields = path[1:]
    while found.dtype.names and found.size == 1:
        name = _chosen_field(origin, fields, found.dtype.names)
        origin, found = f"{origin}.{name}", found[name].item()
    return _at_end(found, origin, fields)


def _chosen_field(origin: str, fields: list[str], names: Any) -> str:
    if not fields:
        raise ArgumentError(
            f"{origin} is a structure with {', '.join(names)}. Name a field, as in "
            f'"{origin}.{next(iter(names), "weights")}".'
        )
    return chosen_member(origin, fields.pop(0), names)


def _at_end(values: Any, origin: str, fields: list[str]) -> Numbers:
    if fields:
        raise ArgumentError(f"{origin} is no structure, so it has no field '{fields[0]}'")
    return Numbers(values, origin)


def _check_compressed(data: bytes, origin: str) -> None:
    """Counts what the variables unpack to, and keeps none of it."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    start, total = _HEADER_BYTES, 0
    while order and start + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, start)
        start, stream = start + 8, zlib.decompressobj()
        packed = memoryview(data)[start : start + length if kind == _COMPRESSED else start]
        for first in range(0, len(packed), _AT_ONCE):
            total += len(stream.decompress(packed[first : first + _AT_ONCE]))
            check_size(origin, total)
        start += length


def _from_hdf5(data: bytes, origin: str, path: list[Any]) -> Numbers:
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        name = chosen_member(origin, path[0], [x for x in file if not x.startswith("#")])
        origin, fields = f"{origin}:{name}", path[1:]
        found = _own(file, name, origin)
        while isinstance(found, h5py.Group) and "MATLAB_sparse" not in found.attrs:
            name = _chosen_field(origin, fields, list(found))
            origin = f"{origin}.{name}"
            found = _own(found, name, origin)
        kind = np.asarray(found.attrs.get("MATLAB_class", "double")).astype(str).item()
        if not _NUMERIC.fullmatch(kind) or found.attrs.get("MATLAB_empty"):
            raise ArgumentError(f"{origin} holds no numbers")
        if isinstance(found, h5py.Group):
            return _at_end(_sparse(found, origin), origin, fields)
        # MATLAB stores by columns, so HDF5 has the axes in reverse.
        return _at_end(_stored(found, origin).T, origin, fields)


def _own(group: Any, name: str, origin: str) -> Any:
    """A member whose numbers are in this very file."""
    import h5py

    if isinstance(group.get(name, getlink=True), h5py.HardLink):
        found = group[name]
        if not (isinstance(found, h5py.Dataset) and (found.external or found.is_virtual)):
            return found
    raise ArgumentError(f"{origin} is a link, which popc does not follow. Save the array itself.")


def _stored(dataset: Any, origin: str) -> Any:
    for shape in (dataset.shape, dataset.chunks or ()):
        check_shape(origin, shape, dataset.dtype.itemsize)
    if dataset.dtype.names == ("real", "imag"):
        return dataset["real"] + 1j * dataset["imag"]
    if dataset.dtype.kind not in "biufc":
        raise ArgumentError(f"{origin} holds no numbers")
    return np.asarray(dataset[()])


def _sparse(group: Any, origin: str) -> Any:
    """A matrix with no entries has only the starts of its columns."""
    from scipy.sparse import csc_array

    values, rows, starts = (
        _stored(_own(group, x, origin), origin).ravel() if x in group else np.empty(0)
        for x in ("data", "ir", "jc")
    )
    shape = int(np.asarray(group.attrs["MATLAB_sparse"]).item()), len(starts) - 1
    return csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
