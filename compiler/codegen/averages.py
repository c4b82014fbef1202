"""The order in which the exact kernel computes population averages.

An average of a unit's own present state is summed while the unit is updated. One that also reads
time or other averages needs a further pass over the units, after those that it reads: its level.
Averages that only the recording needs are summed only when a sample is taken.
"""

from dataclasses import dataclass
from functools import cache
from itertools import groupby

from popc.compiler.ir.atoms import TIME, Average, Expr, Local
from popc.compiler.ir.network import Network
from popc.compiler.ir.nodes import Remote
from popc.compiler.ir.queries import atoms_of


@dataclass(frozen=True)
class AveragePlan:
    # All averages at the present time: those of every step first, by level, then by population.
    present: list[Average]
    stepped_count: int
    # The delayed averages that are read.
    delayed: list[Average]
    # Level 0 of the stepped ones, their further levels, and the levels of the recorded ones.
    fused: list[Average]
    stepped_levels: list[list[Average]]
    recorded_levels: list[list[Average]]


def plan_averages(
    network: Network, equations: list[Expr], recorded: list[Expr], tallies: list[Average]
) -> AveragePlan:
    """The `tallies` of a population's events come before its other averages."""
    read = _reachable([*equations, *recorded])
    delayed = [average for average in read if average.delay != 0]
    read = [each for each in read if not isinstance(each, Remote)]
    # Every variable's mean is summed at each step: it shows at once which variable diverges.
    means = [Average(p.name, each.symbol) for p in network.populations for each in p.variables]
    needed = _reachable([*tallies, *means, *equations, *delayed])
    stepped = dict.fromkeys(each.now for each in needed if not isinstance(each, Remote))
    delayed = [each for each in delayed if not isinstance(each, Remote)]
    only_recorded = [each for each in read if each.delay == 0 and each not in stepped]
    names = [population.name for population in network.populations]
    rank = {average: index for index, average in enumerate([*tallies, *means])}

    def by_level(averages: list[Average]) -> list[list[Average]]:
        def order(each: Average) -> tuple[int, int, int]:
            return _level(each), names.index(each.population), rank.get(each, len(rank))

        return [list(group) for _, group in groupby(sorted(averages, key=order), key=_level)]

    fused, *further = by_level(list(stepped))
    recorded_levels = by_level(only_recorded)
    present = [each for level in (fused, *further, *recorded_levels) for each in level]
    return AveragePlan(present, len(stepped), delayed, fused, further, recorded_levels)


def _reachable(expressions: list[Expr]) -> list[Average]:
    found: dict[Average, None] = {}
    waiting = atoms_of(Average, *expressions)
    while waiting:
        average = waiting.pop(0)
        if average not in found:
            found[average] = None
            waiting += atoms_of(Average, average.body)
    return list(found)


@cache
def _level(average: Average) -> int:
    body = average.body
    inner = [_level(each.now) for each in atoms_of(Average, body)]
    if isinstance(average, Remote):
        # It takes no pass over units.
        return max(inner, default=0)
    reads_past = any(local.delay != 0 for local in atoms_of(Local, body))
    return 1 + max(inner, default=0) if inner or reads_past or TIME in body.free_symbols else 0
