"""The graphs that a model can name. Their weights are 0 or 1, with none on the diagonal."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.data import Array

MOST_NODES, MOST_EDGES = 10**7, 2 * 10**8
_EDGES_AT_ONCE = 2**20


@lru_cache(maxsize=2)
def generated(graph: str, *arguments: float) -> Array:
    count = _whole("the number of nodes", arguments[0], 1, MOST_NODES)
    if graph == "ring":
        starts, columns = _ring(count, _whole("the radius", arguments[1], 0, MOST_NODES))
    elif 0 <= arguments[1] <= 1:
        starts, columns = _random(count, arguments[1], _whole("the seed", arguments[2], 0, 2**53))
    else:
        raise ArgumentError(f"the probability must be from 0 to 1, and is {arguments[1]:g}")
    from scipy.sparse import csr_array

    # One 1 in memory stands for all the weights.
    ones = np.broadcast_to(np.float64(1), columns.shape)
    matrix = csr_array((ones, columns, starts.astype(np.int32)), shape=(count, count))
    return Array(matrix, f"{graph}({', '.join(f'{each:.10g}' for each in arguments)})")


def _whole(what: str, value: float, least: int, most: int) -> int:
    if not (least <= value <= most and abs(value - round(value)) <= 1e-9 * value):
        raise ArgumentError(
            f"{what} must be a whole number from {least} to {most}, and is {value:g}"
        )
    return round(value)


def _require_room(edges: float) -> None:
    if edges > MOST_EDGES:
        raise ArgumentError(f"this graph has {edges:.3g} edges, and the limit is {MOST_EDGES:.0e}")


def _ring(count: int, radius: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Each node receives from those up to `radius` places away on either side, each once."""
    steps = np.arange(1, min(radius, count - 1) + 1, dtype=np.int32)
    offsets = np.union1d(steps, count - steps)
    _require_room(count * len(offsets))
    columns = (np.arange(count, dtype=np.int32)[:, None] + offsets) % count
    columns.sort(axis=1)
    return np.arange(count + 1) * len(offsets), columns.ravel()


def _random(
    count: int, probability: float, seed: int
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Each ordered pair of different nodes is an edge with this probability, independently.

    The pairs are gone through row by row, in geometric leaps from one edge to the next. They come
    from Philox's raw bits, which no version of numpy changes.
    """
    pairs, bits = count * (count - 1), np.random.Philox(key=seed)
    _require_room(pairs * probability)
    degrees, columns = np.zeros(count, dtype=np.int64), [np.empty(0, dtype=np.int32)]
    rate = -math.log1p(-probability) if probability < 1 else math.inf
    last = -1.0 if probability else math.inf
    while last < pairs:
        draws = min(_EDGES_AT_ONCE, int((pairs - last) * probability) + 100)
        uniform = ((bits.random_raw(draws) >> 11) + 0.5) / 2**53
        places = last + np.cumsum(np.floor(-np.log(uniform) / rate) + 1)
        last = places[-1]
        row, rest = np.divmod(places[places < pairs].astype(np.int64), max(count - 1, 1))
        degrees += np.bincount(row, minlength=count)
        columns.append((rest + (rest >= row)).astype(np.int32))
    return np.append(0, np.cumsum(degrees)), np.concatenate(columns)
