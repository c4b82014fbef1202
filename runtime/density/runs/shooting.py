"""A periodic orbit of the densities on given grids, by shooting.

A state holds the masses, and the unknowns over the longest delay. The map over one period takes
fixed shares of that period as its steps. Few of its multipliers are not tiny, so Krylov methods
find its fixed point and those multipliers from a few dozen periods (Sánchez, Net, García-Archilla
and Simó 2004, J. Comput. Phys. 201, 13).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.grids.mesh import Mesh
from popc.runtime.density.runs.integration import Integration, quantities_along
from popc.runtime.density.runs.past import NODES, Past
from popc.runtime.density.runs.radau import Factors, Radau, State, between

# In the scales of the state: how far it is moved for a derivative, what a step leaves undone, and
# what is left of the gap after a period.
_NUDGE, _STEP_TOLERANCE, _CLOSED = 1e-6, 3e-13, 1e-9
_MOST_NEWTON_STEPS, _MOST_DIRECTIONS, _FEWEST_STEPS = 10, 24, 24
# A multiplier is listed if its residual is at most this share of it, and it is at least that large.
_SETTLED = 1e-4


class _UnsolvedError(Exception):
    """A step has failed, so the state is too far from the orbit."""


@dataclass(frozen=True)
class Orbit:
    """One period from a state, whether or not it closes."""

    shooting: "Shooting"
    start: Floats
    period: float
    end: Floats
    past: Past
    # By step.
    nodes: list[State]
    factors: list[Factors]

    @property
    def amplitude(self) -> float:
        unknowns = np.array([each.unknowns[0] for each in self.nodes])
        return float(np.ptp(unknowns / self.shooting.method.scales, axis=0).max())

    def quantities(self, shares: Floats) -> Floats:
        times = self.period * np.maximum(shares, 1e-12)
        return quantities_along(self.shooting.method, self.past, times)

    def masses(self, shares: Floats) -> list[Floats]:
        """By population and share of the period."""
        edges = self.shooting.shares
        places = np.minimum(np.interp(shares, edges, np.arange(len(edges))), len(self.nodes) - 1e-9)
        found = (between(self.nodes[int(x)], np.array([x % 1])).masses for x in places)
        return [np.concatenate(each) for each in zip(*found, strict=True)]

    def distance(self, other: "Orbit") -> float:
        """In the period and the quantities, each relative to its size."""
        shares = np.linspace(0, 1, 301)
        own, others = self.quantities(shares), other.quantities(shares)
        gaps = np.abs(own - others).max(axis=1) / np.fmax(
            self.shooting.sizes, np.abs(own).max(axis=1)
        )
        return max(abs(other.period / self.period - 1), float(np.nanmax(gaps)))


class Shooting:
    """`shares` are the ends of the steps. A state starts with the unknowns at the nodes of the
    `earlier` steps, which repeat those backwards.
    """

    def __init__(self, method: Radau, shares: Floats, period: float, sizes: Floats) -> None:
        """`sizes` are those of the quantities."""
        self.method, self.shares, self.sizes = method, shares, sizes
        # The period may still shrink a little.
        reach = 1.1 * method.lags.max() / period
        every = np.add.outer(np.arange(-np.ceil(reach) - 1, 0), shares[:-1]).ravel()
        self._earlier = np.append(every[np.searchsorted(every, -reach) - 1 :], 0)
        self._times = self._earlier[:-1, None] + np.diff(self._earlier)[:, None] * NODES
        self._phases = list(method.equations.layout.plain_phases)
        self._turns = np.zeros(method.equations.size)

    def _packed(self, past: Past, end: float, period: float, masses: Sequence[Floats]) -> Floats:
        rows = past.unknowns((end + period * self._times).ravel()).T
        history = (rows - self._turns) / self.method.scales / np.sqrt(len(rows))
        pairs = zip(self.method.meshes, masses, strict=True)
        return np.concatenate(
            [
                history.ravel(),
                *((x * np.sqrt(y.weights * y.size)[:, None]).ravel() for y, x in pairs),
            ]
        )

    def _unpacked(self, state: Floats, period: float) -> tuple[Past, State]:
        equations, meshes, count = self.method.equations, self.method.meshes, self._times.size
        sizes = np.cumsum([count * equations.size, *(x.size * x.shape[0] for x in meshes)])
        history, *parts, _ = np.split(state, sizes)
        values = np.zeros((*self._times.shape, equations.total))
        values[..., : equations.size] = (
            history.reshape(len(values), 4, -1) * self.method.scales * np.sqrt(count)
        )
        first = values[0, 0, : equations.size, None]
        past = Past(equations, lambda times: first + 0 * times, period * self._earlier[0])
        for end, own in zip(period * self._earlier[1:], values, strict=True):
            past.append(end, own)
        masses = [
            x.reshape(y.shape[0], -1) / np.sqrt(y.weights * y.size)[:, None]
            for y, x in zip(meshes, parts, strict=True)
        ]
        # Mass is conserved, which would be a multiplier 1 of its own.
        whole: list[Floats] = [each / each.sum(axis=1, keepdims=True) for each in masses]
        return past, State(values[-1, -1, : equations.size], whole)

    @np.errstate(all="ignore")
    def shot(self, start: Floats, period: float, near: Orbit | None = None) -> Orbit:
        """An orbit that is `near` lends its matrices, and guesses for the steps."""
        method, (past, state) = self.method, self._unpacked(start, period)
        steps: list[State] = []
        factors = list(near.factors) if near else []
        for index, (begin, end) in enumerate(pairwise(period * self.shares)):
            if near:
                own = near.nodes[index]
                nodes = State(
                    own.unknowns - own.unknowns[0] + state.unknowns,
                    [x - x[0] + y for x, y in zip(own.masses, state.masses, strict=True)],
                )
            else:
                nodes = state.repeated()
                factors.append(method.factors(past, state, end - begin))
            solved = method.solve(past, nodes, factors[index], end - begin, _STEP_TOLERANCE, 40)
            if solved is None:
                raise _UnsolvedError
            if not near:
                method.equations.record(
                    method.meshes, nodes.masses, 0.0, solved[0], method.parameters
                )
            past.append(end, solved[0].T)
            steps.append(nodes)
            state = State(nodes.unknowns[-1], [each[-1] for each in nodes.masses])
        packed = self._packed(past, period, period, state.masses)
        return Orbit(self, start, period, packed, past, steps, factors)

    def _slope(self, orbit: Orbit, direction: Floats) -> Floats:
        """Of the end, by the start and then by the logarithm of the period."""
        step = _NUDGE / (np.linalg.norm(direction) + 1e-300)
        start, period = (
            orbit.start + step * direction[:-1],
            orbit.period * (1 + step * direction[-1]),
        )
        return np.asarray((self.shot(start, period, orbit).end - orbit.end) / step)

    def closed(self, start: Floats, period: float, anchor: tuple[Floats, Floats]) -> Orbit | None:
        """By Newton's method. The unknowns at t = 0 stay on the plane through one vector, across
        another.
        """
        point, normal = anchor
        row, last = np.zeros(len(start) + 1), (self._times.size - 1) * len(point)
        row[last : last + len(point)] = normal / np.linalg.norm(normal)
        level = row[last : last + len(point)] @ point / np.sqrt(self._times.size)

        def product(orbit: Orbit, direction: Floats) -> Floats:
            return np.append(self._slope(orbit, direction) - direction[:-1], row @ direction)

        try:
            # A first period smooths the masses, which may come from another grid.
            start, before = self.shot(start, period).end, np.inf
            for _ in range(_MOST_NEWTON_STEPS):
                orbit = self.shot(start, period)
                gap = np.append(orbit.end - start, row[:-1] @ start - level)
                size = float(np.linalg.norm(gap))
                if size < _CLOSED or not size < 2 * before:
                    return orbit if size < _CLOSED else None
                matrix = LinearOperator((len(gap),) * 2, partial(product, orbit), dtype=np.float64)
                accuracy = max(min(size, 1e-2), 1e-5, 0.1 * _CLOSED / size)
                step = gmres(matrix, -gap, rtol=accuracy, restart=_MOST_DIRECTIONS, maxiter=1)[0]
                step /= max(1.0, abs(step[-1]) / 0.05)
                start, period, before = start + step[:-1], period * (1 + step[-1]), size
        except (_UnsolvedError, np.linalg.LinAlgError):
            pass
        return None

    def _closed_near(self, past: Past, period: float, masses: Sequence[Floats]) -> Orbit | None:
        """From the end of a run."""
        end, scales = past.now, self.method.scales
        earlier, point, before = past.unknowns(end - period * np.array([1 - 1e-12, 0, 1e-4])).T
        start = self._packed(past, end, period, masses)
        self._turns[self._phases] = (
            2 * np.pi * np.round((point - earlier)[self._phases] / (2 * np.pi))
        )
        return self.closed(start, period, (point / scales, (point - before) / scales))

    @staticmethod
    def after(run: Integration, period: float) -> Orbit | None:
        """With the steps that the run has taken in its last period."""
        edges = (run.past.edges - run.past.now) / period + 1
        edges = np.append(0, edges[edges > 0])
        shares = _resampled(edges, max(len(edges), _FEWEST_STEPS))
        shooting = Shooting(run.method, shares, period, run.quantity_sizes())
        return shooting._closed_near(run.past, period, run.state.masses)

    def moved(self, orbit: Orbit, meshes: Sequence[Mesh], factor: float) -> Orbit | None:
        """The same orbit on other grids, with that many times the steps."""
        method = Radau(self.method.equations, meshes, self.method.parameters)
        method.scales = self.method.scales
        shares = _resampled(self.shares, int(factor * len(self.shares)))
        last = [each[-1] for each in orbit.nodes[-1].masses]
        masses = list(map(_transferred, self.method.meshes, meshes, last))
        return Shooting(method, shares, orbit.period, self.sizes)._closed_near(
            orbit.past, orbit.period, masses
        )

    def multipliers(self, orbit: Orbit, count: int) -> Complexes:
        """By Arnoldi's method, from a start that one period has smoothed."""
        size = 2 * count + 10
        vector = np.cos(np.arange(len(orbit.start)) ** 2.0) * (
            np.abs(orbit.start) + 1e-3 * np.abs(orbit.start).max()
        )
        vector = self._slope(orbit, np.append(vector, 0))
        basis, projected = [vector / np.linalg.norm(vector)], np.zeros((size + 1, size))
        for column in range(size):
            vector = self._slope(orbit, np.append(basis[-1], 0))
            for _ in range(2):
                parts = np.array(basis) @ vector
                vector, projected[: column + 1, column] = (
                    vector - parts @ basis,
                    projected[: column + 1, column] + parts,
                )
            projected[column + 1, column] = np.linalg.norm(vector)
            basis.append(vector / projected[column + 1, column])
        values, vectors = np.linalg.eig(projected[:-1])
        order = np.lexsort((-values.imag, -np.abs(values)))
        values, residuals = values[order] + 0j, projected[-1, -1] * np.abs(vectors[-1, order])
        is_listed = np.logical_and.accumulate(
            (residuals <= _SETTLED * np.abs(values)) & (np.abs(values) > _SETTLED)
        )
        is_listed |= np.abs(values) > 0.5
        least = np.abs(values[min(count, size) - 1])
        return np.asarray(values[is_listed & (np.abs(values) >= least)])


def _resampled(edges: Floats, count: int) -> Floats:
    """As many steps, with the same distribution, and a little evened out."""
    even = np.linspace(0, 1, count + 1)
    counts = 0.8 * np.linspace(0, 1, len(edges)) + 0.2 * edges
    return np.interp(even, counts, edges)


def _transferred(old: Mesh, new: Mesh, masses: Floats) -> Floats:
    """Each new spread node takes the masses of the nearest old one."""
    gaps = sum(
        np.abs(x.ravel()[:, None] - y.ravel()) for x, y in zip(new.draws, old.draws, strict=True)
    )
    nearest = np.argmin(gaps, axis=1) if new.draws else [0]
    before, after = old.axes[0], new.axes[0]
    weights = after.interpolation(before.nodes)
    if before.held:
        ages = ((np.arange(before.held) + 0.5) * after.held / before.held).astype(int)
        weights[before.free :] = np.eye(len(after.nodes))[after.free + ages]
    return np.asarray(masses[nearest] @ weights)
