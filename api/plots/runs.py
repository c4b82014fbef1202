"""A run against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from popc.core.firings import counted_in, events_in, require_firings
from popc.core.plot_kinds import DISTRIBUTION, RASTER, check_run_kind
from popc.core.runs import is_of_units, signals, statistics_in
from popc.measures import require_among
from popc.plots.distributions import draw_distribution
from popc.plots.measures import KINDS
from popc.plots.style import GREY, literal
from popc.runtime.abi import Kind, Statistic, Variable
from popc.runtime.arrays import Floats

if TYPE_CHECKING:
    import xarray

_MOST_PANELS = 8
_MOST_IN_LEGEND = 6
_COLUMNS_OF_PIXELS = 4000
_MOST_SPIKING_UNITS = 3
_RASTER_HEIGHT = 200


def draw_run(
    made: Figure,
    run: "xarray.Dataset",
    kind: str = "series",
    quantities: Sequence[str] = (),
    discard: float | None = None,
) -> None:
    check_run_kind(kind)
    if kind == DISTRIBUTION and hasattr(run, "data_vars"):
        require_among("quantity", quantities, list(map(str, run.data_vars)))
        draw_distribution(made, run, quantities, discard)
        return
    if kind != "frequencies":
        require_among("quantity", quantities, signals(run))
    title = literal(f"{run.attrs.get('model_name', 'run')}: {run.attrs.get('system', '')} system")
    if kind == "series":
        _draw_series(made, run.sel(t=slice(discard, None)), quantities, title)
        return
    if kind == RASTER:
        _draw_raster(made, run, quantities, discard)
        made.suptitle(title)
        return
    if discard is not None:
        run = run.assign_attrs(discard=discard)
    made.set_size_inches(6, 4)
    KINDS[kind](made.subplots(), run, list(quantities))
    made.suptitle(title)


def _draw_series(
    made: Figure, run: "xarray.Dataset", quantities: Sequence[str], title: str
) -> None:
    """One panel for each kind of statistic, which all populations share."""
    panels: dict[Statistic, dict[Statistic, Floats]] = {}
    for each, values in statistics_in(run).items():
        is_telling = each.order == 1 or (each.kind is Kind.VARIANCE and values.any())
        if each.name in quantities if quantities else is_telling:
            anywhere = tuple(Variable("", variable.label) for variable in each.variables)
            panels.setdefault(each._replace(variables=anywhere), {})[each] = values
    shown = sorted(panels, key=lambda panel: panel.kind is Kind.VARIANCE)[:_MOST_PANELS]
    times = run["t"].values
    made.set_size_inches(8, 1.5 + 1.4 * len(shown))
    axes = made.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axis, panel in zip(axes, shown, strict=True):
        for each, values in panels[panel].items():
            single = run.data_vars.get(each.variable.name) if each.kind is Kind.MEAN else None
            if single is not None and is_of_units(single):
                # Many resets would fill the panel.
                for unit in single.values.T[: _MOST_SPIKING_UNITS if events_in(run) else None]:
                    axis.plot(*envelope(times, unit), color=GREY, linewidth=0.4, zorder=1)
            axis.plot(*_line(run, each, values), label=each.name, linewidth=1)
        count = len(panels[panel])
        axis.set_ylabel((panel if count > 1 else next(iter(panels[panel]))).name)
        if 1 < count <= _MOST_IN_LEGEND:
            axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes[-1].set(xlabel="$t$", xlim=(times[0], times[-1]))
    made.suptitle(title)


def _line(run: "xarray.Dataset", quantity: Statistic, values: Floats) -> tuple[Floats, Floats]:
    """A count of spikes belongs to the middle of the interval that ends at its sample."""
    times = run["t"].values
    if quantity in counted_in(run):
        return envelope((times[:-1] + times[1:]) / 2, values[1:])
    return envelope(times, values)


def _draw_raster(
    made: Figure, run: "xarray.Dataset", quantities: Sequence[str], discard: float | None
) -> None:
    """A row for each recorded unit, with the first population at the top, above the rates."""
    firings = {Statistic.cumulant(x): each for x, each in require_firings(run).items()}
    require_among("firing rate", quantities, [each.name for each in firings])
    shown = [each for each in firings if each.name in quantities or not quantities]
    run = run.sel(t=slice(discard, None))
    start, end = run["t"].values[[0, -1]]
    made.set_size_inches(8, 5)
    raster, below = made.subplots(2, sharex=True, height_ratios=(3, 1))
    sizes = {x.variable.population: len(firings[x].recorded) for x in shown}
    edges = np.cumsum([0, *sizes.values()])
    # In points: a mark is as high as its row, as far as it can then be seen.
    height = np.clip(_RASTER_HEIGHT / edges[-1], 1.5, 12)
    for each in shown:
        recorded, units, times = firings[each]
        rows = edges[list(sizes).index(each.variable.population)] + np.searchsorted(recorded, units)
        (line,) = below.plot(*_line(run, each, run[each.name].values), label=each.name, linewidth=1)
        look = {"markersize": height, "markeredgewidth": 1, "color": line.get_color()}
        raster.plot(times[times >= start], rows[times >= start], "|", rasterized=True, **look)
    raster.set_yticks((edges[:-1] + edges[1:] - 1) / 2, [f"{x}\n({n})" for x, n in sizes.items()])
    raster.set(ylabel="recorded units", ylim=(edges[-1] - 0.5, -0.5))
    raster.tick_params(axis="y", length=0)
    below.set(xlabel="$t$", ylabel=shown[0].name if len(shown) == 1 else "rate", xlim=(start, end))
    below.set_ylim(bottom=0)
    if 1 < len(shown) <= _MOST_IN_LEGEND:
        below.legend(loc="upper left", bbox_to_anchor=(1, 1))


def envelope(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The extremes within each column of pixels, which draw the same line as all samples do."""
    width = len(times) // _COLUMNS_OF_PIXELS
    if width < 4:
        return times, values
    starts = np.arange(len(times) // width) * width
    cells = values[: starts[-1] + width].reshape(-1, width)
    extremes = [starts + cells.argmin(axis=1), starts + cells.argmax(axis=1), [0, len(times) - 1]]
    kept = np.unique(np.concatenate(extremes))
    return times[kept], values[kept]
