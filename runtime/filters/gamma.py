"""Filters for a gamma law. Time is in units of mean/shape here, so G = (1 + s)^(−shape).

A whole shape is a chain of equal stages. Otherwise the chain takes the whole part, and the rest f
is a mixture of exponential laws: (1 + s)^(−f) is the mean of 1/(1 + sθ) for θ ~ Beta(f, 1 − f). A
quadrature over θ has positive weights, so the filter keeps a positive input positive.

A shape too large for a chain is a bump that starts late. What follows that fixed delay is a sum of
damped oscillations, whose poles come from a Hankel matrix of its samples (Kung 1978).
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from popc.runtime.abi.filters import TAPS
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.delay_laws import Gamma
from popc.runtime.filters.cascade import Budget, Cascade, frequencies, gauss_taps

# The stages that the rest of a shape needs, beside the longest chain.
_LEAST_FOR_MIXTURE = 4
# For implicit steps: how far the mixture's rates may reach, each tried if the last fell short.
_REACHES = 3, 10, 30, 100, 1e3, 1e4, 1e5, 1e6
_COUNTS = 1, 2, 3, 4, 6, 8, 12, 16
_SAMPLES = 60


def taps(law: Gamma) -> Cascade:
    k, unit = np.arange(TAPS), law.mean / law.shape
    return gauss_taps(law.mean + 2 * k * unit, np.sqrt(k * (k + law.shape - 1))[1:] * unit)


def candidates(law: Gamma, stages: int, budget: Budget) -> Iterator[Cascade]:
    """Those with stages that the budget allows, the mildest first."""
    rate, shape = law.shape / law.mean, law.shape
    own = budget.in_units_of(rate)
    found: Iterable[Cascade]
    if 0 < law.stages <= stages:
        chain = Cascade.of_stages(np.ones(law.stages), np.eye(law.stages)[-1])
        found = [chain] if own.fastest >= 1 else []
    elif shape < stages + 1 - _LEAST_FOR_MIXTURE:
        found = _mixtures(shape, stages, own)
    else:
        bumps = (_bump(shape, count) for count in range(8, stages + 1, 4))
        found = (each for each in bumps if len(each.rates) <= stages and own.allows(each.poles))
    return (each.faster(rate) for each in found)


def _mixtures(shape: float, stages: int, budget: Budget) -> Iterator[Cascade]:
    room = stages - math.floor(shape)
    counts = [*(each for each in _COUNTS if each < room), room]
    if math.isinf(budget.fastest):
        trials = [*((x, 0.0) for x in counts), *((room, each) for each in _REACHES)]
    else:
        # In whole powers, so that a sweep over the mean finds most of them done.
        top = 2.0 ** math.floor(math.log2(min(budget.fastest, 20 * _REACHES[-1])))
        reaches = [0.0, *(each for each in (top / 32, top / 8, top / 2) if each > 1)]
        trials = [(count, reach) for count in counts for reach in reaches]
    found = (_mixture(shape, *each) for each in trials)
    return (each for each in found if each.rates.max() <= budget.fastest)


@lru_cache(maxsize=1024)
def _mixture(shape: float, count: int, reach: float) -> Cascade:
    whole, rest = divmod(shape, 1)
    times, masses = _time_constants(rest, count, reach)
    # 1/(1 + sθ_i) in the stages j ≤ i of a cascade that has the fastest first.
    ratios = np.tril(times / times[:, None])
    survivals = np.cumprod(np.column_stack([np.ones(count), 1 - ratios[:, :-1]]), axis=1)
    weights = np.concatenate([np.zeros(int(whole)), masses @ (ratios * survivals)])
    rates, direct = np.append(np.ones(int(whole)), 1 / times), 1 - masses.sum()
    if not whole:
        return Cascade.of_stages(rates, weights, direct)
    weights[int(whole) - 1] = direct
    return Cascade.of_stages(rates, weights)


def _time_constants(rest: float, count: int, reach: float) -> tuple[Floats, Floats]:
    """The nodes θ, rising, and the weights of a rational Gauss–Radau rule with one more node at 0.

    It is the projection of θ on a rational Krylov space, for the measure θ · Beta(f, 1 − f). The
    shifts run up to `reach`. With none it is the Padé approximation about s = 0.
    """
    # The trapezoid rule in ln(1/θ − 1), whose slow tail at θ = 1 is summed into the first node.
    u, step = np.linspace(-36, 36, 721, retstep=True)
    nodes = 1 / (1 + np.exp(u))
    masses = np.exp((1 - rest) * u) * nodes**2
    masses[0] /= -math.expm1((rest - 1) * step)
    shifts = np.geomspace(1, reach, count) - 1 if reach else np.zeros(count)
    basis = np.empty((count, len(u)))
    vector = np.sqrt(masses / masses.sum())
    total = vector.copy()
    vector = vector / (1 + shifts[0] * nodes)
    for index in range(count):
        if index:
            vector = basis[index - 1] * nodes / (1 + shifts[index] * nodes)
        for _ in range(2):
            vector = vector - (basis[:index] @ vector) @ basis[:index]
        basis[index] = vector / np.linalg.norm(vector)
    times, vectors = np.linalg.eigh((basis * nodes) @ basis.T)
    return times, rest * (basis @ total @ vectors) ** 2 / times


@lru_cache(maxsize=256)
def _bump(shape: float, count: int) -> Cascade:
    from scipy.linalg import hankel
    from scipy.stats import gamma

    law, left_out = Gamma(shape, shape), 10 ** (-0.42 * count)
    start, end = gamma.ppf(left_out, shape), gamma.isf(1e-3 * left_out, shape)
    times, step = np.linspace(start, end, _SAMPLES, retstep=True)
    # Relative to the mode, since the logarithm of the density itself cancels for a large shape.
    gaps = times / (shape - 1) - 1
    vectors = np.linalg.svd(hankel(np.exp((shape - 1) * (np.log1p(gaps) - gaps))))[0][:, :count]
    factors = np.linalg.eigvals(np.linalg.lstsq(vectors[:-1], vectors[1:])[0])
    return _with_poles(np.log(factors.astype(np.complex128)) / step, start, law)


def _with_poles(poles: Complexes, delay: float, law: Gamma) -> Cascade:
    """The weights are fitted to the transform by least squares."""
    rates, returns = list[float](), list[float]()
    for pole in sorted(poles[poles.imag >= 0], key=lambda each: -abs(each.imag)):
        second = 2 * abs(pole.real)
        first = abs(pole) ** 2 / second
        rates += [first, second] if pole.imag else [abs(pole)]
        returns += [first, 0.0] if pole.imag else [0.0]
    unfitted = Cascade.of_stages(np.array(rates), np.zeros(len(rates)), delay=delay)
    unfitted = replace(unfitted, returns=np.array(returns))
    points = 1j * frequencies(law, 1e3 / law.deviation)
    responses, wanted = unfitted.stage_responses(points), law.transform(points)
    weights = np.linalg.lstsq(
        np.vstack([responses.real, responses.imag]), np.append(wanted.real, wanted.imag)
    )[0]
    return replace(unfitted, weights=weights).normalised()
