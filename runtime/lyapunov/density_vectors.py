"""Tangent vectors of the densities on given grids.

The masses obey m′ = L(v) m, where v holds the averages and the plain variables, present and past.
A vector therefore obeys δm′ = L δm + (∂L/∂v · δv) m, and its averages follow from δm. It takes the
run's own implicit method, with steps of its own inside each of the run's. Its masses add up to 0,
since the total is conserved and would be an exponent 0 of its own.

The inner product holds the unknowns, their past, and the cumulative sums of the masses, in which
ripples from cell to cell count for little.
"""

from collections.abc import Sequence

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Tables
from popc.runtime.density.inputs import Inputs, spread_out
from popc.runtime.density.runs.integration import Integration
from popc.runtime.density.runs.past import NODES, Past, inside
from popc.runtime.density.runs.radau import Factors, Radau, State, between
from popc.runtime.errors import ComputationError
from popc.runtime.lyapunov.estimates import Span

# Relative to the run's step.
_SHORTEST_STEP = 1e-9
# In tolerances: what Newton's method may leave undone.
UNDONE = 0.03
# The iterations up to which Newton's matrices are kept.
_FEW_ITERATIONS = 3


class _Linearised(Radau):
    """Its rates are those of a tangent vector, about the nodes that it was last given."""

    def __init__(self, run: Radau, parameters: Floats) -> None:
        super().__init__(run.equations, run.meshes, parameters)
        self.scales = run.scales

    def about(self, times: Floats, values: Floats, masses: Sequence[Floats]) -> None:
        """`values` are by value and node, and each population's masses by node first."""
        equations, self._parts = self.equations, []
        inputs = Inputs(spread_out(values), self.parameters, spread_out(times))
        for mesh, own in zip(self.meshes, masses, strict=True):
            tables = Tables.of(mesh, inputs)
            coefficients = np.concatenate([tables.coefficients, tables.dissipation], axis=-3)
            # By the value that is read: its effect on the masses' rates, and on the averages.
            pushes = mesh.carried(tables.coefficient_slopes * own[:, None]).real
            direct = mesh.averages(tables.body_slopes, own).real
            self._parts.append((coefficients, tables.bodies, pushes, direct))
        nodes = (Inputs(x, self.parameters, t) for x, t in zip(values.T, times, strict=True))
        self._plain = np.zeros((len(times), equations.plain, equations.count))
        for index, each in enumerate(nodes if equations.plain else ()):
            self._plain[index] = equations.linearised(
                equations.layout.rates, each, equations.count
            )[1]

    def _rates(
        self, factors: Factors, times: Floats, values: Floats, masses: Sequence[Floats]
    ) -> State:
        equations, rates = self.equations, []
        found = np.empty((len(times), equations.size))
        found[:, : equations.plain] = (self._plain @ values.T[:, : equations.count, None])[..., 0]
        for site, mesh, own, (coefficients, bodies, pushes, direct) in zip(
            equations.batches, self.meshes, masses, self._parts, strict=True
        ):
            read = values[site.reads]
            carried = mesh.carried(coefficients * own[:, None]).real
            rates.append(carried + (read[..., None, None] * pushes).sum(axis=0))
            averages = mesh.averages(bodies, own).real
            found[:, site.averages] = averages + (read[..., None] * direct).sum(axis=0)
        return State(found, rates)

    def strengths(self, units: Floats) -> Floats:
        """By value: how much of a change in it is passed on within its delay, up to 1."""
        equations, lags = self.equations, self.lags[: self.equations.count]
        plain = (np.abs(self._plain) / units[: equations.plain, None]).max(axis=(0, 1), initial=0)
        found = plain * lags
        for site, (_, _, pushes, direct) in zip(equations.batches, self._parts, strict=True):
            moved = np.abs(np.cumsum(pushes, axis=-1)).max(axis=(1, 2, 3)) * lags[site.reads]
            found[site.reads] += moved + (np.abs(direct) / units[site.averages]).max(axis=(1, 2))
        return np.where(lags > 0, np.minimum(found * units[equations.sources], 1.0), 0.0)


