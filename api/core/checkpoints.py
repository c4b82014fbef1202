"""The exact system's state at the end of a run, which a file keeps in a group of its own.

Its arrays are those of one version of the kernels. Any other computes the run again instead, so
this is no part of the stored format.
"""

from typing import TYPE_CHECKING

from popc.core.formats import stored_options
from popc.core.stored_data import CHECKPOINT
from popc.io import cache
from popc.runtime.arrays import Floats
from popc.runtime.runs.recording import Recording

if TYPE_CHECKING:
    import xarray


def _owner(run: "xarray.Dataset") -> str:
    model = [str(run.attrs.get(key)) for key in ("model", "parameters", "init", "data")]
    # The samples so far are taken up by position, and other tools may sort a file's variables.
    shape = list(map(str, run.data_vars)), run.sizes["t"]
    return cache.digest(cache.code_digest(), model, stored_options(run.attrs), shape)


def checkpoint_dataset(recording: Recording, run: "xarray.Dataset") -> "xarray.Dataset":
    import xarray

    arrays = {name: (f"{name}_index", each) for name, each in recording.checkpoint.items()}
    return xarray.Dataset(arrays, attrs={"owner": _owner(run)})


def checkpoint_of(run: "xarray.Dataset") -> dict[str, Floats]:
    """Empty unless it belongs to this very run, and to these kernels."""
    stored = run.encoding.get(CHECKPOINT)
    if stored is None or stored.attrs.get("owner") != _owner(run):
        return {}
    return {str(name): each.values for name, each in stored.data_vars.items()}
