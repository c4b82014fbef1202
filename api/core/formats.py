"""The versions of the stored format, and how a dataset of an earlier one is brought up to date.

1   A run's option `history` is in the attribute of that name alone.
2   It is in `initial_history`, since NetCDF's tools add their own lines to `history`.

In either, a result with a seed and no `generator` has Philox's noise.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.runtime.errors import ArgumentError
from popc.runtime.runs.options import DECIDING, PHILOX

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 2
_INITIAL_HISTORY = "initial_history"
_HISTORIES_OF_FORMAT_1 = ("init", "uncoupled")


def as_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF has no None, and no booleans. `history` stays for the programs that read it."""
    known = {key: x for key, x in values.items() if x is not None}
    if "history" in known:
        known[_INITIAL_HISTORY] = known["history"]
    return {key: int(x) if isinstance(x, bool | np.bool_) else x for key, x in known.items()}


def stored_options(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """The options on which a run's numbers depend, as far as its attributes have them."""
    names = {key: _INITIAL_HISTORY if key == "history" else key for key in DECIDING}
    return {key: np.asarray(attributes[x]).item() for key, x in names.items() if x in attributes}


def up_to_date(dataset: "xarray.Dataset", name: object) -> "xarray.Dataset":
    """The dataset in the present format. `name` is what a refusal calls it."""
    version = dataset.attrs.get("popc_format")
    if version is None:
        raise ArgumentError(f"{name} was not written by popc")
    if version > FORMAT_VERSION:
        later = dataset.attrs["popc_version"]
        raise ArgumentError(f"{name} is from the later popc {later}. Upgrade.")
    if version == 1:
        dataset = dataset.assign_attrs(popc_format=FORMAT_VERSION)
        if history := _history_in(dataset.attrs.get("history", "")):
            dataset.attrs[_INITIAL_HISTORY] = history
    if "seed" in dataset.attrs and "generator" not in dataset.attrs:
        dataset = dataset.assign_attrs(generator=PHILOX)
    return dataset


def _history_in(audit_trail: Any) -> str | None:
    """popc's own word among what other tools have put before and after it."""
    text = "\n".join(map(str, np.ravel(audit_trail))).strip()
    # A tool's command line may hold the same words, so the surest signs are tried first.
    for pattern in (r"(?m)^\s*{0}\s*$", r"(^|[\n;|])\s*{0}\s*($|[\n;|])", r"^{0}\b", r"^{0}|{0}$"):
        found = [word for word in _HISTORIES_OF_FORMAT_1 if re.search(pattern.format(word), text)]
        if found:
            return found[0] if len(found) == 1 else None
    return None