class DensityVectors:
    """They start within the run's last step, with no past."""

    def __init__(
        self,
        run: Integration,
        parameters: Floats,
        count: int,
        span: Span,
        tolerance: float,
        units: Floats,
    ) -> None:
        self._run, self._span, self.tolerance = run, span, tolerance
        equations, self._method = run.problem.equations, _Linearised(run.method, parameters)
        self.lags = run.method.lags[: equations.count]
        self.units = units
        self._pasts = [
            Past(equations, lambda t: np.zeros((equations.size, len(t))), span.start)
            for _ in range(count)
        ]
        random, masses = np.random.default_rng(0), self._masses(np.array([span.start]))
        self.states = [self._random([x[0] for x in masses], count, random) for _ in range(count)]
        self._length = 1e-3 * span.longest_step
        self._factors: Factors | None = None
        self.strengths: Floats = np.empty(0)
        self._last: tuple[list[State], float] | None = None
        # The times of the records, and by time and vector the logarithm of the growth.
        self.times: list[float] = []
        self.records: list[Floats] = []
        self._growth = np.zeros(count)

    def _random(self, masses: list[Floats], count: int, random: np.random.Generator) -> State:
        """Waves in the units' rank, which are the same on every grid and have no symmetry."""
        equations, moved = self._method.equations, list[Floats]()
        unknowns = np.zeros(equations.size)
        # A filter's stages start at 0, where the idle ones stay.
        plain = equations.layout.unknowns[: equations.plain]
        is_shown = [bool(each and not each.variable.is_hidden) for each in plain]
        unknowns[: equations.plain] = random.standard_normal(equations.plain) * is_shown
        for mesh, own in zip(self._method.meshes, masses, strict=True):
            shifts = np.reshape(sum(mesh.draws, np.zeros(1)), (-1, 1))
            ranks, waves = np.cumsum(own, axis=1) - own / 2, np.arange(1, count + 3)
            angles = 2 * np.pi * (ranks[..., None] * waves + random.random(len(waves)))
            shape = np.cos(angles + shifts[..., None]) @ (1 / waves)
            # A start from one point has no ranks.
            spread = np.cos(np.arange(mesh.size) * random.uniform(2, 10) / mesh.size) / mesh.size
            moved.append(own * shape + 1e-6 * spread)
        return _with_no_total(State(unknowns * self.units, moved), masses)

    @property
    def now(self) -> float:
        return self._pasts[0].now

    def _masses(self, times: Floats) -> list[Floats]:
        """The run's, within its last step."""
        nodes, length = self._run.last_step
        return between(nodes, 1 + (times - self._run.past.now) / length).masses

    def advance(self) -> None:
        """To the end of the run's last step."""
        stop = self._run.past.now
        while self.now < stop:
            left, longest = stop - self.now, min(self._length, self._span.longest_step)
            length = left / np.ceil(left / longest / 1.2)
            with np.errstate(all="ignore"):
                self._attempt(length, stop if length == left else self.now + length)

    def _attempt(self, length: float, end: float) -> None:
        run, method = self._run, self._method
        times = self.now + length * inside(self.now, length)
        values, masses = run.past.at(times, method.lags), self._masses(times)
        method.about(times, values, masses)
        if not self.strengths.size:
            self.strengths = method.strengths(self.units)
        factors = self._factors
        if is_fresh := not factors or abs(np.log(length / factors.length)) > 0.1:
            inputs = Inputs(values[:, 2], method.parameters, times[2])
            factors = method.factors_at(inputs, [each[2] for each in masses], length)
        assert factors
        steps, error, iterations, self._factors = [], 0.0, 0, None
        for index, (past, state) in enumerate(zip(self._pasts, self.states, strict=True)):
            nodes, allowed = self._guess(index, length), self.tolerance * method.norm(state)
            if (solved := method.solve(past, nodes, factors, length, UNDONE * allowed)) is None:
                self._shorten(length / 3 if is_fresh else length)
                return
            steps.append((nodes, solved[0]))
            error = max(error, method.error(nodes, solved[1], factors, length) / allowed)
            iterations = max(iterations, solved[2])
        growth = float(np.clip(0.85 * (error + 1e-10) ** -0.25, 0.1, 4))
        if not error <= 1:
            self._shorten(length * min(0.8, growth))
            return
        self._length = max(length * growth, self._length * (growth > 1))
        self._factors = factors if iterations <= _FEW_ITERATIONS else None
        for past, (_, own) in zip(self._pasts, steps, strict=True):
            past.append(end, own.T)
        self._orthonormalise([_with_no_total(x, masses) for x, _ in steps], length)

    def _shorten(self, length: float) -> None:
        self._length = length
        if not length > _SHORTEST_STEP * self._run.last_step[1]:
            raise ComputationError(
                f"at t = {self.now:.6g} the tangent equations of the densities cannot be solved. "
                "The equations may have no finite derivative there: smooth that term."
            )

    def _guess(self, index: int, length: float) -> State:
        if self._last and length < 3 * self._last[1]:
            return between(self._last[0][index], 1 + NODES * length / self._last[1])
        return self.states[index].repeated()

    def _coordinates(self, past: Past, nodes: State) -> Floats:
        """Of a vector at the end of its step, in which the inner product is the usual one."""
        equations, count = self._method.equations, 8 + 4 * len(self._pasts)
        parts = [nodes.unknowns[-1] / self.units]
        for mesh, masses in zip(self._method.meshes, nodes.masses, strict=True):
            parts.append(np.cumsum(masses[-1], axis=1) * np.sqrt(mesh.weights / mesh.size)[:, None])
        if (delayed := np.flatnonzero(self.lags)).size:
            times = self.now - np.outer(self.lags[delayed], (np.arange(count) + 0.5) / count)
            sources = np.repeat(equations.sources[delayed], count)
            weights = np.repeat(self.strengths[delayed], count) / np.sqrt(count)
            parts.append(weights * past.picked(sources, times.ravel()) / self.units[sources])
        return np.concatenate([each.ravel() for each in parts])

    def _orthonormalise(self, steps: list[State], length: float) -> None:
        table = np.array(list(map(self._coordinates, self._pasts, steps)))
        triangle = np.linalg.qr(table.T, mode="r")
        mixing = np.linalg.inv(triangle).T

        def mixed(parts: Sequence[Floats]) -> Floats:
            return np.tensordot(mixing, np.array(parts), 1)

        first = max(int(np.searchsorted(self._pasts[0].edges, self.now - self.lags.max())) - 2, 0)
        recent = [each.values[first:] for each in self._pasts]
        for own, new in zip(recent, mixed(recent), strict=True):
            own[:] = new
        masses = zip(*map(mixed, zip(*(each.masses for each in steps), strict=True)), strict=True)
        steps = list(map(State, mixed([each.unknowns for each in steps]), map(list, masses)))
        self.states = [State(x.unknowns[-1], [each[-1] for each in x.masses]) for x in steps]
        self._last = steps, length
        self._growth = self._growth + np.log(np.abs(np.diag(triangle)))
        if self.now >= self._span.discard:
            self.times.append(self.now)
            self.records.append(self._growth)


def _with_no_total(vector: State, run: Sequence[Floats]) -> State:
    pairs = zip(vector.masses, run, strict=True)
    return State(vector.unknowns, [x - x.sum(axis=-1, keepdims=True) * y for x, y in pairs])
