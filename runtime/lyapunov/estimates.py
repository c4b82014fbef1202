"""Exponents and their error bars, from the growth of orthonormalised tangent vectors.

The logarithm S(t) of a vector's growth is λt, plus a bounded part, plus in chaos a random walk. It
is averaged over each of twenty batches of time, and λ is the mean of the slopes between
neighbouring batches. That averages the bounded part out at both ends. The bar has three parts.

- The slopes' scatter gives a 95 % interval. Neighbours share a batch, and so have the correlation
  ¼ for a random walk. A larger one is taken as measured.
- Growth like a power of t, and the mixing of two close exponents, bend S too slowly to show as
  scatter. They move λ by about √|S″|, and by no more than a few over the length of the run.
- The integration's own error is given by the caller.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import warn
from popc.runtime.runs.grid_options import Discretisation

MARKS = 1000
_BATCHES, _POINTS_IN_A_BATCH = 20, 100
# Student's quantile for 95 %, at the 15 degrees of freedom that the correlated slopes are worth.
_QUANTILE = 2.13
# The late shares of the run that the whole is held against, and the bars by which it may differ.
_LATE_SHARES, _MOST_BARS = (1 / 2, 1 / 4, 1 / 10), 2.5
# A drift is worth a warning if it is this share of the exponent, and a growth of e to this power.
_NOTABLE_SHARE, _NOTABLE_GROWTH = 0.01, 3.0
# A vector that has grown by less than e to this power may only have been sheared.
_CHAOTIC_GROWTH = 6.0
# The range of a run over that of its first half. A runaway with such growth has twice this.
_WIDER = 10
# Relative to a vector. An exponent whose steps may err by more is not resolved.
_LOST = 1e-2
# The fewest records that an estimate can rest on.
FEWEST_RECORDS = 40


class Span(NamedTuple):
    """The vectors start at one time, are measured from a second, and stop at a third."""

    start: float
    discard: float
    end: float

    @staticmethod
    def of(discard: float, end: float) -> "Span":
        """The run has the first half of the transient to itself, so that no direction which it
        contracts only on its way is lost in the vectors' rounding.
        """
        return Span(discard / 2, discard, end)

    @property
    def longest_step(self) -> float:
        return (self.end - self.discard) / (5 * FEWEST_RECORDS)

    def marks(self) -> Floats:
        """When to record. They are uneven, so that no period divides their distances."""
        shares = (np.arange(MARKS) + np.random.default_rng(0).random(MARKS)) / MARKS
        return np.array(
            [self.discard, *(self.discard + (self.end - self.discard) * shares[1:-1]), self.end]
        )


class Estimate(NamedTuple):
    """By vector."""

    exponents: Floats
    errors: Floats


@dataclass(frozen=True)
class Growth:
    """What a run has found."""

    # When the vectors started, and the times of the records.
    start: float
    times: Floats
    # By time and vector: S.
    logarithms: Floats
    # By vector: what the steps and the grid may add to its exponent.
    numerical_errors: Floats
    # The method, the step and the tolerance of the run.
    method: str
    dt: float | None
    rtol: float | None
    # Whether the first vector's growth, if any, is that of a run on no attractor.
    is_off_attractor: bool = False
    discretisation: Discretisation | None = field(default=None, kw_only=True)

    def widened(self, errors: Floats | float) -> "Growth":
        return replace(self, numerical_errors=self.numerical_errors + errors)

    def between(self, begin: float, end: float) -> Estimate:
        count, length = _BATCHES * _POINTS_IN_A_BATCH, end - begin
        grid = begin + length * (np.arange(count) + 0.5) / count
        even = np.array([np.interp(grid, self.times, each) for each in self.logarithms.T])
        means = even.reshape(len(even), _BATCHES, -1).mean(axis=2)
        slopes = np.diff(means) * _BATCHES / length
        exponents, number = slopes.mean(axis=1), _BATCHES - 1
        gaps = slopes - exponents[:, None]
        squares = (gaps**2).sum(axis=1)
        correlation = (gaps[:, 1:] * gaps[:, :-1]).sum(axis=1) / (squares + 1e-300)
        variance = squares / (number - 1.5) * (1 + 2 * np.maximum(correlation, 0.25)) / number
        places = (np.arange(number) - (number - 1) / 2) * length / _BATCHES
        bend = np.abs(gaps @ places) / (places @ places) + 2 * np.sqrt(12 * variance) / length
        powers = np.log((end - self.start) / max(begin - self.start, length / 100))
        slow = 1.5 * np.minimum(np.sqrt(bend), max(powers, 1.0) / length)
        errors = np.hypot(_QUANTILE * np.sqrt(variance), slow) + self.numerical_errors
        return Estimate(exponents, errors)

    def until(self, end: float) -> tuple[Estimate, Floats]:
        """With a bar that takes in the run's last part, where that disagrees. Also gives that
        part's exponents, which are NaN elsewhere.
        """
        begin = float(self.times[0])
        exponents, errors = self.between(begin, end)
        lates = np.full(len(exponents), np.nan)
        for share in _LATE_SHARES:
            if ((self.times >= end - share * (end - begin)) & (self.times <= end)).sum() < _BATCHES:
                break
            late = self.between(end - share * (end - begin), end)
            gaps = np.abs(late.exponents - exponents)
            drifts = gaps > _MOST_BARS * late.errors
            errors = np.where(drifts, np.maximum(errors, gaps + late.errors), errors)
            lates = np.where(drifts, late.exponents, lates)
        return Estimate(exponents, errors), lates

    @property
    def estimate(self) -> Estimate:
        return self.until(float(self.times[-1]))[0]

    def running(self, count: int = 100) -> tuple[Floats, Estimate]:
        """Some times, and by time and vector what a run that ended there would have given."""
        ends = np.linspace(self.times[FEWEST_RECORDS - 1], self.times[-1], count)
        found = [self.until(each)[0] for each in ends.tolist()]
        return ends, Estimate(*map(np.array, zip(*found, strict=True)))

    @property
    def is_chaotic(self) -> bool:
        exponents, errors = self.estimate
        first = int(exponents.argmax())
        has_grown = exponents[first] * np.ptp(self.times) > _CHAOTIC_GROWTH
        return bool(exponents[first] > errors[first] and has_grown and not self.is_off_attractor)

    def warn_of_drift(self) -> None:
        (exponents, _), lates = self.until(float(self.times[-1]))
        gaps = np.abs(exponents - lates)
        is_notable = gaps > np.maximum(
            _NOTABLE_SHARE * np.abs(exponents), _NOTABLE_GROWTH / np.ptp(self.times)
        )
        for index in np.flatnonzero(is_notable)[:1]:
            whole, late = exponents[index], lates[index]
            cause = "The run has not settled"
            if index == 0 and whole > 0 and late < whole / 10:
                cause = "The chaos may be transient or intermittent"
            warn(
                f"exponent {index + 1} still drifts: it is {whole:.3g} over the measured time, and "
                f"{late:.3g} towards the end. {cause}, and the error bar covers both values. "
                "Raise time and discard."
            )


def masking(exponents: Floats, lags: Floats, strengths: Floats, tolerance: float) -> Floats:
    """By how much the first vector may outweigh each other one's own part at the present, where the
    two are orthogonal over the past. The errors of the steps count that many times.

    `lags` are those of the delayed values, and `strengths` the roots of their weights.
    """
    powers = np.outer(exponents.max() - exponents, lags)
    factors = (strengths * np.exp(np.minimum(powers, 200))).max(axis=1, initial=1)
    for index in np.flatnonzero(tolerance * factors > _LOST)[:1]:
        warn(
            f"exponent {index + 1} lies so far below the first, for the length of the delays, that "
            "it is not resolved. It may be −∞. Lower count or rtol."
        )
    return np.asarray(factors)


def is_off_attractor(states: Floats, vector: Floats, units: Floats) -> bool:
    """For a vector that grows: whether the run only keeps to an unstable state, or runs away.

    So it is if the vector moves an unknown that has stayed constant or that swings ever wider, or
    if it parts two that have stayed equal. `states` are by unknown and time.
    """
    sizes, ranges = np.abs(states).max(axis=1), np.ptp(states, axis=1)
    least = 1e-2 * np.abs(vector / units).max() * units
    early = np.ptp(states[:, : states.shape[1] // 2 + 1], axis=1)
    is_suspect = (ranges <= 1e-12 * sizes) | (ranges > _WIDER * early)
    if (is_suspect & (np.abs(vector) > least)).any():
        return True
    # Equal unknowns are neighbours in the order of any weighted sum over time.
    order = np.argsort(states @ np.random.default_rng(0).random(states.shape[1]))
    # A phase's range grows without bound, so the moves between samples give the scale.
    steps = np.abs(np.diff(states)).max(axis=1, initial=0)
    gaps = np.abs(np.diff(states[order], axis=0)).max(axis=1)
    is_equal = gaps <= (1e-4 * steps + 1e-12 * sizes)[order[1:]]
    return bool((is_equal & (np.abs(np.diff(vector[order])) > least[order[1:]])).any())
