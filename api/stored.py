"""Runs and sweeps as datasets: saved, plotted, read, repeated and continued."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.checkpoints import checkpoint_of
from popc.core.compiled import system_named
from popc.core.formats import stored_options, up_to_date
from popc.core.loading import stored_model
from popc.core.runs import recording_of, save_run, signals
from popc.core.stored_data import read_groups
from popc.core.sweep_data import save_sweep
from popc.io.files import PathLike, read_netcdf
from popc.io.progress import ProgressOption
from popc.model import Model
from popc.runtime.errors import ArgumentError, is_real, warn
from popc.runtime.runs.recording import Recording
from popc.tasks.simulation import run_system

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


def save(run: "Dataset", path: PathLike) -> None:
    """Write a run or a sweep as NetCDF (.nc), with all that repeats it, or as a table (.csv)."""
    (save_sweep if _is_sweep(run) else save_run)(run, path)


def plot(run: "Dataset", path: PathLike | None = None, **options: Any) -> "Figure":
    """A figure of a run or a sweep. With a path (.png, .svg, .pdf), it is saved there.

    For a run: `kind` (series, phase, density, autocorrelation, spectrum, frequencies, raster, on a
    network nodes or correlation, or for the density system distribution), `quantities` and
    `discard`. For a sweep: `measure`, `quantity`, and `below`, which leaves out the points where
    other measures exceed some bounds.
    """
    from popc.plots.style import drawn

    return drawn(path, draw_dataset, run, **options)


def draw_dataset(made: "Figure", dataset: "Dataset", **options: Any) -> None:
    if _is_sweep(dataset):
        from popc.plots.sweeps import draw_sweep
        from popc.tasks.diagrams import find_diagram

        draw_sweep(made, dataset, find_diagram, **options)
    else:
        from popc.plots.runs import draw_run

        draw_run(made, dataset, **options)


def _is_sweep(dataset: Any) -> bool:
    return bool(getattr(dataset, "attrs", {}).get("kind") == "sweep")


def model_of(dataset: "Dataset") -> Model:
    """The model, with its parameters and initial state, that a stored result came from."""
    return Model(stored_model(dataset))


def read(path: PathLike) -> "Dataset":
    """A .nc file that this or an earlier popc has written."""
    try:
        with open(path, "rb"):
            dataset = read_netcdf(path)
    except (OSError, ValueError) as failure:
        cause = getattr(failure, "strerror", None) or "it is not a whole NetCDF-4 file"
        raise ArgumentError(f"cannot read {path}: {cause}") from None
    dataset = up_to_date(dataset, path)
    read_groups(path, dataset)
    return dataset


def repeat(
    run: "Dataset | PathLike", *, threads: int | None = None, progress: ProgressOption = False
) -> "Dataset":
    """Compute a run again from what it records. Warns unless every bit is the same."""
    stored = _run(run)
    again = _again(stored, float(stored.attrs["time"]), None, threads, progress)
    _compare(stored, again)
    return again


def resume(
    run: "Dataset | PathLike",
    time: float | None = None,
    *,
    threads: int | None = None,
    progress: ProgressOption = False,
) -> "Dataset":
    """The run up to a later `time`, or a partial one to its end, as if it had never stopped.

    The exact system goes on from its stored state. A mean field, or a run without a state that
    fits, is computed again from 0.
    """
    stored = _run(run)
    time, end = float(stored.attrs["time"]) if time is None else time, float(stored["t"][-1])
    if not (is_real(time) and time > end):
        raise ArgumentError(f"the run already reaches t = {end:g}. Give a later time.")
    earlier = replace(recording_of(stored), checkpoint=checkpoint_of(stored))
    longer = _again(stored, time, earlier, threads, progress)
    # Adaptive steps depend on the length of the run, so they agree only to their tolerance.
    if "rtol" not in stored.attrs or time == stored.attrs["time"]:
        _compare(stored, longer)
    # It takes the place of the stored run, so it keeps the lines that other tools have added.
    longer.attrs["history"] = stored.attrs.get("history", longer.attrs["history"])
    return longer


def _run(run: Any) -> "Dataset":
    stored: Dataset = run if hasattr(run, "attrs") else read(run)
    if stored.attrs.get("kind") != "run":
        raise ArgumentError("this is not a run. A sweep resumes by its own command.")
    return up_to_date(stored, "this run")


def _again(
    stored: "Dataset",
    time: float,
    earlier: Recording | None,
    threads: int | None,
    progress: ProgressOption,
) -> "Dataset":
    choices = stored_options(stored.attrs)
    if "history" not in choices:
        warn(
            "another tool has replaced the attribute history, so the history is taken to be init. "
            "If it was uncoupled, set the attribute initial_history to that."
        )
    # A longer run may meet stiff equations, where the shorter one has not.
    if choices.get("method") == "dopri5" and time > stored.attrs["time"]:
        del choices["method"]
    bound, system = stored_model(stored), system_named(stored.attrs["system"])
    if bound.nodes and stored.sizes.get("node") != bound.nodes.count:
        raise ArgumentError(
            f"this run no longer has all of its {bound.nodes.count} nodes. Use the whole run, or "
            "simulate popc.model_of(run) anew."
        )
    discard = float(stored.attrs["discard"]) if stored.attrs["discard"] < time else 0.0
    run = run_system(bound, system, time, discard, progress, earlier, threads=threads, **choices)
    return run.dataset()


def _compare(stored: "Dataset", again: "Dataset") -> None:
    _, old, new = np.intersect1d(stored["t"].values[:-1], again["t"].values, return_indices=True)
    pairs = [
        (x[old], again[name].values[new]) for name, x in signals(stored).items() if name in again
    ]
    if all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        return
    gap = max(float(np.nan_to_num(np.abs(before - after)).max()) for before, after in pairs)
    keys = ("popc_version", "popc_code", "libraries", "cpu_features")
    changed = [key for key in keys if stored.attrs.get(key) != again.attrs[key]]
    also = f"; these differ too: {', '.join(changed)}" if changed else ""
    warn(f"the result differs from the stored run by up to {gap:.2g}{also}")
