"""Values by node, in a few rows of a table however many nodes there are."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from popc.io.stored_names import read_statistic
from popc.runtime.abi import ALL_NODES

_MOST_LISTED = 3

# By the name of a quantity, and then by measure.
Measured = Mapping[str, Mapping[str, Any]]


def rows_of(found: Measured, averages: Measured) -> list[list[Any]]:
    """A row for each quantity or node. Of many nodes: the extremes, after any of the `averages`."""
    rows: list[list[Any]] = []
    for name, measures in found.items():
        cells, statistic = list(measures.values()), read_statistic(name)
        count = max((len(each) for each in cells if isinstance(each, list)), default=0)
        if not count:
            rows.append([name, *cells])
            continue
        if count > 1 and (whole := statistic.at(ALL_NODES).name) in averages:
            rows.append([whole, *averages[whole].values()])
        if count <= _MOST_LISTED:
            rows += [[statistic.at(i).name, *(x and x[i] for x in cells)] for i in range(count)]
        else:
            lowest, highest = zip(*(_extremes(each or []) for each in cells), strict=True)
            rows += [[f"{name}, lowest", *lowest], [f"{name}, highest", *highest]]
    return rows


def _extremes(values: Sequence[Any]) -> tuple[Any, Any]:
    known = [each for each in values if each is not None]
    if known and isinstance(known[0], str | np.ndarray):
        return _counted(known) if isinstance(known[0], str) else "by node in --json", ""
    return min(known, default=None), max(known, default=None)


def typical(value: Any) -> Any:
    """One cell for a list by node: the average of its numbers, or the count of its words."""
    if not isinstance(value, list):
        return value
    if not (known := [each for each in value if each not in (None, "")]):
        return None
    return _counted(known) if isinstance(known[0], str) else float(np.mean(known))


def _counted(words: Sequence[str]) -> str:
    """Such as "60 rest, 20 periodic"."""
    return ", ".join(f"{count} {word}" for word, count in Counter(words).most_common())
