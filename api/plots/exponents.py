"""The running estimates of Lyapunov exponents, with their error bands."""

import numpy as np
from matplotlib.figure import Figure

from popc.plots.style import COLOURS, GREY, legend, titled
from popc.runtime.abi import SystemKind
from popc.runtime.arrays import Floats
from popc.runtime.lyapunov.estimates import Estimate

# With more exponents, all share one panel.
_MOST_PANELS = 4


def draw_exponents(
    made: Figure, model: str, system: SystemKind, times: Floats, running: Estimate
) -> None:
    """`running` is by time and exponent."""
    count = running.exponents.shape[1]
    panels = count if count <= _MOST_PANELS else 1
    made.set_size_inches(8.5, max(4.0, 1.9 * panels))
    axes = made.subplots(panels, sharex=True, squeeze=False)[:, 0]
    for index, (values, errors) in enumerate(zip(*(each.T for each in running), strict=True)):
        axis, colour = axes[index % panels], COLOURS[index % len(COLOURS)]
        label = rf"$\lambda_{{{index + 1}}}$ = {values[-1]:.4g} ± {errors[-1]:.2g}"
        axis.plot(times, values, color=colour, label=label if index < len(COLOURS) else None)
        axis.fill_between(times, values - errors, values + errors, color=colour, alpha=0.2, lw=0)
    for index, axis in enumerate(axes):
        # The first estimates are rough, and would flatten all later ones.
        values, errors = (each[len(times) // 8 :, index::panels] for each in running)
        errors = np.minimum(errors, 10 * np.abs(values).max())
        low, high = (values - errors).min(), (values + errors).max()
        margin = 0.15 * (high - low) or 1.0
        axis.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        name = rf"$\lambda_{index + 1}$" if panels == count else r"$\lambda$"
        axis.set(ylabel=name, xlim=(times[0], times[-1]), ylim=(low - margin, high + margin))
    axes[0].set_title("estimates and their 95 % bands")
    axes[-1].set_xlabel("$t$ at which the run ends")
    legend(made, *axes)
    titled(made, model, system)
