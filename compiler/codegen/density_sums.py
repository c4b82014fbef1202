"""The sums over edges and the means over nodes of a density system, term by term.

What a source sends is evaluated on each edge, which costs little beside the densities. So every
term is one formula in values at the two ends of its edge, each with a delay of its own.
"""

from typing import NamedTuple

import sympy

from popc.compiler.ir.atoms import TIME, ZERO, Delayable, Expr
from popc.compiler.ir.nodes import Link, Remote, Sent, Topology
from popc.compiler.ir.queries import atoms_of, is_constant, shifted


class Reading(NamedTuple):
    """A value that a term reads. `atom` is at the present time, and `delay` in the edge's terms."""

    atom: Expr
    delay: Expr
    at_source: bool


class Term(NamedTuple):
    value: Expr
    # By the symbol that stands for it in the value.
    readings: dict[Expr, Reading]

    @property
    def in_atoms(self) -> Expr:
        """With no difference between the ends of an edge, as a search for inputs needs it."""
        atoms = {key: shifted(x.atom, x.delay) for key, x in self.readings.items()}
        return self.value.xreplace(atoms)


def term_of(total: Remote, topology: Topology) -> Term:
    symbols: dict[Reading, Expr] = {}

    def read(atom: Delayable, delay: Expr, at_source: bool) -> Expr:
        is_fixed = isinstance(atom, Link) and is_constant(atom.body)
        reading = Reading(atom.now, ZERO if is_fixed else sympy.expand_mul(delay), at_source)
        return symbols.setdefault(reading, sympy.Symbol(f"({len(symbols)})", real=True))

    def at_source(sent: Sent) -> Expr:
        own = {
            x: read(x, x.delay.xreplace(topology.at_source) + sent.delay, True)
            for x in atoms_of(Delayable, sent.body)
        }
        return sent.body.xreplace(own | topology.at_source | {TIME: TIME - sent.delay})

    values = {
        x: at_source(x) if isinstance(x, Sent) else read(x, x.delay, False)
        for x in atoms_of(Delayable, total.body)
    }
    value = total.body.xreplace(values)
    return Term(value, {symbol: reading for reading, symbol in symbols.items()})
