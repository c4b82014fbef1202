"""The firing times of a run's recorded units, in its dataset.

Those of the event A.spike are the variable of that name, in the order of time along the dimension
A.spike.firing. The coordinate A.spike.unit says which unit has fired.
"""

import json
from typing import TYPE_CHECKING, Any

from popc.io.stored_names import read_statistic, read_variable
from popc.runtime.abi import Statistic, Variable
from popc.runtime.errors import ArgumentError
from popc.runtime.runs.recording import Firings

if TYPE_CHECKING:
    import xarray


def as_variables(firings: dict[Variable, Firings]) -> dict[str, Any]:
    return {x.name: (f"{x.name}.firing", each.times) for x, each in firings.items()}


def as_coordinates(firings: dict[Variable, Firings]) -> dict[str, Any]:
    return {f"{x.name}.unit": (f"{x.name}.firing", each.units) for x, each in firings.items()}


def events_in(run: "xarray.Dataset") -> tuple[Variable, ...]:
    return tuple(map(read_variable, json.loads(run.attrs.get("events", "[]"))))


def counted_in(run: "xarray.Dataset") -> tuple[Statistic, ...]:
    return tuple(map(read_statistic, json.loads(run.attrs.get("counted", "[]"))))


def firings_in(run: "xarray.Dataset") -> dict[Variable, Firings]:
    return {
        x: Firings(
            run[f"{x.population}.unit"].values.tolist(),
            run[f"{x.name}.unit"].values,
            run[x.name].values,
        )
        for x in events_in(run)
        if x.name in run.data_vars and f"{x.population}.unit" in run.coords
    }


def require_firings(run: "xarray.Dataset") -> dict[Variable, Firings]:
    if not hasattr(run, "data_vars"):
        raise ArgumentError("this is not a run: expected the dataset that simulate returns")
    found = firings_in(run)
    check_firings(bool(events_in(run)), bool(found))
    return found


def check_firings(has_events: bool, has_units: bool) -> None:
    """That a run has firing times, or will have them."""
    if not has_events:
        raise ArgumentError("there are no firing times, since no unit of this model has an event")
    if not has_units:
        raise ArgumentError(
            "firing times are kept only for the recorded units of the exact system. Simulate it "
            "with --units K, or with units=K in Python."
        )
