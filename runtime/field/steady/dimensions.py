"""The natural units of a model's variables and of its time, from its equations alone.

In natural units the terms of a sum are alike, the argument of a function is near 1, and all
variables move at one pace. These wishes are linear in the logarithms of the units, and are met as
well as possible by a fit that gives little weight to outliers, such as a negligible term. If the
model is rewritten in other units, the result changes by just those factors.
"""

from itertools import combinations, pairwise

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.field.steady.graph import Graph
from popc.runtime.tables import table_at

# A size, as the coefficients of the units' logarithms and then a constant. None if it could be
# anything, as for an exponential, or if it is 0.
Size = Floats | None

_OF_ORDER_ONE = ("sin", "cos", "tan", "atan", "tanh", "erf", "log")
_UNBOUNDED = ("exp", "sinh", "cosh")
# Rates that differ widely are common, and a start may be anywhere.
_PACE_WEIGHT, _START_WEIGHT = 0.3, 0.2
# A misfit of more than a factor of 10 counts only linearly (Huber 1964).
_OUTLIER = np.log(10)


def natural_units(
    graph: Graph, powers: Floats, parameters: Floats, start: Floats, has_law: Flags
) -> tuple[Floats, float]:
    """The unit of each variable, and a typical rate.

    An unknown's unit is the product of the variables' units, to the powers in its row of `powers`.
    The rate b − y of an unknown that has a law says nothing of time.
    """
    # The last columns are the rate's logarithm, and the constant.
    unknowns = np.pad(powers, ((0, 0), (0, 2)))
    rate, one = np.eye(unknowns.shape[1])[-2:]
    wishes: list[tuple[Floats, float]] = []
    sizes = _sizes(graph, list(unknowns), parameters, wishes)
    for own, node, value, is_timeless in zip(unknowns, graph.rates, start, has_law, strict=True):
        if (size := sizes[node]) is not None and not is_timeless:
            wishes.append((size - own - rate, _PACE_WEIGHT))
        if value:
            wishes.append((own - np.log(abs(value)) * one, _START_WEIGHT))
    logs = _fitted([each for each in wishes if each[0][:-1].any()], len(one) - 1)
    found = np.exp(np.clip(logs, -200, 200))
    return found[:-1], float(found[-1])


def _sizes(
    graph: Graph, unknowns: list[Floats], parameters: Floats, wishes: list[tuple[Floats, float]]
) -> list[Size]:
    """The size of each node. What has to be 0 for those sizes to be natural goes into `wishes`."""
    constants, one = graph.constants(parameters), np.eye(len(unknowns[0]))[-1]
    sizes: list[Size] = [*unknowns]

    def alike(terms: list[Size]) -> Size:
        known = [each for each in terms if each is not None]
        pairs = list(combinations(known, 2) if len(known) < 8 else pairwise([*known, known[0]]))
        wishes.extend((first - second, (len(known) - 1) / len(pairs)) for first, second in pairs)
        return np.mean(known, axis=0) if known else None

    for operation, operands in graph.rate_nodes[len(sizes) :]:
        own, size = [sizes[each] for each in operands], None
        known = [each for each in own if each is not None]
        if operation == "constant":
            value = abs(constants[len(sizes)])
            size = np.log(value) * one if 0 < value < np.inf else None
        elif operation in ("add", "max", "min", "abs", "within", "other"):
            size = alike(own)
        elif operation == "if":
            size = alike(own[1:])
        elif operation == "multiply":
            size = np.sum(known, axis=0) if len(known) == len(own) else None
        elif operation in ("table", "slope"):
            table = table_at(constants[operands[0]])
            width, height = (np.abs(each).max() for each in (table.arguments, table.values))
            if width and own[1] is not None:
                # A table may reach far beyond the arguments that it is read at.
                wishes.append((own[1] - np.log(width) * one, 0.1))
            height /= (width or 1.0) if operation == "slope" else 1.0
            size = np.log(height) * one if height else None
        elif operation == "power":
            exponent = constants[operands[1]]
            size = exponent * own[0] if own[0] is not None and np.isfinite(exponent) else None
        else:
            if operation in _OF_ORDER_ONE + _UNBOUNDED:
                # People take the logarithm of a quantity with a dimension too.
                wishes.extend((each, 0.1 if operation == "log" else 1.0) for each in known)
            size = None if operation in _UNBOUNDED else 0 * one
        sizes.append(size)
    return sizes


def _fitted(wishes: list[tuple[Floats, float]], count: int) -> Floats:
    """Reweighted least squares. What the wishes leave open stays at 0."""
    logs = np.zeros(count)
    if not wishes:
        return logs
    table, given = (np.array(each) for each in zip(*wishes, strict=True))
    # A high power must not outvote the others.
    table /= np.abs(table[:, :-1]).max(axis=1, keepdims=True)
    matrix, right, weights = table[:, :-1], -table[:, -1], given
    for _ in range(12):
        weighted = matrix.T * weights
        logs = np.linalg.solve(weighted @ matrix + 1e-9 * np.eye(count), weighted @ right)
        weights = given / np.maximum(np.abs(matrix @ logs - right) / _OUTLIER, 1)
    return logs
