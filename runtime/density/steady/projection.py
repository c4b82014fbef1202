"""What the spaces share onto which M = (−L)⁻¹ is projected.

Their inner product is Σ u v / m, in which every Fokker–Planck operator with the stationary masses m
is dissipative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.stationary import Stationary
from popc.runtime.errors import ComputationError

MOST_STATES = 400
# By the number of variables: the share of the largest mass below which one is only noise.
_LEAST_MASS = {1: 1e-10, 2: 1e-3}


class Projection(NamedTuple):
    """Of M, of M B and of the averaged functions."""

    memory: Floats
    inputs: Floats
    outputs: Floats
    # The rows of M that lead out of the space.
    remainder: Floats


def roots_of_weights(found: Stationary) -> Floats:
    """Those of the inner product."""
    masses = np.abs(found.masses)
    floor = _LEAST_MASS[len(found.mesh.axes)] * masses.max(axis=1, keepdims=True)
    return np.asarray(np.sqrt(found.mesh.weights[:, None] / (masses + floor)).ravel())


def are_alike(
    tables: Sequence[Floats], others: Sequence[Floats], found: Stationary, share: float
) -> bool:
    """To within a share of their values where the mass is. Far out they may be huge."""
    for table, other in zip(tables, others, strict=True):
        usual = np.abs(table * found.masses).sum(axis=-1, keepdims=True)
        if not (np.abs(table - other) <= share * (np.abs(table) + usual)).all():
            return False
    return True


def too_many_modes(found: Stationary) -> ComputationError:
    unit = found.mesh.unit
    better = "a run of the exact system" if unit.threshold else "--system moments"
    return ComputationError(
        f"the density of {unit.name} has too many weakly damped modes for its roots to be found. "
        f"That comes of weak noise, for which {better} is the better tool."
    )
