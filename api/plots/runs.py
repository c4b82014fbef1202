"""A run against time."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from popc.core.runs import signals
from popc.io.files import PathLike
from popc.measures import require_among
from popc.plots.measures import KINDS
from popc.plots.style import GREY, figure, literal
from popc.runtime.arrays import Floats
from popc.runtime.runs.options import check_choice

if TYPE_CHECKING:
    import xarray

_MOST_PANELS = 8
_MOST_IN_LEGEND = 6
_COLUMNS_OF_PIXELS = 4000


def plot_run(
    run: "xarray.Dataset",
    path: PathLike | None,
    kind: str = "series",
    quantities: Sequence[str] = (),
    discard: float | None = None,
) -> Figure:
    check_choice("kind", kind, ("series", *KINDS))
    if kind != "frequencies":
        require_among("quantity", quantities, signals(run))
    title = literal(f"{run.attrs.get('model_name', 'run')}: {run.attrs.get('system', '')} system")
    if kind == "series":
        return _plot_series(run.sel(t=slice(discard, None)), path, quantities, title)
    if discard is not None:
        run = run.assign_attrs(discard=discard)
    with figure(path, 6, 4) as made:
        KINDS[kind](made.subplots(), run, list(quantities))
        made.suptitle(title)
    return made


def _plot_series(
    run: "xarray.Dataset", path: PathLike | None, quantities: Sequence[str], title: str
) -> Figure:
    """One panel for each kind of statistic, which all populations share."""
    panels: dict[str, dict[str, Floats]] = {}
    for name, values in signals(run).items():
        is_telling = not name.startswith(("cov(", "cumulant(", "var(")) or (
            name.startswith("var(") and values.any()
        )
        if name in quantities if quantities else is_telling:
            panels.setdefault(re.sub(r"\w+\.", "", name), {})[name] = values
    shown = sorted(panels, key=lambda kind: kind.startswith("var("))[:_MOST_PANELS]
    times = run["t"].values
    with figure(path, 8, 1.5 + 1.4 * len(shown)) as made:
        axes = made.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
        for axis, kind in zip(axes, shown, strict=True):
            for name, values in panels[kind].items():
                unit_name = name.removeprefix("mean(").removesuffix(")")
                if unit_name in run and run[unit_name].ndim == 2:
                    for unit in run[unit_name].values.T:
                        axis.plot(*envelope(times, unit), color=GREY, linewidth=0.4, zorder=1)
                axis.plot(*envelope(times, values), label=name, linewidth=1)
            count = len(panels[kind])
            axis.set_ylabel(kind if count > 1 else next(iter(panels[kind])))
            if 1 < count <= _MOST_IN_LEGEND:
                axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
        axes[-1].set(xlabel="$t$", xlim=(times[0], times[-1]))
        made.suptitle(title)
    return made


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
