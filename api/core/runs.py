"""Runs as xarray datasets: summarised, saved and plotted."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.bound_model import Setting
from popc.core.checkpoints import CHECKPOINT, checkpoint_dataset
from popc.io.files import DATA_SUFFIXES, PathLike, check_writable, write_csv, write_netcdf
from popc.results.result import Table
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.measures.summary import MEASURES, summarise
from popc.runtime.runs.options import Recording, Settings

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from popc.model import Model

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
        for name, values in recording.spreads.items():
            coordinates[name] = f"{name.split('.')[0]}.unit", values
        attributes = self.setting.provenance("run", self.system)
        attributes |= {key: value for key, value in self.choices().items() if value is not None}
        attributes |= {key: getattr(settings, key) for key in ("units", "history", "sampling")}
        attributes |= {"cumulants": int(settings.cumulants), "noisy": int(recording.is_noisy)}
        attributes |= {key: json.dumps(getattr(recording, key)) for key in ("sizes", "phases")}
        attributes |= {"partial": int(recording.times[-1] < settings.time)}
        dataset = xarray.Dataset(variables, coordinates, attributes)
        if recording.checkpoint:
            dataset.encoding[CHECKPOINT] = checkpoint_dataset(recording, dataset)
        return dataset


def signals(run: "xarray.Dataset") -> dict[str, Floats]:
    """The macroscopic variables of a run."""
    if "t" not in getattr(run, "coords", ()) or not hasattr(run, "data_vars"):
        raise ArgumentError("this is not a run: expected the dataset that simulate returns")
    return {str(name): each.values for name, each in run.data_vars.items() if each.dims == ("t",)}


def model_of(dataset: "xarray.Dataset") -> "Model":
    """The model, with its parameters and initial state, that a stored result came from."""
    from popc.model import restored

    stored = getattr(dataset, "attrs", {})
    if not {"model", "parameters", "init"} <= stored.keys():
        raise ArgumentError("this dataset does not come from popc: it holds no model")
    inits, values = tuple(json.loads(stored["init"])), json.loads(stored["parameters"])
    return restored(Path(stored["model_name"]).name, stored["model"], inits, values)


def recording_of(run: "xarray.Dataset") -> Recording:
    """A dataset from elsewhere counts as noisy, since nothing says that it is not."""
    quantities, attributes = signals(run), run.attrs
    return Recording(
        run["t"].values,
        quantities,
        attributes.get("method", ""),
        attributes.get("dt"),
        attributes.get("every", 0.0),
        units={
            str(name): (each[each.dims[1]].values.tolist(), each.values)
            for name, each in run.data_vars.items()
            if each.ndim == 2
        },
        sizes=json.loads(attributes.get("sizes", "{}")),
        phases=tuple(json.loads(attributes.get("phases", "[]"))),
        is_noisy=bool(attributes.get("noisy", True)),
    )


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


def measures_table(found: dict[str, dict[str, Any]]) -> Table:
    """An array shows its first values."""

    def cell(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        known = value[np.isfinite(value)]
        return " ".join(f"{each:.5g}" for each in known[:4]) + " ..." * (len(known) > 4)

    rows = [[name, *map(cell, each.values())] for name, each in found.items()]
    return Table("Measures", ["", *next(iter(found.values()))], rows, digits=6)


def save(run: "xarray.Dataset", path: PathLike) -> None:
    """Write a run or a sweep as NetCDF (.nc), with all that repeats it, or as a table (.csv)."""
    if _is_sweep(run):
        from popc.sweeps.gathered import save_sweep

        return save_sweep(run, path)
    columns = signals(run)
    if check_writable(path, DATA_SUFFIXES).suffix.lower() == ".nc":
        stored = {CHECKPOINT: run.encoding[CHECKPOINT]} if CHECKPOINT in run.encoding else {}
        write_netcdf(path, run, stored)
        return
    for name, each in run.data_vars.items():
        if each.ndim == 2:
            units = each[each.dims[1]].values
            columns |= {f"{name}[{unit}]": x for unit, x in zip(units, each.values.T, strict=True)}
    table = np.column_stack([run["t"].values, *columns.values()])
    write_csv(Path(path), ["t", *columns], (row.tolist() for row in table))


def plot(run: "xarray.Dataset", path: PathLike | None = None, **options: Any) -> "Figure":
    """A figure of a run or a sweep. With a path (.png, .svg, .pdf), it is saved there.

    For a run: `kind` (series, phase, density, autocorrelation, spectrum or frequencies),
    `quantities` and `discard`. For a sweep: `measure`, `quantity`, and `below`, which leaves out
    the points where other measures exceed some bounds.
    """
    if _is_sweep(run):
        from popc.plots.sweeps import plot_sweep

        return plot_sweep(run, path, **options)
    from popc.plots.runs import plot_run

    return plot_run(run, path, **options)


def _is_sweep(dataset: Any) -> bool:
    return bool(getattr(dataset, "attrs", {}).get("kind") == "sweep")
