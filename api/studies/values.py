"""From the text of a study file to values, with each mistake at its place."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from popc.core import parameters
from popc.dsl.diagnostics import Findings, Place, error, suggestion
from popc.io.yaml_files import Text
from popc.runtime.errors import ArgumentError

# Takes a value and its key, whose place serves where the value has none.
Reader = Callable[[Any, Text], Any]


def place_of(value: Any, key: Text) -> Place:
    return value.place if isinstance(value, Text) else key.place


@contextmanager
def at(place: Place) -> Iterator[None]:
    try:
        yield
    except ArgumentError as failure:
        raise error(place, str(failure)) from None


def text(value: Any, key: Text) -> str:
    if not isinstance(value, str):
        raise error(key.place, f"{key} takes one piece of text", "Put it in quotes.")
    return str(value)


def located(value: Any, key: Text) -> Text:
    text(value, key)
    return cast(Text, value)


def real(value: Any, key: Text) -> float:
    with at(place_of(value, key)):
        return parameters.number(key, text(value, key))


def setting(value: Any, key: Text) -> Any:
    """A parameter's number, or the list or the file of an array or a table."""
    with at(place_of(value, key)):
        return parameters.setting(key, value, Path(key.place.source.name).parent)


def whole(value: Any, key: Text) -> int:
    if text(value, key).isdecimal() and len(value) < 30:
        return int(value)
    if real(value, key) % 1:
        raise error(value.place, f"{key} must be a whole number")
    return int(real(value, key))


def flag(value: Any, key: Text) -> bool:
    word = text(value, key).lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise error(value.place, f"{key} must be true or false")
    return word in ("true", "yes", "on")


def list_of(read: Reader) -> Reader:
    """A single item needs no brackets."""

    def read_all(value: Any, key: Text) -> list[Any]:
        findings, items = Findings(), []
        for each in value if isinstance(value, list) else [value]:
            with findings.gathering():
                items.append(read(each, key))
        findings.raise_any()
        return items

    return read_all


def mapping(value: Any, key: Text) -> dict[Text, Any]:
    if not isinstance(value, dict) and value != "":
        raise error(place_of(value, key), f"{key} takes lines of the form name: value")
    return value or {}


def mapping_of(read: Reader) -> Reader:
    return lambda value, key: record(dict.fromkeys(mapping(value, key), read))(value, key)


def record(readers: Mapping[Any, Reader], required: Collection[str] = ()) -> Reader:
    def read(value: Any, key: Text) -> dict[str, Any]:
        findings, found, given = Findings(), {}, mapping(value, key)
        for name, each in given.items():
            with findings.gathering():
                if name not in readers:
                    remedy = suggestion(name, readers) or f"It has: {', '.join(readers)}."
                    raise error(name.place, f"{key} has no '{name}'", remedy)
                found[str(name)] = readers[name](each, name)
        for missing in (name for name in required if name not in given):
            findings.add(next(iter(given), key).place, f"{key} needs '{missing}'")
        findings.raise_any()
        return found

    return read
