"""A look at a mean field's samples, for statistics that no population can have."""

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.runs.mode_checks import ModeChecks
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.system import FieldSystem

_GROWTH_CHECKS_AT_ONCE = 60


class SampleChecks:
    def __init__(self, system: FieldSystem, parameters: Floats) -> None:
        self._system, self._parameters = system, parameters
        self._variances = system.inequalities.variances
        eliminated = set(system.layout.eliminated)
        self._eliminated = [i for i, each in enumerate(system.quantities) if each in eliminated]
        self._eliminated_variances = np.intersect1d(self._variances, self._eliminated).astype(int)
        self._peaks = np.zeros(len(system.quantities))
        self._signs = np.zeros(len(system.layout.lorentzian_arguments))
        self._modes = [ModeChecks(each) for each in system.inequalities.fourier_modes]
        # The first finding of each kind.
        self.negative_variance: str | None = None
        self.unstable_elimination: str | None = None

    def check(self, solution: Solution, times: Floats, values: Floats, quantities: Floats) -> None:
        system = self._system
        for each in self._modes:
            each.check(solution)
        if not len(times):
            return
        # numpy is slow to reduce along the columns of a narrow table.
        columns = np.ascontiguousarray(quantities.T)
        highest, lowest = np.fmax.reduce(columns, axis=1), columns.min(axis=1)
        self._peaks = np.fmax(self._peaks, highest)
        floors = -1e-7 * self._peaks - 1e-12 * np.abs(values).max()
        if not (np.isfinite([lowest, highest]).all() and (lowest >= floors)[self._variances].all()):
            self._check_variances(solution, times, quantities, floors)
        if len(self._signs):
            self._check_signs(times, values)
        some = slice(None, None, max(1, len(times) // _GROWTH_CHECKS_AT_ONCE))
        growth = system.eliminated_growth(values[some], self._parameters, times[some])
        for t in times[some][growth > 1e-7][:1]:
            self.unstable_elimination = self.unstable_elimination or (
                f"at t = {t:.6g} the stationary values of the eliminated variables are unstable, "
                "so the adiabatic reduction does not hold there. Use the moments system."
            )

    def _check_variances(
        self, solution: Solution, times: Floats, quantities: Floats, floors: Floats
    ) -> None:
        for row in np.flatnonzero(self._is_off_branch(quantities, floors))[:1]:
            raise self._branch_end(solution, times[max(row - 1, 0)], times[row], floors)
        for row, column in np.argwhere((quantities < floors)[:, self._variances])[:1]:
            name = self._system.quantities[self._variances[column]].name
            self.negative_variance = self.negative_variance or (
                f"{name} turns negative at t = {times[row]:.6g}: no distribution of units has "
                "these moments. The closure has broken down there, or the step is too coarse. The "
                "value is not clipped."
            )

    def _check_signs(self, times: Floats, values: Floats) -> None:
        for index, signs in enumerate(self._system.kept_signs(values, self._parameters, times).T):
            self._signs[index] = self._signs[index] or signs[(signs != 0).argmax()]
            for t in times[signs * self._signs[index] < 0][:1]:
                name = self._system.layout.lorentzian_arguments[index]
                raise ComputationError(
                    f"what {name} multiplies changes its sign "
                    f"at t = {t:.4g}. The units then undo their spread, which a closure at the "
                    "Lorentzian's pole cannot follow. Simulate the exact system."
                )

    def _is_off_branch(self, quantities: Floats, floors: Floats) -> np.ndarray:
        """A closed form that no rate reads can leave its domain without stopping the run."""
        is_negative = (quantities < floors)[:, self._eliminated_variances].any(axis=1)
        return np.asarray(is_negative | ~np.isfinite(quantities[:, self._eliminated]).all(axis=1))

    def _branch_end(
        self, solution: Solution, good: float, bad: float, floors: Floats
    ) -> ComputationError:
        for _ in range(40):
            middle = (good + bad) / 2
            is_off = self._is_off_branch(solution.sample(np.array([middle]))[1], floors)[0]
            good, bad = (good, middle) if is_off else (middle, bad)
        return solution.branch_end(bad, solution.sample(np.array([bad]))[0][0])

    def report(self) -> None:
        for finding in filter(None, (self.negative_variance, self.unstable_elimination)):
            warn(finding)
        for each in self._modes:
            each.report()
