"""The errors of what was found on some grids, from one Newton step on finer and wider ones.

Each is a multiple of the difference between the two, and is relative to the size of its number.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.continuation.critical import CriticalCurve, CriticalProblem, Plane
from popc.runtime.continuation.line import ScannedBranch
from popc.runtime.density.steady.system import DensitySystem
from popc.runtime.equilibria.search import Equilibrium
from popc.runtime.errors import warn
from popc.runtime.fluctuations.linear import LinearNoise
from popc.runtime.fluctuations.prediction import Prediction
from popc.runtime.spectrum.roots import track

# By the number of variables. 2 covers an error of the second order in the cells' width, and 4
# one of the first, as at a jump of the noise.
_SAFETY = {1: 4.0, 2: 2.0}
# A parameter's error is relative to its value, but to no less than this share of its range.
_LEAST_SIZE = 0.1
# By the number of variables: at how many places a branch or a curve is checked.
_PLACES = {1: 8, 2: 3}


def _shortest_step(residual: Floats, jacobian: Floats, freedom: int) -> Floats:
    if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
        return np.full(jacobian.shape[1], np.nan)
    left, values, right = np.linalg.svd(jacobian, full_matrices=False)
    rank = min(len(values) - freedom, int((values > 1e-11 * values[0]).sum()))
    return np.asarray(-(residual @ left[:, :rank] / values[:rank]) @ right[:rank])


@dataclass(frozen=True)
class Check:
    system: DensitySystem
    finer: DensitySystem

    @property
    def _dimension(self) -> int:
        return self.system.equations.layout.dimension

    @property
    def _safety(self) -> float:
        return _SAFETY[self._dimension]

    def _largest(self, errors: Floats) -> float:
        """A step that cannot be taken leaves the number without a single digit."""
        return float(np.nan_to_num(self._safety * np.abs(errors), nan=1.0).max(initial=0))

    def _moved(self, found: Equilibrium, parameters: Floats) -> Floats:
        """The same equilibrium on the finer grids."""
        slopes = self.finer.residual_jacobian(found.state, parameters)
        residual = self.finer.residual(found.state, parameters)
        return found.state + _shortest_step(residual, slopes, found.freedom)

    def of_state(self, state: Floats, parameters: Floats, moved: Floats, there: Floats) -> float:
        own, sizes = self.system.measured(state, parameters)
        return self._largest(
            ((self.finer.quantities_at(moved, there) - own) / sizes)[np.isfinite(own)]
        )

    def of_equilibrium(
        self, found: Equilibrium, parameters: Floats, roots: Complexes
    ) -> tuple[Complexes, float]:
        """The rightmost roots, as far as the finer grids confirm them, and the error of all that.

        Further left the roots are the grid's own. So are all those of a continuous spectrum.
        """
        moved = self._moved(found, parameters)
        others = track(self.finer.characteristic(moved, parameters), roots)
        gaps = np.nan_to_num(self._safety * np.abs(others - roots), nan=np.inf)
        errors, rtol = gaps / self.root_sizes(roots), self.system.rtol
        is_neutral = np.argsort(np.argsort(np.abs(roots))) < found.freedom
        is_needed = (roots.real > 0) | is_neutral
        # A finer grid may well confirm the leading stable root, if it is not far off.
        leading = roots.real == roots.real[~is_needed].max(initial=-np.inf)
        is_needed |= leading & (errors < min(30 * rtol, 0.1))
        is_listed = np.logical_and.accumulate(is_needed | (errors <= rtol))
        if (
            (np.abs(roots.real) < np.abs((others - roots).real) * self._safety)
            & is_listed
            & ~is_neutral
        ).any():
            warn(
                "a root lies closer to the imaginary axis than the grid's error, so the stability "
                "of its equilibrium is in doubt. Lower rtol, or move a parameter."
            )
        own = self.of_state(found.state, parameters, moved, parameters)
        return roots[is_listed], max(own, min(errors[is_listed].max(initial=0), 1.0))

    def root_sizes(self, roots: Complexes) -> Floats:
        """Their moduli, but near 0 a small part of the system's rates."""
        least = np.sqrt(self.system.rtol) * self.system.typical_rate
        return np.asarray(np.maximum(np.abs(roots), least))

    def of_response(
        self, found: Equilibrium, parameters: Floats, varied: int, omegas: Floats, values: Complexes
    ) -> float:
        """Relative to each quantity's largest gain. It is checked at the peaks and a few others."""
        gains, moved = np.nan_to_num(np.abs(values)), self._moved(found, parameters)
        rows = np.union1d(gains.argmax(axis=0), self._some(len(omegas), 3))
        others = self.finer.response(moved, parameters, varied, omegas[rows])
        sizes = self.finer.measured(moved, parameters)[1]
        # What a symmetry keeps at rest moves by rounding alone.
        peaks = np.maximum(gains.max(axis=0), 1e-2 * (gains.max(axis=0) / sizes).max() * sizes)
        errors = np.abs(others - values[rows]) / (
            peaks + 1e-6 * sizes / (abs(parameters[varied]) or 1.0)
        )
        own = self.of_state(found.state, parameters, moved, parameters)
        return max(own, self._largest(errors[np.isfinite(values[rows])]))

    def of_fluctuations(
        self, found: Prediction, parameters: Floats, noise_at: Callable[[Floats], LinearNoise]
    ) -> float:
        """`noise_at` gives that about a state of the finer grids."""
        moved = self._moved(found.equilibrium, parameters)
        own = self.of_state(found.equilibrium.state, parameters, moved, parameters)
        return max(own, self._largest(found.gaps(noise_at(moved))))

    def _some(self, count: int, times: int = 1) -> list[int]:
        most = times * _PLACES[self._dimension]
        return sorted(set(np.linspace(0, count - 1, min(most, count)).round().astype(int).tolist()))

    def _of_solution(
        self,
        x: Floats,
        plane: Plane,
        residual: Floats,
        jacobian: Floats,
        freedom: int,
    ) -> float:
        """`x` holds the state, a Hopf point's frequency, and the varied parameters."""
        size, count = self.system.size, len(plane.varied)
        scale = np.append(np.ones(size), np.abs(x[size:]))
        scale[-count:] = np.maximum(scale[-count:], _LEAST_SIZE * np.ptp(plane.window, axis=1))
        if len(x) > size + count:
            scale[size] = self.root_sizes(x[size : size + 1])[0]
        step = _shortest_step(residual, jacobian * scale, freedom)
        moved = x + step * scale
        own = self.of_state(x[:size], plane.at(x), moved[:size], plane.at(moved))
        return max(own, self._largest(step[size:]))

    def _of_critical(self, problem: CriticalProblem, x: Floats) -> float:
        problem = replace(problem, plane=replace(problem.plane, system=self.finer))
        node = problem.anchored(x)
        if node is None:
            return 1.0
        return self._of_solution(x, problem.plane, *problem.linearise(x, node), problem.freedom)

    def of_branches(self, branches: Sequence[ScannedBranch], only_hopf: bool) -> float:
        """Of every bifurcation, and of some states between them."""
        errors = [0.0]
        for each in branches:
            own, freedom = each.branch.problem, each.branch.problem.freedom
            line = Plane(self.finer, own.parameters, [own.varied], own.window)
            for index in self._some(len(each.spectra)):
                node = each.spectra[index].node
                linear = replace(own, system=self.finer).linearise(node.x, node)
                errors.append(self._of_solution(node.x, line, *linear, freedom))
            for event in (x for x in each.events if x.kind == "hopf" or not only_hopf):
                problem = CriticalProblem(
                    own.window, line, event.kind, own.sizes, event.multiplicity, freedom=freedom
                )
                x = np.insert(event.x, -1, [event.crossing.omega] * problem.is_hopf)
                errors.append(self._of_critical(problem, x))
        return max(errors)

    def of_curves(self, curves: Sequence[CriticalCurve]) -> float:
        """The distance to the curve on the finer grids."""
        nodes = ((x, x.curve.nodes[i]) for x in curves for i in self._some(len(x.curve.nodes)))
        return max((self._of_critical(each.problem, node.x) for each, node in nodes), default=0.0)
