"""The exact system and its mean fields in one figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popc.io.files import PathLike
from popc.plots.runs import envelope
from popc.plots.style import BLACK, BLUE, VERMILION, figure, legend, literal
from popc.runtime.measures.window import Window, variable_of

_LOOKS = {"exact": (BLACK, "-"), "moments": (BLUE, "--"), "reduced": (VERMILION, ":")}
_CYCLES_SHOWN = 6


def plot_comparison(windows: dict[str, Window], title: str, path: PathLike | None) -> Figure:
    """The first mean and its variance in time, their attractor and density, and the shape."""
    exact = windows["exact"]
    if windows.get("reduced") is windows.get("moments"):
        windows = {name: each for name, each in windows.items() if name != "reduced"}
    shared = [x for x in exact.signals if all(x in each.signals for each in windows.values())]
    first, *others = [name for name in shared if "(" not in name or variable_of(name)]
    variable = variable_of(first) or ""
    second = f"var({variable})" if f"var({variable})" in shared else next(iter(others), first)
    spikes = exact.spikes(first)
    begin = spikes[-_CYCLES_SHOWN - 1] if len(spikes) > _CYCLES_SHOWN else exact.times[0]
    with figure(path, 10, 6) as made:
        axes = made.subplots(3, 2, width_ratios=[2, 1])
        for system, window in windows.items():
            colour, dashes = _LOOKS[system]
            look = {"color": colour, "linestyle": dashes, "linewidth": 1.1, "label": system}
            late = window.times >= begin
            for axis, name in zip(axes[:2, 0], (first, second), strict=True):
                axis.plot(*envelope(window.times[late], window.signals[name][late]), **look)
                axis.set_ylabel(name)
            across, up = (window.signals[name] for name in (first, next(iter(others), first)))
            axes[0, 1].plot(across[late], up[late], **look)
            axes[0, 1].plot(across[-1], up[-1], "o", color=colour, markersize=3)
            axes[1, 1].plot(np.sort(across), np.linspace(0, 1, len(across)), **look)
        axes[0, 1].set(xlabel=first, ylabel=next(iter(others), first))
        axes[1, 1].set(xlabel=first, ylabel="share of time below")
        size = float(np.abs(exact.signals[first]).max())
        for axis, side in (
            (axes[0, 0], "y"),
            (axes[0, 1], "x"),
            (axes[0, 1], "y"),
            (axes[1, 1], "x"),
        ):
            _widen(axis, side, 1e-3 * size)
        variances = np.array([each.signals[second].mean() for each in windows.values()])
        if second.startswith("var("):
            _widen(axes[1, 0], "y", 1e-8 * size**2)
        if second.startswith("var(") and variances.max() > 10 * variances.min() > 1e-9 * size**2:
            axes[1, 0].set_yscale("log")
        late, shape = exact.times >= begin, exact.shape(variable)
        curves = (
            {key: shape[key] for key in ("skewness", "kurtosis")}
            if shape and np.isfinite(shape["kurtosis"][late]).any()
            else {}
        )
        if f"mean(cos(2*{variable}))" in exact.signals:
            gaps = exact.order_parameter(f"2*{variable}") - exact.order_parameter(variable) ** 2
            curves = {"$|Z_2 - Z^2|$": np.abs(gaps)}
        for (key, values), colour in zip(curves.items(), (BLACK, "0.6"), strict=False):
            axes[2, 0].plot(
                *envelope(exact.times[late], values[late]), color=colour, label=key, linewidth=0.8
            )
        axes[2, 0].set(xlabel="$t$", ylabel=f"shape of {variable}")
        axes[2, 1].axis("off")
        if curves:
            axes[2, 1].legend(*axes[2, 0].get_legend_handles_labels(), loc="center left")
        else:
            axes[2, 0].remove()
            axes[1, 0].set_xlabel("$t$")
        legend(made, axes[0, 0])
        made.suptitle(literal(title))
    return made


def _widen(axis: Axes, side: str, least: float) -> None:
    """So that the integrator's error at rest does not look like motion."""
    low, high = getattr(axis, f"get_{side}lim")()
    if high - low < least:
        axis.set(**{f"{side}lim": ((low + high - least) / 2, (low + high + least) / 2)})
