"""The Fokker–Planck equations of a network, with the node as an index."""

from popc.compiler.ir.atoms import Atom, Average, Expr, PerUnit
from popc.compiler.ir.network import Network
from popc.compiler.ir.node_rewriting import Node
from popc.compiler.report.density_equations import DensityEquations
from popc.compiler.report.indices import Indexing


class DensityIndexing(Indexing):
    """Densities and their averages take the index. A unit's variables are only their arguments."""

    def __init__(self, network: Network, written: DensityEquations) -> None:
        """All of `written` that is to be shown must have been asked for."""
        super().__init__(network, written.labels)
        self._by_node |= {
            function
            for function, population in written.owners.items()
            if population in self.topology.populations
        }

    def variable(self, atom: Atom, node: Node, delay: Expr) -> Expr:
        if isinstance(atom, PerUnit):
            return atom
        if not isinstance(atom, Average):
            return super().variable(atom, node, delay)
        if self.topology.is_at_node(atom):
            return self.indexed(atom, node, delay=delay)
        return atom.changed(delay=delay)
