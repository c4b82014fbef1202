"""The arguments of a density system's generated functions.

`values` are the unknowns, the delayed values, and then the averages that are only recorded. Here,
`parameters` end in the factor on all inputs.

On a network the functions are those of a single node. A Site says where its values lie among all,
and gives it its own entries of `p`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats, Integers
from popc.runtime.native.dual import Dual


class Inputs(NamedTuple):
    """All that a population's coefficients depend on.

    For all nodes at once, each value has an axis of nodes and room for those of a mesh.
    """

    values: Floats
    parameters: Floats
    t: float = 0.0

    def varying(self, reads: Sequence[int], varied: Sequence[int]) -> tuple[Any, ...]:
        """A function's arguments, with one direction for each of some values and parameters."""
        values, parameters = list(self.values), list(self.parameters)
        count, is_by_node = len(reads) + len(varied), self.values.ndim > 1
        directions = iter(np.eye(count).reshape(count, count, *(1,) * (3 + is_by_node)))
        for own, indices in ((values, reads), (parameters, varied)):
            for index in indices:
                own[index] = Dual(own[index], next(directions))
        return self.t, values, parameters


def coupled(parameters: Floats, factor: float = 1.0) -> Floats:
    return np.append(parameters, factor)


def spread_out(values: Any) -> Any:
    """With room for the axes of a mesh."""
    return np.asarray(values)[..., None, None, None]


def filled(parameters: Any, slots: Mapping[int, Any]) -> list[Any]:
    return [slots.get(index, each) for index, each in enumerate(parameters)]


@dataclass(frozen=True, eq=False)
class Site:
    """A population with a density, in a model that has no network."""

    population: int
    unit: UnitLayout
    # For each value that the generated functions know: its index among all.
    places: Integers

    @cached_property
    def averages(self) -> Integers:
        return self.places[..., list(self.unit.averages)]

    @cached_property
    def reads(self) -> Integers:
        return self.places[..., list(self.unit.reads)]

    @cached_property
    def recorded(self) -> Integers:
        return self.places[..., list(self.unit.recorded)]

    def parameters(self, parameters: Any) -> Any:
        return parameters

    def local(self, inputs: Inputs) -> Inputs:
        return inputs

    def arguments(self, t: Any, values: Floats, parameters: Floats) -> tuple[Any, Any, Any]:
        """Of a function on its mesh. The times may have an axis, which is the values' last."""
        return spread_out(t), spread_out(values), parameters


@dataclass(frozen=True, eq=False)
class OneNode(Site):
    """A population that is off the nodes reads nothing that differs between them, and takes 0."""

    node: int = 0
    slots: Mapping[int, float] = field(default_factory=dict)

    def parameters(self, parameters: Any) -> Any:
        own = filled(parameters, self.slots)
        return np.array(own) if isinstance(parameters, np.ndarray) else own

    def local(self, inputs: Inputs) -> Inputs:
        return Inputs(inputs.values[self.places], self.parameters(inputs.parameters), inputs.t)

    def arguments(self, t: Any, values: Floats, parameters: Floats) -> tuple[Any, Any, Any]:
        return spread_out(t), spread_out(values[self.places]), self.parameters(parameters)


@dataclass(frozen=True, eq=False)
class AllNodes(Site):
    """The nodes are the first axis of its indices, and come just before the axes of its mesh."""

    slots: Mapping[int, Floats] = field(default_factory=dict)

    @cached_property
    def _slots(self) -> dict[int, Floats]:
        return {index: spread_out(each) for index, each in self.slots.items()}

    def local(self, inputs: Inputs) -> Inputs:
        return Inputs(*self.arguments(0.0, inputs.values, inputs.parameters)[1:], inputs.t)

    def arguments(self, t: Any, values: Floats, parameters: Floats) -> tuple[Any, Any, Any]:
        own = spread_out(values[self.places.T].swapaxes(1, -1))
        return spread_out(t)[..., None], own, filled(parameters, self._slots)
