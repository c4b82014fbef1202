"""Firing rates in a form that can be compared.

Every system's rate is smoothed by the kernel that suits the counts of the exact system. The
variance over the units of such a smoothed train then gives the finite-N fluctuation, as a
variable's variance does for its mean.
"""

from collections.abc import Mapping
from dataclasses import replace

from popc.runtime.abi import Statistic
from popc.runtime.measures.counts import noise_share, smoothed
from popc.runtime.measures.window import Window


def with_smooth_rates(window: Window, half_widths: Mapping[Statistic, int]) -> Window:
    recording = window.recording
    if not half_widths:
        return window
    quantities = dict(recording.quantities)
    for quantity in (each for each in half_widths if each in quantities):
        width, variable = half_widths[quantity], quantity.variable
        quantities[quantity] = smoothed(quantities[quantity], width)
        if variable.population in recording.sizes:
            variance = quantities[quantity] * noise_share(width) / recording.every
            quantities[Statistic.cumulant(variable, variable)] = variance
    # They are no counts any more.
    return Window(replace(recording, quantities=quantities, events=(), counted=()), window.discard)
