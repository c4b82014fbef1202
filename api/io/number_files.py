"""The numbers in a file or in a member of an archive. Its content tells its format."""

import bz2
import gzip
import io
import os
import re
import zipfile
from collections import Counter
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from popc.dsl.diagnostics import suggestion
from popc.io.files import decoded
from popc.io.matlab import HDF5_MARK, read_matlab
from popc.io.number_text import parse_numbers
from popc.io.numbers import (
    MOST_BYTES,
    MOST_BYTES_OF_TEXT,
    Numbers,
    check_shape,
    check_size,
    chosen_member,
)
from popc.runtime.errors import ArgumentError

_NPY_MARK = b"\x93NUMPY"
_SPARSE_PARTS = {"format.npy", "shape.npy", "data.npy"}
_FORMATS = "Save it as text, .npy, .npz or .mat."


def read_numbers(name: str, folder: Path, is_table: bool) -> Numbers:
    """`name` is "file" or "file:member", and starts at the folder."""
    file, member = _file_and_member(name, folder)
    data = _content(file, folder)
    try:
        return _parsed(data, file, member, is_table)
    except ArgumentError:
        raise
    except Exception as failure:
        # The libraries have no one kind of error for a damaged file.
        raise ArgumentError(f"cannot read {name}, which seems damaged: {failure}") from None


def _path(file: str, folder: Path) -> Path:
    """A model that was written on Windows finds its files elsewhere too."""
    path = folder / os.path.expanduser(file)
    return path if os.path.exists(path) else folder / os.path.expanduser(file.replace("\\", "/"))


def _file_and_member(name: str, folder: Path) -> tuple[str, str | None]:
    file, _, member = name.rpartition(":")
    is_drive = re.fullmatch(r"(\\\\[?.]\\)?[A-Za-z]", file)
    if not file or is_drive or os.path.exists(_path(name, folder)):
        return name, None
    return file, member or None


def _content(file: str, folder: Path) -> bytes:
    path = _path(file, folder)
    if not os.path.exists(path):
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK | os.X_OK) else []
        where = "" if os.path.isabs(file) else f" in {folder.resolve()}"
        raise ArgumentError(
            f"there is no file {file}{where}. {suggestion(path.name, beside)}".strip()
        )
    if not path.is_file():
        raise ArgumentError(f"cannot read {file}: it is not a regular file")
    try:
        check_size(file, path.stat().st_size)
        return path.read_bytes()
    except OSError as failure:
        raise ArgumentError(f"cannot read {file}: {failure.strerror}") from None


def _parsed(data: bytes, origin: str, member: str | None, is_table: bool) -> Numbers:
    data = _unpacked(data, origin)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _from_archive(archive, origin, member, is_table)
    is_binary = b"\0" in data[:128] and not data.startswith((b"\xff\xfe", b"\xfe\xff"))
    if data.startswith(b"MATLAB ") or (origin.lower().endswith(".mat") and is_binary):
        return read_matlab(data, origin, member)
    if data.startswith(HDF5_MARK):
        raise ArgumentError(
            f"{origin} is HDF5, which does not say which axis has the rows. {_FORMATS}"
        )
    if member is not None:
        raise ArgumentError(f"{origin} has no members. Leave out ':{member}'.")
    return _single(data, origin, is_table)


def _unpacked(data: bytes, origin: str) -> bytes:
    if not re.match(rb"\x1f\x8b|BZh[1-9]1AY", data):
        return data
    with (bz2.open if data.startswith(b"BZh") else gzip.open)(io.BytesIO(data)) as stream:
        start = bytes(stream.read(len(_NPY_MARK)))
        most = MOST_BYTES if start == _NPY_MARK else MOST_BYTES_OF_TEXT
        # These formats do not state their size, so it is counted before anything is kept.
        check_size(origin, stream.seek(most + 1), most)
        stream.seek(0)
        return bytes(stream.read())


def _single(data: bytes, origin: str, is_table: bool) -> Numbers:
    if data.startswith(_NPY_MARK):
        _check_npy(io.BytesIO(data), origin)
        return Numbers(np.load(io.BytesIO(data), allow_pickle=False), origin)
    if re.match(rb"\x80[\x02-\x05]", data):
        raise ArgumentError(f"{origin} is a pickle, which could run code when loaded. {_FORMATS}")
    check_size(origin, len(data), MOST_BYTES_OF_TEXT)
    return parse_numbers(decoded(data, origin), origin, is_table)


