"""Runs as xarray datasets: summarised, saved and plotted."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.files import DATA_SUFFIXES, PathLike, check_writable, write_csv, write_netcdf
from popc.results import Table
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.settings import Recording, Settings
from popc.runtime.summary import MEASURES, summarise
from popc.setting import Setting

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Summary = dict[str, dict[str, float | None]]


@dataclass(frozen=True)
class Run:
    """A run before it is a dataset. A command that only prints it need not import xarray."""

    setting: Setting
    system: str
    settings: Settings
    discard: float
    recording: Recording

    def choices(self) -> dict[str, Any]:
        recording = self.recording
        return {
            "system": self.system,
            "method": recording.method,
            "dt": recording.dt,
            "rtol": recording.rtol,
            "seed": int(self.settings.seed),
            "time": self.settings.time,
            "every": recording.every,
            "discard": self.discard,
        }

    def summary(self) -> Summary:
        return _summary(self.recording.times, self.recording.quantities, self.discard)

    def dataset(self) -> "xarray.Dataset":
        import xarray

        recording, settings = self.recording, self.settings
        variables: dict[str, Any] = {name: ("t", x) for name, x in recording.quantities.items()}
        coordinates: dict[str, Any] = {"t": recording.times}
        for name, (indices, values) in recording.units.items():
            dimension = f"{name.split('.')[0]}.unit"
            variables[name], coordinates[dimension] = (("t", dimension), values), indices
        attributes = self.setting.provenance("run", self.system)
        attributes |= {key: value for key, value in self.choices().items() if value is not None}
        attributes |= {key: getattr(settings, key) for key in ("units", "history", "sampling")}
        return xarray.Dataset(variables, coordinates, attributes)


def signals(run: "xarray.Dataset") -> dict[str, Floats]:
    """The macroscopic variables of a run."""
    if "t" not in getattr(run, "coords", ()) or not hasattr(run, "data_vars"):
        raise ArgumentError("this is not a run: expected the dataset that simulate returns")
    return {str(name): each.values for name, each in run.data_vars.items() if each.dims == ("t",)}


def summary(run: "xarray.Dataset", discard: float | None = None) -> Summary:
    """Each variable's mean, std, min, max, final value and period, from `discard` on."""
    quantities = signals(run)
    discard = run.attrs.get("discard", 0.0) if discard is None else discard
    return _summary(run["t"].values, quantities, discard)


def _summary(times: Floats, quantities: dict[str, Floats], discard: float) -> Summary:
    first = int(np.searchsorted(times, discard * (1 - 1e-12)))
    if first == len(times):
        raise ArgumentError(f"discard is {discard:g}, and the run ends at {times[-1]:g}")
    return {name: summarise(times[first:], values[first:]) for name, values in quantities.items()}


def summary_table(choices: dict[str, Any], measures: Summary) -> Table:
    used = [f"{key} = {choices[key]:g}" for key in ("dt", "rtol") if choices[key] is not None]
    caption = (
        f"The {choices['system']} system for t in [{choices['discard']:g}, {choices['time']:g}]: "
        f"{', '.join([choices['method'], *used])}, seed = {choices['seed']}"
    )
    rows = [[name, *each.values()] for name, each in measures.items()]
    return Table(caption, ["", *MEASURES], rows, digits=6)


def save(run: "xarray.Dataset", path: PathLike) -> None:
    """Write a run as NetCDF (.nc), with all that is needed to repeat it, or as a table (.csv)."""
    columns = signals(run)
    if check_writable(path, DATA_SUFFIXES).suffix.lower() == ".nc":
        write_netcdf(path, run)
        return
    for name, each in run.data_vars.items():
        if each.ndim == 2:
            units = each[each.dims[1]].values
            columns |= {f"{name}[{unit}]": x for unit, x in zip(units, each.values.T, strict=True)}
    table = np.column_stack([run["t"].values, *columns.values()])
    write_csv(Path(path), ["t", *columns], (row.tolist() for row in table))


def plot(run: "xarray.Dataset", path: PathLike | None = None) -> "Figure":
    """A run's variables against time. With a path (.png, .svg, .pdf), it is saved there."""
    from popc.plots.runs import plot_run

    return plot_run(run, path)
