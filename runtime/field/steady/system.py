"""A mean field as a SteadySystem, with its characteristic matrix."""

from functools import cached_property, partial

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.equilibria.system import SteadySystem, sizes_of_terms
from popc.runtime.errors import ArgumentError, ComputationError, warn
from popc.runtime.field.higher_derivatives import Form, HigherDerivatives
from popc.runtime.field.steady.starts import far_starts, from_polynomials, search_starts
from popc.runtime.field.system import FieldCode, FieldSystem
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode

BRANCH_ENDS = "the stable branch of the eliminated variables ends"


class SteadyField(FieldSystem, SteadySystem):
    def __init__(self, code: FieldCode) -> None:
        super().__init__(code)
        self.is_costly = code.main.has_nested_quadrature
        self.lists_unphysical = not code.main.needs_variances
        # Orthonormal rows: the sums of the unknowns that the analysis keeps fixed.
        self.conserved: Floats = np.empty((0, self.size))
        # What one of each unknown is in the model's units, and the usual size of each quantity.
        self.units: Floats = np.ones(self.size)
        self.quantity_units: Floats = np.ones(len(self.quantities))

    @cached_property
    def unscaled(self) -> FieldSystem:
        """The same in the model's units, in which runs are made."""
        return FieldSystem(self.code)

    @cached_property
    def higher_derivatives(self) -> HigherDerivatives:
        return HigherDerivatives(self.code.higher_derivatives(), self.layout)

    def refuse_drives(self, what: str) -> None:
        for index in self.layout.driven:
            raise ArgumentError(
                f"the equation of {self.unknowns[index].name} depends on time itself, so there "
                f"are no {what}. Replace the drive by a parameter."
            )

    def residual(self, states: Floats, parameters: Floats) -> Floats:
        return self.rates(states[..., self.sources], parameters)

    def residual_jacobian(self, states: Floats, parameters: Floats) -> Floats:
        return self.jacobian(states[..., self.sources], parameters) @ self.gather

    def parameter_slopes(self, state: Floats, parameters: Floats) -> Floats:
        return self.sensitivity(state[self.sources], parameters)

    def characteristic(self, state: Floats, parameters: Floats) -> CharacteristicMatrix:
        return _FieldMatrix(self, state, parameters)

    def quantities_at(self, state: Floats, parameters: Floats) -> Floats:
        return self.report(state[self.sources], parameters)

    def starts(self, parameters: Floats, count: int) -> Floats:
        return search_starts(self, parameters, count)

    def far_starts(self, parameters: Floats) -> Floats:
        return far_starts(self, parameters)

    def candidates(self, parameters: Floats) -> tuple[Floats, bool]:
        self.refuse_drives("equilibria")
        return from_polynomials(self, parameters)

    def term_sizes(self, states: Floats, parameters: Floats, shift: float) -> Floats:
        """A delayed value makes terms of its own, even where they cancel those of the present."""
        return sizes_of_terms(
            partial(self.jacobian, parameters=parameters), states, self.sources, shift
        )

    def unphysical(self, quantities: Floats) -> str | None:
        return self.inequalities.violation(quantities)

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
        return dict(zip(self.unknowns[: self.differential], vector, strict=False))


class _FieldMatrix(DelayMatrix):
    """The linearisation about a constant state, in all unknowns."""

    def __init__(self, system: SteadyField, state: Floats, parameters: Floats) -> None:
        self._system, self._parameters, self._values = system, parameters, state[system.sources]
        self._jacobian, size = system.jacobian(self._values, parameters), system.size
        delays = np.array([0.0, *system.delays(parameters)])
        matrices = np.zeros((len(delays), size, size))
        matrices[0] = self._jacobian[:, :size]
        matrices[1 + system.delay_indices, :, system.delayed_unknowns] = self._jacobian[:, size:].T
        super().__init__(delays, matrices, size - system.differential)

    def explicit_terms(self) -> DelayTerms:
        if not np.isfinite(self._jacobian).all():
            raise ComputationError(
                "the equations have no derivative at this equilibrium, so it has no characteristic "
                "roots. Move a parameter slightly."
            )
        if len(conserved := self._system.conserved):
            # Every matrix maps into the plane of fixed totals, which has all roots but their zeros.
            plane = np.linalg.svd(conserved)[2][len(conserved) :]
            return DelayTerms.of(self.delays, plane @ self.matrices @ plane.T)
        try:
            return super().explicit_terms()
        except np.linalg.LinAlgError:
            raise ComputationError(
                "the eliminated variables do not relax at this equilibrium. Use the moments system."
            ) from None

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
