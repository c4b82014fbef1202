"""The part of a closure's layout that a network adds.

Its kernels are written for one node or one edge, and read a short list of values of their own. The
runtime calls them for each node and each edge, and adds the results up.
"""

from enum import StrEnum
from typing import NamedTuple

from popc.runtime.abi.common import CompiledFunction, Function, SparseDerivatives


class Readable(StrEnum):
    UNKNOWN = "unknown"
    SUM = "sum"
    SLOT = "slot"


class Read(NamedTuple):
    """One of a kernel's values. On an edge it is the target's, unless it is `at_source`."""

    kind: Readable
    # Among the unknowns of one node and the shared ones, or among the sums, or among the slots.
    number: int
    at_source: bool
    delay: int | None


class Formula(NamedTuple):
    """A kernel, for all the places at which it is evaluated."""

    # None for one place, "" for each node, or the name of a matrix for each of its edges.
    over: str | None
    reads: tuple[Read, ...]
    kernel: CompiledFunction
    # For each number that it writes, which of its group's outputs that is.
    outputs: tuple[int, ...]
    # Columns count its reads, and then the parameters. None where no derivative is needed.
    slopes: SparseDerivatives | None


class Formulas(NamedTuple):
    """What stands for a kernel in the FieldLayout of one node. In the whole network's kernel, each
    output becomes as many consecutive ones as its formula has places.
    """

    formulas: tuple[Formula, ...]

    @property
    def address(self) -> int:
        raise TypeError("these formulas have yet to be laid out over the nodes")


class NodeSum(NamedTuple):
    """Over the edges into each node, with their weights; or else the mean over all nodes, or the
    value at one `node`. It reads only the sums before it.
    """

    body: Formula
    node: int | None


class NodeDelay(NamedTuple):
    slots: tuple[int, ...]
    # (p): the delay, and then its derivative by each parameter.
    value: Function


class NetworkLayout(NamedTuple):
    sums: tuple[NodeSum, ...]
    delays: tuple[NodeDelay, ...]
    # The parameters proper, which come first in `p`.
    parameters: int
    # For each population, whether it is on the nodes.
    populations: tuple[bool, ...]
    # The derivatives of the algebraic equations by their own unknowns, row after row.
    constraints: Formulas | None


class NetworkDerivatives(NamedTuple):
    """The second and the third, for each sum and then for each formula of the rates."""

    formulas: tuple[tuple[SparseDerivatives, SparseDerivatives], ...]
