"""The collocation equations of a periodic orbit, and their sparse Jacobian.

With s = t/T, each point holds M u′(s) = T f(u(s), u(s − τ₁/T), …), times its interval's width.
Delayed values come from the same periodic polynomials (Engelborghs, Luzyanina, in 't Hout and
Roose 2000). The unknowns are the profile, ln T, and any parameters that vary. A delay variable
has the algebraic equation y = (its body's convolution).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from popc.runtime.arrays import Floats, Integers
from popc.runtime.cycles.bordered import Bordered, Variation
from popc.runtime.cycles.convolution import Convolution
from popc.runtime.cycles.mesh import DEGREE
from popc.runtime.cycles.orbit import Orbit

# Of a transform, and relative to the parameter.
_NUDGE, _LONGEST_NUDGE = 1e-7, 1e-4


class Collocation:
    def __init__(self, orbit: Orbit) -> None:
        system, mesh = orbit.system, orbit.mesh
        self._orbit, self._delays = orbit, system.delays(orbit.parameters)
        self._stencils = [
            mesh.stencil(mesh.points - delay / orbit.period) for delay in self._delays
        ]
        shape = len(mesh.points), len(system.sources)
        self.values, self._slopes = np.empty(shape), np.zeros(shape)
        self.values[:, : system.size] = orbit.profile
        for delay, stencil in enumerate(self._stencils):
            own = np.flatnonzero(system.delay_indices == delay)
            pieces = orbit.around(stencil)[..., system.delayed_unknowns[own]]
            self.values[:, system.size + own] = np.einsum("pn,pnv->pv", stencil.weights, pieces)
            self._slopes[:, system.size + own] = np.einsum("pn,pnv->pv", stencil.slopes, pieces)
        self._widths = np.repeat(mesh.widths, DEGREE)[:, None]
        has_law = system.delay_variables.has_law
        self._is_differential = (np.arange(system.size) < system.differential) & ~has_law
        spans = self._widths * orbit.period
        self._factors = np.where(self._is_differential, spans, system.paces / system.typical_rate)
        self._rates = system.rates(self.values, orbit.parameters)
        # A delay variable has the slopes of its body.
        self.jacobians = system.jacobian(self.values, orbit.parameters)
        self._bodies, self._convolutions = self._rates + orbit.profile, orbit.convolutions()
        for rows, convolution in self._convolutions:
            self._rates[:, rows] = convolution(self._bodies[:, rows]) - orbit.profile[:, rows]
            self.jacobians[:, rows, rows] = 0.0

    def residual(self) -> Floats:
        slopes = self._orbit.slopes * self._widths * self._is_differential
        return np.asarray(slopes - self._factors * self._rates).ravel()

    def variation(self) -> Variation:
        system, own = self._orbit.system, self._orbit.mesh.own
        size, count = system.size, len(self.values)
        firsts = np.arange(count)[:, None] * size
        weighted = -self._factors[..., None] * self.jacobians
        moving = np.flatnonzero(self._is_differential)
        places = (firsts + moving)[:, None], own.points[..., None] * size + moving
        parts: list[tuple[Any, ...]] = [(*places, (own.slopes * self._widths)[..., None])]
        rows, columns = np.nonzero(weighted.any(axis=0))
        now = columns < size
        parts.append(
            (firsts + rows[now], firsts + columns[now], weighted[:, rows[now], columns[now]])
        )
        for row, column in zip(rows[~now], columns[~now], strict=True):
            stencil = self._stencils[system.delay_indices[column - size]]
            entries = weighted[:, row, column, None] * stencil.weights
            parts.append((firsts + row, stencil.points * size + system.sources[column], entries))
        whole = _joined(parts)
        if not self._convolutions:
            return whole
        kept = ~system.delay_variables.has_law[whole.rows % size]
        parts = [(whole.rows[kept], whole.columns[kept], whole.entries[kept])]
        for rows, convolution in self._convolutions:
            parts.append((firsts + rows, firsts + rows, 1.0))
            parts += [self._convolved(whole, row, convolution) for row in rows.tolist()]
        return _joined(parts)

    def _convolved(
        self, whole: Variation, row: int, convolution: Convolution
    ) -> tuple[Integers, Integers, Floats]:
        """A delay variable's entries, from those of its body in each period that it reads."""
        (count, size), turns = self._orbit.profile.shape, convolution.turns[:, None]
        is_own = whole.rows % size == row
        points = whole.rows[is_own] // size + (turns - turns[0]) * count
        columns = whole.columns[is_own] + turns * count * size
        first = int(columns.min(initial=0))
        entries = (
            np.tile(whole.entries[is_own], len(turns)),
            (points.ravel(), columns.ravel() - first),
        )
        shape = len(turns) * count, int(columns.max(initial=0)) - first + 1
        found = (convolution.weights @ sparse.csr_array(entries, shape)).tocoo()
        return found.row * size + row, found.col + first, found.data

    def free_columns(self, varied: Sequence[int]) -> Floats:
        """The derivatives by ln T and by the varied parameters."""
        orbit, system = self._orbit, self._orbit.system
        moved = self.jacobians * self._slopes[:, None] / orbit.period
        columns = [self._rates * self._is_differential + moved @ system.lags(orbit.parameters)]
        if varied:
            direct = system.sensitivity(self.values, orbit.parameters)
            lags = system.higher_derivatives.lag_slopes(orbit.parameters)
            columns += [direct[..., index] - moved @ lags[:, index] for index in varied]
        for rows, convolution in self._convolutions:
            for each in columns:
                each[:, rows] = convolution(each[:, rows])
            columns[0][:, rows] += convolution.by_period(self._bodies[:, rows])
        for index, each in zip(varied, columns[1:], strict=True):
            self._add_change_of_laws(index, each)
        return np.column_stack([(-self._factors * each).ravel() for each in columns])

    def _add_change_of_laws(self, varied: int, column: Floats) -> None:
        """By a difference, which steers and moves no orbit. It is so long that it changes some
        transform by a little, at the frequency of the orbit.
        """
        orbit, variables = self._orbit, self._orbit.system.delay_variables
        for index, (rows, before) in enumerate(self._convolutions):
            at = 1.0 * (variables.indices == index), 2j * np.pi / orbit.period, orbit.parameters
            if not (speed := abs(variables.gradient(*at)[varied]) / len(rows)):
                continue
            step = min(_NUDGE / speed, _LONGEST_NUDGE * abs(orbit.parameters[varied]) or np.inf)
            moved = orbit.parameters + step * (np.arange(len(orbit.parameters)) == varied)
            after = Convolution(variables.at(moved).laws[index], orbit.mesh, orbit.period)
            bodies = self._bodies[:, rows]
            column[:, rows] += (after(bodies) - before(bodies)) / step


