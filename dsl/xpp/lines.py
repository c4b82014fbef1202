"""The lines of an .ode file, each sorted into its kind."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from popc.dsl.diagnostics import Findings, Place, Source, error

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NAME = r"[A-Za-z_]\w*"
# XPPAUT goes by a keyword's first letters.
_KEYWORDS = {"p": "param", "n": "const", "i": "init", "w": "noise", "a": "aux"}
_IGNORED = {"se": "set", "b": "a boundary condition", "on": "only", "op": "options"}
_REFUSED = {
    "g": "global, a discrete event,",
    "t": "a table",
    "m": "a Markov variable",
    "sp": "special",
    "so": "solve, an algebraic equation,",
    "v": "a Volterra equation",
    "e": "export, a call of compiled code,",
}
_REFUSED_FORMS = {
    r"[^@]*\[.*\.\..*\]|%|[^@]*\[j": "an array",
    r"0\s*=": "an algebraic equation",
    rf"{_NAME}\(t\s*\+\s*1\)\s*=|@.*\bmeth\w*\s*=\s*d": "a difference equation",
    r".*\bint\s*[\[{]": "a Volterra equation",
}
_FORMS = {
    rf"({_NAME})\s*'\s*=(.*)": "equation",
    rf"d({_NAME})\s*/\s*dt\s*=(.*)": "equation",
    rf"({_NAME})\s*\(0\)\s*=(.*)": "history",
    rf"!\s*({_NAME})\s*=(.*)": "derived",
    rf"({_NAME})\s*=(.*)": "let",
}


@dataclass(frozen=True)
class Line:
    # One of the values of _KEYWORDS or _FORMS, "options", "ignored", or a "comment", maybe blank.
    kind: str
    place: Place
    # Names with the text of their values.
    items: tuple[tuple[str, str], ...] = ()
    arguments: tuple[str, ...] = ()
    comment: str = ""


def read_lines(source: Source, findings: Findings) -> list[Line]:
    lines, is_done, skipped = [], False, 0
    for text, place in _joined(source):
        code, mark, comment = text.partition("#")
        if is_done or text.startswith('"'):
            lines.append(Line("comment", place, comment=text and f"# {text.lstrip('#').strip()}"))
        elif skipped and code.strip():
            skipped -= 1
        elif re.fullmatch(r"d(one?)?|end", code.strip(), re.I):
            is_done = True
        else:
            # The rows of a Markov matrix are no further mistakes.
            block = re.match(r"m\w* +\w+ +(\d{1,3})", code, re.I)
            skipped = 0 if not block else int(block[1])
            with findings.gathering():
                if re.match(r"#include\b", text):
                    raise _refusal(place, "#include")
                line = _line(code.strip(), place) if code.strip() else Line("comment", place)
                lines.append(replace(line, comment=f"{line.comment} {mark}{comment}".strip()))
    return lines


def _joined(source: Source) -> Iterator[tuple[str, Place]]:
    for found in re.finditer(r"^(?:(?![ \t]*#)(?:[^\n]*\\[ \t]*\n)*)?[^\n]*", source.text, re.M):
        yield re.sub(r"\\[ \t]*\n", "", found[0]).strip(), Place(source, *found.span())


def _refusal(place: Place, what: str) -> Exception:
    return error(place, f"{what} cannot be imported", "Remove it, or write it as plain equations.")


def _line(code: str, place: Place) -> Line:
    for pattern, what in _REFUSED_FORMS.items():
        if re.match(pattern, code, re.I):
            raise _refusal(place, what)
    if code.startswith("@"):
        return Line("options", place, (("@", code),), comment=f"# {code}")
    for pattern, kind in _FORMS.items():
        if found := re.fullmatch(pattern, code, re.I):
            return Line(kind, place, ((found[1], found[2].strip()),))
    if found := re.fullmatch(rf"({_NAME})\(\s*({_NAME}(?:\s*,\s*{_NAME})*)\s*\)\s*=(.*)", code):
        return Line("let", place, ((found[1], found[3]),), tuple(re.findall(_NAME, found[2])))
    word, rest = [*code.split(maxsplit=1), ""][:2]
    for start in (word[:2].lower(), word[:1].lower()) if rest and word.isalpha() else ():
        if start in _REFUSED:
            raise _refusal(place, _REFUSED[start])
        if start in _IGNORED:
            return Line("ignored", place, ((_IGNORED[start], ""),), comment=f"# {code}")
        if start in _KEYWORDS:
            return Line(_KEYWORDS[start], place, _items(_KEYWORDS[start], rest, place))
    raise error(place, "this line is no statement of XPPAUT's", "A comment starts with #.")


def _items(kind: str, text: str, place: Place) -> tuple[tuple[str, str], ...]:
    if kind == "aux":
        # A column's name may hold any signs.
        name, sign, formula = text.partition("=")
        parts, value = [re.sub(r"\W+", "_", name.strip()).strip("_") + sign + formula], ".+"
    else:
        parts, value = re.split(r"[\s,]+", re.sub(r"\s*=\s*", "=", text).strip(", ")), NUMBER
    items = []
    for part in parts:
        if not (found := re.fullmatch(rf"({_NAME})(?:\s*=\s*({value}))?", part)):
            raise error(
                place, f"'{part}' is not of the form name=number", "A formula reads !name=..."
            )
        items.append((found[1], (found[2] or "0").lstrip("+")))
    return tuple(items)
