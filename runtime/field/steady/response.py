"""The linear response of a mean field's equilibrium to a parameter p + δ e^(iωt).

With M u′ = f(u(t), u(t − τ₁), …, p(t)), the variables move by δ v e^(iωt), where

    Δ(iω) v = ∂f/∂p + iω M σ u,

and an observable by its derivatives along v, each delayed as it is read, and along p. Eliminated
variables have 0 in M. Every formula reads p at the present time t. A delay or a left side's factor
acts only on a state that moves, so it has no effect of first order.

A spread argument is centre(t) + width(t) · z, where each unit keeps its z. A cumulant that holds it
k times is therefore stretched at the rate k · width′/width, which σ sums up. The pole of a
Lorentzian lies at z = ±i whatever the width does, as long as that stays positive.

A distributed delay filters the motion of the state by its transform. As with a fixed one, the
delayed formula reads p at the present time, and the law's own arguments have no effect.
"""

from contextlib import suppress

import numpy as np

from popc.runtime.abi import Kind
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.field.system import FieldSystem
from popc.runtime.native.calls import evaluate

# Past this condition number, rounding leaves a response fewer than five digits.
_SINGULAR = 1e11
# Relative to a variable's size: how far on either side its derivatives are compared, and by how
# much a smooth formula's may differ there.
_BESIDE, _NEGLIGIBLE = 1e-12, 1e-6