def _joined(parts: list[tuple[Any, ...]]) -> Variation:
    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    return Variation(*map(np.concatenate, zip(*flat, strict=True)))


def periodic_problem(
    orbit: Orbit, reference: Orbit, varied: Sequence[int]
) -> tuple[Floats, Bordered]:
    """The equations and their Jacobian. The last picks the shift that is closest to `reference`."""
    equations = Collocation(orbit)
    weights = reference.phase_weights.ravel()
    shift = weights @ (orbit.profile - reference.profile).ravel()
    row = np.append(weights, np.zeros(1 + len(varied)))
    matrix = Bordered(equations.variation(), equations.free_columns(varied), row[None])
    return np.append(equations.residual(), shift), matrix


def solve_orbit(guess: Orbit) -> Orbit | None:
    """Newton's method at fixed parameters. None if it fails, or ends on an equilibrium."""
    orbit, previous, setbacks = guess, np.inf, 0
    with np.errstate(all="ignore"):
        for _ in range(25):
            residual, matrix = periodic_problem(orbit, guess, ())
            solve = matrix.solver()
            if solve is None or not np.isfinite(residual).all():
                return None
            step = solve(residual)
            change = step[:-1].reshape(orbit.profile.shape)
            size = max(float(np.abs(change / orbit.ranges).max()), abs(float(step[-1])))
            damping = min(1.0, 0.3 / (size + 1e-300))
            period = orbit.period * float(np.exp(-damping * step[-1]))
            orbit = replace(orbit, profile=orbit.profile - damping * change, period=period)
            if not orbit.ranges.max() > 0.05 * guess.ranges.max():
                return None
            if size < 1e-10 or 0.5 * previous < size < 1e-7:
                return orbit
            setbacks += size > 0.9 * previous
            if setbacks > 4:
                return None
            previous = size
    return None
