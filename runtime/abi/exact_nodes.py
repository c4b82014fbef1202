"""The part of the exact system's layout that a network adds.

Every value is a row with an entry for each node. One that all nodes share has the same in each. A
matrix over which a coupling is evaluated edge by edge has a table of rows too, with an entry for
each edge. A table lies in tiles of a block's width, so that a block kernel can take one tile.

The rows of the nodes begin with the `values` of any model: the present averages, the totals of the
events, and the parts of the arrivals. A kernel of formulas takes (a tile, count, 0, the time, -,
parameters, the tile that it writes).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from popc.runtime.abi.common import CompiledFunction, Function

# The table of the nodes. The others are named by their matrix.
NODES = ""


class Row(NamedTuple):
    table: str
    number: int


class RowFormulas(NamedTuple):
    """Computes some rows of a table from others."""

    table: str
    kernel: CompiledFunction


class Terms(NamedTuple):
    """Those of a sum Σ weight · value(t − delay): one for each edge of a matrix, or for each node.

    A term reads the value at its source, and counts at its target. A node is both of its own.
    """

    matrix: str
    # (p): the weights and the delays. A matrix's own entries are in the first.
    values: Function
    # The one node that has a term, if not all have.
    node: int | None = None
    # Whether all terms make one number, which the nodes share, and whether that is their mean.
    is_shared: bool = False
    is_mean: bool = False
    # Whether the value is the same at all nodes, and whether an edge reads it at its target.
    reads_shared: bool = False
    reads_target: bool = False


class Sum(NamedTuple):
    """In a table of edges, each term has an entry of its own."""

    source: Row
    target: Row
    terms: Terms


class Spikes(NamedTuple):
    """How those of an arrival get to their targets."""

    terms: Terms
    # The row that multiplies each at its source, or −1.
    factor: int
    # Whether anything reads its WHOLE_RATE, or how many have arrived.
    is_read_whole: bool


@dataclass(frozen=True)
class RowLayout:
    # The populations that have a copy at each node.
    populations: tuple[str, ...]
    # How many rows each table has.
    tables: dict[str, int]
    # The rows that never change: slots with their numbers, and sums that are only their weights.
    slots: tuple[tuple[Row, int], ...]
    degrees: tuple[tuple[Row, Terms], ...]
    # In their order: what follows from the averages at every stage, and then for a record.
    stepped: tuple[RowFormulas | Sum, ...]
    recorded: tuple[RowFormulas | Sum, ...]
    arrivals: tuple[Spikes, ...]
    # `prepare` leaves out the coefficients that are constant, and those that change only with the
    # spikes that arrive.
    constants: CompiledFunction | None
    arriving: CompiledFunction | None
    # Of the numbers that a record takes from the report: which have an entry for each node.
    is_by_node: tuple[bool, ...]
    # (row, t, p, draws, read): an average or a formula for t ≤ 0, where read(row, t) gives others.
    history: Callable[..., Any]
    # The rows for which that holds time itself, or reads one that does.
    timed: tuple[Row, ...]
