"""Numbers as a file or a caller gives them, and the limits on their size."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from popc.dsl.diagnostics import suggestion
from popc.runtime.errors import ArgumentError

# Once unpacked. Text takes several times its own size while it is read.
MOST_BYTES, MOST_BYTES_OF_TEXT = 2**29, 2**27


class Numbers(NamedTuple):
    """They have not been checked yet."""

    # A numpy array or a sparse one, of any shape and type.
    values: Any
    origin: str
    row_labels: Sequence[str] | None = None
    column_labels: Sequence[str] | None = None
    # In a text file, the line of each row.
    lines: tuple[int, ...] | None = None


def check_size(origin: str, size: int, most: int = MOST_BYTES) -> None:
    if size > most:
        raise ArgumentError(
            f"{origin} holds more than the limit of {most // 2**20} MiB, once unpacked. Save only "
            "the array that is needed, and a large graph as a sparse matrix in a .npz file."
        )


def check_shape(origin: str, shape: Sequence[int], item_size: int = 8) -> None:
    """Each entry will be a double, however small it is in the file."""
    check_size(origin, math.prod(map(int, shape)) * max(item_size, 8))


def chosen_member(origin: str, member: str | None, members: Collection[str]) -> str:
    """The one that is named, or else the only one."""
    if member is not None and member in members:
        return member
    if member is None and len(members) == 1:
        return next(iter(members))
    if not members:
        raise ArgumentError(f"{origin} holds no array")
    listed = ", ".join(sorted(members)[:20]) + ", …" * (len(members) > 20)
    if member is None:
        example = "weights" if "weights" in members else min(members)
        raise ArgumentError(f'{origin} holds {listed}. Name one, as in "{origin}:{example}".')
    remedy = suggestion(member, members)
    raise ArgumentError(f"{origin} has no member '{member}'. It holds {listed}. {remedy}".strip())


def is_numbering(labels: Sequence[str]) -> bool:
    """Whether they only count, from 0 or from 1."""
    return any(all(x == str(i) for i, x in enumerate(labels, first)) for first in (0, 1))
