"""Values by node, in a few rows of a table however many nodes there are."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from popc.io.stored_names import read_statistic
from popc.runtime.abi import ALL_NODES

_MOST_LISTED = 3
# The measure that is an angle, and so is averaged on the circle.
LAG = "phase"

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
            rows += _rows_of_many(
                name, [[x for x in each or () if x is not None] for each in cells]
            )
    return rows


def _rows_of_many(name: str, columns: list[list[Any]]) -> Iterator[list[Any]]:
    """What is no number has a row of its own."""
    words = [_in_words(x) if x and isinstance(x[0], str | np.ndarray) else "" for x in columns]
    if any(words):
        yield [name, *words]
    for end, pick in () if all(words) else (("lowest", min), ("highest", max)):
        pairs = zip(words, columns, strict=True)
        yield [f"{name}, {end}", *("" if said else pick(x, default=None) for said, x in pairs)]


def typical(measure: str, value: Any) -> Any:
    """One cell for a list by node: the average of its numbers, or the count of its words."""
    if not isinstance(value, list):
        return value
    if not (known := [each for each in value if each not in (None, "")]):
        return None
    if isinstance(known[0], str):
        return _in_words(known)
    return float(np.angle(np.exp(1j * np.array(known)).sum()) if measure == LAG else np.mean(known))


def _in_words(values: Sequence[Any]) -> str:
    """Such as "60 rest, 20 periodic"."""
    if not isinstance(values[0], str):
        return "by node in --json"
    return ", ".join(f"{count} {word}" for word, count in Counter(values).most_common())
