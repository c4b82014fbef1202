"""A bifurcation diagram in one parameter or in two."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from popc.core.bound_model import BoundModel
from popc.core.records import DEPTH, GREATEST_DEPTH, DiagramRequest
from popc.io.progress import ProgressOption, reporting
from popc.results.diagram import Diagram
from popc.runtime.abi import SystemKind
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ArgumentError, check_whole, warn
from popc.runtime.runs.grid_options import NO_GRID_OPTIONS, GridOptions
from popc.runtime.runs.interrupts import Interrupted
from popc.tasks.along_line import AlongLine
from popc.tasks.analysis import Analysis, Ranges
from popc.tasks.over_plane import OverPlane

if TYPE_CHECKING:
    from popc.runtime.density.steady.errors import Check

_Found = tuple[Diagram, AlongLine | OverPlane]
_INTERRUPTED = "The search was interrupted. This is what it had finished, and more may be missing."


def refuse_cycles_on_a_grid(system: SystemKind, cycles: bool) -> None:
    if cycles and system.has_grid:
        raise ArgumentError(
            "branches of cycles are followed only for closures, and not for the density system. "
            "Leave cycles out, and use popc cycle or a sweep for the orbits."
        )


def find_diagram(
    bound: BoundModel,
    system: SystemKind,
    vary: Mapping[str, Any],
    only_hopf: bool = False,
    cycles: bool = False,
    resolution: int = 1,
    progress: ProgressOption = False,
    depth: int = DEPTH,
    grid: GridOptions = NO_GRID_OPTIONS,
) -> Diagram:
    analysis = Analysis(bound, system, resolution, grid, cycles)
    check_whole("depth", depth, 0, GREATEST_DEPTH)
    refuse_cycles_on_a_grid(system, cycles)
    if depth != DEPTH and not cycles:
        warn("depth has no effect without cycles")

    def work(field: SteadySystem, ranges: Ranges) -> _Found:
        request = DiagramRequest(ranges, only_hopf, cycles, resolution, depth)
        search = (AlongLine if len(ranges) == 1 else OverPlane)(
            field, bound.values, request, report
        )
        with field.checking_accuracy():
            try:
                search.search()
                return Diagram(bound, system, **vars(search.parts())), search
            except KeyboardInterrupt:
                if not search.has_results:
                    raise
                parts = vars(replace(search.parts(), search=_INTERRUPTED))
                result = Diagram(
                    bound, system, **parts, partial=True, discretisation=field.discretisation()
                )
                raise Interrupted(result=result) from None

    def checked(found: _Found, check: "Check") -> tuple[_Found, float]:
        return found, found[1].error(check)

    ranges = bound.checked_ranges(vary, system)
    with reporting(progress, "following the bifurcations") as report:
        (diagram, _), discretisation = analysis.solved(work, checked, ranges)
    return replace(diagram, discretisation=discretisation)
