"""How far the units are from what the closures assume, averaged over time."""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Statistic, Variable
from popc.runtime.arrays import Complexes
from popc.runtime.measures.named import BY_NAME
from popc.runtime.measures.window import Window


class Assumption(Enum):
    """Each with the name of what is 0 where it holds. Z₂ is a phase's second harmonic."""

    OTT_ANTONSEN = "|Z2 - Z^2|"
    WRAPPED_NORMAL = "|Z2 - Z^2 |Z|^2|"
    FEW_MODES = "|first dropped mode|"
    SYMMETRIC = "skewness"
    NORMAL_TAILS = "kurtosis"


class Departure(NamedTuple):
    assumption: Assumption
    variable: Variable
    size: float

    @property
    def name(self) -> str:
        return f"{self.assumption.value} of {self.variable.name}"


OF_SHAPE = (Assumption.SYMMETRIC, Assumption.NORMAL_TAILS)


def _first_dropped_mode(exact: Window, field: Window | None, phase: Variable) -> Complexes | None:
    """Under a Fourier closure. The units record one mode more than it keeps, and else two."""
    highest = max(each.harmonic for each in exact.signals if each.variable == phase)
    truncated = [each.phase for each in field.recording.truncations] if field else []
    return exact.harmonic(phase, highest) if highest > 2 or phase in truncated else None


def departures(exact: Window, field: Window | None) -> Iterator[Departure]:
    """For a phase, a `field` picks its own closure's assumption."""
    firing = {each.population for each in exact.recording.events}
    for variable in exact.variables:
        mean, variance = Statistic.cumulant(variable), Statistic.cumulant(variable, variable)
        # Units with a reset have no closure that takes them to be normal.
        is_reset = variable.population in firing and not (field and variance in field.signals)
        if is_reset and not exact.is_phase(variable):
            continue
        if (dropped := _first_dropped_mode(exact, field, variable)) is not None:
            yield Departure(Assumption.FEW_MODES, variable, float(np.abs(dropped).mean()))
        elif (second := exact.harmonic(variable, 2)) is not None:
            first = exact.order_parameter(variable)
            is_normal = field and mean in field.signals
            if not is_normal:
                gap = np.abs(second - first**2).mean()
                yield Departure(Assumption.OTT_ANTONSEN, variable, float(gap))
            if is_normal or not field:
                gap = np.abs(second - first**2 * np.abs(first) ** 2).mean()
                yield Departure(Assumption.WRAPPED_NORMAL, variable, float(gap))
        for each in OF_SHAPE:
            if (size := BY_NAME[each.value].of(exact, mean)) is not None:
                yield Departure(each, variable, size)
