"""A mean field's generated functions, called from Python.

`values` are the unknowns at one time, then the delayed values that are read.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import DerivativeLayout, FieldLayout, Kind, Statistic
from popc.runtime.arrays import Floats
from popc.runtime.field.physical import Inequalities, order_parameters
from popc.runtime.native.calls import evaluate


class FieldCode(NamedTuple):
    """The parts that not every command needs are generated when they are first asked for."""

    main: FieldLayout
    uncoupled: Callable[[], FieldLayout]
    higher_derivatives: Callable[[], DerivativeLayout]


class FieldSystem:
    def __init__(self, code: FieldCode) -> None:
        layout = self.layout = code.main
        self.code, self.parameter_names = code, layout.parameters
        self.unknowns, self.quantities = layout.unknowns, layout.quantities
        self.size, self.differential = len(layout.unknowns), layout.differential
        # For each delayed value, the unknown that it reads and the index of its delay.
        self.delayed_unknowns = np.array([x.source for x in layout.delayed], dtype=np.int64)
        self.delay_indices = np.array([x.delay for x in layout.delayed], dtype=np.int64)
        # For each value, the unknown that it is a copy of.
        self.sources = np.concatenate([np.arange(self.size), self.delayed_unknowns])
        self.inequalities = Inequalities(layout.quantities, layout.truncations, layout.firing_rates)
        # These are all indices of unknowns.
        angles = {Statistic.cumulant(each) for each in layout.phases}
        self.phases = [index for index, each in enumerate(self.unknowns) if each in angles]
        self.variances = [i for i, each in enumerate(self.unknowns) if each.kind is Kind.VARIANCE]
        self.order_parameters = order_parameters(layout.unknowns)
        self.events = layout.events.each if layout.events else ()
        # After the parameters, the rates read two numbers for each common noise.
        self._no_noise = np.zeros(2 * len(layout.common_noises))

    def delays(self, parameters: Floats) -> Floats:
        return np.array(self.layout.timing.delays(parameters), dtype=np.float64)

    def lags(self, parameters: Floats) -> Floats:
        """The delay of each value."""
        return np.concatenate([np.zeros(self.size), self.delays(parameters)[self.delay_indices]])

    def rates(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        quiet = np.concatenate([parameters, self._no_noise])
        return evaluate(self.layout.rates, (self.size,), values, quiet, t)

    def jacobian(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        return evaluate(self.layout.jacobian, (self.size, len(self.sources)), values, parameters, t)

    def rates_along(self, values: Floats, parameters: Floats, times: Floats) -> Floats:
        """For a row of values at each time of a run."""
        quiet = np.concatenate([parameters, self._no_noise])
        return evaluate(self.layout.rates, (self.size,), values, quiet, times)

    def jacobians_along(self, values: Floats, parameters: Floats, times: Floats) -> Floats:
        """The same, with 0 for a slope that is not finite."""
        shape = self.size, len(self.sources)
        slopes = evaluate(self.layout.jacobian, shape, values, parameters, times)
        return np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)

    def sensitivity(self, values: Floats, parameters: Floats) -> Floats:
        shape = self.size, len(self.parameter_names)
        return evaluate(self.layout.sensitivity, shape, values, parameters)

    def report(self, values: Floats, parameters: Floats) -> Floats:
        return evaluate(self.layout.report, (len(self.quantities),), values, parameters)

    def kept_signs(self, values: Floats, parameters: Floats, t: float | Floats = 0.0) -> Floats:
        """For rows of values: the signs that the choice of the Lorentzians' poles rests on."""
        kernel, count = self.layout.lorentzian_factors, len(self.layout.lorentzian_arguments)
        if kernel is None:
            return np.empty((len(values), 0))
        factors = evaluate(kernel, (count,), values, parameters, t)
        return np.asarray(np.sign(factors) * (np.abs(factors) > 1e-9))

    def eliminated_growth(
        self, values: Floats, parameters: Floats, t: float | Floats = 0.0
    ) -> Floats:
        """The eliminated variables' fastest growth over their fastest rate: < 0 if they relax."""
        kernel, count = self.layout.relaxation, len(self.layout.eliminated)
        if kernel is None:
            return np.full(values.shape[:-1], -1.0)
        matrix = evaluate(kernel, (count, count), values, parameters, t)
        rates = np.linalg.eigvals(np.nan_to_num(matrix, nan=0, posinf=0, neginf=0))
        return np.asarray(rates.real.max(axis=-1) / (np.abs(rates).max(axis=-1) + 1e-300))

    @cached_property
    def gather(self) -> Floats:
        """Multiplies a Jacobian by the values into that by the unknowns of a constant state."""
        return np.asarray(np.eye(self.size)[self.sources])

    def checking_accuracy(self) -> AbstractContextManager[None]:
        """Warns at the end if a Gaussian average missed its tolerance meanwhile."""
        if not self.layout.uses_quadrature:
            return nullcontext()
        from popc.runtime.quadrature.averages import checking_quadrature

        return checking_quadrature()
