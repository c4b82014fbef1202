"""What a user may choose of the density system's grid, and what is reported of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from popc.runtime.errors import ArgumentError, is_real

FEWEST_CELLS = 8
_CELLS = "a whole number, or one for each variable as in A.x=120,A.y=80"
_DOMAIN = "NAME=LOW:HIGH, as in A.x=-3:3"


@dataclass(frozen=True)
class GridOptions:
    """None and missing names stand for choices that are left to popc."""

    rtol: float | None
    # By the name of a variable or a spread argument. "" stands for every variable.
    cells: dict[str, int]
    domain: dict[str, tuple[float, float]]

    @staticmethod
    def of(rtol: Any = None, cells: Any = None, domain: Any = None) -> "GridOptions":
        """`cells` and `domain` are mappings, or text as on the command line, or lists of such."""
        if rtol is not None and not (is_real(rtol) and 1e-10 <= rtol <= 0.1):
            raise ArgumentError(
                f"for the density system, rtol must lie between 1e-10 and 0.1, and is {rtol!r}"
            )
        counts = {name: _count(x) for name, x in _entries("cells", cells, _CELLS).items()}
        spans = {name: _span(name, x) for name, x in _entries("domain", domain, _DOMAIN).items()}
        return GridOptions(rtol and float(rtol), counts, spans)

    def as_text(self) -> tuple[str | None, str | None]:
        """The cells and the domain, in the form that a file keeps."""
        cells = (f"{name}={count}".lstrip("=") for name, count in self.cells.items())
        domain = (f"{name}={low!r}:{high!r}" for name, (low, high) in self.domain.items())
        return ",".join(cells) or None, ",".join(domain) or None

    def refuse_without_grid(self, system: str) -> None:
        for name in (name for name, value in vars(self).items() if value):
            raise ArgumentError(
                f"{name} is for the grid of the density system, and the {system} system has none"
            )


NO_GRID_OPTIONS = GridOptions(None, {}, {})


@dataclass(frozen=True)
class Discretisation:
    """The grid of a result. `error` is the largest estimated one, relative to its number."""

    # By variable, and then the nodes of the quadrature over each spread argument.
    cells: dict[str, int]
    domain: dict[str, tuple[float, float]]
    error: float


def _entries(option: str, given: Any, form: str) -> dict[str, Any]:
    if given is None or isinstance(given, Mapping):
        return {str(name): value for name, value in (given or {}).items()}
    items = given if isinstance(given, list | tuple) else [given]
    entries: dict[str, Any] = {}
    for text in (part for item in items for part in str(item).split(",")):
        name, _, value = (each.strip() for each in text.rpartition("="))
        if name in entries:
            raise ArgumentError(f"{option} takes {form}, and got {given!r}")
        entries[name] = value
    return entries


def _count(value: Any) -> int:
    if not (str(value).isascii() and str(value).isdigit() and int(value) >= FEWEST_CELLS):
        raise ArgumentError(f"cells takes {_CELLS}, of at least {FEWEST_CELLS}, and got {value!r}")
    return int(value)


def _span(name: str, value: Any) -> tuple[float, float]:
    ends: Sequence[Any] = value.split(":") if isinstance(value, str) else value
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (name and -math.inf < low < high < math.inf):
        raise ArgumentError(f"domain takes {_DOMAIN}, with LOW below HIGH, and got {value!r}")
    return low, high
