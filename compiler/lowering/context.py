"""Where an expression stands, which decides what its names and its statistics mean."""

from dataclasses import dataclass, field

from popc.compiler.ir.atoms import GLOBAL, Expr
from popc.dsl.checking.program import Scope


@dataclass(frozen=True)
class Context:
    scope: Scope
    population: str = GLOBAL
    pre: str | None = None
    arguments: dict[str, Expr] = field(default_factory=dict)
    # Inside a branch of `if`, which need not be defined for all parameter values.
    is_guarded: bool = False
    # While a limit is taken: by name and number, the symbols that stand for named numbers.
    stand_ins: dict[tuple[str, Expr], Expr] | None = None
    # At a node of a network a statistic stays within that node, and elsewhere it takes in all.
    is_on_node: bool = False
    # Whether the value may differ between nodes though it stands at none, as an argument may.
    takes_nodes: bool = False
    # Whether `pre` is at the other end of an edge.
    is_on_edge: bool = False
    # Whether a statistic encloses it, which then runs over any distributed delay too.
    is_averaged: bool = False
    # Whether the value may be a distributed delay, as a unit's argument may.
    takes_delay: bool = False
