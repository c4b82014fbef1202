"""What the results of all analyses share: tables to read, and JSON and files to keep."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.bound_model import Setting
from popc.io.files import DATA_SUFFIXES, PathLike, check_writable, write_csv, write_netcdf

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


# A row of a file: its columns with popc's names, and those with the user's.
Record = tuple[dict[str, Any], dict[str, Any]]


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    digits: int = 9

    def _cells(self) -> list[list[str]]:
        return [[shown(cell, self.digits) for cell in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(self.header)] * bool(self.header and self.rows) + self._cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.caption] * bool(self.caption) + body)

    def as_html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(c)}</{tag}>' for c in cells)}</tr>"

        caption = f"<p>{html.escape(self.caption)}</p>" * bool(self.caption)
        body = row("th", self.header) + "".join(row("td", cells) for cells in self._cells())
        return caption + f"<table>{body}</table>" * bool(self.rows)


def shown(value: Any, digits: int = 9) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else str(value)


def plain(value: Any) -> Any:
    """Strict JSON data: complex numbers as pairs, and null for what is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    return value


@dataclass(frozen=True, repr=False)
class Result(ABC):
    _setting: Setting = field(compare=False)
    system: str

    @abstractmethod
    def tables(self) -> list[Table]:
        """What the command prints."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""

    @abstractmethod
    def plot(self, path: PathLike | None = None) -> "Figure":
        """A figure. With a path (.png, .svg, .pdf), it is saved there."""

    @abstractmethod
    def _records(self) -> list[Record]:
        """The rows of a file."""

    def _attributes(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.tables()))

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in self.tables())

    def _columns(self) -> dict[str, list[Any]]:
        records = self._records()
        own = dict.fromkeys(key for record, _ in records for key in record)
        users = dict.fromkeys(key for _, record in records for key in record)
        columns = {key: [record.get(key) for record, _ in records] for key in own}
        for key in users:
            name = f"model.{key}" if key in own or key == "row" else key
            columns[name] = [record.get(key) for _, record in records]
        return columns

    def to_xarray(self) -> "xarray.Dataset":
        """One long table, along the dimension `row`."""
        import xarray

        variables = {}
        for name, cells in self._columns().items():
            blank = "" if any(isinstance(cell, str) for cell in cells) else np.nan
            variables[name] = "row", np.array([blank if cell is None else cell for cell in cells])
        kind = type(self).__name__.lower()
        return xarray.Dataset(
            variables, attrs=self._setting.provenance(kind, self.system) | self._attributes()
        )

    def save(self, path: PathLike) -> None:
        """Write the same table as NetCDF (.nc) or CSV (.csv)."""
        if check_writable(path, DATA_SUFFIXES).suffix.lower() == ".nc":
            write_netcdf(path, self.to_xarray())
        else:
            columns = self._columns()
            write_csv(path, list(columns), zip(*columns.values(), strict=True))
