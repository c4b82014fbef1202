"""Results from files: read, repeated and continued."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.bound_model import FORMAT_VERSION
from popc.core.checkpoints import CHECKPOINT, checkpoint_of
from popc.core.runs import model_of, recording_of, signals
from popc.io.files import PathLike
from popc.io.progress import ProgressOption
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.runs.options import Recording, is_real

if TYPE_CHECKING:
    from xarray import Dataset

_CHOICES = ("method", "dt", "rtol", "every", "seed", "units", "history", "sampling", "cumulants")


def read(path: PathLike) -> "Dataset":
    """A .nc file that this or an earlier popc has written."""
    import xarray

    try:
        with open(path, "rb"):
            dataset = xarray.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError) as failure:
        cause = getattr(failure, "strerror", None) or "it is not a whole NetCDF-4 file"
        raise ArgumentError(f"cannot read {path}: {cause}") from None
    if "popc_format" not in dataset.attrs:
        raise ArgumentError(f"{path} was not written by popc")
    if dataset.attrs["popc_format"] > FORMAT_VERSION:
        raise ArgumentError(
            f"{path} is from the later popc {dataset.attrs['popc_version']}. Upgrade."
        )
    with suppress(OSError, ValueError, KeyError):
        dataset.encoding[CHECKPOINT] = xarray.load_dataset(
            path, engine="h5netcdf", group=CHECKPOINT
        )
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
    return longer


def _run(run: Any) -> "Dataset":
    stored: Dataset = run if hasattr(run, "attrs") else read(run)
    if stored.attrs.get("kind") != "run":
        raise ArgumentError("this is not a run. A sweep resumes by its own command.")
    return stored


def _again(
    stored: "Dataset",
    time: float,
    earlier: Recording | None,
    threads: int | None,
    progress: ProgressOption,
) -> "Dataset":
    choices = {key: np.asarray(stored.attrs[key]).item() for key in _CHOICES if key in stored.attrs}
    system = model_of(stored).system(stored.attrs["system"])
    discard = float(stored.attrs["discard"])
    return system._run(
        time, discard * (discard < time), progress, earlier, threads=threads, **choices
    ).dataset()


def _compare(stored: "Dataset", again: "Dataset") -> None:
    _, old, new = np.intersect1d(stored["t"].values[:-1], again["t"].values, return_indices=True)
    pairs = [
        (x[old], again[name].values[new]) for name, x in signals(stored).items() if name in again
    ]
    if all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        return
    gap = max(float(np.nan_to_num(np.abs(before - after)).max()) for before, after in pairs)
    keys = ("popc_version", "libraries", "cpu_features")
    changed = [key for key in keys if stored.attrs[key] != again.attrs[key]]
    warn(
        f"the result differs from the stored run by up to {gap:.2g}"
        + f"; these differ too: {', '.join(changed)}" * bool(changed)
    )