class Linearisation:
    """Its variables are the unknowns and then those with a closed form, in the model's units.

    `slopes` has a row for each variable and each observable. Its columns are the variables, the
    delayed values, and the one parameter. Where there is no derivative it has NaN.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        system: FieldSystem,
        quantities: Floats,
        sizes: Floats,
        rate: float,
        parameters: Floats,
        varied: int,
    ) -> None:
        """`quantities` are those of the equilibrium; `sizes` and `rate` are their usual scales."""
        layout = system.layout
        self._system, self._parameters, self._varied = system, parameters, varied
        self._variables = list(dict.fromkeys(layout.unknowns + layout.eliminated))
        self._count = count = len(self._variables)
        self._rows = self._variables + [x for x in layout.quantities if x.kind is Kind.OBSERVABLE]
        self._places = places = [layout.quantities.index(each) for each in self._rows]
        self._order = np.argsort(places)
        self._sources = np.array([*range(count), *(x.source for x in layout.response_delayed)])
        self._lags = np.array([0.0] * count + layout.response_delays(parameters), dtype=np.float64)
        self._mass = (np.arange(count) < system.differential).astype(np.float64)
        self._laws = system.delay_variables.at(parameters).padded(count)
        self._mass[self._laws.has_law] = 0.0
        state = quantities[places[:count]]
        self._stretching = self._stretching_rates() * state
        self.slopes = self._smooth_slopes(state[self._sources], sizes[places], rate)
        if self._laws:
            self._drive_past_the_laws()

    def _drive_past_the_laws(self) -> None:
        """What p adds to the delay variables while the state rests goes to their readers."""
        own = np.flatnonzero(self._laws.has_law)
        readers = self.slopes[:, :-1] @ np.eye(self._count)[self._sources][:, own]
        self.slopes[:, -1] -= readers @ np.linalg.solve(readers[own], self.slopes[own, -1])

    @np.errstate(all="ignore")
    def response(self, omegas: Floats) -> Complexes:
        """By frequency and quantity. It is NaN at a characteristic root."""
        found = np.array([self._at(1j * omega) for omega in omegas.tolist()])
        return np.asarray(found.reshape(len(omegas), len(self._rows))[:, self._order])

    def _at(self, exponent: complex) -> Complexes:
        count, gather = self._count, np.eye(self._count)[self._sources]
        equations, observables = self.slopes[:count], self.slopes[count:]
        reading = np.exp(-exponent * self._lags)[:, None] * gather
        matrix = exponent * np.diag(self._mass) - equations[:, :-1] @ reading
        if self._laws:
            own = np.flatnonzero(self._laws.has_law)
            matrix[own] *= self._laws.transforms(exponent)[own, None]
            matrix[own, own] = 1.0
        terms = abs(exponent) * np.diag(self._mass) + np.abs(equations[:, :-1]) @ gather
        moves = _solved(matrix, terms, equations[:, -1] + exponent * self._mass * self._stretching)
        observed = (observables * np.append(reading @ moves, 1)).sum(axis=1)
        found = np.concatenate([moves, observed])
        return np.where(np.isfinite(found), found, complex(np.nan, np.nan))

    def _slopes_at(self, values: Floats, parameters: Floats) -> Floats:
        system, layout, width = self._system, self._system.layout, len(self._sources)
        shape = len(self._rows), width + len(parameters)
        kernel = layout.response_slopes
        table = np.zeros(shape) if kernel is None else evaluate(kernel, shape, values, parameters)
        if self._count == system.size:
            table[: system.size, :width] = system.jacobian(values, parameters)
            # A factor's derivative multiplies a rate that is 0 but for rounding.
            if layout.on_right_sides[self._varied]:
                table[: system.size, width:] = system.sensitivity(values, parameters)
        table[[each.name in layout.driven_observables for each in self._rows]] = np.nan
        return table[:, [*range(width), width + self._varied]]

    def _rows_at(self, values: Floats, parameters: Floats) -> Floats:
        """The unknowns' rates, and then the other quantities, on a constant state."""
        system = self._system
        constant = values[system.sources]
        others = system.report(constant, parameters)[self._places[system.size :]]
        return np.append(system.rates(constant, parameters), others)

    def _smooth_slopes(self, values: Floats, sizes: Floats, rate: float) -> Floats:
        """At a kink or a jump, a kernel gives the slope of one side. An oscillation meets both."""
        parameters, own, rows = self._parameters, sizes[self._sources], np.arange(len(sizes))
        size = abs(parameters[self._varied])
        step = _BESIDE * own * np.cos(1.0 + np.arange(len(own)))
        nudge = (np.arange(len(parameters)) == self._varied) * (_BESIDE * size + 1e-100)
        rates = np.where(self._laws.padded(len(rows)).has_law, 1.0, rate)
        scales = sizes * np.where(rows < self._count, rates, 1.0)
        least_kink = _NEGLIGIBLE * scales[:, None] / np.append(own, size or 1.0)
        least_jump = _NEGLIGIBLE * sizes * np.where(rows < self._system.size, rates, 1.0)
        slopes = self._slopes_at(values, parameters)
        for move, change in ((step, 0 * nudge), (0 * step, nudge)):
            sides = [(values + x * move, parameters + x * change) for x in (1, -1)]
            explained = np.nan_to_num(np.abs(slopes)) @ np.abs(np.append(move, change.sum()))
            above, below = (self._rows_at(*each) for each in sides)
            slopes[np.abs(above - below) > least_jump + 1e3 * explained] = np.nan
            above, below = (self._slopes_at(*each) for each in sides)
            slopes[np.abs(above - below) > least_kink + 1e-3 * np.abs(above + below)] = np.nan
        return slopes

    def _stretching_rates(self) -> Floats:
        """σ. A spread of no width is correlated with nothing, so nothing is stretched."""
        layout, rates = self._system.layout, np.zeros(self._count)
        name = layout.parameters[self._varied]
        table = np.reshape(layout.spread_widths(self._parameters), (-1, 1 + len(layout.parameters)))
        for (spread, law), row in zip(layout.spreads, table, strict=True):
            width, slope = row[0], row[1 + self._varied]
            if slope == 0:
                continue
            powers = np.array([each.variables.count(spread) for each in self._variables])
            if not np.isfinite(slope) or (width == 0 and law == "Lorentzian"):
                raise ArgumentError(
                    f"{name} sets the width of {spread.name}, which is 0, and there the response "
                    "is not linear. Give the spread some width."
                )
            if powers[self._sources[self._count :]].any():
                raise ArgumentError(
                    f"{name} sets the width of {spread.name}, which a delayed average holds, and "
                    "the closure cannot tell its past width from the present one. Drive another "
                    "parameter, or simulate the exact system with the drive written out."
                )
            rates += powers * (slope / width if width else 0.0)
        return rates


def _solved(matrix: Complexes, terms: Floats, right: Complexes) -> Complexes:
    """NaN if the rounding of the matrix's `terms` could make it singular.

    The spectral radius of |Δ⁻¹| · terms measures that, whatever the units and the stiffness.
    """
    with suppress(np.linalg.LinAlgError):
        if np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(matrix)) @ terms)).max() < _SINGULAR:
            return np.linalg.solve(matrix, right)
    return np.full(len(right), complex(np.nan, np.nan))
