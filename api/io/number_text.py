"""Rows of numbers in text, with the separators, decimal marks and labels that people use.

Text is read in the one way that makes sense of it. Where two ways do, it is refused.
"""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from popc.io.numbers import Numbers, is_numbering
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.data import place_in

_DIGITS = r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)"
_NUMBER = re.compile(rf"[+-]?(?:{_DIGITS}(?:[edq][+-]?[0-9]+)?|nan|inf|infinity)", re.I)
_COMPLEX = re.compile(rf"\(?[-+0-9.,e ]*{_DIGITS}[ij]\)?", re.I)
# Fortran leaves out the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TRUTH = {"true": 1.0, "false": 0.0}
# A spreadsheet's #N/A or #DIV/0! is a cell.
_HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"^\s*(?:{_HASH}|%|//).*|(?<=[0-9.,;])\s*{_HASH}[^\"]*$")
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r"""(?:"([^"]*)"|'([^']*)'|(\S+))(?=\s|$)""")
# Their rows are not those of the matrix.
_OTHER_LAYOUTS = re.compile(
    r"%%MatrixMarket|# type: (?!(bool )?matrix|scalar)|# name: .*# name: ", re.S
)
# The separator is judged from this many of the last lines, which hold no title.
_JUDGED_LINES = 200
_LONG_NUMBERING = 8


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_numbers(text: str, origin: str, is_table: bool) -> Numbers:
    return (_long_table(text, origin) if is_table else None) or _parsed(text, origin, is_table)


def _long_table(text: str, origin: str) -> Numbers | None:
    """Ten times as fast, where the first lines show the layout and numpy reads the rest alike."""
    lines = text.rstrip().split("\n")
    if len(lines) > _JUDGED_LINES:
        with suppress(ValueError):
            head = _parsed("\n".join(lines[:_JUDGED_LINES]), origin, is_table=True)
            assert head.lines
            body = lines[head.lines[0] - 1 :]
            values = np.loadtxt(body, comments=None, delimiter="," if "," in body[0] else None)
            if len(values) == len(body) and np.array_equal(values[: len(head.lines)], head.values):
                return Numbers(values, origin, lines=tuple(range(head.lines[0], len(lines) + 1)))
    return None


def _parsed(text: str, origin: str, is_table: bool) -> Numbers:
    if text.startswith(("#", "%")) and _OTHER_LAYOUTS.search(text):
        raise ArgumentError(
            f"{origin} is in the text format of Matrix Market or Octave. Save it as plain rows of "
            "numbers, as .npz, or with save -v7."
        )
    lines = _content(text)
    separator = _separator([each for _, each in lines], origin, is_table)
    rows = _without_margins([_Row(line, _split(each, separator)) for line, each in lines])
    start = next((i for i, row in enumerate(rows) if _has_number(row.cells)), None)
    if start is None:
        found = f": line {rows[-1].line} has '{rows[-1].cells[-1][:40]}'" if rows else ""
        raise ArgumentError(f"{origin} holds no real numbers{found}")
    start += _is_header_with_numbers(rows[start:], origin, is_table)
    header, body = rows[start - 1] if start else None, rows[start:]
    if separator == " ":
        body = [_Row(line, _with_label_joined(cells)) for line, cells in body]
    places = tuple(each.line for each in body)
    _check_widths(body, origin, places)
    has_labels = _has_labels(header, body, is_table)
    labels = [each.cells[0] for each in body] if has_labels else None
    values = _values([each.cells[has_labels:] for each in body], separator, origin, places)
    names = None if is_table else _column_labels(header, labels, values.shape[1], origin)
    return Numbers(values, origin, labels, names, places)


def _content(text: str) -> list[tuple[int, str]]:
    """The lines that hold something, with their numbers."""
    found = []
    for number, line in enumerate(text.replace("−", "-").rstrip("\x1a").split("\n"), 1):
        line = _COMMENT.sub("", line) if "#" in line or "%" in line or "//" in line else line
        if line.strip().strip(',;"\t '):
            found.append((number, line))
    return found


def _number(cell: str) -> float | None:
    if _NUMBER.fullmatch(cell):
        return float(cell.lower().replace(",", ".").replace("d", "e").replace("q", "e"))
    if parts := _BARE_EXPONENT.fullmatch(cell):
        return float("e".join(parts.groups()))
    return _TRUTH.get(cell.lower())


def _has_number(cells: Sequence[str]) -> bool:
    return any(_number(each) is not None or _COMPLEX.fullmatch(each) for each in cells)


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(_number(each) is not None for each in cells)


