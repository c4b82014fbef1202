"""A bifurcation diagram in one parameter or in two."""

from collections.abc import Mapping
from typing import Any

from popc.core.bound_model import BoundModel
from popc.core.parameters import checked_ranges
from popc.core.records import DEPTH, GREATEST_DEPTH, DiagramRequest
from popc.io.progress import ProgressOption, reporting
from popc.results.diagram import Diagram
from popc.runtime.abi import SystemKind
from popc.runtime.errors import check_whole, warn
from popc.tasks.along_line import along_line
from popc.tasks.over_plane import over_plane
from popc.tasks.stability import check_analysis, steady_system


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
    field = steady_system(bound, system, [*map(list(bound.params).index, ranges)])
    search = along_line if len(ranges) == 1 else over_plane
    with reporting(progress, "following the bifurcations") as report, field.checking_accuracy():
        request = DiagramRequest(ranges, only_hopf, cycles, resolution, depth)
        parts = search(field, bound.values, request, report)
    return Diagram(bound, system, **vars(parts))
