"""Runs as xarray datasets: made, read, summarised and saved."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core import densities, firings
from popc.core.bound_model import BoundModel
from popc.core.checkpoints import CHECKPOINT, checkpoint_dataset
from popc.core.formats import as_attributes
from popc.io.files import DATA_SUFFIXES, PathLike, check_writable, write_csv, write_netcdf
from popc.io.stored_names import read_statistic, read_variable
from popc.io.tables import Table
from popc.runtime.abi import Statistic, SystemKind
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.measures.named import summaries
from popc.runtime.measures.summary import MEASURES
from popc.runtime.measures.window import Window
from popc.runtime.runs.options import DECIDING, RunOptions
from popc.runtime.runs.recording import Recording

if TYPE_CHECKING:
    import xarray


Summary = dict[str, dict[str, float | None]]
# What a summary says of how its run was made.
CHOICES = ("system", "method", "dt", "rtol", "seed", "generator", "time", "every", "discard")


@dataclass(frozen=True)
class Run:
    """A run before it is a dataset. A command that only prints it need not import xarray."""

    bound: BoundModel
    system: SystemKind
    options: RunOptions
    discard: float
    recording: Recording

    @staticmethod
    def of(
        bound: BoundModel, system: SystemKind, options: RunOptions, discard: float, made: Recording
    ) -> "Run":
        """Only the model says which of a system's means are firing rates."""
        recording = replace(made, events=bound.compiled.outline.events)
        return Run(bound, system, options, discard, recording)

    def _used(self) -> dict[str, Any]:
        """The options, with popc's own choice for those that were left to it."""
        recording = self.recording
        chosen = {key: getattr(recording, key) for key in ("method", "dt", "rtol", "every")}
        own = {"system": self.system.name, "seed": int(self.options.seed), "discard": self.discard}
        return asdict(self.options) | chosen | own

    def choices(self) -> dict[str, Any]:
        used = self._used()
        return {key: used[key] for key in CHOICES}

    def summary(self) -> Summary:
        return summaries(Window(self.recording, self.discard))

    def dataset(self) -> "xarray.Dataset":
        import xarray

        recording, used = self.recording, self._used()
        variables: dict[str, Any] = {
            each.name: (("t", "node")[: values.ndim], values)
            for each, values in recording.quantities.items()
        }
        coordinates: dict[str, Any] = {"t": recording.times}
        if nodes := self.bound.nodes:
            coordinates["node"] = list(nodes.labels or range(nodes.count))
        for each, (indices, values) in recording.units.items():
            dimension = f"{each.population}.unit"
            variables[each.name], coordinates[dimension] = (("t", dimension), values), indices
        for each, values in recording.spreads.items():
            coordinates[each.name] = f"{each.population}.unit", values
        variables |= firings.as_variables(recording.firings)
        coordinates |= firings.as_coordinates(recording.firings)
        attributes = self.bound.provenance("run", self.system)
        attributes |= as_attributes({key: used[key] for key in (*CHOICES, *DECIDING)})
        attributes |= {"noisy": int(recording.is_noisy), "sizes": json.dumps(recording.sizes)}
        attributes |= as_attributes({"late_step": recording.late_step})
        attributes["phases"] = json.dumps([each.name for each in recording.phases])
        if recording.events:
            attributes["events"] = json.dumps([each.name for each in recording.events])
            attributes["counted"] = json.dumps([each.name for each in recording.counted])
        attributes["partial"] = int(recording.times[-1] < self.options.time)
        attributes |= densities.as_attribute(recording.discretisation)
        dataset = xarray.Dataset(variables, coordinates, attributes)
        snapshots = recording.densities, densities.TIMES, recording.density_times
        dataset = densities.with_densities(dataset, *snapshots)
        if recording.checkpoint:
            dataset.encoding[CHECKPOINT] = checkpoint_dataset(recording, dataset)
        return dataset


def statistics_in(run: "xarray.Dataset") -> dict[Statistic, Floats]:
    return {read_statistic(name): values for name, values in signals(run).items()}


def signals(run: "xarray.Dataset") -> dict[str, Floats]:
    """The macroscopic variables of a run."""
    if "t" not in getattr(run, "coords", ()) or not hasattr(run, "data_vars"):
        raise ArgumentError("this is not a run: expected the dataset that simulate returns")
    return {str(name): each.values for name, each in run.data_vars.items() if each.dims == ("t",)}


def is_of_units(variable: "xarray.DataArray") -> bool:
    return variable.ndim == 2 and not densities.is_on_grid(variable)


def recording_of(run: "xarray.Dataset") -> Recording:
    """A dataset from elsewhere counts as noisy, since nothing says that it is not."""
    quantities, attributes = statistics_in(run), run.attrs
    return Recording(
        run["t"].values,
        quantities,
        attributes.get("method", ""),
        attributes.get("dt"),
        attributes.get("every", 0.0),
        attributes.get("rtol"),
        units={
            read_variable(str(name)): (each[each.dims[1]].values.tolist(), each.values)
            for name, each in run.data_vars.items()
            if is_of_units(each)
        },
        events=firings.events_in(run),
        counted=firings.counted_in(run),
        firings=firings.firings_in(run),
        sizes=json.loads(attributes.get("sizes", "{}")),
        phases=tuple(map(read_variable, json.loads(attributes.get("phases", "[]")))),
        is_noisy=bool(attributes.get("noisy", True)),
        late_step=attributes.get("late_step"),
        discretisation=densities.discretisation_in(attributes),
        density_times=run[densities.TIMES].values if densities.TIMES in run.dims else np.empty(0),
        densities=densities.densities_in(run),
    )


def summary(run: "xarray.Dataset", discard: float | None = None) -> Summary:
    """Each variable's mean, std, min, max, final value and period, from `discard` on."""
    recording = recording_of(run)
    discard = run.attrs.get("discard", 0.0) if discard is None else discard
    return summaries(Window(recording, discard))


def summary_table(choices: dict[str, Any], measures: Summary) -> Table:
    used = [f"{key} = {choices[key]:g}" for key in ("dt", "rtol") if choices[key] is not None]
    caption = (
        f"The {choices['system']} system for t in [{choices['discard']:g}, {choices['time']:g}]: "
        f"{', '.join([choices['method'], *used])}, seed = {choices['seed']}"
    )
    rows = [[name, *each.values()] for name, each in measures.items()]
    return Table(caption, ["", *MEASURES], rows, digits=6)


def save_run(run: "xarray.Dataset", path: PathLike) -> None:
    columns = signals(run)
    if check_writable(path, DATA_SUFFIXES).suffix.lower() == ".nc":
        stored = {CHECKPOINT: run.encoding[CHECKPOINT]} if CHECKPOINT in run.encoding else {}
        write_netcdf(path, run, stored)
        return
    if firings.firings_in(run):
        warn(f"{path} holds no firing times. Save the run as a .nc file to keep them.")
    for name, each in run.data_vars.items():
        if is_of_units(each):
            units = each[each.dims[1]].values
            columns |= {f"{name}[{unit}]": x for unit, x in zip(units, each.values.T, strict=True)}
    table = np.column_stack([run["t"].values, *columns.values()])
    write_csv(Path(path), ["t", *columns], (row.tolist() for row in table))
