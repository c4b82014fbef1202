"""Arrays and tables, from files and from numbers: checked, copied, and in one form."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from popc.io.number_files import read_numbers
from popc.io.numbers import Numbers, is_numbering
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.data import Array, Sparse, Table, place_in
from popc.runtime.nodes.graphs import MOST_NODES


def read_array(name: str, folder: Path) -> Array:
    """`name` is "file" or "file:member", and starts at the folder."""
    return _array(read_numbers(name, folder, is_table=False))


def read_table(name: str, folder: Path) -> Table:
    return _table(read_numbers(name, folder, is_table=True))


def as_array(numbers: Any, origin: str) -> Array:
    """From lists, or an array of numpy, scipy.sparse, pandas or xarray."""
    if getattr(numbers, "dims", None) == ("source", "target"):
        numbers = numbers.T
    axes = [*_axes(numbers), None, None][:2]
    rows, columns = (None if each is None else list(map(str, each)) for each in axes)
    return _array(Numbers(_values_of(numbers, origin), origin, rows, columns))


def as_table(numbers: Any, origin: str) -> Table:
    """From rows, from a pair of columns, or from one column whose index has the arguments."""
    values, axes = _values_of(numbers, origin), _axes(numbers)
    if axes and axes[0] is not None and values.shape[1:] in ((), (1,)):
        if type(axes[0]).__name__ == "RangeIndex":
            raise ArgumentError(f"{origin}: the index only counts the rows. Give two columns.")
        values = np.column_stack(
            [_real(_values_of(axes[0], f"{origin} (the index)"), origin), values]
        )
    elif values.shape == (2, 2) and _may_be_columns(numbers) and values[0, 1] != values[1, 0]:
        raise ArgumentError(
            f"{origin}: these may be two rows or two columns. Give a list of rows, as in "
            "[[0, 5], [1, 7]], or use numpy.column_stack."
        )
    return _table(Numbers(values, origin))


def _may_be_columns(numbers: Any) -> bool:
    if isinstance(numbers, tuple):
        return not isinstance(numbers[0], tuple)
    return isinstance(numbers, list) and hasattr(numbers[0], "shape")


def _axes(numbers: Any) -> list[Any]:
    """The index of each axis, where pandas or xarray has one."""
    if hasattr(numbers, "dims") and hasattr(numbers, "indexes"):
        return [numbers.indexes.get(each) for each in numbers.dims]
    return list(getattr(numbers, "axes", ()))


def _values_of(numbers: Any, origin: str) -> Any:
    if hasattr(numbers, "tocsr"):
        return numbers
    if isinstance(numbers, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(numbers), np.nan, numbers.data)
    if isinstance(numbers, list | tuple):
        widths = [len(x) if isinstance(x, Sequence) or np.ndim(x) else 1 for x in numbers]
        for row in (index for index, width in enumerate(widths) if width != widths[0]):
            raise ArgumentError(
                f"{origin}: row {row + 1} has the length {widths[row]}, and row 1 has {widths[0]}"
            )
    try:
        values = np.asarray(numbers)
        if values.ndim:
            is_mixed = values.dtype == object and not any(isinstance(x, str) for x in values.flat)
            return values.astype(np.float64) if is_mixed else values
    except (TypeError, ValueError, OverflowError):
        pass
    raise ArgumentError(f"{origin}: a list or an array of real numbers is needed, or a file's name")


def _real(values: Any, origin: str) -> Any:
    if values.dtype.kind not in "biufc":
        raise ArgumentError(f"{origin}: not all entries are numbers")
    return values


def _refuse_first(numbers: Numbers, entries: Any, rows: Any = None, columns: Any = None) -> None:
    """The first entry that is complex or not finite. Those of a sparse matrix have their places."""
    wrong = ~np.isfinite(entries)
    if entries.dtype.kind == "c":
        wrong |= entries.imag != 0
    if not wrong.any():
        return
    index = np.unravel_index(wrong.argmax(), wrong.shape)
    row, column = (*index, None)[:2] if rows is None else (rows[index], columns[index])
    assert row is not None
    place = place_in(
        numbers.origin, numbers.lines, int(row), None if column is None else int(column)
    )
    value = entries[index]
    cause = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"complex, {value:g}"
    raise ArgumentError(f"{place} is {cause}. Every entry has to be a finite real number.")


def _dense(numbers: Numbers) -> Floats:
    values = numbers.values if isinstance(numbers.values, np.ndarray) else numbers.values.toarray()
    with np.errstate(over="ignore"):
        values = values.astype(complex if values.dtype.kind == "c" else float)
    _refuse_first(numbers, values)
    return np.array(values.real, dtype=np.float64, order="C")


def _checked_shape(numbers: Numbers) -> tuple[int, ...]:
    values, origin = _real(numbers.values, numbers.origin), numbers.origin
    shape: tuple[int, ...] = values.shape
    if 0 in shape:
        raise ArgumentError(f"{origin}: there are no numbers")
    if len(shape) > 2:
        raise ArgumentError(
            f"{origin}: the shape is {' × '.join(map(str, shape))}, with too many axes"
        )
    if not isinstance(values, np.ndarray):
        if max(shape) > MOST_NODES:
            raise ArgumentError(f"{origin}: there are more rows than the limit of {MOST_NODES}")
        try:
            # scipy's compiled code trusts the indices.
            if hasattr(values, "check_format"):
                values.copy().check_format(full_check=True)
        except ValueError as failure:
            raise ArgumentError(f"{origin}: the sparse matrix is damaged: {failure}") from None
    return shape


def _array(numbers: Numbers) -> Array:
    shape, (values, origin, rows, columns, lines) = _checked_shape(numbers), numbers
    if len(shape) == 1 or (1 in shape and shape != (1, 1)):
        if len(shape) == 2 and shape[0] == 1:
            rows, lines = columns, lines and lines * shape[1]
        flat = (values if isinstance(values, np.ndarray) else values.toarray()).ravel()
        vector = _dense(Numbers(flat, origin, lines=lines))
        return Array(vector, origin, _labels(origin, rows, None), lines)
    if shape and shape[0] != shape[1]:
        raise ArgumentError(
            f"{origin}: the matrix is not square, with {shape[0]} rows of {shape[1]} numbers. It "
            "needs a row for each target and a column for each source."
        )
    return Array(_matrix(numbers), origin, _labels(origin, rows, columns), lines)


def _matrix(numbers: Numbers) -> Sparse:
    from scipy.sparse import csr_array

    if isinstance(numbers.values, np.ndarray):
        return csr_array(np.atleast_2d(_dense(numbers)))
    # Entries that repeat add up, which a narrow type could not hold.
    kind = complex if numbers.values.dtype.kind == "c" else float
    matrix: Any = csr_array(numbers.values.astype(kind))
    matrix.sum_duplicates()
    if kind is complex or not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        _refuse_first(numbers, entries.data, entries.row, entries.col)
    real: Sparse = matrix.real.copy() if kind is complex else matrix
    real.eliminate_zeros()
    return real


def _labels(
    origin: str, rows: Sequence[str] | None, columns: Sequence[str] | None
) -> tuple[str, ...] | None:
    """Labels that only count the nodes are none."""
    given = [each for each in (rows, columns) if each and not is_numbering(each)]
    if not given:
        return None
    for index, (row, column) in enumerate(zip(given[0], given[-1], strict=True), 1):
        if row != column:
            raise ArgumentError(
                f"{origin}: row {index} is '{row}', and column {index} is '{column}'. List the "
                "targets and the sources in one order."
            )
    labels = tuple(given[0])
    if "" in labels:
        raise ArgumentError(f"{origin}: label {labels.index('') + 1} is empty")
    for label in (each for each, count in Counter(labels).items() if count > 1):
        first = labels.index(label)
        second = labels.index(label, first + 1)
        raise ArgumentError(
            f"{origin}: rows {first + 1} and {second + 1} are both '{label}'. Give each node a "
            "label of its own."
        )
    if is_numbering(sorted(labels, key=lambda each: (len(each), each))):
        raise ArgumentError(f"{origin}: the nodes are numbered out of order. Sort them by number.")
    return labels


def _table(numbers: Numbers) -> Table:
    shape, origin = _checked_shape(numbers), numbers.origin
    if len(shape) != 2 or 2 not in shape:
        found = f"{shape[0]} rows of {shape[1]}" if len(shape) == 2 else "one"
        raise ArgumentError(
            f"{origin}: a table needs two columns, of arguments and values, and this has {found}"
        )
    rows, lines = _dense(numbers), numbers.lines
    if shape[1] != 2:
        if shape[1] == 1:
            raise ArgumentError(f"{origin}: a table needs two columns, and this has one")
        rows, lines = rows.T, lines and lines[:1] * shape[1]
    arguments, values = rows.T.copy()
    for row in np.flatnonzero(arguments[1:] < arguments[:-1])[:1] + 1:
        raise ArgumentError(
            f"{place_in(origin, lines, row, None)}: the argument goes back from "
            f"{arguments[row - 1]:.15g} to {arguments[row]:.15g}. Sort the rows by their arguments."
        )
    for row in np.flatnonzero(arguments[2:] == arguments[:-2])[:1] + 2:
        raise ArgumentError(
            f"{place_in(origin, lines, row, None)} is the third row at {arguments[row]:.15g}, "
            "where two make a jump. Save the arguments with more digits."
        )
    return Table(arguments, values, origin)
