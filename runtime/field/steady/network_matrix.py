"""The linearisation of a closure on a network, about a constant state."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers, runs_of, summed
from popc.runtime.errors import ComputationError
from popc.runtime.field.network.derivatives import RateDerivatives
from popc.runtime.field.system import FieldSystem
from popc.runtime.spectrum.law_factors import law_factors
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode
from popc.runtime.spectrum.sparse_matrix import SparseDelayMatrix, factors_of
from popc.runtime.spectrum.sparse_terms import SparseTerms

NO_DERIVATIVE = (
    "the equations have no derivative at this equilibrium, so it has no characteristic roots. Move "
    "a parameter slightly."
)
NO_RELAXATION = "the eliminated variables do not relax at this equilibrium. Use the moments system."
# Of the stable roots, so many of the rightmost are followed along a branch.
_FOLLOWED = 24
# The cost of a factor that is held in full matrices.
_SMALL_FACTOR = 0.002


class Scaling(NamedTuple):
    """How an analysis holds a system's unknowns."""

    units: Floats
    typical_rate: float
    # The rates have lost pull · (u − u₀), which fixes each conserved total. Each of those is a row
    # of `laws`, with 1 at its own pivot and 0 at the others'.
    pull: Floats | None
    laws: Floats
    pivots: Sequence[int]


class NetworkMatrix(SparseDelayMatrix):
    def __init__(
        self, system: FieldSystem, scaling: Scaling, state: Floats, parameters: Floats
    ) -> None:
        """The `system` has its delays, and the model's units."""
        assert system.network
        self._system, self._network, self._scaling = system, system.network, scaling
        self._parameters, units = parameters, scaling.units
        self._units, self._lags = units[system.sources], system.lags(parameters)
        slopes = self._network.rate_slopes
        rows, values, entries = slopes.at(state[system.sources] * self._units, parameters)
        self._numbers, is_value = slopes.numbers, values < len(system.sources)
        rows, self._values = rows[is_value], values[is_value]
        entries = entries[is_value] * self._units[self._values] / units[rows]
        places = rows, system.sources[self._values], self._lags[self._values]
        self._own = terms = SparseTerms(system.size, *places, entries, scaling.typical_rate)
        if scaling.pull is not None:
            terms = terms.joined(self._present(-scaling.pull, np.arange(system.size)))
        super().__init__(terms, system.size - system.differential)

    def _present(self, matrix: Floats, rows: Integers) -> SparseTerms:
        row, columns = np.nonzero(matrix)
        entries = rows[row], columns, np.zeros(len(row)), matrix[row, columns]
        return SparseTerms(self._own.size, *entries, self._own.typical_rate)

    @cached_property
    def _explicit(self) -> SparseTerms:
        """With the same roots, but for the zeros of conserved totals, and with M = 1."""
        terms, (*_, laws, pivots) = self._own, self._scaling
        if not np.isfinite(terms.values).all():
            raise ComputationError(NO_DERIVATIVE)
        if len(pivots):
            gone = np.array(pivots)
            terms = terms.without(gone, self._present(-laws, gone))
        elif self.differential < terms.size:
            terms = terms.without(np.arange(self.differential, terms.size), self._followers())
        return terms.tidied()

    def _followers(self) -> SparseTerms:
        """The algebraic unknowns in terms of the others, block by block."""
        first, constraints = self.differential, self._system.constraints
        terms, blocks = self._own.where(self._own.rows >= first), constraints.blocks
        own, rest = terms.where(terms.columns >= first), terms.where(terms.columns < first)
        matrices = np.zeros((blocks, constraints.size, constraints.size))
        row, block = np.divmod(own.rows - first, blocks)
        np.add.at(matrices, (block, row, (own.columns - first) // blocks), own.values)
        try:
            inverses = np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            raise ComputationError(NO_RELAXATION) from None
        block, row, column = np.indices(inverses.shape).reshape(3, -1)
        rest = rest.where(np.argsort(rest.rows, kind="stable"))
        which, term = runs_of(rest.rows, first + column * blocks + block)
        rest = rest.where(term)
        values = -inverses.ravel()[which] * rest.values
        return replace(rest, rows=(first + row * blocks + block)[which], values=values)

    @cached_property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        copies = set(np.diff(self._network.plan.starts).tolist())
        is_by_node = len(copies) == 1 and not len(self._scaling.pivots)
        nodes = copies.pop() if is_by_node else 1
        if not (variables := self._system.delay_variables):
            return factors_of(self._explicit, nodes)
        kept = np.setdiff1d(np.arange(self.differential), self._scaling.pivots)
        return law_factors(self._explicit, variables.at(self._parameters).among(kept), nodes)

    @property
    def rate(self) -> float:
        return self._explicit.rate

    @property
    def memory_time(self) -> float:
        return self._explicit.longest_delay

    @property
    def cost(self) -> float:
        return min(sum(each.cost or _SMALL_FACTOR for each in set(self.factors)), 1.0)

    def trusted(self, roots: Complexes) -> Complexes:
        """The modes of a large network have thousands of stable roots between them."""
        return roots[: int((roots.real > 0).sum()) + _FOLLOWED]

    def norm(self, vector: Complexes) -> float:
        """In the model's units, which l1 is stated in."""
        return super().norm(vector * self._scaling.units)

    @cached_property
    def _derivatives(self) -> RateDerivatives:
        network, layout = self._network, self._system.code.higher_derivatives()
        at = self._numbers, self._parameters
        return RateDerivatives(network.plan, network.rate_slopes.group, layout, *at)

    def _values_of(self, mode: Mode) -> Complexes:
        return np.asarray(mode.vector[self._system.sources] * np.exp(-mode.exponent * self._lags))

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        system, own, values = self._system, self._own, self._values_of(right)
        slopes = -self._derivatives.gradient(left / self._scaling.units, values * self._units)
        by_state = summed(system.sources, slopes[: len(values)] * self._units, system.size)
        felt = summed(self._values, left[own.rows] * own.values, len(values)) * values
        lag_slopes = self._network.plan.delays(self._parameters, with_slopes=True)[:, 1:]
        through_delays = felt[system.size :] @ lag_slopes[system.delay_indices]
        by_parameters = slopes[len(values) :] + right.exponent * through_delays
        return by_state, np.pad(by_parameters, (0, len(self._parameters) - len(by_parameters)))

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        moves = (self._values_of(each) * self._units for each in modes)
        return self._derivatives.along(*moves) / self._scaling.units
