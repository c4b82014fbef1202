"""A published figure beside the value that popc finds."""

import math
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from typing import Any

from popc.io.stored_names import read_statistic
from popc.io.tables import shown


@dataclass(frozen=True)
class Claim:
    what: str
    paper: str
    # None where the result holds no such value.
    popc: Any
    agrees: bool
    note: str


def claim_of(row: dict[str, Any], data: dict[str, Any]) -> Claim:
    """A number agrees within `within`, or else within one unit of the paper's last digit."""
    value, paper = pick(data, row["popc"]), row["paper"]
    agrees = _matches(value, paper)
    if isinstance(value, int | float) and not isinstance(value, bool):
        try:
            printed = Decimal(paper.replace("−", "-"))
            digit = 0 if isinstance(value, int) else 10.0 ** int(printed.as_tuple().exponent)
            agrees = abs(value - float(printed)) <= row.get("within", digit)
        except (InvalidOperation, ValueError, OverflowError):
            pass
    return Claim(row["what"], paper, value, agrees, row.get("note", ""))


def pick(data: Any, path: str) -> Any:
    """Steps apart by '/': a key; of a list, an index, `count`, or `name=value` to keep items by."""
    steps = [each.strip() for each in path.split("/")]
    for before, step in pairwise(["", *steps]):
        name, is_filter, wanted = step.partition("=")
        if isinstance(data, list) and is_filter:
            data = [each for each in data if isinstance(each, dict) and _has(each, name, wanted)]
        elif isinstance(data, list) and step == "count":
            data = len(data)
        elif isinstance(data, list) and step.removeprefix("-").isdecimal():
            data = data[int(step)] if -len(data) <= int(step) < len(data) else None
        else:
            data = data[0] if isinstance(data, list) and data else data
            data = _entry(data, step, before) if isinstance(data, dict) else None
    return data


def _entry(data: dict[str, Any], key: str, parent: str) -> Any:
    """A key such as mean(A[3].x) takes that node's values from those under mean(A.x).

    The nodes come first under a measure and in an eigenvector. Along a branch, a cycle or a range
    of frequencies they come second.
    """
    statistic = read_statistic(key)
    if key in data or (node := statistic.variable.node) is None:
        return data.get(key)

    def at_node(values: Any) -> Any:
        return values[node] if isinstance(values, list) and 0 <= node < len(values) else None

    found: Any = data.get(statistic.at(None).name)
    if isinstance(found, dict):
        return {measure: at_node(each) for measure, each in found.items()}
    is_nested = isinstance(found, list) and any(isinstance(each, list) for each in found)
    return list(map(at_node, found)) if is_nested and parent != "eigenvector" else at_node(found)


def _has(item: dict[str, Any], name: str, wanted: str) -> bool:
    """A parameter hides a key of the same name, unless a word is wanted, as in kind=hopf."""
    try:
        float(wanted)
    except ValueError:
        return _matches(item.get(name), wanted)
    return _matches(item.get("params", {}).get(name, item.get(name)), wanted)


def _matches(value: Any, text: str) -> bool:
    try:
        return math.isclose(value, float(text), rel_tol=1e-9, abs_tol=1e-12)
    except (TypeError, ValueError):
        return text.lower() in (shown(value).lower(), str(value).lower())
