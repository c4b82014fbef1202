"""A run against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from popc.core.plot_kinds import DISTRIBUTION, PLOT_KINDS
from popc.core.runs import signals, statistics_in
from popc.measures import require_among
from popc.plots.distributions import draw_distribution
from popc.plots.measures import KINDS
from popc.plots.style import GREY, literal
from popc.runtime.abi import Kind, Statistic, Variable
from popc.runtime.arrays import Floats
from popc.runtime.errors import check_choice

if TYPE_CHECKING:
    import xarray

_MOST_PANELS = 8
_MOST_IN_LEGEND = 6
_COLUMNS_OF_PIXELS = 4000


def draw_run(
    made: Figure,
    run: "xarray.Dataset",
    kind: str = "series",
    quantities: Sequence[str] = (),
    discard: float | None = None,
) -> None:
    check_choice("kind", kind, PLOT_KINDS["simulate"])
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
            if each.kind is Kind.MEAN and each.variable.name in run.data_vars:
                for unit in run[each.variable.name].values.T:
                    axis.plot(*envelope(times, unit), color=GREY, linewidth=0.4, zorder=1)
            axis.plot(*envelope(times, values), label=each.name, linewidth=1)
        count = len(panels[panel])
        axis.set_ylabel((panel if count > 1 else next(iter(panels[panel]))).name)
        if 1 < count <= _MOST_IN_LEGEND:
            axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes[-1].set(xlabel="$t$", xlim=(times[0], times[-1]))
    made.suptitle(title)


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