def _check_npy(stream: IO[bytes], origin: str) -> None:
    npy = np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, kind = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if kind.hasobject:
        raise ArgumentError(
            f"{origin} holds a pickle, which could run code when loaded. Save an array of numbers, "
            "or a sparse matrix with scipy.sparse.save_npz."
        )
    check_shape(origin, shape, kind.itemsize)


def _from_archive(
    archive: zipfile.ZipFile, origin: str, member: str | None, is_table: bool
) -> Numbers:
    names = set(archive.namelist())
    if names & {"[Content_Types].xml", "content.xml"}:
        raise ArgumentError(f"{origin} is a spreadsheet or a document. Save it as CSV.")
    if names >= _SPARSE_PARTS:
        if member is not None:
            raise ArgumentError(f"{origin} holds one sparse matrix. Leave out ':{member}'.")
        return _sparse(archive, origin)
    members = _members(names)
    chosen = member if member in names else members[_chosen(origin, member, members)]
    assert chosen is not None
    own = f"{origin}:{member or _stem(chosen)}"
    numbers = _single(_member_bytes(archive, chosen, own), own, is_table)
    if numbers.row_labels or is_table:
        return numbers
    return numbers._replace(row_labels=_regions(archive, chosen, origin, numbers))


def _stem(name: str) -> str:
    return re.sub(r"(\.(txt|csv|tsv|dat|npy))?(\.bz2|\.gz)?$", "", PurePosixPath(name).name)


def _members(names: set[str]) -> dict[str, str]:
    """By the shortest name that tells each from the others."""
    files = [x for x in names if not re.search(r"(^|/)(\.|__MACOSX/|$)", x.removeprefix("./"))]
    counts = Counter(map(_stem, files))
    return {_stem(each) if counts[_stem(each)] == 1 else each: each for each in files}


def _chosen(origin: str, member: str | None, members: dict[str, str]) -> str:
    """It may be named with or without its folder and its suffix."""
    wanted = PurePosixPath(member or "")
    alike = [
        short
        for short, name in members.items()
        if _stem(name) == _stem(wanted.name)
        and str(wanted.parent) in (".", str(PurePosixPath(name).parent))
    ]
    if member and alike:
        return chosen_member(origin, None, alike)
    return chosen_member(origin, member, members)


def _member_bytes(archive: zipfile.ZipFile, name: str, origin: str) -> bytes:
    size = archive.getinfo(name).file_size
    check_size(origin, size, MOST_BYTES if name.endswith(".npy") else MOST_BYTES_OF_TEXT)
    with archive.open(name) as stream:
        return _unpacked(stream.read(size), origin)


def _regions(
    archive: zipfile.ZipFile, name: str, origin: str, numbers: Numbers
) -> list[str] | None:
    """The Virtual Brain names its regions in the first column of their centres."""
    for other in archive.namelist():
        is_beside = PurePosixPath(other).parent == PurePosixPath(name).parent
        if is_beside and _stem(other) in ("centres", "centers") and ".txt" in other:
            own = f"{origin}:{_stem(other)}"
            lines = decoded(_member_bytes(archive, other, own), own).split("\n")
            labels = [x.split()[0] for x in lines if x.strip() and not x.startswith("#")]
            if numbers.values.shape[:1] != (len(labels),):
                raise ArgumentError(
                    f"{own} names {len(labels)} regions, and {numbers.origin} has "
                    f"{len(np.atleast_1d(numbers.values))} rows"
                )
            return None if re.fullmatch(r"[-+0-9.e]*\.[-+0-9e]*", labels[0]) else labels
    return None


def _sparse(archive: zipfile.ZipFile, origin: str) -> Numbers:
    from scipy.sparse import load_npz

    check_size(origin, sum(each.file_size for each in archive.infolist()))
    for each in archive.infolist():
        with archive.open(each) as stream:
            _check_npy(stream, origin)
    assert archive.fp is not None
    archive.fp.seek(0)
    return Numbers(load_npz(archive.fp), origin)
