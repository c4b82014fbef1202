"""A compiled model with parameter values, and the record of both that goes into files."""

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from popc._version import __version__
from popc.core.compiled import Compiled
from popc.core.data import Data, given_data, nodes_of, tables_of
from popc.core.formats import FORMAT_VERSION
from popc.core.parameters import check_name, number
from popc.core.requirements import check_values, checked_ranges
from popc.io import cache
from popc.runtime.abi import SystemKind
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.data import Table
from popc.runtime.nodes.network import Nodes


@dataclass(frozen=True)
class BoundModel:
    name: str
    compiled: Compiled
    # The parameters that do not have the value of their `param` line.
    changed: Mapping[str, float]
    # The arrays and tables that come from files, or that the user has replaced.
    data: Data = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without `values`, whose handles are addresses in this process."""
        return BoundModel, (self.name, self.compiled, self.changed, self.data)

    @cached_property
    def values(self) -> Floats:
        """The `p` of generated code. Only at a node or on an edge do the slots have values."""
        outline = self.compiled.outline
        numbers = [self.changed.get(name, value) for name, value in outline.parameters.items()]
        slots = [np.nan] * len(outline.nodes.slots if outline.nodes else ())
        return np.array([*numbers, *(each.handle for each in self.tables.values()), *slots])

    @cached_property
    def tables(self) -> dict[str, Table]:
        return tables_of(self.compiled, self.data)

    @cached_property
    def nodes(self) -> Nodes | None:
        return nodes_of(self.compiled, self.data, self.values)

    @property
    def params(self) -> dict[str, float]:
        outline = self.compiled.outline
        return {**outline.parameters, **self.changed, **outline.constants}

    def check(self, system: SystemKind | None = None) -> None:
        check_values(self.compiled, self.values, self.nodes, system)

    def checked_ranges(
        self, vary: Mapping[str, Any], system: SystemKind
    ) -> dict[str, tuple[float, float]]:
        return checked_ranges(self.compiled, self.values, self.nodes, vary, system)

    def with_params(self, values: Mapping[str, Any]) -> "BoundModel":
        compiled, changed = self.compiled, dict(self.changed)
        constants, data = dict(compiled.constants), dict(self.data)
        for name, given in values.items():
            check_name(name, {**self.params, **compiled.outline.data})
            if name in compiled.outline.data:
                data[name] = given_data(compiled, name, given)
            elif name not in compiled.outline.constants:
                changed[name] = number(name, given)
            elif number(name, given) != self.params[name]:
                constants[name] = str(Fraction(repr(number(name, given))))
        if constants != compiled.constants:
            compiled = Compiled(compiled.source, compiled.inits, constants)
        bound = BoundModel(self.name, compiled, changed, data)
        bound.check()
        return bound

    def with_init(self, *lines: str) -> "BoundModel":
        if not all(isinstance(line, str) for line in lines):
            raise ArgumentError("an initial state is text, such as 'A.x = 1.5'")
        old = self.compiled
        compiled = Compiled(old.source, (*old.inits, *lines), old.constants) if lines else old
        return BoundModel(self.name, compiled, self.changed, self.data)

    def provenance(self, kind: str, system: SystemKind) -> dict[str, Any]:
        """Attributes that say what a result is, and are enough to compute it again."""
        from popc.runtime.native.numba_internals import target_cpu

        libraries = {name: sys.modules[name].__version__ for name in ("numpy", "numba", "llvmlite")}
        cpu, features = target_cpu()
        return {
            "popc_format": FORMAT_VERSION,
            "popc_version": __version__,
            "popc_code": cache.code_digest(),
            "kind": kind,
            "model_name": self.name,
            "model": self.compiled.source.text,
            "parameters": json.dumps(self.params),
            "init": json.dumps(self.compiled.inits),
            "system": system.name,
            "libraries": json.dumps({"python": platform.python_version(), **libraries}),
            "cpu": cpu,
            "cpu_features": ",".join(each[1:] for each in features.split(",") if each[:1] == "+"),
        }
