"""A model's text and all that is generated from it, which no parameter value changes."""

from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.dsl.diagnostics import Place, Source
from popc.io import cache
from popc.runtime.arrays import Floats

if TYPE_CHECKING:
    from popc.compiler.derivation import Derivation
    from popc.runtime.field.system import FieldSystem
    from popc.runtime.generated import Code

# The name that messages give to an `init` line from outside the file.
INIT = "--init"


class Compiled:
    """Only a model that is not in the cache imports the compiler, and with it sympy and lark."""

    def __init__(self, source: Source, inits: tuple[str, ...], constants: dict[str, str]) -> None:
        self.source, self.inits, self.constants = source, inits, constants
        self._codes: dict[str, Code] = {}
        self._fields: dict[str, FieldSystem] = {}
        setup = cache.remembered(self._key("outline"), lambda: self.derivation.outline())["setup"]
        self._outline_module = cache.setup_module(setup)
        self.outline: dict[str, Any] = self._outline_module["outline"]
        self.parameter_names = list(self.outline["parameters"])

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.source, self.inits, self.constants)

    def _key(self, part: str) -> object:
        return part, self.source.text, self.inits, sorted(self.constants.items())

    @cached_property
    def derivation(self) -> "Derivation":
        from popc.compiler.derivation import Derivation

        constants = {name: Fraction(value) for name, value in self.constants.items()}
        return Derivation(self.source, [Source(INIT, text) for text in self.inits], constants)

    def place(self, stored: tuple[str | None, int, int]) -> Place:
        init, start, end = stored
        return Place(self.source if init is None else Source(INIT, init), start, end)

    def defaults(self) -> Floats:
        return np.array([float(text) for text in self.outline["parameters"].values()])

    def required(self, parameters: Floats) -> list[float]:
        return [float(value) for value in self._outline_module["required"](parameters)]

    def code(self, system: str) -> "Code":
        from popc.runtime.generated import Code

        if not self.outline["has_adiabatic"]:
            system = system.replace("reduced", "moments")
        if system not in self._codes:
            found = cache.remembered(self._key(system), lambda: self.derivation.modules(system))
            kernels, setup = (
                cache.kernel_module(found["kernels"]),
                cache.setup_module(found["setup"]),
            )
            self._codes[system] = Code(system.removesuffix("_cumulants"), kernels, setup)
        return self._codes[system]

    def field(self, system: str) -> "FieldSystem":
        from popc.runtime.field.system import FieldSystem

        if system not in self._fields:
            self._fields[system] = FieldSystem(
                self.code(system), self.parameter_names, lambda suffix: self.code(system + suffix)
            )
        return self._fields[system]
