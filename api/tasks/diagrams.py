"""A bifurcation diagram in one parameter or in two."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from popc.core.bound_model import BoundModel
from popc.core.parameters import checked_ranges
from popc.core.records import DEPTH, GREATEST_DEPTH, DiagramRequest
from popc.io.progress import ProgressOption, reporting
from popc.results.diagram import Diagram
from popc.runtime.abi import SystemKind
from popc.runtime.errors import check_whole, warn
from popc.runtime.runs.interrupts import Interrupted
from popc.tasks.along_line import AlongLine
from popc.tasks.over_plane import OverPlane
from popc.tasks.stability import check_analysis, steady_system

_INTERRUPTED = "The search was interrupted. This is what it had finished, and more may be missing."


def find_diagram(
    bound: BoundModel,
    system: SystemKind,
    vary: Mapping[str, Any],
    only_hopf: bool = False,
    cycles: bool = False,
    resolution: int = 1,
    progress: ProgressOption = False,
    depth: int = DEPTH,
) -> Diagram:
    check_analysis(bound, system, resolution)
    check_whole("depth", depth, 0, GREATEST_DEPTH)
    if depth != DEPTH and not cycles:
        warn("depth has no effect without cycles")
    ranges = checked_ranges(bound.compiled, bound.values, vary, system)
    request = DiagramRequest(ranges, only_hopf, cycles, resolution, depth)
    with reporting(progress, "following the bifurcations") as report:
        field = steady_system(bound, system, ranges)
        work = (AlongLine if len(ranges) == 1 else OverPlane)(field, bound.values, request, report)
        with field.checking_accuracy():
            try:
                work.search()
                return Diagram(bound, system, **vars(work.parts()))
            except KeyboardInterrupt:
                if not work.has_results:
                    raise
                parts = vars(replace(work.parts(), search=_INTERRUPTED))
                raise Interrupted(result=Diagram(bound, system, **parts, partial=True)) from None
