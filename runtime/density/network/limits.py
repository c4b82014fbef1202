"""What the density system refuses on a network once it knows the nodes."""

from popc.runtime.abi import DensityLayout
from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.network import Nodes
from popc.runtime.runs.grid_options import GridOptions

# The unknowns of a run, and those of an analysis by the number of parameters that it varies.
_MOST_IN_A_RUN, _MOST_IN_AN_ANALYSIS = 4000, (500, 200, 50)


def refuse_large_run(layout: DensityLayout, nodes: Nodes | None) -> None:
    _refuse_above(_MOST_IN_A_RUN, layout, nodes, "a run")


def refuse_large_analysis(layout: DensityLayout, nodes: Nodes | None, ranges: int) -> None:
    _refuse_above(_MOST_IN_AN_ANALYSIS[ranges], layout, nodes, "this analysis")


def refuse_moving_domains(layout: DensityLayout, nodes: Nodes | None, given: GridOptions) -> None:
    """A grid is measured from the reset, and serves all nodes."""
    slots = nodes.slot_places if nodes else range(0)
    for unit in layout.populations:
        name = unit.variables[0].name
        if unit.threshold and name in given.domain and {*slots} & {*unit.threshold.parameters}:
            raise ArgumentError(
                f"the event of {unit.name} differs between the nodes, and with it the domain of "
                f"{name}, so that cannot be given. Leave it to popc."
            )


def _refuse_above(most: int, layout: DensityLayout, nodes: Nodes | None, task: str) -> None:
    if not (nodes and layout.nodes):
        return
    size = sum(nodes.count**own for own in layout.nodes.values[: len(layout.unknowns)])
    if size > most:
        raise ArgumentError(
            f"on {nodes.count:,} nodes the density system has {size:,} averages, summed inputs and "
            f"other unknowns, and {task} with more than {most:,} would take too long. Use a "
            "closure (--system moments), or fewer nodes."
        )
