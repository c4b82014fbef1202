"""An .ode file as a model, line for line, with its comments."""

import re
import textwrap
from dataclasses import dataclass

from popc.dsl import vocabulary
from popc.dsl.diagnostics import Diagnostic, Findings, Place, Source, error
from popc.dsl.xpp.formulas import FUNCTIONS, Written, translated
from popc.dsl.xpp.lines import NUMBER, Line, read_lines
from popc.dsl.xpp.options import read_options

_DECLARING = ("param", "const", "noise", "equation", "derived", "let")
# A user's name must not hide a function that the translation writes.
_WRITTEN = (*FUNCTIONS, "if", "step", "floor", "mean", "pi")
_TAKEN = {*vocabulary.RESERVED, *vocabulary.CONNECTIVES, *_WRITTEN}
_WIDTH = 96


@dataclass(frozen=True)
class Translation:
    text: str
    # For each line of the text.
    origins: list[Place]
    warnings: list[Diagnostic]


def translate(source: Source, as_unit: bool) -> Translation:
    findings = Findings()
    lines = read_lines(source, findings)
    findings.raise_any()
    return _Translator(lines, Place(source, 0, 0), as_unit).translation()


class _Translator:
    def __init__(self, lines: list[Line], start: Place, as_unit: bool) -> None:
        self._lines, self._start, self._as_unit = lines, start, as_unit
        self._findings, self._taken = Findings(), set(_TAKEN)
        self._warnings: list[Diagnostic] = []
        self._names: dict[str, str] = {}
        self._later: set[str] = set()
        for line in (each for each in lines if each.kind in _DECLARING):
            for name, _ in line.items:
                if name.lower() in self._names:
                    self._findings.add(
                        line.place, f"'{name}' is declared twice", "Letter case does not count."
                    )
                self._names[name.lower()] = self._fresh(name)
                self._later |= (
                    {name.lower()} if line.kind == "let" and not line.arguments else set()
                )
        self._variables = [x.items[0][0].lower() for x in lines if x.kind == "equation"]
        # `aux u=u` only shows a named expression.
        shown = (x.items[0] for x in lines if x.kind == "aux")
        self._shown = {
            name.lower() for name, value in shown if name.lower() == value.lower()
        } & self._later
        self._own = {
            name: self._fresh(name) for name in ("N", "g_c", "I_c", "Cell", "A") if as_unit
        }
        self._observed: list[str] = []
        self._options = read_options(lines)
        for place, cause in self._options.warnings:
            self._warn(place, cause)
        self._first_time = self._fresh("t0") if self._options.start else None

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _warn(self, place: Place, cause: str) -> None:
        self._warnings.append(Diagnostic(place, cause, severity="warning"))

    def translation(self) -> Translation:
        if not self._variables:
            raise error(self._start, "the file has no differential equation")
        top: list[tuple[str, Place]] = []
        cell = [] if self._as_unit else top
        shift = f"const {self._first_time} = {self._options.start}  # XPPAUT's t at the start"
        waiting: list[tuple[str, Place]] = []
        for line in self._lines:
            with self._findings.gathering():
                text = self._statement(line)
                waiting.append(("  ".join(filter(None, [text, line.comment])), line.place))
                # A comment goes with the statement after it.
                if text:
                    (top if line.kind in ("param", "const", "derived") else cell).extend(waiting)
                    waiting = []
                elif not (top or cell or line.comment):
                    top.extend(waiting)
                    waiting = []
        with self._findings.gathering():
            cell += [("", self._start), *self._inits()]
        self._findings.raise_any()
        top += [(shift, self._start)] if self._first_time else []
        rows = [
            *(self._as_population(top, cell) if self._as_unit else top),
            ("", self._start),
            *waiting,
        ]
        pairs = [(part, place) for text, place in rows for part in _wrapped(text)]
        pairs = [x for k, x in enumerate(pairs) if x[0].strip() or (k and pairs[k - 1][0].strip())]
        text = "\n".join(text.rstrip() for text, _ in pairs).rstrip() + "\n"
        return Translation(
            text, [*(place for _, place in pairs), self._start], list(dict.fromkeys(self._warnings))
        )

    def _formula(self, text: str, place: Place, local: dict[str, str] | None = None) -> Written:
        time = {"t": f"(t + {self._first_time})"} if self._first_time else {}
        known = time | self._names | (local or {})
        return translated(
            text, place, lambda x: known.get(x.lower()), lambda x: self._warn(place, x)
        )

    def _statement(self, line: Line) -> str:
        if line.kind in ("comment", "options", "init", "history"):
            return ""
        name, value = line.items[0]
        if line.kind == "ignored":
            self._warn(line.place, f"{name} has no counterpart, and is kept as a comment")
            return ""
        if line.kind in ("param", "const", "noise"):
            sense = " stratonovich" if self._options.is_stratonovich else ""
            pairs = (
                (self._names[x.lower()], sense if line.kind == "noise" else f" = {y}")
                for x, y in line.items
            )
            return f"{line.kind} {', '.join(map(''.join, pairs))}"
        local = {x.lower(): f"{x}_" if x in _TAKEN else x for x in line.arguments}
        formula = self._formula(value, line.place, local)
        if line.kind == "equation":
            is_fed = self._as_unit and name.lower() == self._variables[0]
            coupling = f" + {self._own['I_c']}" if is_fed else ""
            return f"d{self._names[name.lower()]}/dt = {formula}{coupling}"
        if line.kind == "aux" and name.lower() in self._shown:
            return ""
        own = self._fresh(name) if line.kind == "aux" else self._names[name.lower()]
        if line.kind == "let" and not line.arguments:
            self._later.discard(name.lower())
            if late := self._later & set(re.findall(r"[a-z_]\w*", value.lower())):
                self._warn(
                    line.place, f"XPPAUT would read a stale '{min(late)}', which is defined later"
                )
        is_observed = line.kind == "aux" or name.lower() in self._shown
        if is_observed:
            self._observed.append(own)
        head = f"{own}({', '.join(local.values())})" if local else own
        return f"{'observe' if is_observed and not self._as_unit else 'let'} {head} = {formula}"

    def _inits(self) -> list[tuple[str, Place]]:
        """In XPPAUT x(0) is the history, 0 if not given. The start is the last number given."""
        starts: dict[str, tuple[str, Place]] = {}
        histories: dict[str, str] = {}
        for line in (each for each in self._lines if each.kind in ("init", "history")):
            for name, value in line.items:
                if name.lower() not in self._variables:
                    raise error(line.place, f"'{name}' has an initial value, and no equation")
                number = re.match(NUMBER, value)
                starts[name.lower()] = number[0].lstrip("+") if number else "0", line.place
                if line.kind == "history":
                    histories[name.lower()] = str(self._formula(value, line.place))
        formulas = "".join(value for line in self._lines for _, value in line.items)
        delayed = re.findall(r"delay\((\w+)", "".join(formulas.lower().split()))
        rows = []
        for name in (each for each in self._variables if each in starts):
            (start, place), history = starts[name], histories.get(name, "0")
            if not re.fullmatch(NUMBER, history) and re.search(r"\(0\)", place.text):
                self._warn(
                    place, f"XPPAUT starts this at {start}, and takes the formula for t < 0 alone"
                )
            if name in delayed and history != start:
                if name not in histories:
                    self._warn(
                        place, f"XPPAUT takes the history of {name} as 0, and so does this import"
                    )
                start = f"if(t < 0, {history}, {start})"
            rows.append((f"init {self._names[name]} = {start}", place))
        return rows

    def _as_population(
        self, top: list[tuple[str, Place]], cell: list[tuple[str, Place]]
    ) -> list[tuple[str, Place]]:
        size, strength, fed, unit, population = self._own.values()
        first, is_noisy = (
            self._names[self._variables[0]],
            any(x.kind == "noise" for x in self._lines),
        )
        before = [
            f"param {size} = 100, {strength} = 0",
            "",
            f"unit {unit} {{",
            f"    input {fed}  # adds to d{first}/dt: divide it by any capacitance",
        ]
        after = [
            "}",
            "",
            f"population {population}[{size}] = {unit}",
            f"couple {population} -> {population}: "
            f"{fed} += {strength} * mean(pre.{first} - {first})",
            *(f"observe {x} = mean({population}.{x})" for x in self._observed),
        ]
        if not is_noisy:
            after += [
                "",
                "# Exact while the units are alike and free of noise.",
                "closure cumulants(1)",
            ]
        inside = [(f"    {text}", place) for text, place in cell]
        return [
            *top,
            *((x, self._start) for x in before),
            *inside,
            *((x, self._start) for x in after),
        ]


def _wrapped(text: str) -> list[str]:
    """A long formula goes on in a line that starts with an operator."""
    if len(text) <= _WIDTH or "#" in text:
        return [text]
    indent = " " * (len(text) - len(text.lstrip()) + 4)
    joined = re.sub(r" (?![-+] )", "\0", text)
    parts = textwrap.wrap(
        joined, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return [each.replace("\0", " ") for each in parts]
