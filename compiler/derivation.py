"""The compiler's driver: each stage of one model, computed when first asked for."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

from popc.compiler.adiabatic import eliminate
from popc.compiler.characteristic import Characteristic, linearise
from popc.compiler.closures.close import close
from popc.compiler.codegen.exact import generate_exact
from popc.compiler.codegen.field import generate_field
from popc.compiler.codegen.outline import generate_outline
from popc.compiler.codegen.python import KERNEL_IMPORTS, SETUP_IMPORTS, Generated
from popc.compiler.delay_system import DelaySystem
from popc.compiler.equilibria import Equilibria, solve_equilibria
from popc.compiler.lower import lower
from popc.dsl.check import read_program
from popc.dsl.diagnostics import Place, Source, error

UNCOUPLED = "_uncoupled"


class Derivation:
    """A system is `exact`, `moments` or `reduced`; a mean field's name may end in UNCOUPLED."""

    def __init__(
        self, source: Source, inits: Sequence[Source], constants: dict[str, Fraction]
    ) -> None:
        self.source = source
        try:
            self.network = lower(read_program(source, inits), constants)
        except RecursionError:
            raise error(
                Place(source, 0, 0),
                "an expression is nested too deeply",
                "Split it into smaller ones.",
            ) from None
        self._characteristics: dict[str, Characteristic] = {}

    @cached_property
    def moments(self) -> DelaySystem:
        return close(self.network)

    @cached_property
    def reduced(self) -> DelaySystem:
        return eliminate(self.moments, self.network.adiabatic)

    @cached_property
    def equilibria(self) -> Equilibria:
        return solve_equilibria(self.moments)

    def field(self, system: str) -> DelaySystem:
        if system.endswith(UNCOUPLED):
            choice = self.network.adiabatic if system.startswith("reduced") else None
            return eliminate(close(self.network, coupled=False), choice)
        return self.reduced if system == "reduced" else self.moments

    def characteristic(self, system: str) -> Characteristic:
        field = self.field(system)
        if field.driven:
            raise error(
                field.driven[0].place,
                f"the equation of {field.driven[0].name} depends on time itself, so there is no "
                "equilibrium to linearise about",
                "Replace the drive by a parameter.",
            )
        if system not in self._characteristics:
            self._characteristics[system] = linearise(field, self.equilibria)
        return self._characteristics[system]

    def generated(self, system: str) -> Generated:
        if system == "exact":
            return generate_exact(self.network)
        # An uncoupled system is only ever simulated.
        equilibria = None if system.endswith(UNCOUPLED) else self.equilibria
        return generate_field(system, self.field(system), self.network, equilibria)

    def modules(self, system: str) -> dict[str, Any]:
        """The source of a system's two modules."""
        generated = self.generated(system)
        return {
            "kernels": f"{KERNEL_IMPORTS}\n\n{generated.kernels}",
            "setup": f"{SETUP_IMPORTS}\n{generated.setup}",
        }

    def outline(self) -> dict[str, Any]:
        return {"setup": f"{SETUP_IMPORTS}\n{generate_outline(self.network)}"}
