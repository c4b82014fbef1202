"""A model's arrays and tables: from its lines, or from what the user gives in their place."""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from popc.core.compiled import Compiled
from popc.dsl.diagnostics import Findings, error
from popc.io.arrays import as_array, as_table, read_array, read_table
from popc.runtime.abi import DataSource, NodeOutline
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.nodes.data import Array, Table
from popc.runtime.nodes.graphs import generated
from popc.runtime.nodes.network import Nodes

Data = Mapping[str, Array | Table]


@contextmanager
def _located(compiled: Compiled, source: DataSource) -> Iterator[None]:
    try:
        yield
    except ArgumentError as failure:
        raise error(compiled.place(source.place), str(failure)) from None


def read_files(compiled: Compiled, folder: Path, replaced: Collection[str]) -> Data:
    """Those that the model's lines name, but for any that is about to be `replaced`."""
    data, findings = dict[str, Array | Table](), Findings()
    for name, source in compiled.outline.data.items():
        read = read_table if source in compiled.outline.tables else read_array
        if source.file is not None and name not in replaced:
            with findings.gathering(), _located(compiled, source):
                data[name] = read(source.file, folder)
    findings.raise_any()
    return data


def given_data(compiled: Compiled, name: str, given: Any) -> Array | Table:
    """From numbers, from a list as text, or from a path that starts at the working folder."""
    is_table = compiled.outline.data[name] in compiled.outline.tables
    if isinstance(given, Table if is_table else Array):
        return given
    if isinstance(given, str) and given.lstrip().startswith("["):
        try:
            given = json.loads(given)
        except ValueError:
            raise ArgumentError(f"{name} = {given} is no list such as [[0, 1], [2, 0]]") from None
    if isinstance(given, str) and re.fullmatch(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?", given):
        raise ArgumentError(f"{name} takes a file or a list, as in {name}=[{given},{given}]")
    if isinstance(given, str | os.PathLike):
        return (read_table if is_table else read_array)(os.fspath(given), Path())
    return (as_table if is_table else as_array)(given, f"the numbers given for {name}")


def tables_of(compiled: Compiled, data: Data) -> dict[str, Table]:
    tables = {}
    for source in compiled.outline.tables:
        with _located(compiled, source):
            table = data.get(source.name) or _written_table(source.name, source.numbers)
        assert isinstance(table, Table)
        tables[source.name] = table
    return tables


@cache
def _written_table(name: str, rows: Any) -> Table:
    """One for all values of the parameters, so that its handle stays good."""
    return as_table(rows, f"the table {name}")


def nodes_of(compiled: Compiled, data: Data, values: Floats) -> Nodes | None:
    """The network at these values of the parameters, which a graph's arguments may hold."""
    outline = compiled.outline.nodes
    if outline is None:
        return None
    arrays = {}
    for source in outline.arrays:
        with _located(compiled, source):
            array = data.get(source.name) or _from_line(source, values)
        assert isinstance(array, Array)
        if array.size == 1 and source.as_vector and not isinstance(array.values, np.ndarray):
            # A file with one number does not say which of the two it holds.
            array = replace(array, values=array.values.toarray()[0])
        arrays[source.name] = array
    _check_arrays(compiled, outline, arrays)
    nodes = Nodes(outline, len(values) - len(outline.slots), arrays)
    _warn_if_transposed(compiled, nodes)
    return nodes


def _warn_if_transposed(compiled: Compiled, nodes: Nodes) -> None:
    """Delays that are saved the other way round are 0 on every edge that has none back."""
    rules = (x for x in compiled.outline.requirements.rules if x.condition == "nonnegative")
    for over, name in sorted({(x.over, name) for x in rules if x.over for name in x.parameters}):
        if name != over and name in nodes.arrays and nodes.arrays[name].is_matrix:
            edges, entries = nodes.edges(over), nodes.matrix(name)
            if not (count := len(edges.sources)):
                continue
            missed = count - np.count_nonzero(entries[edges.targets, edges.sources])
            if missed and np.all(entries[edges.sources, edges.targets]):
                warn(
                    f"{name} is 0 on {missed} of the {count} edges of {over}, and its "
                    "transpose on none. In both, a row has to be a target."
                )


def _from_line(source: DataSource, values: Floats) -> Array:
    if source.graph and source.arguments:
        return generated(source.graph, *map(float, source.arguments(values)))
    return as_array(source.numbers, f"the array {source.name}")


def _check_arrays(compiled: Compiled, outline: NodeOutline, arrays: dict[str, Array]) -> None:
    findings, first = Findings(), outline.arrays[0].name
    count = arrays[first].size
    labelled = next((each for each in arrays.values() if each.labels), None)
    for source in outline.arrays:
        array, place = arrays[source.name], compiled.place(source.place)
        if misuse := source.as_vector if array.is_matrix else source.as_matrix:
            held, needed = ("matrix", "vector") if array.is_matrix else ("vector", "matrix")
            cause = f"{source.name} has to be a {needed} here, and {array.origin} holds a {held}"
            findings.add(compiled.place(misuse), cause)
        elif array.size != count:
            findings.add(
                place,
                f"{source.name} has {array.size} rows ({array.origin}), and {first} has {count} "
                f"({arrays[first].origin})",
                "All arrays of a model have one row for each node, so replace them together.",
            )
        elif labelled and labelled.labels and array.labels and labelled.size == count:
            pairs = enumerate(zip(array.labels, labelled.labels, strict=True), 1)
            for row, (own, other) in [x for x in pairs if x[1][0] != x[1][1]][:1]:
                cause = f"row {row} is '{own}' in {array.origin}, and '{other}' in "
                findings.add(place, cause + labelled.origin, "List the nodes in one order.")
    for node, span in outline.named:
        if node >= count:
            cause = f"there is no node {node}, since {first} has {count} ({arrays[first].origin})"
            findings.add(compiled.place(span), cause, "Nodes are counted from 0.")
    findings.raise_any()
