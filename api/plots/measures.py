"""Figures of a run's measures. Each takes the quantities asked for, or chooses among the means."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from popc import measures
from popc.core.runs import is_of_units, statistics_in
from popc.plots.style import VERMILION
from popc.runtime.errors import ArgumentError

if TYPE_CHECKING:
    from xarray import Dataset


def _chosen(run: "Dataset", given: list[str], count: int) -> list[str]:
    means = [each.name for each in statistics_in(run) if each.order == 1]
    names = given or means[:count]
    if count == 2 and len(names) != 2:
        raise ArgumentError("this kind of plot takes two quantities")
    return names


def _phase(axis: Axes, run: "Dataset", given: list[str]) -> None:
    late = run.sel(t=slice(run.attrs.get("discard"), None))
    across, up = _chosen(run, given, 2)
    axis.plot(late[across], late[up], linewidth=0.8)
    axis.set(xlabel=across, ylabel=up)


def _density(axis: Axes, run: "Dataset", given: list[str]) -> None:
    across, up = _chosen(run, given, 2)
    found = measures.joint_density(run, across, up)
    cells = axis.pcolormesh(
        found[across], found[up], found.where(found > 0).T, norm="log", rasterized=True
    )
    axis.figure.colorbar(cells, ax=axis, label="density")
    axis.set(xlabel=across, ylabel=up)


def _autocorrelation(axis: Axes, run: "Dataset", given: list[str]) -> None:
    for name in _chosen(run, given, 1):
        found = measures.autocorrelation(run, name)
        peak = found.attrs.get("peak")
        found = found.sel(lag=slice(0, peak and 4.5 * peak))
        axis.plot(found["lag"], found, label=name, linewidth=1)
        if peak:
            axis.plot(
                peak, found.attrs["height"], "o", color=VERMILION, label=f"main peak, {peak:.5g}"
            )
    axis.set(xlabel="lag", ylabel="autocorrelation")
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def _spectrum(axis: Axes, run: "Dataset", given: list[str]) -> None:
    for name in _chosen(run, given, 1):
        found = measures.power_spectrum(run, name)[1:]
        axis.loglog(
            found["frequency"], found + 1e-12 * found.max() + 1e-300, label=name, linewidth=0.8
        )
    axis.set(xlabel="frequency", ylabel="power density")
    axis.legend()


def _frequencies(axis: Axes, run: "Dataset", given: list[str]) -> None:
    recorded = [str(name) for name, each in run.data_vars.items() if is_of_units(each)]
    found = measures.unit_frequencies(run, [*given, *recorded, "any variable"][0])
    across = [*(name for name in found.coords if name != found.dims[0]), found.dims[0]][0]
    low, high = np.quantile(found[across], [0.015, 0.985])
    found = found[(found[across] >= low) & (found[across] <= high)]
    axis.plot(found[across], found, ".", markersize=3)
    axis.set(xlabel=across, ylabel=f"mean frequency of {found.name}")


KINDS: dict[str, Callable[[Axes, "Dataset", list[str]], None]] = {
    "phase": _phase,
    "density": _density,
    "autocorrelation": _autocorrelation,
    "spectrum": _spectrum,
    "frequencies": _frequencies,
}
