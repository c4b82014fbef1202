"""The values along an axis, such as a sweep's parameter or a response's frequency."""

from collections.abc import Callable
from typing import Any

import numpy as np

from popc.core.parameters import number
from popc.runtime.errors import ArgumentError


def axis_values(
    name: str, spec: Any, refuse_count: Callable[[float], None], is_size: bool = False
) -> list[float]:
    """From (low, high, count), the same with "log", a list, or their forms on the command line.

    `refuse_count` raises if there would be too many. A size's values are whole if its ends are.
    """
    if isinstance(spec, str):
        spec = tuple(spec.split(":")) if ":" in spec else spec.split(",")
    if not isinstance(spec, tuple):
        refuse_count(len(spec) if hasattr(spec, "__len__") else 1)
        values = [number(name, each) for each in (spec if np.iterable(spec) else [spec])]
    elif len(spec) == 3 or (len(spec) == 4 and spec[3] == "log"):
        low, high, count = (number(name, each) for each in spec[:3])
        if count < 1 or count % 1:
            raise ArgumentError(f"the count of {name} must be a whole number, and is {count:g}")
        if len(spec) == 4 and low * high <= 0:
            raise ArgumentError(f"a log range of {name} cannot reach 0")
        refuse_count(count)
        spaced = (np.geomspace if len(spec) == 4 else np.linspace)(low, high, int(count))
        is_whole = is_size and min(low, high) >= 1 and not low % 1 and not high % 1
        # Round values, so that sel(tau=0.3) finds its point.
        rounding = 1e-14 * abs(high - low) if len(spec) == 3 else 0
        tidy = np.where(np.abs(spaced) < rounding, 0, spaced)
        values = [float(round(x)) if is_whole else float(f"{x:.13g}") for x in tidy]
    else:
        raise ArgumentError(
            f"{name} takes LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list of values, and got "
            + ":".join(map(str, spec))
        )
    if not values or len(set(values)) < len(values):
        raise ArgumentError(f"the values of {name} must be one or more, and all different")
    return values
