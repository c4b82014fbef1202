"""The arguments of a density system's generated functions.

`values` are the unknowns, the delayed values, and then the averages that are only recorded. Here,
`parameters` end in the factor on all inputs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.native.dual import Dual


class Inputs(NamedTuple):
    """All that a population's coefficients depend on."""

    values: Floats
    parameters: Floats
    t: float = 0.0

    def varying(self, reads: Sequence[int], varied: Sequence[int]) -> tuple[Any, ...]:
        """A function's arguments, with one direction for each of some values and parameters."""
        values, parameters = list(self.values), list(self.parameters)
        directions = iter(np.eye(len(reads) + len(varied))[..., None, None, None])
        for own, indices in ((values, reads), (parameters, varied)):
            for index in indices:
                own[index] = Dual(own[index], next(directions))
        return self.t, values, parameters


def coupled(parameters: Floats, factor: float = 1.0) -> Floats:
    return np.append(parameters, factor)
