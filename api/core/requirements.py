"""Parameter values and arrays, checked against what the model requires of them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from popc.core.compiled import Compiled
from popc.core.parameters import check_name, number, refuse_data
from popc.dsl.diagnostics import Findings, error
from popc.runtime.abi import Bound, SystemKind, ValueRule
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.nodes.network import Edges, Nodes

_CONDITIONS: dict[Bound, tuple[Callable[[Floats], Any], str]] = {
    "whole": (lambda x: (x >= 1) & (abs(x - np.round(x)) < 1e-9 * x), "a whole number, 1 or more"),
    "nonnegative": (lambda x: x >= 0, "0 or more"),
    "positive": (lambda x: x > 0, "more than 0"),
    "nonzero": (lambda x: x != 0, "other than 0"),
}
# Where a range is checked. A condition seldom fails only between two of these.
_RANGE_CHECKS = 33


class _Evaluated(NamedTuple):
    """A rule's one value, or its value at each node, or on each of some edges."""

    rule: ValueRule
    values: Floats
    # What it was computed from.
    parameters: Any
    edges: Edges | None = None

    @property
    @np.errstate(invalid="ignore")
    def first_failure(self) -> int | None:
        holds = np.isfinite(self.values) & _CONDITIONS[self.rule.condition][0](self.values)
        return None if holds.all() else int(holds.argmin())


def check_values(
    compiled: Compiled,
    values: Floats,
    nodes: Nodes | None,
    system: SystemKind | None,
    varied: Collection[str] = (),
) -> None:
    """What the model requires, and what one system does if it is named.

    The values of the `varied` parameters come from ranges, so the remedy speaks of those.
    """
    findings, reported = Findings(), set()
    for each in _requirements(compiled, values, nodes, system):
        rule, failure = each.rule, each.first_failure
        if failure is not None and rule.parameters not in reported:
            reported.add(rule.parameters)
            names = [name.removeprefix("pre.") for name in rule.parameters]
            names = [
                x for x in names if x in (*compiled.outline.parameters, *compiled.outline.data)
            ]
            remedy = f"Give {' or '.join(names)} another value." if names else ""
            if ranged := [name for name in names if name in varied]:
                remedy = f"Choose a range of {' or '.join(ranged)} that does not reach this."
            wanted, value = _CONDITIONS[rule.condition][1], each.values[failure]
            cause = f"{rule.what} must be {wanted}, and is {value:g}"
            cause += _circumstances(compiled, nodes, each, failure)
            findings.add(compiled.place(rule.place), cause, remedy)
    findings.raise_any()


def _circumstances(compiled: Compiled, nodes: Nodes | None, found: _Evaluated, index: int) -> str:
    """The node or the edge, and the values that are to blame, each with its place in its file."""
    given = {x: f"{found.parameters[i]:g}" for i, x in enumerate(compiled.outline.parameters)}
    where = ""
    if nodes and found.rule.over is not None:
        edges = found.edges
        target, source = (edges.targets[index], edges.sources[index]) if edges else (index, index)
        where = (
            f" on the edge from node {source} to node {target}" if edges else f" at node {index}"
        )
        for place, slot in enumerate(nodes.outline.slots, nodes.first_slot):
            if slot.array and slot.name in found.rule.parameters:
                entry = nodes.arrays[slot.array].entry(source if slot.at_source else target, source)
                given[slot.name] = f"{found.parameters[place][index]:g} ({entry})"
    blamed = ", ".join(f"{name} = {given[name]}" for name in found.rule.parameters if name in given)
    return where + (f" with {blamed}" if blamed else "")


def _requirements(
    compiled: Compiled, values: Floats, nodes: Nodes | None, system: SystemKind | None
) -> Iterator[_Evaluated]:
    parts = [compiled.outline.requirements]
    if system and system.has_formulas:
        parts.append(compiled.field_layout(system).requirements)
    # A grid evaluates the unit's own formulas, and so needs of them what the units do.
    is_pointwise = system is not None and (system.has_units or system.has_grid)
    for part in parts:
        for over in dict.fromkeys(rule.over for rule in part.rules):
            for parameters, edges in _places(values, nodes, over):
                for rule, value in zip(part.rules, part.values(parameters), strict=True):
                    if rule.over == over and (is_pointwise or not rule.is_for_units_only):
                        yield _Evaluated(rule, np.ravel(value).astype(float), parameters, edges)


def _places(
    values: Floats, nodes: Nodes | None, over: str | None
) -> Iterator[tuple[Any, Edges | None]]:
    if nodes is None or over is None:
        yield values, None
    elif not over:
        yield nodes.on_nodes(values), None
    else:
        for edges in nodes.in_parts(over):
            yield edges.parameters(values), edges


def checked_ranges(
    compiled: Compiled,
    values: Floats,
    nodes: Nodes | None,
    vary: Mapping[str, Any],
    system: SystemKind,
) -> dict[str, tuple[float, float]]:
    """The window of a continuation, in all of which the parameters have to make sense."""
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise ArgumentError(
            "vary takes one or two parameters with their ranges, as in {'tau': (0, 1)}"
        )
    ranges = {}
    for name, span in vary.items():
        if name in compiled.outline.constants:
            raise ArgumentError(f"{name} is a const, which shapes the derivation: it cannot vary")
        refuse_to_vary_data(compiled, name)
        check_name(name, compiled.outline.parameters)
        if isinstance(span, str) or not hasattr(span, "__len__") or len(span) != 2:
            raise ArgumentError(f"the range of {name} must be (low, high), and is {span!r}")
        low, high = ranges[name] = number(name, span[0]), number(name, span[1])
        if not low < high:
            raise ArgumentError(f"the range of {name} must run upwards, and is {low:g}:{high:g}")
        if 0 < low < 1e-7 * high:
            warn(
                f"the range of {name} is followed evenly, so what happens below {1e-6 * high:.1g} "
                "may be missed or misplaced. Look at that part on its own, or vary a logarithm."
            )
    indices = [list(compiled.outline.parameters).index(name) for name in ranges]
    grid = np.meshgrid(*(np.linspace(*span, _RANGE_CHECKS) for span in ranges.values()))
    signs: dict[int, Floats] = {}
    for point in np.stack(grid, axis=-1).reshape(-1, len(ranges)):
        moved = values.copy()
        moved[indices] = point
        for index, each in enumerate(_requirements(compiled, moved, nodes, system)):
            rule = each.rule
            if rule.condition != "whole" and each.first_failure is not None:
                check_values(compiled, moved, nodes, system, ranges)
            first = signs.setdefault(index, each.values)
            if rule.condition == "nonzero" and (first * each.values < 0).any():
                cause = f"{rule.what} passes through 0 as {' or '.join(ranges)} varies"
                raise error(compiled.place(rule.place), cause, "Choose a range on one side of it.")
    return ranges


def refuse_to_vary_data(compiled: Compiled, name: str) -> None:
    refuse_data(name, compiled.outline.data, "an analysis cannot vary it")
    for source in (x for x in compiled.outline.data.values() if name in x.parameters):
        raise ArgumentError(
            f"{name} shapes the graph {source.name}, which changes only in jumps, so an analysis "
            f"cannot follow it. Set {name} to each value in turn, or sweep it."
        )
