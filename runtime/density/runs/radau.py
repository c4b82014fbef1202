"""One step of the densities and their averages, by Radau IIA with three stages.

The method is of order 5 and L-stable (Hairer and Wanner, Solving Ordinary Differential Equations
II, section IV.8). The averages are algebraic unknowns beside the masses, so that Newton's matrix
keeps the sparsity of the Fokker–Planck operator. Solving for the masses first leaves the
characteristic matrix of the feedback, at λ = γ/h for the method's eigenvalues γ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers, stacked
from popc.runtime.density.equations import Equations, Tables
from popc.runtime.density.grids.mesh import Mesh
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.loop import Loop
from popc.runtime.density.network.loop import loop_about
from popc.runtime.density.runs.past import NODES, Past, cubic_weights, inside

_POWERS = np.arange(1, 4)
# The slopes of the cubic at the nodes, from its increments there.
_SLOPES = (_POWERS * NODES[1:, None] ** (_POWERS - 1)) @ np.linalg.inv(NODES[1:, None] ** _POWERS)
_ROOTS, _VECTORS = np.linalg.eig(_SLOPES)
# The real eigenvalue, and one of the pair.
_KEPT = np.argsort(_ROOTS.imag)[1:]
_GAMMAS, _INTO, _BACK = _ROOTS[_KEPT], np.linalg.inv(_VECTORS)[_KEPT], _VECTORS[:, _KEPT] * [1, 2]
_ERROR = np.array([-13 - 7 * np.sqrt(6), -13 + 7 * np.sqrt(6), -1]) / 3
# Errors in the masses count through cos(kπξ)/(1 + k)², up to this k, so that those of short waves
# count for little. They decay fast, and no smooth average sees them.
_TEST_WAVES, _RIPPLE = 10, 5e-3


class State(NamedTuple):
    """With stages, or other rows, as a first axis."""

    unknowns: Floats
    # By population.
    masses: list[Floats]

    def repeated(self) -> "State":
        """At every node of a step."""
        return State(
            np.tile(self.unknowns, (4, 1)), [np.repeat(x[None], 4, axis=0) for x in self.masses]
        )


class _Solver:
    """For (λ − J) x = r, where an average's row has 1 for λ."""

    def __init__(
        self,
        loop: Loop,
        lags: Floats,
        meshes: Sequence[Mesh],
        tables: Sequence[Tables],
        masses: Sequence[Floats],
        point: complex,
    ) -> None:
        point = point if point.imag else point.real
        self._loop, self._parts, susceptibilities = loop, [], []
        self._delays = np.exp(-point * lags[: loop.equations.count])
        for mesh, own, each in zip(meshes, tables, masses, strict=True):
            resolvent = mesh.resolvent(own.coefficients, own.dissipation, point)
            moves = resolvent(mesh.carried(own.coefficient_slopes * each[..., None, :, :]))
            susceptibilities.append(np.moveaxis(mesh.averages(own.bodies, moves), 0, -1))
            moves = moves.reshape(*moves.shape[:-2], mesh.shape[0] * mesh.size).swapaxes(0, -2)
            self._parts.append((mesh, own.bodies, resolvent, moves))
        self._inverse = loop.inverse(point, loop.slopes(susceptibilities))

    def __call__(
        self, unknowns: Complexes, masses: Sequence[Complexes]
    ) -> tuple[Complexes, list[Complexes]]:
        own = [
            resolvent(each) for (_, _, resolvent, _), each in zip(self._parts, masses, strict=True)
        ]
        triples = list(zip(self._loop.equations.batches, self._parts, own, strict=True))
        for site, (mesh, bodies, _, _), each in triples:
            unknowns[site.averages] = unknowns[site.averages] + mesh.averages(bodies, each)
        unknowns = self._inverse(unknowns)
        values = unknowns[self._loop.equations.sources] * self._delays
        for site, (*_, moves), each in triples:
            np.add(each, (values[site.reads][..., None, :] @ moves).reshape(each.shape), out=each)
        return unknowns, own


class Factors(NamedTuple):
    """Newton's matrices for a step of some length. They stay good for a while."""

    length: float
    inputs: Inputs
    loop: Loop
    tables: list[Tables]
    solvers: list[_Solver]


