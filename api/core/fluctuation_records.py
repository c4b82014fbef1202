"""What finite N adds to one stable equilibrium, as predicted and as a run shows it.

Each mapping is by the name of a quantity. On a network a number becomes a list by node, and a
spectrum gets a last axis of nodes.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from popc.core.records import JudgedState
from popc.runtime.arrays import Floats


@dataclass(frozen=True)
class SizeLimit:
    """Where the linear-noise approximation ends."""

    # That is where all sizes are this many times what they are, so it holds while this is below 1.
    factor: float
    # The least size of each population.
    sizes: dict[str, int]
    # The characteristic root whose mode turns nonlinear first. None if none does.
    root: complex | None


class RunRequest(NamedTuple):
    """For a run of the exact system. What is None is chosen."""

    time: float | None = None
    dt: float | None = None
    seed: int | None = None


@dataclass(frozen=True)
class UnitsRun:
    """A run of the exact system that starts at the equilibrium."""

    seed: int
    time: float
    discard: float
    dt: float
    # Whether its means have stayed there.
    settled: bool
    std: dict[str, Any]
    binned_std: dict[str, Any]
    omega: Floats
    spectrum: dict[str, Floats]


@dataclass(frozen=True)
class EquilibriumFluctuations(JudgedState):
    # NaN where there is none.
    std: dict[str, Any]
    omega: Floats
    # Two-sided: the variance is the integral over the whole line, divided by 2π.
    spectrum: dict[str, Floats]
    # The slowest rate at which a fluctuation dies out.
    damping: float
    limit: SizeLimit
    # For what wanders along a neutral mode: the D with which its variance grows as 2Dt.
    diffusion: dict[str, Any] = field(default_factory=dict)
    # For what counts spikes: the standard deviation of its mean over intervals of the width `bin`.
    bin: float | None = None
    binned_std: dict[str, Any] = field(default_factory=dict)
    run: UnitsRun | None = None
