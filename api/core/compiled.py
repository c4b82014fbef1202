"""A model's text and all that is generated from it, which no parameter value changes."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from popc.dsl.diagnostics import Place, Source
from popc.io import cache
from popc.runtime.abi import (
    DENSITY,
    EXACT,
    INIT,
    MOMENTS,
    SYSTEMS,
    DensityLayout,
    DerivativeLayout,
    ExactLayout,
    FieldLayout,
    NetworkDerivatives,
    NoiseLayout,
    Outline,
    Part,
    Span,
    SystemKey,
    SystemKind,
)
from popc.runtime.errors import check_choice
from popc.runtime.nodes.network import Nodes
from popc.runtime.runs.memory import collecting_seldom, on_roomy_stack
from popc.runtime.runs.stages import stage

if TYPE_CHECKING:
    from popc.compiler.derivation import Derivation
    from popc.runtime.field.steady.system import SteadyField


L = TypeVar("L")


class Compiled:
    """Only a model that is not in the cache imports the compiler, and with it sympy and lark."""

    def __init__(self, source: Source, inits: tuple[str, ...], constants: dict[str, str]) -> None:
        self.source, self.inits, self.constants = source, inits, constants
        self._modules: dict[SystemKey, dict[str, Any]] = {}
        setup = self._remembered("outline", "reading the model", lambda: self.derivation.outline())
        self.outline: Outline = cache.setup_module(setup)["outline_layout"]

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.source, self.inits, self.constants)

    def _remembered(self, part: str, doing: str, generate: Callable[[], Any]) -> Any:
        key = part, self.source.text, self.inits, sorted(self.constants.items())

        def generated() -> Any:
            with stage(doing), collecting_seldom():
                return on_roomy_stack(generate)

        return cache.remembered(key, generated)

    @cached_property
    def derivation(self) -> "Derivation":
        from popc.compiler.derivation import Derivation

        constants = {name: Fraction(value) for name, value in self.constants.items()}
        return Derivation(self.source, [Source(INIT, text) for text in self.inits], constants)

    def place(self, span: Span) -> Place:
        source = self.source if span.init is None else Source(INIT, span.init)
        return Place(source, span.start, span.end)

    def key(self, system: SystemKind, part: Part = Part.MAIN, for_run: bool = False) -> SystemKey:
        """With no `adiabatic` line, the reduced system shares the code of the moment equations.
        With no distributed delay, a mean field's runs share that of its analyses.
        """
        is_shared = system.is_adiabatic and not self.outline.has_adiabatic
        has_filters = for_run and bool(self.outline.distributed)
        return SystemKey(MOMENTS if is_shared else system, part, has_filters)

    def module(self, key: SystemKey) -> dict[str, Any]:
        if key not in self._modules:
            doing = f"deriving the {key.system.name} system"
            kernels, setup = self._remembered(
                key.prefix, doing, lambda: self.derivation.modules(key)
            )
            compiled = cache.kernel_module(kernels) if kernels else {}
            self._modules[key] = cache.setup_module(setup, compiled)
        return self._modules[key]

    def _layout(self, system: SystemKind, part: Part, record: type[L], for_run: bool = False) -> L:
        key = self.key(system, part, for_run)
        layout = self.module(key)[f"{key.prefix}_layout"]
        assert isinstance(layout, record)
        return layout

    def exact(self, cumulants: bool = False) -> ExactLayout:
        return self._layout(EXACT, Part.CUMULANTS if cumulants else Part.MAIN, ExactLayout)

    def exact_with_far_thresholds(self) -> ExactLayout:
        return self._layout(EXACT, Part.FAR_THRESHOLDS, ExactLayout)

    def density(self, cumulants: bool = False, for_run: bool = False) -> DensityLayout:
        part = Part.CUMULANTS if cumulants else Part.MAIN
        return self._layout(DENSITY, part, DensityLayout, for_run)

    def field_layout(self, system: SystemKind, for_run: bool = False) -> FieldLayout:
        return self._layout(system, Part.MAIN, FieldLayout, for_run)

    def noise(self, system: SystemKind) -> NoiseLayout:
        return self._layout(system, Part.NOISE, NoiseLayout)

    def quantities(self, system: SystemKind, cumulants: bool = False) -> list[str]:
        """The names of what a run records."""
        if system.has_formulas:
            listed = self.field_layout(system).quantities
        else:
            listed = (self.exact if system.has_units else self.density)(cumulants).quantities
        return [each.name for each in listed if not each.variable.is_hidden]

    def field(
        self, system: SystemKind, nodes: Nodes | None = None, for_run: bool = False
    ) -> "SteadyField":
        """A model with a network needs its `nodes`."""
        from popc.runtime.field.steady.system import SteadyField
        from popc.runtime.field.system import FieldCode

        uncoupled = partial(self._layout, system, Part.UNCOUPLED, FieldLayout, True)
        record = NetworkDerivatives if nodes else DerivativeLayout
        higher = partial(self._layout, system, Part.HIGHER_DERIVATIVES, record)
        main, for_runs = (
            self.field_layout(system, for_run),
            partial(self.field_layout, system, True),
        )
        return SteadyField(FieldCode(main, uncoupled, higher, for_runs, nodes))


def system_named(name: str, for_analysis: bool = False) -> SystemKind:
    fit = [key for key, each in SYSTEMS.items() if each.can_be_linearised or not for_analysis]
    check_choice("for this analysis, system" if for_analysis else "system", name, fit)
    return SYSTEMS[name]
