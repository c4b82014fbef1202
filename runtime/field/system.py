"""A mean field's generated functions, called from Python.

`values` are the unknowns at one time, then the taps: the delayed values that are read.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.higher_derivatives import Curvature
from popc.runtime.generated import Code
from popc.runtime.native.calls import PointKernels

# Relative to the largest entry. Rounding and integration errors stay well below it.
_COVARIANCE_SLACK = 1e-7


class FieldSystem:
    def __init__(
        self, code: Code, parameter_names: list[str], related: Callable[[str], Code]
    ) -> None:
        """`related` generates the code whose name is this system's with a suffix."""
        self._related = related
        self.code, self.layout, self.parameter_names = code, code.layout, parameter_names
        layout = self.layout
        self.unknowns: list[str] = layout["unknowns"]
        self.quantities: list[str] = layout["quantities"]
        self.held: list[str] = layout["held"]
        self.size, self.differential = len(self.unknowns), int(layout["differential"])
        taps = np.array(layout["taps"], dtype=np.int64).reshape(-1, 2)
        self.tap_unknowns: Integers = taps[:, 0].copy()
        self.tap_delays: Integers = taps[:, 1].copy()
        # For each value, the unknown that it is a copy of.
        self.sources = np.concatenate([np.arange(self.size), self.tap_unknowns])
        self.noise_inputs = np.zeros(2 * len(layout["stratonovich"]))
        # Orthonormal rows: the sums of the unknowns that an analysis holds fixed.
        self.conserved: Floats = np.empty((0, self.size))
        self.evaluate = PointKernels(code).evaluate

    @cached_property
    def uncoupled(self) -> "FieldSystem":
        return FieldSystem(self._related("_uncoupled"), self.parameter_names, self._related)

    @cached_property
    def curvature(self) -> Curvature:
        shape = self.size, len(self.sources), len(self.parameter_names)
        return Curvature(self._related("_curvature"), shape, self.tap_delays)

    def lags(self, parameters: Floats) -> Floats:
        """The delay of each value."""
        lags = np.zeros(len(self.sources))
        lags[self.size :] = self.delays(parameters)[self.tap_delays]
        return lags

    def delays(self, parameters: Floats) -> Floats:
        return np.array(self.code.call("delays", parameters), dtype=np.float64)

    def rates(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        quiet = np.concatenate([parameters, self.noise_inputs])
        return self.evaluate("rates", (self.size,), values, quiet, t)

    def jacobian(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        return self.evaluate("jacobian", (self.size, len(self.sources)), values, parameters, t)

    def sensitivity(self, values: Floats, parameters: Floats) -> Floats:
        shape = self.size, len(self.parameter_names)
        return self.evaluate("sensitivity", shape, values, parameters)

    def report(self, values: Floats, parameters: Floats) -> Floats:
        return self.evaluate("report", (len(self.quantities),), values, parameters)

    def kept_signs(self, values: Floats, parameters: Floats, t: float | Floats = 0.0) -> Floats:
        """For rows of values: the signs that Ott–Antonsen's choice of poles rests on."""
        count = len(self.layout["kept_signs"])
        if not count:
            return np.empty((len(values), 0))
        factors = self.evaluate("signs", (count,), values, parameters, t)
        return np.asarray(np.sign(factors) * (np.abs(factors) > 1e-9))

    def held_growth(self, values: Floats, parameters: Floats, t: float | Floats = 0.0) -> Floats:
        """The held variables' fastest growth rate over their fastest rate: negative if they
        relax.
        """
        matrix = self.evaluate("relaxation", (len(self.held),) * 2, values, parameters, t)
        rates = np.linalg.eigvals(np.nan_to_num(matrix, nan=0, posinf=0, neginf=0))
        return np.asarray(rates.real.max(axis=-1) / (np.abs(rates).max(axis=-1) + 1e-300))

    @cached_property
    def mass(self) -> Floats:
        return np.diag(np.arange(self.size) < self.differential).astype(np.float64)

    @cached_property
    def gather(self) -> Floats:
        """Multiplies a Jacobian by the values into that by the unknowns of a constant state."""
        return np.asarray(np.eye(self.size)[self.sources])

    @cached_property
    def covariance_indices(self) -> list[Integers]:
        """Each population's covariance matrix, as indices of quantities."""
        return [
            np.array([[self.quantities.index(name) for name in row] for row in matrix])
            for matrix in self.layout["covariances"]
        ]

    @cached_property
    def variance_unknowns(self) -> list[int]:
        names = [self.quantities[i] for each in self.covariance_indices for i in np.diag(each)]
        return [index for index, name in enumerate(self.unknowns) if name in names]

    def unphysical(self, quantities: Floats) -> str | None:
        """Why no distribution of units has these statistics, if none does."""
        floor = 1e-14 * max(1.0, float(np.abs(quantities).max())) ** 2
        for indices in self.covariance_indices:
            matrix = quantities[indices]
            variances = np.diag(matrix)
            if variances.min() < -min(floor, 1e-12):
                return f"{self.quantities[np.diag(indices)[variances.argmin()]]} is negative"
            scale = np.sqrt(np.abs(variances) + floor)
            if np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -_COVARIANCE_SLACK:
                names = ", ".join(self.quantities[index] for index in np.diag(indices))
                return f"the covariances exceed what {names} allow"
        for shape in self._shape_indices:
            variance, third, fourth = quantities[shape]
            # Pearson's inequality: kurtosis ≥ skewness² + 1.
            excess = fourth * variance + 2 * variance**3 - third**2
            if excess < -floor * variance**2 - floor**2 or (variance < floor < abs(fourth)):
                return f"no distribution has this {self.quantities[shape[2]]}"
        for x, y in self.disc_indices:
            if np.hypot(quantities[x], quantities[y]) > 1 + 1e-9:
                return f"|Z| exceeds 1 for {self.quantities[x]} and {self.quantities[y]}"
        return None

    @cached_property
    def _shape_indices(self) -> list[list[int]]:
        """Each variable's second, third and fourth cumulants, where all are kept."""
        found = []
        for index in (int(i) for each in self.covariance_indices for i in np.diag(each)):
            variable = self.quantities[index].removeprefix("var(").removesuffix(")")
            names = [f"cumulant({','.join([variable] * order)})" for order in (3, 4)]
            if names[1] in self.quantities:
                found.append([index, *map(self.quantities.index, names)])
        return found

    @cached_property
    def disc_indices(self) -> list[list[int]]:
        """The two parts of each Ott–Antonsen order parameter, as indices of quantities."""
        return [list(map(self.quantities.index, pair)) for pair in self.layout["order_parameters"]]

    def watching(self) -> AbstractContextManager[None]:
        """Warns at the end if a Gaussian average missed its tolerance meanwhile."""
        if not self.layout["uses_quadrature"]:
            return nullcontext()
        from popc.runtime.native.quadrature import watching_quadrature

        return watching_quadrature()