def _separator(lines: Sequence[str], origin: str, is_table: bool) -> str:
    """A space stands for any run of spaces and tabs."""
    bare = [_QUOTED.sub("x", each).strip() for each in lines[-_JUDGED_LINES:]]
    bare = [x for x in bare if re.search(r"(^|[\s,;])[-+.]*[0-9]", x)] or bare
    inner = [each.rstrip(",; \t") for each in bare]
    if any(";" in each for each in inner):
        return ";"
    has_commas = any("," in each for each in inner)
    if any("\t" in each for each in inner) and not any(",\t" in each for each in inner):
        cells = [each.split("\t") for each in inner[-2:]]
        is_aligned = any(len(x.split()) > 1 and _are_numbers(x.split()) for y in cells for x in y)
        is_aligned |= len({x.count("\t") for x in inner[1:]}) > 1 and "\t\t" in "".join(inner)
        return " " if is_aligned else "\t"
    if not has_commas:
        return "," if all(x.endswith(",") and len(x.split()) == 1 for x in bare) else " "
    if all(len(x.split()) > 1 and _are_numbers(x.split()[-2:]) and ", " not in x for x in inner):
        return " "
    if is_table or any(each.count(",") > 1 for each in inner):
        return ","
    ends_rows = all(each.endswith(";") for each in bare)
    return " " if ends_rows or _has_decimal_commas(lines, origin) else ","


def _has_decimal_commas(lines: Sequence[str], origin: str) -> bool:
    """For an array with at most one comma in a line, such as 1,5: one number, or two cells."""
    parts = [
        re.fullmatch(r"([^,]*\s|)(-?[0-9]+)(,[0-9]+(?:[eE][+-]?[0-9]+)?|)", x.strip())
        for x in lines
    ]
    if parts[0] is None and "," not in lines[0]:
        parts = parts[1:]
    found = [each.groups() for each in parts if each]
    if len(found) < len(parts):
        return False
    if any(not end or re.match(",0[0-9]", end) or start == "-0" for _, start, end in found):
        return True
    if len(found) <= 2 and not any(label for label, _, _ in found):
        return False
    if len({each[:2] for each in found}) < len(found):
        # What repeats is no column of labels.
        return True
    raise ArgumentError(
        f"{origin} is ambiguous: '{lines[-1].strip()}' may have a decimal comma, or be a label and "
        "a number. Use decimal points, or add a header such as node,value."
    )


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.rstrip().rstrip(";")
        has_quotes = '"' in line or "'" in line
        return list(map("".join, _WORD.findall(line))) if has_quotes else line.split()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = (line.rstrip().rstrip(";") if separator == "," else line).split(separator)
    cells = [each.strip() for each in cells]
    return [x[1:-1] if x[:1] == x[-1:] == "'" else x for x in cells] if "'" in line else cells


def _without_margins(rows: list[_Row]) -> list[_Row]:
    """Without the empty cells at the end of a row, and the columns of them before the first."""
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    rows = [each for each in rows if each.cells]
    filled = (x.cells for x in rows if _has_number(x.cells))
    margin = min((next(i for i, x in enumerate(cells) if x) for cells in filled), default=0)
    return [_Row(line, cells if any(cells[:margin]) else cells[margin:]) for line, cells in rows]


def _is_header_with_numbers(rows: Sequence[_Row], origin: str, is_table: bool) -> bool:
    """Whether the first row holds labels, although some of them are numbers."""
    first, others = rows[0].cells, [each.cells for each in rows[1:]]
    if not others:
        return False
    column = [each[0] for each in others]
    if not first[0] and len(first) == len(others[0]):
        return not is_table or len(first) > 2
    if len(first) + 1 == len(others[0]):
        return first == column and _only_counts(first, [each[1:] for each in others])
    if not is_table:
        is_corner = _number(first[0]) is None and first[1:] == column
        return is_corner or (len(first) == len(others) > 1 and _only_counts(first, others))
    starts_again = (_number(column[0]) or 0) <= 0
    if first == ["0", "1"] and (starts_again or all("." in x for y in others for x in y)):
        raise ArgumentError(
            f"{origin} is ambiguous: line {rows[0].line} may be a row, or the numbers that pandas "
            "gives to columns. Write its 0 as 0.0, or remove it."
        )
    return False


def _with_label_joined(cells: list[str]) -> list[str]:
    """A label with spaces and no quotes, among cells that spaces separate."""
    words = next((i for i, each in enumerate(cells) if _number(each) is not None), 0)
    is_label = words > 1 and all(each[:1].isalpha() for each in cells[:1])
    return [" ".join(cells[:words]), *cells[words:]] if is_label else cells


