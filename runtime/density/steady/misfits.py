"""The ways in which a stationary density can fail to fit its grid."""

from collections.abc import Sequence

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.stationary import Population, Stationary
from popc.runtime.density.steady.survey import Sample

# Relative to rtol: the mass at a cut, by the number of variables, and the rounding of an average.
_CUT, _ROUNDING = {1: 1e-2, 2: 2e-2}, 1e-2
# The share of an average that the far tails may hold.
_HEAVY_TAIL = 1e-3


class OutgrownError(Exception):
    """A stationary state that the grids were not made for."""

    def __init__(self, sample: Sample) -> None:
        super().__init__()
        self.sample = sample


def cuts(densities: Sequence[Stationary], rtol: float) -> dict[str, float]:
    """The variables that have too much mass at an end of their domain, with that mass."""
    found: dict[str, float] = {}
    for each in densities:
        masses, variables = each.mesh.cuts(each.masses).max(axis=1), each.mesh.unit.variables
        pairs = zip(variables, masses.tolist(), strict=True)
        found |= {x.name: mass for x, mass in pairs if mass > _CUT[len(variables)] * rtol}
    return found


def holds(populations: Sequence[Population], sample: Sample) -> bool:
    """If so, mass at a cut is only the ripple of a tail that is not resolved."""
    return all(
        axis.domain[0] <= own.support[0] and own.support[1] <= axis.domain[1]
        for population, profiles in zip(populations, sample.profiles, strict=True)
        for axis, own in zip(population.mesh.axes, profiles, strict=True)
        if own
    )


def rest_on_far_tails(found: Stationary, bodies: Floats, sizes: Floats) -> Flags:
    """Whether much of each average lies at a cut, or in masses that are only rounding."""
    stretch, masses = found.mesh.axes[0].stretch, np.abs(found.masses)
    is_far = np.zeros(masses.shape, dtype=bool)
    if stretch:
        is_far = masses < 1e-17 * masses.max()
        is_far[:, [0, 1, 2, -3, -2, -1]] |= np.repeat(stretch.open_ends, 3)
    return np.abs(found.mesh.averages(np.abs(bodies), masses * is_far)) > _HEAVY_TAIL * sizes


def refuse_lost_in_rounding(found: Stationary, rtol: float) -> None:
    if (found.rounding > max(_ROUNDING * rtol, 1e-11) * found.sizes).any():
        finding = "units pass between its wells so rarely that rounding decides each well's share"
        raise TooWeakError(found.mesh.unit, finding, found.inputs.parameters)
