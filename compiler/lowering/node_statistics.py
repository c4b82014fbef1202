"""Names and statistics on a network: at which nodes each is taken.

`pre.x` on an edge is at the source node, and `A[3].x` at node 3. Any other name is at the node at
hand, and where there is none, a statistic runs over all nodes.
"""

from collections.abc import Callable, Set
from dataclasses import dataclass, field

import sympy

from popc.compiler.ir.atoms import ONE, ZERO, Atom, Average, Delayable, Expr, Noise, PerUnit
from popc.compiler.ir.nodes import Pool, Sent, Topology
from popc.compiler.ir.queries import atoms_of, is_linear, reachable, shifted, symbols_within
from popc.compiler.lowering import averages
from popc.compiler.lowering.separation import as_targets, inverse, separated
from popc.compiler.notation.text import Notation, in_model_terms
from popc.dsl.checking.program import spelled
from popc.dsl.diagnostics import Place, error
from popc.dsl.syntax import Call, Name

# The index of the units at an edge's source.
SOURCE_NODE = "pre[j]"


def _unchanged(value: Expr) -> Expr:
    return value


@dataclass(frozen=True)
class Frame:
    """A statistic is computed as if at one node. Its arguments are `entered` into that node's
    terms, each average is `pooled`, and the result has `left` for the terms of where it stands.
    """

    entered: Callable[[Expr], Expr] = _unchanged
    pooled: Callable[[Expr], Expr] = _unchanged
    left: Callable[[Expr], Expr] = _unchanged

    @property
    def is_pooled(self) -> bool:
        return self.pooled is not _unchanged


