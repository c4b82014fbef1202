"""The filter for a law, within what a run can afford.

Its error is the largest distance between its transform and the law's on the imaginary axis. So an
oscillation of amplitude 1 comes out with an error of that amplitude at most.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from popc.runtime.abi.filters import TAPS
from popc.runtime.delay_laws import Gamma, Law, Uniform
from popc.runtime.filters import gamma
from popc.runtime.filters.cascade import REACH_OF_TAPS, Budget, Cascade, gauss_taps

# Of the fastest pole that the steps can take: the frequencies that those steps resolve.
_RESOLVED = 0.1
# A law is as good as a few fixed delays if its deviation is below this share of its mean.
_NARROW = 1e-5
# In units of 1/mean: the frequencies that a law passes with some strength, and the highest that
# are looked at where no filter is good at all of them.
_PASSED, _HIGHEST = 10, 1e4
# Beyond the first, a smooth solution has little amplitude, and a filter may err this much more.
_ALLOWANCE = 1e3


class Fit(NamedTuple):
    cascade: Cascade
    error: float
    # The frequency, in radians, up to which that holds.
    band: float


@lru_cache(maxsize=64)
def fitted(law: Law, stages: int, budget: Budget) -> Fit:
    band = _RESOLVED * budget.fastest
    if law.deviation == 0:
        return Fit(Cascade.of_taps(np.array([law.mean]), np.ones(1)), 0.0, math.inf)
    if isinstance(law, Gamma):
        taps, others = gamma.taps(law), gamma.candidates(law, stages, budget)
    else:
        taps, others = _uniform_taps(law), _windows(law, stages, budget)
    if law.deviation < _NARROW * law.mean:
        band = min(band, REACH_OF_TAPS / law.deviation)
        return Fit(taps, taps.error(law, band), band)
    if math.isfinite(band):
        return _best(law, [*others, taps], band, budget.tolerance)
    tried = []
    for each in others:
        passed, error = each.error(law, _PASSED / law.mean), each.error(law, band)
        if max(passed, error / _ALLOWANCE) <= budget.tolerance:
            return Fit(each, error, band)
        tried.append(each)
    best = _best(law, tried, _HIGHEST / min(law.mean, law.deviation), budget.tolerance)
    overall = best.cascade.error(law, band)
    return Fit(best.cascade, overall, band) if overall <= 2 * best.error else best


def _best(law: Law, cascades: list[Cascade], band: float, tolerance: float) -> Fit:
    """The first that is good enough, or else the one with the least error."""
    fits = []
    for each in cascades:
        fits.append(Fit(each, each.error(law, band), band))
        if fits[-1].error <= tolerance:
            break
    return min(fits, key=lambda each: each.error)


def _uniform_taps(law: Uniform) -> Cascade:
    k = np.arange(1, TAPS)
    return gauss_taps(np.full(TAPS, law.mean), (law.high - law.mean) * k / np.sqrt(4 * k * k - 1))


def _windows(law: Uniform, stages: int, budget: Budget) -> Iterator[Cascade]:
    """A chain of rate 1/width, whose stages add up to a constant for as long as the law lasts.

    What is left in them of the input from the law's end is then taken out. A plain integrator
    would do the same in one stage, but would keep every error of the steps for ever.
    """
    rate = 1 / (law.high - law.low)
    if rate <= budget.fastest:
        left = np.exp(-1) / np.cumprod([1, *range(1, stages)])
        chain = Cascade.of_stages(np.full(stages, rate), np.ones(stages))
        ends = np.array([law.low, law.high])
        yield replace(
            chain, delays=ends, tap_weights=np.zeros(2), removals=rate * left
        ).normalised()
