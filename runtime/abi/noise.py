"""What the linear-noise approximation needs to know of a model, beside its mean field.

A `Value` is the name of an observable of the layout's own `field`. A variance or an intensity is
that of one unit, and the runtime divides it by the size of the population.
"""

from typing import NamedTuple

from popc.runtime.abi.common import Function
from popc.runtime.abi.field import FieldLayout
from popc.runtime.abi.outline import Remark
from popc.runtime.abi.statistics import Statistic

Value = str
# Of a monomial or a joint cumulant: how often it holds each of a unit's coordinates.
Powers = tuple[int, ...]
# Of a function of a phase: each harmonic, with the coefficients of its cosine and its sine.
Harmonics = tuple[tuple[int, Value, Value], ...]


class Diffusion(NamedTuple):
    """The entry (i, j), i ≤ j, of B = GGᵀ, for a unit with dx = f dt + G dW."""

    i: int
    j: int
    # With y = x − E x, the terms are the coefficients of y^powers, or else E[B y^powers].
    is_polynomial: bool
    terms: tuple[tuple[Powers, Value], ...]


class SampledAverage(NamedTuple):
    """The average of a function of w·x that the means and covariances do not hold."""

    # The unknown that is added to it wherever it is read.
    deviation: Statistic
    weights: tuple[Value, ...]
    # The function, where w·x lies as many standard deviations from its mean as the probe says.
    body: Value


class CumulantNoise(NamedTuple):
    kept: tuple[tuple[Powers, Statistic], ...]
    # Those above the first order, with the spread arguments' own.
    cumulants: tuple[tuple[Powers, Value], ...]
    diffusion: tuple[Diffusion, ...]
    averages: tuple[SampledAverage, ...]
    # If there are such averages: cov(fᵢ, xⱼ), for each variable i and each coordinate j.
    drift: tuple[tuple[Value, ...], ...]


class ModeNoise(NamedTuple):
    """Of a phase under closure fourier."""

    # The cosine and the sine of each harmonic in turn.
    kept: tuple[Statistic, ...]
    diffusion: Harmonics
    # With a Lorentzian spread: for each mode the unknown that is added to it wherever it is read,
    # Itô's drift at the centre, and what a standard draw multiplies there.
    deviations: tuple[Statistic, ...] = ()
    drift: Harmonics = ()
    spread: Harmonics = ()


class NoiseLayout(NamedTuple):
    # Why the model has no such approximation. All else is then empty.
    refusal: Remark | None
    # All but the global variables, and (p): their sizes.
    populations: tuple[str, ...]
    sizes: Function
    # For a closure: its equations with further unknowns after its own, which rest at 0.
    field: FieldLayout | None = None
    # For each population, None if it has no noise of its own.
    sources: tuple[CumulantNoise | ModeNoise | None, ...] = ()
    # Each of the model's observables, with the unknown whose rate is that observable less itself.
    observers: tuple[tuple[str, Statistic], ...] = ()
    probe: Statistic | None = None
    # The values that differ between the nodes of a network.
    by_node: tuple[Value, ...] = ()
    # The averages, as the model would write them, whose own sampling noise is left out.
    unsampled: tuple[str, ...] = ()
