"""Parameter values: read from what the user gave, and checked against what the model requires."""

import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from popc.core.compiled import Compiled
from popc.dsl.diagnostics import Findings, ModelError, Source, error, suggestion
from popc.io.files import PathLike
from popc.io.yaml_files import read_yaml
from popc.runtime.abi import Bound, SystemKind, ValueRule
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, warn

_CONDITIONS: dict[Bound, tuple[Callable[[float], bool], str]] = {
    "whole": (lambda x: x >= 1 and abs(x - round(x)) < 1e-9 * x, "a whole number, 1 or more"),
    "nonnegative": (lambda x: x >= 0, "0 or more"),
    "positive": (lambda x: x > 0, "more than 0"),
    "nonzero": (lambda x: x != 0, "other than 0"),
}
# Where a range is checked. A condition seldom fails only between two of these.
_RANGE_CHECKS = 33


def number(name: str, value: Any) -> float:
    """A finite number, from a number or from text such as "1e-4" or "2*pi"."""
    result = math.nan
    if isinstance(value, str):
        result = _from_text(name, value.strip().replace("−", "-").replace("–", "-"))
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            result = float(value)
    if not math.isfinite(result):
        raise ArgumentError(f"{name} must be a finite number, and is {value!r}")
    return result


def _from_text(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text):
            raise ArgumentError(
                f"{name} = {text} has a decimal comma. Write {text.replace(',', '.')}."
            ) from None
    try:
        model = Compiled(Source(name, f"param a = {text}\nx' = a"), (), {})
    except ModelError:
        return math.nan
    values = model.outline.parameters
    return values["a"] if len(values) == 1 and "\n" not in text else math.nan


def check_name(name: str, known: Mapping[str, Any]) -> None:
    if name not in known:
        listed = f"It has: {', '.join(known)}." if known else "It has none."
        raise ArgumentError(
            f"the model has no parameter '{name}'. {suggestion(str(name), known) or listed}"
        )


def check_values(
    compiled: Compiled, values: Floats, system: SystemKind | None, varied: Collection[str] = ()
) -> None:
    """What the model requires, and what one system does if it is named.

    The values of the `varied` parameters come from ranges, so the remedy speaks of those.
    """
    findings, reported = Findings(), set()
    for requirement, value in _requirements(compiled, values, system):
        holds, wanted = _CONDITIONS[requirement.condition]
        names = requirement.parameters
        if not (math.isfinite(value) and holds(value)) and names not in reported:
            reported.add(names)
            given = dict(zip(compiled.outline.parameters, values, strict=True))
            blamed = ", ".join(f"{name} = {given[name]:g}" for name in names)
            remedy = f"Give {' or '.join(names)} another value." if names else ""
            if ranged := [name for name in names if name in varied]:
                remedy = f"Choose a range of {' or '.join(ranged)} that does not reach this."
            cause = f"{requirement.what} must be {wanted}, and is {value:g}"
            cause += f" with {blamed}" if names else ""
            findings.add(compiled.place(requirement.place), cause, remedy)
    findings.raise_any()


def _requirements(
    compiled: Compiled, values: Floats, system: SystemKind | None
) -> list[tuple[ValueRule, float]]:
    parts = [compiled.outline.requirements]
    if system and system.has_formulas:
        parts.append(compiled.field_layout(system).requirements)
    pairs = [x for part in parts for x in zip(part.rules, part.values(values), strict=True)]
    # A grid evaluates the unit's own formulas, and so needs of them what the units do.
    is_pointwise = system is not None and (system.has_units or system.has_grid)
    return [(rule, float(x)) for rule, x in pairs if is_pointwise or not rule.is_for_units_only]


def checked_ranges(
    compiled: Compiled, values: Floats, vary: Mapping[str, Any], system: SystemKind
) -> dict[str, tuple[float, float]]:
    """The window of a continuation, in all of which the parameters have to make sense."""
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise ArgumentError(
            "vary takes one or two parameters with their ranges, as in {'tau': (0, 1)}"
        )
    ranges = {}
    for name, span in vary.items():
        if name in compiled.outline.constants:
            raise ArgumentError(f"{name} is a const, which shapes the derivation: it cannot vary")
        check_name(name, compiled.outline.parameters)
        if isinstance(span, str) or not hasattr(span, "__len__") or len(span) != 2:
            raise ArgumentError(f"the range of {name} must be (low, high), and is {span!r}")
        low, high = ranges[name] = number(name, span[0]), number(name, span[1])
        if not low < high:
            raise ArgumentError(f"the range of {name} must run upwards, and is {low:g}:{high:g}")
        if 0 < low < 1e-7 * high:
            warn(
                f"the range of {name} is followed evenly, so what happens below {1e-6 * high:.1g} "
                "may be missed or misplaced. Look at that part on its own, or vary a logarithm."
            )
    indices = [list(compiled.outline.parameters).index(name) for name in ranges]
    grid = np.meshgrid(*(np.linspace(*span, _RANGE_CHECKS) for span in ranges.values()))
    signs: dict[int, float] = {}
    for point in np.stack(grid, axis=-1).reshape(-1, len(ranges)):
        moved = values.copy()
        moved[indices] = point
        for index, (requirement, value) in enumerate(_requirements(compiled, moved, system)):
            holds = _CONDITIONS[requirement.condition][0]
            if requirement.condition != "whole" and not (math.isfinite(value) and holds(value)):
                check_values(compiled, moved, system, ranges)
            if requirement.condition == "nonzero" and signs.setdefault(index, value) * value < 0:
                cause = f"{requirement.what} passes through 0 as {' or '.join(ranges)} varies"
                remedy = "Choose a range on one side of it."
                raise error(compiled.place(requirement.place), cause, remedy)
    return ranges


def read_params(path: PathLike) -> dict[str, float]:
    """The values in a YAML file of `name: value` lines."""
    content = read_yaml(path) or {}
    if not isinstance(content, dict) or not all(isinstance(v, str) for v in content.values()):
        raise ArgumentError(f"{path} must hold one line for each parameter, such as 'tau: 0.5'")
    if not content:
        warn(f"{path} sets no parameter")
    try:
        return {name: number(name, value) for name, value in content.items()}
    except ArgumentError as failure:
        raise ArgumentError(f"{path}: {failure}") from None
