"""Messages about a model, each tied to its place in the text."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Source:
    name: str
    text: str = field(repr=False)


@dataclass(frozen=True)
class Place:
    """The characters text[start:end] of a source."""

    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    @property
    def text(self) -> str:
        return " ".join(self.source.text[self.start : self.end].split())

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def excerpt(self) -> str:
        """The line, with carets under the place."""
        line = self.source.text.split("\n")[self.line - 1].replace("\t", " ")
        width = max(1, min(self.end - self.start, len(line) - self.column + 1))
        return f"    {line}\n    {' ' * (self.column - 1)}{'^' * width}"


@dataclass(frozen=True)
class Diagnostic:
    place: Place
    cause: str
    remedy: str = ""
    severity: str = "error"

    def __str__(self) -> str:
        lines = [f"{self.place}: {self.severity}: {self.cause}", self.place.excerpt()]
        return "\n".join([*lines, f"  {self.remedy}"] if self.remedy else lines)


class ModelError(ValueError):
    """A model that is wrong, or that cannot be given the treatment asked for."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


def error(place: Place, cause: str, remedy: str = "") -> ModelError:
    return ModelError(Diagnostic(place, cause, remedy))


class Findings:
    """Gathers the errors of one stage, so that all are reported together."""

    def __init__(self) -> None:
        self._errors: list[Diagnostic] = []

    def add(self, place: Place, cause: str, remedy: str = "") -> None:
        self._errors.append(Diagnostic(place, cause, remedy))

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except ModelError as failure:
            self._errors.extend(failure.diagnostics)

    def raise_any(self) -> None:
        if self._errors:
            distinct = dict.fromkeys(self._errors)
            raise ModelError(*sorted(distinct, key=lambda found: found.place.start))


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or "" if none is near."""
    candidates = sorted(known)
    near = [other for other in candidates if other.lower() == name.lower()]
    near = near or difflib.get_close_matches(name, candidates, n=1)
    return f"Did you mean '{near[0]}'?" if near else ""
