"""The form in which runs are compared: a phase by its order parameter Z.

Where turning all phases alike changes nothing, their common angle is a matter of chance. Each Z is
then seen from a frame that turns with the first one, and the kth Fourier mode from one that turns k
times as fast.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Floats
from popc.runtime.comparison.rates import with_smooth_rates
from popc.runtime.field.system import FieldSystem
from popc.runtime.measures.window import Window

# Of the units. In a volley, the estimate from a smoothed rate may exceed them all.
_MOST_HELD = 0.9


class Voltage(NamedTuple):
    """A variable that fires, under closure lorentzian."""

    rate: Statistic
    # Of its Lorentzian. Its variance is no scale, since that grows with the threshold.
    half_width: float
    refractory: float
    reset: float


@dataclass(frozen=True)
class Structure:
    # Where all phases can turn freely: the typical rate of the motion. Otherwise 0.
    free_rotation: float = 0.0
    has_random_spreads: bool = False
    # For the firing rates and what reads them: over how many samples they are smoothed.
    smoothing: Mapping[Statistic, int] = field(default_factory=dict)
    # By their means.
    voltages: Mapping[Statistic, Voltage] = field(default_factory=dict)
    # Standard deviations that the linear-noise approximation predicts, in the place of σ/√N.
    fluctuations: Mapping[Statistic, float] = field(default_factory=dict)

    def is_rate(self, quantity: Statistic) -> bool:
        return quantity in self.smoothing and quantity.is_mean


def with_spikes_as_compared(window: Window, structure: Structure) -> Window:
    """With the rates smoothed, and with no refractory units in a mean that a closure has without.

    Those are the share rate × refractory time of all, and are held at the reset.
    """
    window = with_smooth_rates(window, structure.smoothing)
    recording, free = window.recording, {}
    for mean, voltage in structure.voltages.items() if recording.sizes else ():
        if voltage.refractory:
            held = np.minimum(recording.quantities[voltage.rate] * voltage.refractory, _MOST_HELD)
            free[mean] = (recording.quantities[mean] - held * voltage.reset) / (1 - held)
    if not free:
        return window
    return Window(replace(recording, quantities=recording.quantities | free), window.discard)


def as_compared(window: Window, structure: Structure) -> Window:
    """The same, with the two parts of Z in place of each mean phase."""
    window = with_spikes_as_compared(window, structure)
    recording = window.recording
    if not recording.phases:
        return window
    whole = Window(recording, recording.times[0])
    orders = {phase: whole.order_parameter(phase) for phase in recording.phases}
    frame = np.angle(orders[recording.phases[0]])
    if structure.free_rotation:
        orders = {key: np.abs(z) * np.exp(1j * (np.angle(z) - frame)) for key, z in orders.items()}
    quantities: dict[Statistic, Floats] = {}
    for quantity, values in recording.quantities.items():
        if quantity.is_mean and window.is_phase(quantity.variable):
            order = orders[quantity.variable]
            cosine, sine = Statistic.harmonics(quantity.variable)
            quantities |= {cosine: order.real, sine: order.imag}
        elif quantity.harmonic > 1 and structure.free_rotation:
            parts = Statistic.harmonics(quantity.variable, quantity.harmonic)
            real, imaginary = (recording.quantities[each] for each in parts)
            mode = (real + 1j * imaginary) * np.exp(-1j * quantity.harmonic * frame)
            quantities[quantity] = mode.real if quantity == parts[0] else mode.imag
        else:
            quantities[quantity] = values
    return Window(replace(recording, quantities=quantities), window.discard)


def free_rotation(system: FieldSystem, parameters: Floats, exact: Window) -> float:
    """The typical rate of the motion if turning all phases alike changes nothing, and else 0."""
    if not (system.phases or system.order_parameters):
        return 0.0
    # A state and a time of the run's own size, with nothing special about them.
    magnitude = cache(exact.magnitude)
    sizes = np.array([magnitude(each.at(None)) or 1.0 for each in system.unknowns])
    state, time = sizes * (0.3 + 0.2 * np.cos(np.arange(system.size))), 0.618 * exact.times[-1]
    (slopes,) = system.slope_sizes(state[None, system.sources], parameters, np.array([time]))
    before, after = (
        system.rates(each[system.sources], parameters, time)
        for each in (state, _turned(system, state, 1.0))
    )
    rounding = 1e-9 * (slopes @ sizes[system.sources] + np.abs(before))
    if not all(abs(_turned(system, before, 0.0) - after) <= rounding):
        return 0.0
    # The fast decay of high Fourier modes is no part of the motion. One node stands for all.
    first = [i for i, x in enumerate(system.unknowns) if x.harmonic == 1 and not x.variable.node]
    slopes = slopes[first] @ (system.sources[:, None] == first)
    # No choice of the variables' units changes the eigenvalues.
    return max(float(np.abs(np.linalg.eigvals(slopes)).max()), 1 / float(exact.times[-1]))


def _turned(system: FieldSystem, vector: Floats, shift: float) -> Floats:
    """By one radian, which `shift`s a phase but not its rate."""
    vector = vector.copy()
    vector[system.phases] += shift
    for x, y in system.order_parameters:
        z = complex(vector[x], vector[y]) * np.exp(1j * system.unknowns[x].harmonic)
        vector[x], vector[y] = z.real, z.imag
    return vector
