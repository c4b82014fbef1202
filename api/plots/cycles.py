"""A periodic orbit: its profile, its path, and its multipliers."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from popc.core.bound_model import Setting
from popc.io.files import PathLike
from popc.plots.portraits import draw_portrait, is_planar
from popc.plots.style import BLUE, GREY, figure, legend, titled

if TYPE_CHECKING:
    from popc.results.cycle import Cycle

_MOST_LINES = 6


def plot_cycle(cycle: "Cycle", setting: Setting, path: PathLike | None) -> Figure:
    field = setting.compiled.field(cycle.system)
    names = [
        name
        for name, order in zip(field.unknowns, field.layout["orders"], strict=True)
        if order == 1
    ]
    with figure(path, 9, 6) as made:
        axes = made.subplot_mosaic(
            [["time", "time"], ["path", "multipliers"]], height_ratios=[2, 3]
        )
        for name in names[:_MOST_LINES]:
            axes["time"].plot(cycle.t, cycle.profile[name], label=name)
        axes["time"].set(xlabel="$t$", xlim=(0, cycle.period), title=f"period {cycle.period:.7g}")
        first, *others = (cycle.profile[name] for name in field.unknowns)
        if is_planar(field):
            draw_portrait(
                axes["path"], field, setting.values, [np.column_stack([first, others[0]])]
            )
        else:
            delay = field.delays(setting.values).max(initial=0)
            past = np.interp(cycle.t - delay, cycle.t, first, period=cycle.period)
            axes["path"].plot(first, others[0] if others else past, color=BLUE)
            label = field.unknowns[1] if others else f"{field.unknowns[0]}(t − {delay:g})"
            axes["path"].set(xlabel=field.unknowns[0], ylabel=label)
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        axes["multipliers"].plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
        axes["multipliers"].plot(cycle.multipliers.real, cycle.multipliers.imag, "o", color=BLUE)
        axes["multipliers"].set(xlabel=r"Re $\mu$", ylabel=r"Im $\mu$", title="multipliers")
        axes["multipliers"].set_aspect("equal", "datalim")
        legend(made, axes["time"], axes["path"])
        titled(made, setting.name, cycle.system)
    return made