def _check_widths(body: Sequence[_Row], origin: str, lines: tuple[int, ...]) -> None:
    widths = [len(each.cells) for each in body]
    usual = int(np.bincount(widths).argmax()) if len(set(widths)) < len(widths) else widths[0]
    for row in (index for index, width in enumerate(widths) if width != usual):
        raise ArgumentError(
            f"{place_in(origin, lines, row, None)} has {widths[row]} "
            f"{'entry' if widths[row] == 1 else 'entries'}, and row {widths.index(usual) + 1} has "
            f"{usual}. Fill every cell, and start any other line with #."
        )


def _has_labels(header: _Row | None, body: Sequence[_Row], is_table: bool) -> bool:
    column, width = [each.cells[0] for each in body], len(body[0].cells)
    if width == 1:
        return False
    if is_table:
        # With no header to tell, 0, 1, 2 may as well be the times of two signals.
        names = header.cells if header and width == 3 else ["?"]
        return not names[0] or (len(names) == 2 and is_numbering(column))
    if header and len(header.cells) == width and not header.cells[0]:
        return True
    if header and len(column) > 1 and header.cells[-len(column) :] == column:
        return width > len(column)
    if _number(column[0]) is None or _number(column[-1]) is None:
        # With one stray word among the numbers of a square, that word is the mistake.
        is_square = width == len(body) and _has_number(column)
        return not is_square and all(column) and not any(map(_COMPLEX.fullmatch, column))
    if width == len(body) or width not in (2, len(body) + 1) or len(body) == 1:
        return False
    return is_numbering(column) if header else _only_counts(column, [x.cells[1:] for x in body])


def _only_counts(cells: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """A row or a column too many may be 0, 1, 2 by chance, so it has to stand out from the rest."""
    stands_out = len(cells) >= _LONG_NUMBERING or all(
        "." in x or "," in x for y in others for x in y
    )
    return is_numbering(cells) and stands_out


def _column_labels(
    header: _Row | None, labels: list[str] | None, count: int, origin: str
) -> list[str] | None:
    if header is None or count == 1:
        return None
    names = header.cells
    if {"source", "target"} <= {each.lower() for each in names}:
        raise ArgumentError(
            f"{origin} is a list of edges. Save its matrix, with a row for each target."
        )
    if labels and " ".join(names).endswith(" ".join(labels)):
        return labels
    if len(names) == count or (labels and len(names) == count + 1):
        return names[-count:]
    if len(names) == 1:
        return None
    raise ArgumentError(
        f"{origin}, line {header.line} has {len(names)} labels, and the rows have {count} numbers. "
        "Put a label with spaces in quotes, and start a title with #."
    )


def _values(rows: list[list[str]], separator: str, origin: str, lines: tuple[int, ...]) -> Floats:
    def place(row: int, column: int) -> str:
        return place_in(origin, lines, row, column if len(rows[0]) > 1 else None)

    texts = [" ".join(each) for each in rows]
    marks = [mark for mark in ".," if any(mark in each for each in texts)]
    values = np.empty((len(rows), len(rows[0])))
    for row, (cells, text) in enumerate(zip(rows, texts, strict=True)):
        try:
            # Python would read 1_0 as ten.
            values[row] = list(map(float, cells if "_" not in text else "_"))
        except ValueError:
            for column, cell in enumerate(cells):
                if (value := _number(cell)) is None:
                    raise ArgumentError(f"{place(row, column)} {_fault(cell)}") from None
                values[row, column] = value
    if marks == ["."] and separator != ";":
        return values
    marked = {
        mark: [(i, j, x) for i, cells in enumerate(rows) for j, x in enumerate(cells) if mark in x]
        for mark in marks
    }
    if len(marked) == 2:
        (*point, first), (*comma, second) = marked["."][0], marked[","][0]
        raise ArgumentError(
            f"{place(*point)} is {first}, and {place(*comma)} is {second}. Use one decimal mark, "
            "and none between thousands."
        )
    for mark, found in marked.items():
        # Where semicolons separate, a comma is the decimal mark by convention.
        is_doubtful = separator != ";" if mark == "," else len(found) < values.size
        if is_doubtful and all(_THOUSANDS.fullmatch(cell) for _, _, cell in found):
            row, column, cell = found[0]
            raise ArgumentError(
                f"{place(row, column)} is ambiguous: the mark in {cell} may stand before decimals "
                f"or between thousands. Write {cell}0 or {cell.replace(mark, '')}."
            )
    return values


def _fault(cell: str) -> str:
    if not cell:
        return "is empty. Write 0 if that is meant."
    return f"is '{cell[:40]}', which is {'complex' if _COMPLEX.fullmatch(cell) else 'not a number'}"
