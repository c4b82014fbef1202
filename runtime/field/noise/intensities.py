"""The white noise in the equations of a closure's statistics, for one unit.

A statistic of N units moves, to the first order, as the average of a function ψ. By Itô's formula
the noises of two such averages have the intensity E[∇ψ · B ∇ψ′]/N, where B = GGᵀ. For a Fourier
mode ψ is that harmonic. For a joint cumulant it is the Appell polynomial A_I, the coefficient of
θ^I/I! in exp(θ·x − K(θ)), whose derivative by xᵢ is Iᵢ A_(I−i). The expectations are the closure's.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from itertools import product

import numpy as np

from popc.runtime.abi import CumulantNoise, Diffusion
from popc.runtime.arrays import Complexes, Floats

Powers = tuple[int, ...]
Values = Mapping[str, float]


def of_cumulants(source: CumulantNoise, values: Values) -> Floats:
    cumulants = {powers: values[name] for powers, name in source.cumulants}
    moment = _moments(cumulants)
    inverse = _moments({powers: -value for powers, value in cumulants.items()})
    kept = [powers for powers, _ in source.kept]
    lowered = {_minus(x, _axis(x, i)) for x in kept for i, power in enumerate(x) if power}
    monomials = sorted({y for x in lowered for y in _up_to(x)})
    places = {powers: place for place, powers in enumerate(monomials)}

    @cache
    def slopes(axis: int) -> Floats:
        """Of each ψ, in the monomials of x − E x."""
        table = np.zeros((len(kept), len(monomials)))
        for row, powers in enumerate(kept):
            lower = _minus(powers, _axis(powers, axis))
            for part in _up_to(lower):
                ways = powers[axis] * _binomial(lower, part)
                table[row, places[part]] = ways * inverse(_minus(lower, part))
        return table

    total = np.zeros((len(kept), len(kept)))
    for entry in source.diffusion:
        weighted = _weighted_moments(entry, values, moment)
        table = np.array([[weighted(_plus(x, y)) for y in monomials] for x in monomials])
        part = slopes(entry.i) @ table @ slopes(entry.j).T
        total += part if entry.i == entry.j else part + part.T
    return total


def _weighted_moments(
    entry: Diffusion, values: Values, moment: Callable[[Powers], float]
) -> Callable[[Powers], float]:
    """E[B (x − E x)^powers]."""
    terms = {powers: values[name] for powers, name in entry.terms}
    if not entry.is_polynomial:
        return lambda powers: terms.get(powers, 0.0)
    return cache(lambda powers: sum(x * moment(_plus(powers, y)) for y, x in terms.items()))


def _moments(cumulants: Mapping[Powers, float]) -> Callable[[Powers], float]:
    """Those that belong to these cumulants, with all others 0."""

    @cache
    def moment(powers: Powers) -> float:
        if not any(powers):
            return 1.0
        first = _axis(powers, int(np.flatnonzero(powers)[0]))
        return sum(
            _binomial(_minus(powers, first), _minus(own, first)) * x * moment(_minus(powers, own))
            for own, x in cumulants.items()
            if min(*_minus(own, first), *_minus(powers, own)) >= 0
        )

    return moment


def _axis(like: Powers, index: int) -> Powers:
    return tuple(int(each == index) for each in range(len(like)))


def _plus(first: Powers, second: Powers) -> Powers:
    return tuple(x + y for x, y in zip(first, second, strict=True))


def _minus(first: Powers, second: Powers) -> Powers:
    return tuple(x - y for x, y in zip(first, second, strict=True))


def _up_to(powers: Powers) -> list[Powers]:
    """There are none if a power is negative."""
    return list(product(*(range(each + 1) for each in powers)))


def _binomial(whole: Powers, part: Powers) -> int:
    return math.prod(map(math.comb, whole, part))


def of_modes(modes: Floats, diffusion: Complexes) -> Floats:
    """`modes` are the cosine and the sine of each harmonic in turn, and `diffusion` holds the
    coefficients of e^(inθ) in B, from n = 0 up.
    """
    harmonics = np.arange(1, len(modes) // 2 + 1)[:, None]
    count = 3 * len(harmonics) + len(diffusion)
    angles = 2 * np.pi * np.arange(2 * count) / (2 * count)
    series = np.append(1, modes[::2] - 1j * modes[1::2]), diffusion
    density, strength = (np.fft.irfft(x, len(angles), norm="forward") for x in series)
    slopes = np.stack([-np.sin(harmonics * angles), np.cos(harmonics * angles)], axis=1)
    slopes = (harmonics[..., None] * slopes).reshape(len(modes), -1)
    return np.asarray((slopes * density * strength) @ slopes.T / len(angles))