class _Known(NamedTuple):
    """The values of a step, by value and node, as far as the past fixes them."""

    values: Floats
    # Those that reach into the step, with their weights on some unknowns at its nodes.
    recent: Integers
    sources: Integers
    weights: Floats

    def given(self, unknowns: Floats) -> Floats:
        """`unknowns` are by node."""
        values = self.values.copy()
        values[self.recent] += (self.weights @ unknowns.T[self.sources, :, None])[..., 0]
        return values


class Radau:
    def __init__(self, equations: Equations, meshes: Sequence[Mesh], parameters: Floats) -> None:
        self.equations, self.meshes, self.parameters = equations, meshes, parameters
        self.lags = equations.all_lags(parameters)
        # The values that the equations read, which are all but the recorded ones.
        self._read = np.delete(np.arange(len(self.lags)), slice(equations.count, equations.total))
        self._sources = equations.origins[self._read]
        # To which the error of each unknown is relative.
        self.scales = np.full(equations.size, 1e-300)
        self._tests = [[_test_waves(x) for x in mesh.shape[1:]] for mesh in meshes]

    def norm(self, change: State) -> float:
        """The sums over edges follow from the other unknowns."""
        core = self.equations.core
        largest = float(np.abs(change.unknowns[..., :core] / self.scales[:core]).max())
        for mesh, (first, second), masses in zip(
            self.meshes, self._tests, change.masses, strict=True
        ):
            waves = first @ masses.reshape(-1, *mesh.shape) @ second.T
            largest = max(largest, float((np.abs(waves).max(axis=(2, 3)) @ mesh.weights).max()))
        return largest if np.isfinite(change.unknowns).all() else np.inf

    def _known(self, past: Past, length: float) -> tuple[Floats, _Known]:
        """The times of the nodes, and the values there."""
        now, nodes, lags = past.now, inside(past.now, length), self.lags[self._read, None]
        shares = np.where(lags > 0, nodes - lags / length, NODES)
        is_past, known = shares < 0, np.zeros(shares.shape)
        if is_past.any():
            sources = self._sources[np.nonzero(is_past)[0]]
            known[is_past] = past.picked(sources, now + length * shares[is_past])
        values, recent = np.zeros((len(self.lags), len(NODES))), np.flatnonzero(~is_past[:, -1])
        values[self._read] = known
        weights = cubic_weights(shares[recent]) * ~is_past[recent, :, None]
        return now + length * nodes, _Known(
            values, self._read[recent], self._sources[recent], weights
        )

    def factors(self, past: Past, state: State, length: float) -> Factors:
        times, known = self._known(past, length)
        values = known.given(np.tile(state.unknowns, (len(NODES), 1)))
        return self.factors_at(
            Inputs(values[:, 0], self.parameters, times[0]), state.masses, length
        )

    def factors_at(self, inputs: Inputs, masses: Sequence[Floats], length: float) -> Factors:
        equations, sites = self.equations, self.equations.batches
        tables = [Tables.of(x, y.local(inputs)) for x, y in zip(self.meshes, sites, strict=True)]
        nested = [
            np.moveaxis(mesh.averages(own.body_slopes, each).real, 0, -1)
            for mesh, own, each in zip(self.meshes, tables, masses, strict=True)
        ]
        loop = loop_about(equations, sites, inputs, nested, 1.0, np.ones(equations.size))
        parts = loop, self.lags, self.meshes, tables, masses
        return Factors(length, inputs, loop, tables, [_Solver(*parts, x / length) for x in _GAMMAS])

    def _rates(
        self, factors: Factors, times: Floats, values: Floats, masses: Sequence[Floats]
    ) -> State:
        """At each node. In the place of an average's rate stands its value."""
        equations, layout, parameters = self.equations, self.equations.layout, self.parameters
        found, rates = np.empty((equations.size, len(times))), []
        found[: layout.plain] = stacked(layout.rates(times, values, parameters), times.shape)
        found[equations.core :] = equations.sum_values(times, values, parameters)
        for site, mesh, tables, own in zip(
            equations.batches, self.meshes, factors.tables, masses, strict=True
        ):
            arguments = site.arguments(times, values, parameters)
            items, each = mesh.coefficient_items(*arguments), own[..., None, :, :]
            fluxes = [x * each for x in (mesh.coefficients(items), tables.dissipation)]
            rates.append(mesh.carried(np.concatenate(fluxes, axis=-3)).real)
            bodies = mesh.table(mesh.body_items(arguments, items, tables.dissipation))
            found.T[:, site.averages] = mesh.averages(bodies, own).real
        return State(found.T, rates)

    def solve(
        self,
        past: Past,
        nodes: State,
        factors: Factors,
        length: float,
        tolerance: float,
        most: int = 8,
    ) -> tuple[Floats, State, int] | None:
        """Moves the guesses at the four `nodes` to the solution. It gives all values there, the
        rates, and the iterations; or None if Newton's method does not converge.
        """
        times, known = self._known(past, length)
        plain, last = self.equations.plain, np.inf
        for count in range(1, most + 1):
            rates = self._rates(factors, times, known.given(nodes.unknowns), nodes.masses)
            # An average may have jumped with an input.
            nodes.unknowns[0, plain:] = rates.unknowns[0, plain:]
            gaps = rates.unknowns[1:] - nodes.unknowns[1:]
            gaps[:, :plain] = _defect(rates.unknowns, nodes.unknowns, length)[:, :plain]
            defects = [
                _defect(*each, length) for each in zip(rates.masses, nodes.masses, strict=True)
            ]
            parts = [
                solver(row @ gaps, [_combined(row, each) for each in defects])
                for solver, row in zip(factors.solvers, (_INTO[0].real, _INTO[1]), strict=True)
            ]
            masses = zip(parts[0][1], parts[1][1], strict=True)
            change = State(_back(parts[0][0], parts[1][0]), [_back(*each) for each in masses])
            for own, move in zip(
                (nodes.unknowns, *nodes.masses), (change.unknowns, *change.masses), strict=True
            ):
                own[1:] += move
            # Short waves that Newton's method left would grow from one guess to the next.
            ripple = max(float(np.abs(each).sum(axis=-1).max()) for each in change.masses)
            size = max(self.norm(change), _RIPPLE * ripple)
            if size * min(1.0, 3 * size / last if count > 1 else 1.0) < tolerance:
                return known.given(nodes.unknowns), rates, count
            if not size < (0.8 if count > 2 else 2) * last:
                return None
            last = size
        return None

    def effect(self, means: Floats, factors: Factors, masses: Sequence[Floats]) -> float:
        """Of these errors in the sums over edges, which last for a step."""
        unknowns, moved = factors.solvers[0](_GAMMAS[0].real * means, [0 * x for x in masses])
        return self.norm(State(unknowns.real, [each.real for each in moved]))

    def error(self, nodes: State, rates: State, factors: Factors, length: float) -> float:
        """That of the embedded formula of order 3, which is about that of the cubic."""

        def defect(values: Floats, rate: Floats) -> Floats:
            return np.asarray(rate[0] + _combined(_ERROR / length, values[1:] - values[0]).real)

        gaps = defect(nodes.unknowns, rates.unknowns) * (
            np.arange(self.equations.size) < self.equations.plain
        )
        unknowns, masses = factors.solvers[0](gaps, list(map(defect, nodes.masses, rates.masses)))
        return self.norm(State(unknowns.real, [each.real for each in masses]))


def _test_waves(count: int) -> Floats:
    waves = np.arange(min(_TEST_WAVES + 1, count))[:, None]
    return np.asarray(np.cos(np.pi * waves * (np.arange(count) + 0.5) / count) / (1 + waves) ** 2)


def _combined(weights: Complexes, rows: Floats) -> Complexes:
    return np.asarray(
        (weights @ rows.reshape(len(rows), -1)).reshape(*weights.shape[:-1], *rows.shape[1:])
    )


def _defect(rates: Floats, values: Floats, length: float) -> Floats:
    return np.asarray(rates[1:] - _combined(_SLOPES / length, values[1:] - values[0]).real)


def _back(real: Complexes, paired: Complexes) -> Floats:
    """The stages, from their parts along the eigenvectors."""
    return _combined(_BACK, np.array([real, paired])).real


def between(nodes: State, shares: Floats) -> State:
    """The cubic at some shares of its step, which may lie beyond it."""
    weights = cubic_weights(shares)
    return State(weights @ nodes.unknowns, [_combined(weights, each).real for each in nodes.masses])
