"""The compiler's driver: each stage of one model, computed when first asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property

from popc.compiler.algebra.adiabatic import eliminate
from popc.compiler.algebra.characteristic import Characteristic, linearise
from popc.compiler.algebra.equilibria import Equilibria, solve_equilibria
from popc.compiler.closures.close import close
from popc.compiler.closures.far_thresholds import with_far_thresholds
from popc.compiler.closures.filters import with_filters
from popc.compiler.closures.fokker_planck import as_ensembles, derive_densities
from popc.compiler.closures.noisy_nodes import with_silent_nodes
from popc.compiler.codegen.density import generate_density
from popc.compiler.codegen.exact import generate_exact
from popc.compiler.codegen.exact_nodes import generate_exact_on_nodes
from popc.compiler.codegen.field import generate_field
from popc.compiler.codegen.filter_starts import (
    started_as_closure,
    started_as_densities,
    started_as_units,
)
from popc.compiler.codegen.higher_derivatives import generate_higher_derivatives
from popc.compiler.codegen.modules import KERNEL_IMPORTS, SETUP_IMPORTS, Generated, module
from popc.compiler.codegen.node_field import generate_node_derivatives, generate_node_field
from popc.compiler.codegen.noise import generate_noise
from popc.compiler.codegen.outline import generate_outline
from popc.compiler.codegen.statistics import recorded_statistics
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.fokker_planck import FokkerPlanck
from popc.compiler.ir.network import Network
from popc.compiler.lowering.lower import lower
from popc.dsl.checking.check import read_program
from popc.dsl.diagnostics import ModelError, Place, Source, error
from popc.dsl.parsing.recovery import with_hidden_errors
from popc.runtime.abi import Part, SystemKey, SystemKind


class Derivation:
    def __init__(
        self, source: Source, inits: Sequence[Source], constants: dict[str, Fraction]
    ) -> None:
        self.source = source
        self.network = _network(source, inits, constants)
        self._characteristics: dict[SystemKind, Characteristic] = {}
        self.generated = cache(self._generate)

    @cached_property
    def closed(self) -> Network:
        """The network as the closures take it."""
        return with_silent_nodes(self.network)

    @cached_property
    def moments(self) -> DelaySystem:
        return close(self.closed)

    @cached_property
    def reduced(self) -> DelaySystem:
        return eliminate(self.moments, self.network.adiabatic, self.network.topology)

    @cached_property
    def equilibria(self) -> Equilibria:
        """Those of a network depend on its arrays, so the derivation says nothing of them."""
        return (
            Equilibria((), {}, {}, {}) if self.network.topology else solve_equilibria(self.moments)
        )

    def densities(self, with_shape: bool = False) -> FokkerPlanck:
        return _densities(self.network, with_shape)

    @property
    def has_only_density(self) -> bool:
        """Whether the closure fails where the density system does not."""
        return not _succeeds(lambda: self.moments) and _succeeds(self.densities)

    @property
    def lacks_closure(self) -> bool:
        """Whether the model names no closure for units that jump, which the default cannot take."""
        return any(
            event.jumps and not each.closure.is_stated and not each.stays_as_it_is
            for each in self.network.populations
            for event in each.events
        )

    def field(self, system: SystemKind) -> DelaySystem:
        return self.reduced if system.is_adiabatic else self.moments

    def characteristic(self, system: SystemKind) -> Characteristic:
        field = self.field(system)
        if field.driven:
            first = field.driven[0]
            subject = (
                f"what {first.law.name} delays" if first.law else f"the equation of {first.name}"
            )
            raise error(
                first.place,
                f"{subject} depends on time itself, so there is no equilibrium to linearise about",
                "Replace the drive by a parameter.",
            )
        for event in field.events:
            raise error(
                event.place,
                f"a characteristic equation cannot take the event '{event.train.label}', at which "
                "the state jumps",
                "Remove the event to linearise the motion between the jumps.",
            )
        if topology := self.network.topology:
            raise error(
                topology.arrays[0].place,
                "a network's characteristic equation depends on its arrays, and is no one formula",
                "popc compile prints the linearised equations, and popc stability finds the roots.",
            )
        if system not in self._characteristics:
            self._characteristics[system] = linearise(field, self.equilibria)
        return self._characteristics[system]

    def _generate(self, key: SystemKey) -> Generated:
        network, system = self.network, key.system
        if key.part is Part.NOISE:
            return generate_noise(key.prefix, network, system.has_grid)
        if key.part is Part.FAR_THRESHOLDS:
            network = with_far_thresholds(network)
        with_shape = key.part is Part.CUMULANTS
        if system.has_units:
            generate = generate_exact_on_nodes if network.topology else generate_exact
            return generate(key.prefix, started_as_units(with_filters(network)), with_shape)
        if system.has_grid:
            # Any refusal is worded for the model as it is written, before it has filters.
            densities = self.densities(with_shape)
            if key.has_filters:
                network = started_as_densities(with_filters(network))
                densities = _densities(network, with_shape)
            return generate_density(key.prefix, densities, network)
        network = with_silent_nodes(network)
        if key.part is Part.HIGHER_DERIVATIVES and network.topology:
            return generate_node_derivatives(key.prefix, self.field(system), network)
        if key.part is Part.HIGHER_DERIVATIVES:
            return generate_higher_derivatives(key.prefix, self.field(system))
        if key.part is Part.UNCOUPLED or key.has_filters:
            (field, network), equilibria = self._for_runs(key, network), None
        else:
            field, equilibria = self.field(system), None if network.topology else self.equilibria
        if network.topology:
            return generate_node_field(key.prefix, field, network)
        return generate_field(key.prefix, field, network, equilibria)

    def _for_runs(self, key: SystemKey, network: Network) -> tuple[DelaySystem, Network]:
        """A mean field that is only ever simulated, and so needs no equilibria."""
        is_coupled, choice = key.part is not Part.UNCOUPLED, network.adiabatic

        def derived(own: Network) -> DelaySystem:
            moments = close(own, is_coupled)
            return eliminate(moments, choice if key.system.is_adiabatic else None, own.topology)

        if not key.has_filters:
            return derived(network), network
        # Any refusal is worded for the model as it is written, before it has filters.
        self.field(key.system)
        network = with_filters(network)
        # The stages at the end of the time without inputs are where the run takes them from.
        return replace(started_as_closure(network, derived), reports_stages=not is_coupled), network

    def modules(self, key: SystemKey) -> list[str]:
        """The source of the kernels, and that of the set-up."""
        generated = self.generated(key)
        kernels = generated.kernels and module(KERNEL_IMPORTS, generated.kernels)
        return [kernels, module(SETUP_IMPORTS, generated.setup)]

    def listing(self, systems: Sequence[SystemKind]) -> str:
        """One module with the source of these systems."""
        distinct = (x for x in systems if self.network.adiabatic or not x.is_adiabatic)
        generated = (self.generated(SystemKey(each)) for each in distinct)
        parts = [part for each in generated for part in (each.kernels, each.setup)]
        header = '"""Generated by popc. `p` holds the parameters, in the order of the model."""\n\n'
        return module(header + KERNEL_IMPORTS + SETUP_IMPORTS, *parts)

    def outline(self) -> str:
        return module(SETUP_IMPORTS, generate_outline(self.network))


def _densities(network: Network, with_shape: bool) -> FokkerPlanck:
    return derive_densities(network, recorded_statistics(as_ensembles(network), with_shape))


def _succeeds(derive: Callable[[], object]) -> bool:
    try:
        derive()
    except ModelError:
        return False
    return True


def _network(source: Source, inits: Sequence[Source], constants: dict[str, Fraction]) -> Network:
    try:
        try:
            program = read_program(source, inits)
        except ModelError as first:
            raise with_hidden_errors(
                source, first, lambda x: lower(read_program(x, inits), constants)
            ) from None
        return lower(program, constants)
    except RecursionError:
        cause = "an expression, or a chain of definitions, is nested too deeply"
        raise error(Place(source, 0, 0), cause, "Split it into shorter ones.") from None
