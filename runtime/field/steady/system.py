"""A mean field as a SteadySystem, with its characteristic matrix."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.equilibria.system import SteadySystem, sizes_by_slopes
from popc.runtime.errors import ArgumentError, ComputationError, warn
from popc.runtime.field.higher_derivatives import Form, HigherDerivatives
from popc.runtime.field.steady import boxes
from popc.runtime.field.steady.graph import Graph
from popc.runtime.field.steady.network_graph import NetworkGraph
from popc.runtime.field.steady.network_matrix import (
    NO_DERIVATIVE,
    NO_RELAXATION,
    NetworkMatrix,
    Scaling,
)
from popc.runtime.field.steady.network_response import network_response
from popc.runtime.field.steady.response import Linearisation
from popc.runtime.field.steady.rotation import turned_towards
from popc.runtime.field.steady.starts import (
    far_starts,
    from_polynomials,
    initial_state,
    search_starts,
)
from popc.runtime.field.steady.unresolved import UnresolvedStates
from popc.runtime.field.system import FieldCode, FieldSystem
from popc.runtime.intervals import Interval
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.distributed import DistributedMatrix
from popc.runtime.spectrum.law_factors import law_factors
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode
from popc.runtime.spectrum.sparse_terms import SparseTerms

BRANCH_ENDS = "the stable branch of the eliminated variables ends"
_MOST_MAGNIFICATION = 1e7
# In the unknowns' units: how far out a complete list holds, and how far equilibria usually lie.
_REACHES = (1e30, 50.0)
# The unknowns up to which boxes are tried, and how many undecided ones give a start.
_MOST_ENCLOSED, _MOST_UNDECIDED = 60, 400
# Of a network that counts as large.
_MANY_NODES, _MANY_UNKNOWNS = 10, 60


class Units(NamedTuple):
    """What one of each unknown is in the model's units, the usual size of each quantity, and the
    order of magnitude of the rates. Time and the parameters keep the model's units.
    """

    unknowns: Floats
    quantities: Floats
    rate: float


class SteadyField(FieldSystem, SteadySystem):
    """Its unknowns are the model's divided by `units`, and so are their rates. The quantities that
    it reports are the model's own.
    """

    def __init__(self, code: FieldCode, units: Units | None = None) -> None:
        super().__init__(code)
        units = units or Units(np.ones(self.size), np.ones(len(self.quantities)), 1.0)
        self.units, self.quantity_units, self.typical_rate = units
        self._value_units = self.units[self.sources]
        self.paces = self.delay_variables.paces(self.typical_rate)
        self.node_count = code.nodes.count if code.nodes else 0
        self.is_large = self.node_count > _MANY_NODES or bool(
            code.nodes and self.size > _MANY_UNKNOWNS
        )
        self.is_costly = code.main.has_nested_quadrature or self.is_large
        self.lists_unphysical = not code.main.needs_variances
        self.encloses_physical_only = bool(self.variances or self.order_parameters)
        # Orthonormal rows: the sums of the unknowns that the analysis keeps fixed.
        self.conserved: Floats = np.empty((0, self.size))
        self.scaling = Scaling(self.units, self.typical_rate, None, self.conserved, ())
        self.unresolved = UnresolvedStates(self.inequalities.fourier_modes, self.parameter_names)

    @cached_property
    def _slope_units(self) -> Floats:
        return np.asarray(self._value_units / self.units[:, None])

    @cached_property
    def unscaled(self) -> FieldSystem:
        """The same in the model's units, in which runs are made."""
        return FieldSystem(self.code._replace(is_steady=False))

    @cached_property
    def with_filters(self) -> FieldSystem:
        """The same for runs with distributed delays."""
        return FieldSystem(self.code._replace(main=self.code.for_runs(), is_steady=False))

    @cached_property
    def graph(self) -> Graph:
        return NetworkGraph(self.network) if self.network else Graph(self.layout.graph)

    @cached_property
    def higher_derivatives(self) -> HigherDerivatives:
        return HigherDerivatives(self.code.higher_derivatives(), self.layout, self._value_units)

    def rates(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        return super().rates(values * self._value_units, parameters, t) / self.units

    def jacobian(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        slopes = super().jacobian(values * self._value_units, parameters, t)
        slopes *= self._slope_units
        return slopes

    def sensitivity(self, values: Floats, parameters: Floats) -> Floats:
        return super().sensitivity(values * self._value_units, parameters) / self.units[:, None]

    def report(self, values: Floats, parameters: Floats) -> Floats:
        return super().report(values * self._value_units, parameters)

    def kept_signs(self, values: Floats, parameters: Floats, t: float | Floats = 0.0) -> Floats:
        return super().kept_signs(values * self._value_units, parameters, t)

    def eliminated_growth(
        self, values: Floats, parameters: Floats, t: float | Floats = 0.0
    ) -> Floats:
        return super().eliminated_growth(values * self._value_units, parameters, t)

    def initial_state(self, parameters: Floats) -> Floats:
        return initial_state(self, parameters) / self.units

    def with_bodies(self, state: Floats, parameters: Floats) -> Floats:
        """A constant state, with each delay variable at the value of its body."""
        for _ in self.delay_variables.listed:
            gaps = self.rates(state[self.sources], parameters)
            state = state + np.where(self.delay_variables.has_law, gaps, 0.0)
        return state

    def fastest_rate(self, state: Floats, parameters: Floats) -> float:
        """A bound on the rates of small motions about a state, in any units of the unknowns."""
        slopes = np.nan_to_num(self.jacobian(state[self.sources], parameters), posinf=0, neginf=0)
        if self.is_large and not self.delay_variables:
            return float(np.abs(slopes).sum(axis=1).max())
        moduli = self.delay_variables.passed_through(np.abs(slopes) @ self.gather)
        if self.is_large:
            return float(moduli.sum(axis=1).max())
        return float(np.abs(np.linalg.eigvals(moduli)).max())

    def refuse_drives(self, what: str) -> None:
        for index in self.layout.driven:
            subject, variables = (
                f"the equation of {self.unknowns[index].name}",
                self.delay_variables,
            )
            if variables.has_law[index]:
                subject = f"what the delay {variables.listed[variables.indices[index]].name} reads"
            raise ArgumentError(
                f"{subject} depends on time itself, so there are no {what}. Replace the drive by a "
                "parameter."
            )

    def residual(self, states: Floats, parameters: Floats) -> Floats:
        return self.rates(states[..., self.sources], parameters) * self.paces

    def residual_jacobian(self, states: Floats, parameters: Floats) -> Floats:
        slopes, size = self.jacobian(states[..., self.sources], parameters), self.size
        if self.delay_variables:
            slopes *= self.paces[:, None]
        if len(self.sources) == size:
            return slopes
        total = slopes[..., size:] @ self.gather[size:]
        total += slopes[..., :size]
        return total

    def parameter_slopes(self, state: Floats, parameters: Floats) -> Floats:
        return self.sensitivity(state[self.sources], parameters) * self.paces[:, None]

    def characteristic(self, state: Floats, parameters: Floats) -> CharacteristicMatrix:
        # All that an analysis says of an equilibrium comes from here. So do the trial states of
        # Newton's method, which are none.
        if self.layout.truncations and self._is_equilibrium(state, parameters):
            quantities = self.quantities_at(state, parameters)
            self.unresolved.note(quantities, parameters, "at an equilibrium")
        matrix: CharacteristicMatrix
        if self.network:
            matrix = NetworkMatrix(self.unscaled, self.scaling, state, parameters)
        else:
            matrix = _FieldMatrix(self, state, parameters)
        if self.delay_variables:
            return DistributedMatrix(matrix, self.delay_variables, parameters, self.typical_rate)
        return matrix

    def _is_equilibrium(self, state: Floats, parameters: Floats) -> bool:
        return bool(np.abs(self.residual(state, parameters)).max() < 1e-7 * self.typical_rate)

    def note_left_out(self, quantities: Floats, parameters: Floats) -> None:
        self.unresolved.note_left_out(quantities, parameters)

    @contextmanager
    def checking_accuracy(self) -> Iterator[None]:
        with self.unresolved.gathering(), super().checking_accuracy():
            yield

    def quantities_at(self, state: Floats, parameters: Floats) -> Floats:
        return self.report(state[self.sources], parameters)

    def response(self, state: Floats, parameters: Floats, varied: int, omegas: Floats) -> Complexes:
        """Of the model's own equations, since a drive may change a total that is held here."""
        if self.network:
            own = state * self.units, self.units
            return network_response(self.unscaled, *own, parameters, varied, omegas)
        scales = self.quantity_units, self.typical_rate
        quantities = self.quantities_at(state, parameters)
        linear = Linearisation(self.unscaled, quantities, *scales, parameters, varied)
        return linear.response(omegas)

    def starts(self, parameters: Floats, count: int) -> Floats:
        return search_starts(self, self.initial_state(parameters), count)

    def far_starts(self, parameters: Floats) -> Floats:
        return far_starts(self, self.initial_state(parameters))

    def candidates(self, parameters: Floats) -> tuple[Floats, bool]:
        self.refuse_drives("equilibria")
        states, is_complete = from_polynomials(self, parameters, self.quantity_units)
        return states / self.units, is_complete

    def enclosed(self, parameters: Floats, effort: int) -> tuple[Floats, bool]:
        """If far states cannot be ruled out, the near ones are gone through on their own."""
        if self.size > _MOST_ENCLOSED or self.layout.truncations or self.network:
            return super().enclosed(parameters, effort)
        found, totals = [], self.totals(parameters)
        for reach in _REACHES:
            domain = self._domain(reach)
            points, rest = boxes.enclose(self.graph, totals, domain, self.units, parameters, effort)
            if reach == _REACHES[0] and not len(rest):
                return points, self.graph.slopes is not None
            found.append(points)
        most = _MOST_UNDECIDED // (20 if self.is_costly else 1)
        return np.concatenate([*found, rest[:: 1 + len(rest) // most]]), False

    def _domain(self, reach: float) -> Interval:
        """It holds all physical states within this reach."""
        high = np.full(self.size, reach)
        high[self.phases] = np.pi + 0.1
        high[[index for pair in self.order_parameters for index in pair]] = 1.01
        return Interval(np.where(np.isin(range(self.size), self.variances), -1e-9, -high), high)

    def totals(self, parameters: Floats) -> boxes.Totals:
        """The conserved totals that the analysis keeps fixed."""
        return boxes.Totals(
            np.empty((0, self.size)), np.zeros((self.size,) * 2), np.zeros(self.size)
        )

    def term_sizes(self, states: Floats, parameters: Floats) -> Floats:
        """A steep function magnifies the rounding of its argument, and so does a delayed term that
        cancels a present one. At a pole, though, the slopes would excuse any residual.
        """
        values = states[:, self.sources]
        magnified = sizes_by_slopes(self.jacobian(values, parameters), values) * self.paces
        terms = self.graph.term_sizes(states * self.units, self.units, parameters) / self.units
        terms *= self.paces
        # A network's graph does not see the terms that cancel between nodes, as in diffusion.
        least = self.typical_rate * np.abs(states).max(axis=1)[:, None] if self.network else 0.0
        sizes = np.minimum(terms + magnified, _MOST_MAGNIFICATION * np.maximum(terms, least))
        return np.where(np.isfinite(terms), sizes, magnified)

    def is_flattened(self, states: Floats, others: Floats, parameters: Floats) -> Flags:
        return self.graph.is_flattened(states * self.units, others * self.units, parameters)

    def moved_towards(self, states: Floats, goal: Floats, parameters: Floats) -> tuple[Floats, int]:
        if not self.layout.truncations:
            return states, 0
        return turned_towards(self, states, goal, parameters)

    def quantity_sizes(self) -> list[float]:
        return list(self.quantity_units.tolist())

    def unphysical(self, quantities: Floats) -> str | None:
        return self.inequalities.violation(quantities / self.quantity_units)

    def why_spurious(self, state: Floats, parameters: Floats) -> str | None:
        """Algebraic equations have other solutions too, which are no part of the reduced system."""
        if self.size == self.differential:
            return None
        return (
            None if self.eliminated_growth(state[self.sources], parameters) < 1e-9 else BRANCH_ENDS
        )

    def warn_if_doubtful(self, state: Floats, parameters: Floats) -> None:
        if self.eliminated_growth(state[self.sources], parameters) > 1e-7:
            warn(
                "at an equilibrium the eliminated variables' own stationary values are unstable, "
                "so the adiabatic reduction does not hold there. Use the moments system."
            )

    def mode(self, vector: Complexes) -> dict[Statistic, complex]:
        pairs = zip(self.unknowns[: self.differential], vector * self.units, strict=False)
        return {each: part for each, part in pairs if not each.variable.is_hidden}


def explicit_terms_of(system: SteadyField, matrix: DelayMatrix, jacobian: Floats) -> DelayTerms:
    """Of a linearisation of the system, without its conserved totals and algebraic unknowns."""
    if not np.isfinite(jacobian).all():
        raise ComputationError(NO_DERIVATIVE)
    if len(conserved := system.conserved):
        # Every matrix maps into the plane of fixed totals, which has all roots but their zeros.
        # No total holds a delay variable, and those come last.
        own = np.eye(len(conserved.T))[system.delay_variables.has_law]
        fixed = np.vstack([conserved, own])
        plane = np.vstack([np.linalg.svd(fixed)[2][len(fixed) :], own])
        return DelayTerms.of(matrix.delays, plane @ matrix.matrices @ plane.T, matrix.typical_rate)
    try:
        return DelayMatrix.explicit_terms(matrix)
    except np.linalg.LinAlgError:
        raise ComputationError(NO_RELAXATION) from None


class _FieldMatrix(DelayMatrix):
    """The linearisation about a constant state, in all unknowns."""

    def __init__(self, system: SteadyField, state: Floats, parameters: Floats) -> None:
        self._system, self._parameters, self._values = system, parameters, state[system.sources]
        self._jacobian, size = system.jacobian(self._values, parameters), system.size
        delays = np.array([0.0, *system.delays(parameters)])
        matrices = np.zeros((len(delays), size, size))
        matrices[0] = self._jacobian[:, :size]
        matrices[1 + system.delay_indices, :, system.delayed_unknowns] = self._jacobian[:, size:].T
        super().__init__(delays, matrices, size - system.differential, system.typical_rate)

    def norm(self, vector: Complexes) -> float:
        """In the model's units, which l1 is stated in."""
        return super().norm(vector * self._system.units)

    def explicit_terms(self) -> DelayTerms:
        return explicit_terms_of(self._system, self, self._jacobian)

    @cached_property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        system = self._system
        if not system.delay_variables:
            return super().factors
        laws = system.delay_variables.at(self._parameters).among(slice(self.differential))
        if len(system.conserved):
            laws = laws.among(np.argsort(laws.has_law, kind="stable")[len(system.conserved) :])
        return law_factors(SparseTerms.of(self.terms), laws)

    @cached_property
    def _lags(self) -> Floats:
        return self._system.lags(self._parameters)

    @cached_property
    def _second(self) -> Form:
        return self._system.higher_derivatives.form(2, self._values, self._parameters)

    def _values_of(self, mode: Mode) -> Complexes:
        return np.asarray(mode.vector[self._system.sources] * np.exp(-mode.exponent * self._lags))

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        system, values = self._system, self._values_of(right)
        slopes = -self._second.gradient(left, values)
        by_values, by_parameters = slopes[: len(values)], slopes[len(values) :]
        lag_slopes = system.higher_derivatives.lag_slopes(self._parameters)
        through_delays = (left @ self._jacobian * values) @ lag_slopes
        return by_values @ system.gather, by_parameters + right.exponent * through_delays

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        higher = self._system.higher_derivatives
        form = self._second if len(modes) == 2 else higher.form(3, self._values, self._parameters)
        return form(*map(self._values_of, modes))
