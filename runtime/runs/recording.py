"""What a run hands back, and the times at which it is sampled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Statistic, Truncation, Variable
from popc.runtime.arrays import Floats, Integers
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.runs.grid_options import Discretisation

MOST_DEFAULT_SAMPLES = 10**6
# Of a network, whose quantities have one at each node.
_MOST_DEFAULT_VALUES = 2**25
MOST_RECORDED_BYTES = 4 * 2**30

# Told the fraction of the work that is done.
Progress = Callable[[float], None]


def no_progress(_fraction: float) -> None:
    """For callers that show none."""


class Density(NamedTuple):
    """Of one population, at the centres of its cells, and averaged over its spread arguments."""

    nodes: dict[Variable, Floats]
    # By time or by equilibrium, then by node if it is on a network, and then by each variable.
    values: Floats
    # With two variables: the drift of each, in the shape of `values`.
    drift: tuple[Floats, ...] = ()

    @property
    def is_by_node(self) -> bool:
        return self.values.ndim > 1 + len(self.nodes)


class Firings(NamedTuple):
    """Of one event of a population, in the order of time."""

    # The indices of the units recorded, of which some may never fire.
    recorded: list[int]
    units: Integers
    times: Floats

    def by_unit(self, start: float) -> dict[int, Floats]:
        """Each recorded unit's times from `start` on."""
        order = np.argsort(self.units, kind="stable")
        trains = np.split(self.times[order], np.searchsorted(self.units[order], self.recorded[1:]))
        return {unit: x[x >= start] for unit, x in zip(self.recorded, trains, strict=True)}


class DelayError(NamedTuple):
    """Of the filter for a distributed delay: its largest error in the response to e^(iωt), for ω up
    to this frequency.
    """

    error: float
    frequency: float


@dataclass(frozen=True)
class Recording:
    times: Floats
    # By time, and then by node for those that have a value at each node of a network.
    quantities: dict[Statistic, Floats]
    method: str
    # The fixed step; for an adaptive method, the bound that the user put on it.
    dt: float | None
    every: float
    rtol: float | None = None
    # For each variable: the indices of the units recorded, and their values by time and unit.
    units: dict[Variable, tuple[list[int], Floats]] = field(default_factory=dict)
    # The recorded units' spread arguments.
    spreads: dict[Variable, Floats] = field(default_factory=dict)
    # The events of the populations, whose means are firing rates, and the recorded units' firings.
    events: tuple[Variable, ...] = ()
    firings: dict[Variable, Firings] = field(default_factory=dict)
    # The quantities that read the spikes of N units, in the interval that ends at each sample.
    counted: tuple[Statistic, ...] = ()
    # By population. A mean field has none.
    sizes: dict[str, int] = field(default_factory=dict)
    phases: tuple[Variable, ...] = ()
    # For a mean field: the phases of which it keeps some Fourier modes.
    truncations: tuple[Truncation, ...] = ()
    is_noisy: bool = False
    # Whether a variance has turned negative on the way.
    is_unphysical: bool = False
    # The arrays from which the exact system can go on.
    checkpoint: dict[str, Floats] = field(default_factory=dict)
    # For an adaptive method: the mean length of its last steps.
    late_step: float | None = None
    # For the density system: its grid, and the densities at some times.
    discretisation: Discretisation | None = None
    density_times: Floats = field(default_factory=lambda: np.empty(0))
    densities: list[Density] = field(default_factory=list)
    delay_errors: dict[str, DelayError] = field(default_factory=dict)


def round_down(value: float) -> float:
    """The largest of …, 0.1, 0.2, 0.5, 1, … that does not exceed `value`."""
    exponent = math.floor(math.log10(value))
    ladder = (float(f"{digit}e{exponent + shift}") for shift in (1, 0, -1) for digit in (5, 2, 1))
    return next(rung for rung in ladder if rung <= value * (1 + 1e-12))


def thinned(time: float, every: float, columns: int = 0) -> float:
    """A default recording interval, or the multiple of it that keeps the recording small."""
    return every * math.ceil(time / every / _most_samples(columns) * (1 - 1e-12))


def _most_samples(columns: int) -> int:
    """With so many `columns` for the nodes of a network."""
    return min(MOST_DEFAULT_SAMPLES, max(_MOST_DEFAULT_VALUES // max(columns, 1), 100))


def warn_if_thinned(time: float, every: float, columns: int = 0) -> None:
    if (apart := thinned(time, every, columns)) > every:
        most = _most_samples(columns)
        limit = "a million" if most == MOST_DEFAULT_SAMPLES else f"{most:,} for each node"
        warn(
            f"samples are {apart:g} apart instead of {every:g}, to keep to {limit}. "
            "Set every to choose the interval yourself."
        )


def sample_times(time: float, every: float, columns: int) -> Floats:
    """0, every, 2·every, …, and `time` itself."""
    size = 8 * (time / every + 2) * (columns + 1)
    if size > MOST_RECORDED_BYTES:
        raise ArgumentError(
            f"the recording would take {size / 2**30:.3g} GiB, and the limit is "
            f"{MOST_RECORDED_BYTES // 2**30} GiB. Raise every, or record fewer units."
        )
    intervals = max(1, math.ceil(time / every - 1e-9))
    times = np.arange(intervals + 1) * every
    times[-1] = time
    return times
