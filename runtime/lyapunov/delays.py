"""Exponents of a run in which filters stand for distributed delays.

A filter has exponents of its own. Those of the stages that it does not use are kept out of the
vectors. Otherwise a mode that grows as e^(λt) feels the filter on the line Re s = λ, where it has
to agree with the law's transform. It does less and less so towards its own poles.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Timing
from popc.runtime.abi.filters import BY_STAGE, BY_TAP, TAPS
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.delay_laws import Gamma, Law, law_of
from popc.runtime.errors import warn
from popc.runtime.filters.cascade import Cascade, frequencies
from popc.runtime.lyapunov.estimates import Growth
from popc.runtime.runs.recording import DelayError

# Relative errors of a transform: one that is rounding, and one that leaves an exponent open.
_EXACT, _LOST = 1e-13, 0.05
# An error ε in a transform G moves a root by about ε/(|G| · mean delay). This is 1/|G|.
_SENSITIVITY = 10


class _Filter(NamedTuple):
    name: str
    law: Law
    cascade: Cascade


class UsedFilters:
    def __init__(self, timing: Timing, parameters: Floats) -> None:
        """`parameters` end in the filters' coefficients. In its own, idle stages stand still."""
        self.parameters, self._filters = parameters.copy(), list[_Filter]()
        end = len(parameters)
        for layout in reversed(timing.filters):
            first = end - len(BY_STAGE) * layout.stages
            stages = self.parameters[first:end].reshape(len(BY_STAGE), -1)
            taps = self.parameters[first - len(BY_TAP) * TAPS : first].reshape(len(BY_TAP), -1)
            # The filter's handle comes before its taps.
            own, end = dict(zip(BY_STAGE, stages, strict=True)), first - taps.size - 1
            reached = np.flatnonzero(own["weights"]), np.flatnonzero(own["returns"]) + 1
            used = 1 + int(np.concatenate(reached).max(initial=-1))
            own["rates"][used:] = 0
            parts = {name: own[name][:used] for name in ("rates", "returns", "removals", "weights")}
            cascade = Cascade(**dict(zip(BY_TAP, taps, strict=True)), **parts)
            law = law_of(layout.kind, *layout.arguments(parameters))
            self._filters.append(_Filter(layout.name, law, cascade))

    def allowed_for(
        self, growth: Growth, fits: Mapping[str, DelayError], rate: float, tolerance: float
    ) -> Growth:
        """With the filters' errors in its bars. No rate that matters is above `rate`, and
        `tolerance` is that of the vectors' steps.
        """
        exponents, errors = growth.estimate
        for name, law, cascade in self._filters:
            # A chain of stages is a gamma law of whole shape itself, with all its poles.
            if not law.deviation or (isinstance(law, Gamma) and fits[name].error < _EXACT):
                continue
            omegas = frequencies(law, fits[name].frequency)
            misfits = _misfits(law, cascade, exponents[:, None] + 1j * omegas)
            slowest = cascade.poles.real.max(initial=-np.inf)
            # An n-fold pole that the removals cancel comes back, split by the steps' errors.
            split = (10 * tolerance) ** (1 / len(cascade.rates)) if cascade.removals.any() else 0.0
            margin = max(split, _LOST)
            is_lost = (misfits > _LOST) | (exponents - errors < (1 - margin) * slowest)
            for index in np.flatnonzero(is_lost)[:1]:
                warn(
                    f"exponent {index + 1} decays too fast for the filter that stands for the "
                    f"distributed delay {name} in a run, and may be that filter's own. Its bar is "
                    "widened to take in 0. At an equilibrium, popc stability has the exact roots."
                )
            shifts = misfits * min(_SENSITIVITY / law.mean, rate)
            growth = growth.widened(np.where(is_lost, np.abs(exponents), shifts))
        return growth


@np.errstate(all="ignore")
def _misfits(law: Law, cascade: Cascade, points: Complexes) -> Floats:
    """The largest in each row of points, relative to the transform where that exceeds 1."""
    exact, own = (x.transform(points.ravel()).reshape(points.shape) for x in (law, cascade))
    gaps = np.abs(own - exact) / np.maximum(np.abs(exact), 1)
    return np.asarray(np.nan_to_num(gaps, nan=np.inf).max(axis=1))
