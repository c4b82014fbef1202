"""A density system in a frame that turns, as one more density system.

Its last parameter is the frame's rate Ω. Each phase's drift loses its share of Ω, the plain rates
lose Ω times the rotation's velocity, and a value that is τ old is read turned by −Ωτ.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from popc.runtime.abi import DensityLayout, Function, UnitLayout
from popc.runtime.waves.densities.symmetry import Symmetry

# No user's name has a space.
_FREQUENCY = "the frequency"


def turning_layout(layout: DensityLayout, symmetry: Symmetry) -> DensityLayout:
    turning, count = _Turning(layout, symmetry), len(layout.parameters)
    units = tuple(map(turning.unit, layout.populations, symmetry.speeds))
    return replace(
        layout,
        parameters=(*layout.parameters, _FREQUENCY),
        populations=units,
        rates=turning.rates,
        rate_parameters=tuple(range(count + 1)),
        report=partial(turning.called, layout.report),
    )


class _Turning:
    """All its arithmetic also takes dual numbers."""

    def __init__(self, layout: DensityLayout, symmetry: Symmetry) -> None:
        self._layout, self._rotation, size = layout, symmetry.rotation, len(layout.unknowns)
        self._count, self._size = len(layout.parameters), size
        places = {each: size + index for index, each in enumerate(layout.delayed)}
        # For each delayed value: each harmonic, the values of the same age that it turns into, and
        # their weights. One that is missing belongs to an observable, which is then undefined.
        self._terms = [
            [
                (k, places.get(each._replace(source=int(x))), x, 2 * projector[each.source, x])
                for k, projector in self._rotation.projectors.items()
                for x in np.flatnonzero(projector[each.source])
            ]
            for each in layout.delayed
        ]

    def unit(self, unit: UnitLayout, speed: float) -> UnitLayout:
        def coefficients(t: Any, values: Any, p: Any, *rest: Any) -> list[Any]:
            drift, *others = self.called(unit.coefficients, t, values, p, *rest)
            return [drift - speed * p[self._count] if speed else drift, *others]

        reads_past = any(each >= self._size for each in unit.reads)
        own = range(self._count) if reads_past else unit.parameters
        return unit._replace(
            coefficients=coefficients,
            bodies=partial(self.called, unit.bodies),
            recorded_bodies=partial(self.called, unit.recorded_bodies),
            parameters=(*own, self._count),
        )

    def called(self, function: Function, t: Any, values: Any, p: Any, *rest: Any) -> list[Any]:
        count = self._count
        own = [*p[:count], *p[count + 1 :]]
        return function(t, self._turned(values, p[count], own), own, *rest)

    def _turned(self, values: Any, frequency: Any, parameters: list[Any]) -> Any:
        if not self._terms:
            return values
        (centre, drift), found = (self._rotation.centre, self._rotation.drift), list(values)
        delays, turns = self._layout.timing.delays(parameters), dict[tuple[int, int], Any]()
        for index, (each, terms) in enumerate(zip(self._layout.delayed, self._terms, strict=True)):
            angle, total = -frequency * delays[each.delay], values[self._size + index]
            for k, place, source, weight in terms:
                if (k, each.delay) not in turns:
                    turns[k, each.delay] = np.cos(k * angle) - 1, np.sin(k * angle)
                cosine, sine = turns[k, each.delay]
                value = np.nan if place is None else values[place] - centre[source]
                total = total + (cosine * weight.real - sine * weight.imag) * value
            found[self._size + index] = (
                total + angle * drift[each.source] if drift[each.source] else total
            )
        return found

    def rates(self, t: Any, values: Any, p: Any) -> list[Any]:
        rotation, found = self._rotation, []
        for row, rate in enumerate(self.called(self._layout.rates, t, values, p)):
            parts = (
                (values[x] - rotation.centre[x]) * rotation.generator[row, x]
                for x in np.flatnonzero(rotation.generator[row])
            )
            found.append(rate - p[self._count] * sum(parts, float(rotation.drift[row])))
        return found
