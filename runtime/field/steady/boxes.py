"""All equilibria, by ruling out boxes of states with interval arithmetic.

A box shrinks in two ways, neither of which can lose a solution. Each operation's bounds are carried
back from "the rate is 0" to its operands (Benhamou, Goualard, Granvilliers and Puget 1999), which
turns a bounded nonlinearity into bounds on the state. And Krawczyk's (1969) form of Newton's method
closes in on a simple solution. A box that shrinks little is split. If only points are left in the
end, there is no equilibrium anywhere else.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from popc.runtime import intervals
from popc.runtime.arrays import Flags, Floats, stacked
from popc.runtime.field.steady.graph import Graph, Node, erf
from popc.runtime.intervals import Interval
from popc.runtime.native.bounds import add, factor_within, multiply
from popc.runtime.tables import table_at

# In the unknowns' units: what counts as a point near 0.
_SMALLEST = 1e-20
# Relative. A box this narrow counts as a point.
_POINT = 1e-10
# So does one this narrow that holds at most one solution, which Newton's method then finds.
_NEAR_ENOUGH = 1e-7
# For each unit of effort: the boxes at a time, and the passes over them. Fewer boxes than `_BATCH`
# cost no less, so they are split further.
_MOST_BOXES, _MOST_PASSES, _BATCH = 3000, 70, 256
# A large graph gets fewer boxes, so that no more bounds than this are held at a time.
_MOST_BOUNDS = 3_000_000


def _either_branch(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    undecided = intervals.chosen(condition.high > 0, intervals.hull(then, otherwise), otherwise)
    return intervals.chosen(condition.low > 0, then, undecided)


def _larger(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high))


def _smaller(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.low, b.low), np.minimum(a.high, b.high))


_TESTS: dict[str, Callable[..., Interval]] = {
    "zero": lambda x: Interval(1.0 * ((x.low == 0) & (x.high == 0)), 1.0 * x.holds_zero),
    "positive": lambda x: Interval(1.0 * (x.low > 0), 1.0 * (x.high > 0)),
    "nonnegative": lambda x: Interval(1.0 * (x.low >= 0), 1.0 * (x.high >= 0)),
}
_BOUNDS: dict[str, Callable[..., Interval]] = {
    "add": lambda *terms: reduce(add, terms),
    "multiply": lambda *factors: reduce(multiply, factors),
    "power": lambda base, exponent: intervals.power(base, exponent.low),
    "abs": intervals.absolute,
    "max": _larger,
    "min": _smaller,
    "either": _larger,
    "both": _smaller,
    "if": _either_branch,
    "within": lambda bounds: bounds,
    "any": lambda: Interval(-1.0, 1.0),
    "other": lambda *_: Interval(-np.inf, np.inf),
    "erf": partial(intervals.rising, erf),
    "table": lambda handle, x: table_at(handle.low).bounds(x),
    "slope": lambda handle, x: table_at(handle.low).slope_bounds(x),
    **_TESTS,
    **{name: getattr(intervals, name) for name in ("exp", "log", "sin", "cos", "tan", "cosh")},
    **{name: partial(intervals.rising, getattr(np, name)) for name in ("atan", "sinh", "tanh")},
}
# Past the end of a function's range the inverse is NaN, which is no bound.
_INVERSES: dict[str, Callable[[Interval], Interval]] = {
    "exp": intervals.log,
    "log": intervals.exp,
    "sinh": partial(intervals.rising, np.asinh),
    "tanh": lambda x: intervals.rising(np.atanh, intervals.widened(*x)),
    "abs": lambda x: Interval(-x.high, x.high),
}


class Totals(NamedTuple):
    """Each row of `laws` times the unknowns is what it is at `state`. The equations that have
    isolated solutions are then f(u) − pull · (u − state) = 0. All is in the model's units.
    """

    laws: Floats
    pull: Floats
    state: Floats


class Enclosure(NamedTuple):
    """The middles of the boxes that are left, a row each."""

    points: Floats
    # Of those that were still wide when the work ran out. If there are none, `points` are all.
    undecided: Floats


@np.errstate(all="ignore")
def enclose(
    graph: Graph, totals: Totals, domain: Interval, units: Floats, parameters: Floats, effort: int
) -> Enclosure:
    """The domain and the result are in the given units. A box is a column of its two bounds."""
    constants = graph.constants(parameters)
    if not np.isfinite(list(constants.values())).all():
        return Enclosure(np.empty((0, len(units))), _middles(domain)[None])
    equations, column = _Equations(graph, constants, totals), units[:, None]
    boxes, points = Interval(domain.low[:, None], domain.high[:, None]), []
    most_boxes = effort * min(_MOST_BOXES, _MOST_BOUNDS // len(graph.nodes))
    for _ in range(_MOST_PASSES * effort):
        before = _widths(boxes)
        narrowed, is_possible, is_single = equations.narrowed(
            Interval(*(x * column for x in boxes))
        )
        boxes = Interval(*(x[:, is_possible] / column for x in narrowed))
        widths = _widths(boxes)
        is_small = (np.asinh(boxes.high) - np.asinh(boxes.low)).max(axis=0) < _NEAR_ENOUGH
        is_point = (widths.max(axis=0) <= _POINT) | (is_small & is_single[is_possible])
        points.append(_middles(boxes).T[is_point])
        is_open = widths > _POINT
        gains = np.where(is_open, widths / before[:, is_possible], 1.0)
        has_shrunk = gains.prod(axis=0) < 0.3 ** np.sqrt(is_open.sum(axis=0))
        kept, stalled = (_some(boxes, ~is_point & flags) for flags in (has_shrunk, ~has_shrunk))
        boxes = Interval(*map(np.hstack, zip(kept, _split(stalled), strict=True)))
        if not 0 < boxes.low.shape[1] <= most_boxes:
            break
    return Enclosure(np.concatenate(points), _middles(boxes).T)


def _some(boxes: Interval, flags: Flags) -> Interval:
    return Interval(boxes.low[:, flags], boxes.high[:, flags])


def _middles(boxes: Interval) -> Floats:
    """Geometric far out, and arithmetic near 0."""
    middles = np.sinh((np.asinh(boxes.low) + np.asinh(boxes.high)) / 2)
    return np.asarray(np.clip(middles, *boxes))


def _widths(boxes: Interval) -> Floats:
    """Relative, by unknown and box."""
    return np.asarray(
        np.asinh(boxes.high * _POINT / _SMALLEST) - np.asinh(boxes.low * _POINT / _SMALLEST)
    )


def _split(boxes: Interval) -> Interval:
    """Each across its widest side, off the round values where solutions like to lie."""
    count = boxes.low.shape[1]
    pieces = int(np.clip(_BATCH // max(count, 1), 2, 32))
    low, high = np.asinh(boxes.low), np.asinh(boxes.high)
    side = np.where(_widths(boxes) > _POINT, high - low, -1.0).argmax(axis=0), np.arange(count)
    shares = np.linspace(0, 1, pieces + 1)[:, None] ** 1.07
    cuts = np.clip(
        np.sinh(low[side] + shares * (high - low)[side]), boxes.low[side], boxes.high[side]
    )
    cuts[0], cuts[-1] = boxes.low[side], boxes.high[side]
    parts = Interval(*(np.tile(x, pieces) for x in boxes))
    places = np.tile(side[0], pieces), np.arange(count * pieces)
    parts.low[places], parts.high[places] = cuts[:-1].ravel(), cuts[1:].ravel()
    return parts


class _Equations:
    def __init__(self, graph: Graph, constants: dict[int, np.float64], totals: Totals) -> None:
        self._graph, self._constants, self._totals = graph, constants, totals

    def narrowed(self, boxes: Interval) -> tuple[Interval, Flags, Flags]:
        """Smaller boxes with the same solutions, which of them may hold any, and which not two."""
        boxes, is_possible = self._carried_back(self._with_totals(boxes))
        is_single = np.zeros_like(is_possible)
        if self._graph.slopes:
            remaining, is_single[is_possible] = self._newton_step(_some(boxes, is_possible))
            boxes.low[:, is_possible], boxes.high[:, is_possible] = remaining
        return boxes, is_possible & ~boxes.is_empty.any(axis=0), is_single

    def _with_totals(self, boxes: Interval) -> Interval:
        """Each term of a fixed total is what the others leave."""
        boxes = Interval(boxes.low.copy(), boxes.high.copy())
        for law in self._totals.laws:
            members, total = np.flatnonzero(law), law @ self._totals.state
            own = [Interval(boxes.low[x], boxes.high[x]) for x in members]
            terms = [multiply(x, Interval(w, w)) for x, w in zip(own, law[members], strict=True)]
            others = _all_but_each([*terms, intervals.widened(-total, -total)], add)
            for index, bounds, rest in zip(members, own, others, strict=False):
                part = multiply(rest, Interval(*[-1 / law[index]] * 2))
                boxes.low[index], boxes.high[index] = intervals.intersection(bounds, part)
        return boxes

    def _bounds(self, boxes: Interval, nodes: list[Node]) -> list[Interval]:
        bounds = [Interval(*pair) for pair in zip(*boxes, strict=True)]
        for operation, operands in nodes[len(bounds) :]:
            if operation == "constant":
                bounds.append(Interval(*[self._constants[len(bounds)]] * 2))
            else:
                bounds.append(_BOUNDS[operation](*(bounds[each] for each in operands)))
        return bounds

    def _carried_back(self, boxes: Interval) -> tuple[Interval, Flags]:
        nodes, (size, count) = self._graph.rate_nodes, boxes.low.shape
        bounds, is_possible = self._bounds(boxes, nodes), np.ones(count, dtype=bool)
        # A branch of an `if` need not be taken, so nothing is asked of what only it holds.
        reached = set(self._graph.rates)
        for index in reached:
            bounds[index] = intervals.intersection(bounds[index], Interval(0.0, 0.0))
        for index in (each for each in reversed(range(len(nodes))) if each in reached):
            is_possible &= ~bounds[index].is_empty
            operation, operands = nodes[index]
            for each, part in self._operands_within(operation, operands, bounds, bounds[index]):
                bounds[each] = intervals.intersection(bounds[each], part)
                reached.add(each)
        return self._table(bounds, range(size), count), is_possible

    def _operands_within(
        self, operation: str, operands: tuple[int, ...], bounds: list[Interval], value: Interval
    ) -> list[tuple[int, Interval]]:
        own = [bounds[each] for each in operands]
        if operation in ("add", "multiply"):
            parts = []
            for index, others in enumerate(_all_but_each(own, _BOUNDS[operation])):
                if operands[index] in self._constants:
                    continue
                if operation == "add":
                    part = add(value, intervals.negative(others))
                else:
                    part = factor_within(own[index], others, value)
                parts.append((operands[index], part))
            return parts
        if operation == "power":
            return [(operands[0], intervals.base_within(own[0], own[1].low, value))]
        return [(operands[0], _INVERSES[operation](value))] if operation in _INVERSES else []

    @staticmethod
    def _table(bounds: list[Interval], nodes: range | tuple[int, ...], count: int) -> Interval:
        return Interval(*(stacked([bounds[x][end] for x in nodes], (count,)) for end in (0, 1)))

    def _newton_step(self, boxes: Interval) -> tuple[Interval, Flags]:
        """Every solution in a box X with the middle m is in m − Y f(m) + (1 − Y f′(X))(X − m).

        Any matrix Y will do, if f has no jump in the box. The inverse of f′'s middle is the best.
        If |1 − Y f′(X)| contracts, there is at most one solution.
        """
        graph, (size, count) = self._graph, boxes.low.shape
        middles = (boxes.low + boxes.high) / 2
        bounds = self._bounds(boxes, graph.nodes)
        at_middles = self._bounds(Interval(middles, middles), graph.rate_nodes)
        rates, rate_radii = _centred(self._table(at_middles, graph.rates, count), (size, 1))
        slopes, slope_radii = _centred(self._table(bounds, graph.slopes or (), count), (size, size))
        pull, offsets = self._totals.pull, (middles.T - self._totals.state)[..., None]
        rates, slopes = rates - pull @ offsets, slopes - pull
        rate_radii = rate_radii + 1e-14 * np.abs(pull) @ (
            np.abs(offsets) + np.abs(middles.T)[..., None]
        )
        is_smooth: Flags = np.ones(count, dtype=bool)
        is_smooth &= np.isfinite(slope_radii).all(axis=(1, 2)) & np.isfinite(rate_radii).all(
            axis=(1, 2)
        )
        for node, own in zip(graph.nodes, bounds, strict=True):
            if node.operation in _TESTS:
                is_smooth &= own.low == own.high
            elif node.operation == "power" and bounds[node.operands[1]].low % 1:
                is_smooth &= bounds[node.operands[0]].low >= 0
            elif node.operation == "log":
                is_smooth &= bounds[node.operands[0]].low > 0
        is_smooth[is_smooth] = np.linalg.slogdet(slopes[is_smooth]).sign != 0
        inverses = np.zeros_like(slopes)
        inverses[is_smooth] = np.linalg.inv(slopes[is_smooth])
        radii = _centred(boxes, (size, 1))[1]
        spread = np.abs(np.eye(size) - inverses @ slopes) + np.abs(inverses) @ slope_radii
        reach = (spread @ radii + np.abs(inverses) @ rate_radii)[..., 0].T
        centres = middles - (inverses @ rates)[..., 0].T
        image = intervals.widened(centres - reach, centres + reach)
        is_usable = is_smooth & np.isfinite(reach) & np.isfinite(centres)
        # The norm of a power bounds the spectral radius, even if the units are far apart.
        is_single = is_smooth & (np.linalg.matrix_power(spread, 32).sum(axis=2).max(axis=1) < 1)
        return intervals.chosen(is_usable, intervals.intersection(boxes, image), boxes), is_single


def _centred(table: Interval, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Middles and radii, as a matrix for each box. The radii cover the rounding of products."""
    low, high = (x.T.reshape(-1, *shape) for x in table)
    return (low + high) / 2, (high - low) / 2 + 4e-15 * np.maximum(np.abs(low), np.abs(high))


def _all_but_each(operands: list[Interval], combine: Callable[..., Interval]) -> list[Interval]:
    """For each operand, the sum or product of the others."""
    before = list(accumulate(operands[:-1], combine))
    after = list(accumulate(operands[:0:-1], combine))[::-1]
    return [after[0], *map(combine, before[:-1], after[1:]), before[-1]]