@dataclass
class NodeStatistics:
    topology: Topology
    # The node of each index such as A[3].
    _nodes: dict[str, int] = field(default_factory=dict)

    def at_source(self, name: Name, value: Expr) -> Expr:
        """A unit's value, as the other end of an edge reads it."""
        self._refuse_other_units(name, value)
        symbols = self.topology.at_source
        moved = {x: x.changed(delay=x.delay.xreplace(symbols)) for x in atoms_of(Delayable, value)}
        return self._indexed(self._sent(value.xreplace(moved)), SOURCE_NODE)

    def at_node(self, name: Name, value: Expr, node: Expr) -> Expr:
        assert name.owner and name.node
        if not (node.is_Integer and node >= 0):
            remedy = "It shapes the derivation, so a name for it has to be a const."
            raise error(name.node.place, "a node is a whole number, 0 or more", remedy)
        self._refuse_other_units(name, value)
        index = f"{name.owner.text}[{node}]"
        self._nodes[index] = int(node)
        self.topology.named.setdefault(int(node), name.node.place)
        return self._indexed(self._picked(value, int(node)), index)

    def _indexed(self, value: Expr, index: str) -> Expr:
        own = (atom for atom in atoms_of(PerUnit, value) if not atom.source)
        return value.xreplace({atom: atom.changed(source=index) for atom in own})

    def _refuse_other_units(self, name: Name, value: Expr) -> None:
        for atom in filter(self.topology.is_at_node, averages.sources_in(value)):
            cause = f"{spelled(name)} holds {atom.now.name} outside a mean, at another node"
            raise error(name.place, cause, "Put the mean into its definition.")

    def _of_nodes(self, value: Expr) -> list[Expr]:
        """What differs between nodes, but not between the units of one."""
        return [x for x in self.topology.by_node(value) if not isinstance(x, PerUnit | Noise)]

    def _sent(self, value: Expr) -> Expr:
        """Delays are in the edge's terms already."""
        own = filter(self.topology.is_at_node, atoms_of(Average, value))
        return value.xreplace({x: Sent(x.now, x.delay) for x in own} | self.topology.at_source)

    def _picked(self, value: Expr, node: int) -> Expr:
        return value.xreplace({x: self._pool(x, node) for x in self._of_nodes(value)})

    def _pool(self, body: Expr, node: int | None = None) -> Expr:
        """A delay that all in it share is taken out, so that only the result needs a history."""
        delays = {each.delay for each in atoms_of(Delayable, body)}
        delay = delays.pop() if len(delays) == 1 else ZERO
        delay = ZERO if self.topology.varies_by_node(delay) else delay
        return Pool(shifted(body, -delay), node, delay)

    def pooled(self, value: Expr) -> Expr:
        """The mean over the nodes. It raises what `averages.separate` does."""
        terms = separated(value, self._of_nodes(value), self.topology.by_edge(value))
        return sympy.Add(*(x * (ONE if inner == 1 else self._pool(inner)) for x, inner in terms))

    def of_single(self, atom: PerUnit) -> Expr:
        """The value of a population's only unit."""
        value = averages.mean_over(atom.population, atom)
        if atom.source in self._nodes:
            return self._picked(value, self._nodes[atom.source])
        return self._sent(value) if atom.source == SOURCE_NODE else value

    def frame(
        self, call: Call, population: str, values: list[Expr], is_on_node: bool, has_owner: bool
    ) -> Frame:
        """`has_owner` says whether the call names a population, or `pre`."""
        topology, whole = self.topology, sympy.Tuple(*values)
        if not topology.slots:
            return Frame()
        indices = {atom.source for atom in averages.sources_in(whole)}
        own = self._of_nodes(whole)
        on_edge = [x for x in topology.by_edge(whole) if not isinstance(x, PerUnit)]
        if remote := indices & {SOURCE_NODE, *self._nodes}:
            if len(indices) > 1:
                cause = f"this {call.callee.text} runs over units at two different nodes"
                raise error(call.place, cause, "Give each its own mean(...).")
            return self._at_other_node(call, remote.pop(), own, on_edge)
        is_on_nodes = population in topology.populations
        is_pooled = not is_on_node and (
            is_on_nodes or any(isinstance(x, Atom) or not indices for x in own)
        )
        if not (indices or has_owner) and (on_edge or (own and not is_pooled)):
            raise error(
                call.place,
                f"{in_model_terms([*on_edge, *own][0])} has one value here, so there is nothing "
                f"for {call.callee.text} to run over",
                "For a vector's mean over the nodes, write let m = mean(b) at the top level.",
            )
        foreign = as_targets([*on_edge, *([] if is_on_nodes else own)] if indices else [])
        _refuse_in_cumulant(call, foreign)
        barred = topology.edge_symbols | (set() if is_on_nodes else topology.at_source.keys())
        back = inverse(foreign)

        def left(value: Expr) -> Expr:
            _refuse_delays_within(call, value, population, barred)
            return value.xreplace(back)

        def pooled(value: Expr) -> Expr:
            return self.pooled(left(value))

        return Frame(lambda x: x.xreplace(foreign), pooled if is_pooled else _unchanged, left)

    def _at_other_node(self, call: Call, index: str, own: list[Expr], on_edge: list[Expr]) -> Frame:
        node, home = self._nodes.get(index), dict[Expr, Expr]()
        if node is None:
            home = {x: shifted(x.body, x.delay) for x in on_edge if isinstance(x, Sent)}
            home |= inverse(self.topology.at_source)
        foreign = as_targets(x for x in (*own, *on_edge) if x not in home)
        _refuse_in_cumulant(call, foreign)

        def entered(value: Expr) -> Expr:
            picked = (x for x in atoms_of(Pool, value) if node is not None and x.node == node)
            return value.xreplace(home | foreign | {x: shifted(x.body, x.delay) for x in picked})

        def left(value: Expr) -> Expr:
            if node is not None:
                return self._picked(value, node).xreplace(inverse(foreign))
            for population in self.topology.populations:
                _refuse_delays_within(call, value, population, self.topology.slot_symbols)
            return self._sent(value).xreplace(inverse(foreign))

        return Frame(entered, left=left)

    def refuse_double_sum(self, call: Call, values: Expr) -> None:
        """A vector carries no index, so nothing says which of two means it runs with."""
        for each in self._of_nodes(values):
            cause = f"in a mean inside a mean, {in_model_terms(each)} could be at either's node"
            raise error(call.place, cause, "Multiply the two means out.")

    def refuse_unfit_delay(self, value: Expr, delay: Expr, place: Place) -> None:
        if self.topology.by_edge(delay) or self.topology.by_node(delay):
            picked = [x for x in averages.sources_in(value) if x.source in self._nodes]
            for each in (*(x for x in reachable([value]) if isinstance(x, Pool)), *picked):
                raise error(
                    place,
                    f"the delay of {in_model_terms(each)} cannot differ between nodes or edges",
                    "Let a global variable follow it, and delay that.",
                )

    def refuse_edges(self, value: Expr, place: Place) -> None:
        for each in self.topology.by_edge(value):
            cause = f"{in_model_terms(each)} has a value only on an edge"
            raise error(place, cause, "Use it in couple A -> B over W: ...")

    def off_the_nodes(self, value: Expr, place: Place) -> Expr:
        """A single unit needs no `mean`, where it makes no difference what that would enclose."""
        own = self._of_nodes(value)
        if not own:
            return value
        if all(isinstance(each, Average) for each in own) and is_linear(value, own):
            return value.xreplace({each: self._pool(each) for each in own})
        culprit = next((x for x in own if not isinstance(x, Average)), own[0])
        name = Notation()(culprit.body if isinstance(culprit, Average) else culprit)
        remedy = "Average the term over the nodes with mean(...), or take one node, as in A[0].x."
        if not self.topology.populations:
            remedy = f"Put the population on a network, as in population A[N] on {name} = ..."
        raise error(place, f"{name} has one value for each node, and this is at no node", remedy)


def _refuse_in_cumulant(call: Call, foreign: dict[Expr, Expr]) -> None:
    for each in foreign if call.callee.text == "var" or len(call.arguments) > 1 else ():
        raise error(
            call.place,
            f"{in_model_terms(each)} does not belong to the units that this {call.callee.text} "
            "runs over",
            "Take it outside, or write this with means, as in mean(u^2) - mean(u)^2.",
        )


def _refuse_delays_within(call: Call, value: Expr, population: str, barred: Set[Expr]) -> None:
    """A delay that differs between edges can only be taken out of an average as a whole."""
    for average in (x for x in atoms_of(Average, value) if x.population == population):
        delays = (x.delay for x in atoms_of(Delayable, average.body))
        if any(barred & symbols_within(each) for each in delays):
            raise error(
                call.place,
                "this would need an average of its own for each edge or node, since only a part of "
                "it takes their delay",
                "Delay all that is averaged alike, as in let r = f(x) and mean(pre.r(t - d)).",
            )
