"""A model's arrays and tables, which go to each worker once instead of with every task."""

from dataclasses import dataclass, field

from popc.core.data import Data
from popc.runtime.errors import ComputationError


@dataclass(frozen=True)
class Shipment:
    """Two with the same key are equal, so that workers which hold one are used again."""

    key: str
    data: Data = field(compare=False)

    def __call__(self) -> None:
        """Keep it in this process."""
        _held.append(self)

    def release(self) -> None:
        _held.remove(self)


# Once for each sweep that uses it, since several may share a cluster.
_held: list[Shipment] = []


def received(key: str) -> Data:
    for each in tuple(_held):
        if each.key == key:
            return each.data
    raise ComputationError("a worker lacks the model's arrays. The same command resumes the sweep.")
