"""The search for a network's stationary states, in which each try costs a density for each node.

It starts from states in which all nodes are alike, and from some in which they are not. It goes on
for as long as those lead to new states.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.network.equations import NetworkEquations
from popc.runtime.density.steady.search import Conditions, Search
from popc.runtime.density.steady.starts import Region
from popc.runtime.errors import warn

# The rest is for each unit of effort. The starts in a row that have to lead to nothing new, the
# same where densities are dear, and the most starts.
_IDLE, _FEW_IDLE, _MOST_STARTS = 9, 3, 72
# The rough densities from which on they are dear.
_MANY_DENSITIES = 1500
# The states after which the search ends, and the same in a large network.
_MOST_STATES, _MOST_IF_LARGE = 24, 5
# The unknowns, times the densities, up to which there are scans along the unknowns.
_SCANNED = 64


def search_network(
    search: Search, region: Region, first: Conditions, effort: int, spent: Callable[[], int]
) -> None:
    """`spent` tells how many rough densities have been computed."""
    idle, is_settled = 0, False
    most = effort * (_MOST_IF_LARGE if region.equations.is_large else _MOST_STATES)
    for start in _starts(region, first, effort):
        known = len(search.found)
        search.descend(start)
        idle = idle + 1 if len(search.found) == known else 0
        is_dear = spent() > _MANY_DENSITIES * effort
        # Among many states, a few idle starts say little.
        needed = effort * max(_FEW_IDLE if is_dear else _IDLE, known)
        if is_settled := bool(known) and idle >= needed:
            search.look_between()
            if is_dear or search.may_be_complete:
                break
        if spent() > 10 * _MANY_DENSITIES * effort or len(search.found) >= most:
            break
    scanned = len(region.scanned) * len(region.equations.sites)
    if len(search.found) >= most or (search.found and not is_settled):
        warn(
            "the network has many stationary states, and the search still finds new ones. A higher "
            "resolution goes on for longer, and an initial state leads to those near it."
        )
    elif not search.may_be_complete and scanned <= _SCANNED * effort:
        search.scan(region.scanned, partial(region.lines, effort=effort), _SCANNED * effort)
        search.look_between()


def _starts(region: Region, first: Conditions, effort: int) -> list[Floats]:
    """The initial state comes first, and then all nodes far out on either side."""
    equations = region.equations
    assert isinstance(equations, NetworkEquations)
    special, starts = np.split(region.starts(first, _MOST_STARTS * effort), [3])
    is_alike = np.arange(len(starts)) % 3 > 0
    starts[is_alike] = starts[is_alike][:, equations.at_first_node[: equations.core]]
    order = np.argsort(starts[is_alike] @ (1 / first.scales))
    outer = starts[is_alike][order[[len(order) // 10, -1 - len(order) // 10]]]
    every = np.vstack([special[1], special[0], outer, starts[0], special[2], starts[1:]])
    return list({each.tobytes(): each for each in every}.values())
