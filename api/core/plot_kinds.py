"""The kinds of plots. They are checked before any work is done, and without matplotlib."""

from popc.runtime.abi import SystemKind
from popc.runtime.errors import ArgumentError, check_choice

DISTRIBUTION, RASTER, NODES, CORRELATION = "distribution", "raster", "nodes", "correlation"
DIAGRAM, MODE = "diagram", "mode"
_OF_MEASURES = ("phase", "density", "autocorrelation", "spectrum", "frequencies")
# By command, with the default first.
PLOT_KINDS = {
    "simulate": ("series", *_OF_MEASURES, RASTER, NODES, CORRELATION, DISTRIBUTION),
    "stability": ("roots", DISTRIBUTION),
    "hopf": (DIAGRAM, MODE),
    "bifurcations": (DIAGRAM, MODE),
    "cycle": ("orbit", DISTRIBUTION),
}


def check_kind(command: str, kind: str, system: SystemKind) -> None:
    check_choice("kind", kind, PLOT_KINDS[command])
    if kind == DISTRIBUTION and not system.has_grid:
        raise ArgumentError(no_distribution(system.name))


def check_network(kind: str, has_nodes: bool) -> None:
    if kind in (NODES, CORRELATION, MODE) and not has_nodes:
        raise ArgumentError(f"the kind {kind} draws the nodes of a network, and there is none")


def check_diagram_kind(kind: str, has_nodes: bool) -> None:
    check_choice("kind", kind, PLOT_KINDS["bifurcations"])
    check_network(kind, has_nodes)


def check_run_kind(kind: str) -> None:
    """For a run whose system is not yet known."""
    check_choice("kind", kind, PLOT_KINDS["simulate"])


def no_distribution(system: str) -> str:
    return (
        f"the kind distribution draws the density of the units, which the {system} system does not "
        "compute. Use --system density, or model.density in Python."
    )
