"""Tangent vectors across the jumps of a closure: of its state at events, and of its rates.

A nearby run meets the surface g = 0 later by δt = −∇g·v / g′. So across it a vector becomes
v⁺ = ∂R (v⁻ + f⁻ δt) + R_t δt − f⁺ δt, where R gives the new state, and f⁻ and f⁺ are the rates
before and after. That is the saltation matrix (Müller 1995, Chaos Solitons Fractals 5, 1671). Where
only a rate jumps, R is the identity.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from popc.runtime.abi import CompiledFunction, Span
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.field.runs.events import Firing, SolutionWithEvents
from popc.runtime.field.runs.solution import Solution
from popc.runtime.lyapunov.vectors import Vectors, read
from popc.runtime.native.calls import evaluate

# Of the step in which a switch changes its sign: how far to either side the rates are compared, and
# the share of their change in that step that counts as a jump.
_BESIDE, _JUMP = 1e-4, 0.02
# Relative to the time: a level that is this near its zero has crossed it, and has not jumped there.
_AT_ZERO = 1e-8
SMOOTH_IT = "Smooth the jump, as with tanh, or write a kink with abs, min or max."


class JumpError(ArgumentError):
    """A jump that no tangent vector can follow, with its place in the model."""

    def __init__(self, place: Span, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}")
        self.place, self.cause, self.remedy = place, cause, remedy


def jumping_rate(name: str, place: Span, where: str) -> JumpError:
    cause = f"the equation of {name} jumps as the state moves, which no tangent vector follows"
    return JumpError(place, f"{cause} {where}", SMOOTH_IT)


class Jumps:
    def __init__(self, solution: Solution, vectors: Vectors) -> None:
        self._solution, self._vectors, self._system = solution, vectors, solution.system
        self._layout = self._system.layout.tangent
        self._lags = self._system.lags(solution.parameters)

    def ahead(self) -> list[tuple[float, Callable[[], None]]]:
        """Those between the vectors and the end of the solution: when, and what to do then."""
        found: list[tuple[float, Callable[[], None]]] = []
        if isinstance(self._solution, SolutionWithEvents):
            instants: dict[float, list[Firing]] = {}
            for each in self._solution.recent_firings:
                instants.setdefault(each.time, []).append(each)
            found += [(t, partial(self._fire, x)) for t, x in instants.items()]
        found += self._crossings() if self._layout.switches else []
        return sorted((x for x in found if x[0] > self._vectors.now), key=lambda each: each[0])

    def _rows(
        self, kernel: CompiledFunction | None, count: int, values: Floats, t: float | Floats
    ) -> Floats:
        assert kernel
        shape = count, len(self._lags) + 2
        return evaluate(kernel, shape, values, self._solution.equations.parameters, t)

    def _rates(self, values: Floats, t: float) -> Floats:
        return self._system.rates(values, self._solution.parameters, t)

    def _arrival(self, t: float) -> tuple[Floats, Floats]:
        """The values just before a time, and the slopes of their polynomials."""
        solution = self._solution
        return read(solution.past, solution.segments, self._system.sources, t - self._lags)

    def _motion(self, values: Floats, slopes: Floats, t: float) -> Floats:
        """The speed of each value, and last of the time."""
        rates = self._rates(values, t)[self._system.sources]
        return np.append(np.where(self._lags > 0, slopes, rates), 1.0)

    @property
    def _obstacle(self) -> str | None:
        """What keeps the time of a jump from having a derivative that can be had."""
        if self._system.layout.common_noises:
            return "under common noise"
        if self._system.size > self._system.differential:
            return "in a reduced system with algebraic equations"
        return None

    def _fire(self, firings: list[Firing]) -> None:
        """An event that another sets off is late by as much as that one."""
        system, vectors, t = self._system, self._vectors, firings[0].time
        arrival, slopes = self._arrival(t)
        lateness = np.zeros(len(vectors.present))
        # An input that switches just now has its earlier value on the way there.
        early, late = t - 4 * np.spacing(t), t + 4 * np.spacing(t)
        for each in firings:
            event, values = system.events[each.event], vectors.values()
            before = arrival if each is firings[0] else each.before
            motion = self._motion(before, slopes, early if each is firings[0] else late)
            level, there = (
                self._rows(self._layout.levels, len(system.events), x, t)[each.event]
                for x in (before, each.before)
            )
            speed = level[1:] @ motion
            if abs(there[0]) <= _AT_ZERO * abs(t * speed) and speed:
                lateness = -values @ level[1:-1] / speed
            if lateness.any():
                self._check_timing(each)
            moved = np.column_stack([values, 0 * lateness]) + np.outer(lateness, motion)
            kernel, changed = self._layout.jumps[each.event], list(event.changed)
            moved[:, changed] = moved @ self._rows(kernel, len(changed), each.before, t)[:, 1:].T
            after = np.outer(lateness, self._rates(each.after, late))
            vectors.move_to(moved[:, : system.size] - after)

    def _check_timing(self, firing: Firing) -> None:
        system, event = self._system, self._system.events[firing.event]
        is_echoed = np.isin(system.sources[self._lags > 0], event.changed).any()
        if where := "where a delay reads what it changes" if is_echoed else self._obstacle:
            raise JumpError(
                event.place,
                f"the state decides when the event '{event.name}' fires, which no tangent vector "
                f"follows {where}",
                "Replace the jump by a fast, smooth term.",
            )

    def _switches(self, times: Floats) -> Floats:
        """By time and switch."""
        values = self._solution.sample(times)[0]
        return self._rows(self._layout.switches, self._layout.switch_count, values, times)[..., 0]

    def _crossings(self) -> list[tuple[float, Callable[[], None]]]:
        """Steps approach a switch only geometrically, so none passes it twice."""
        solution, now = self._solution, self._vectors.now
        edges = np.unique([now, *solution.step_times[solution.step_times > now], solution.now])
        signs = self._switches(edges) > 0
        steps, switches = np.nonzero(signs[1:] != signs[:-1])
        low, high, every = edges[steps], edges[steps + 1], np.arange(len(steps))
        for _ in range(24 if len(steps) else 0):
            middle = (low + high) / 2
            is_past = (self._switches(middle) > 0)[every, switches] != signs[steps, switches]
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        beside = np.maximum(_BESIDE * np.diff(edges)[steps], 16 * np.spacing(high))
        times = np.array([edges[steps], low - beside, high + beside, edges[steps + 1]]).T.ravel()
        rates = self._system.rates_along(solution.sample(times)[0], solution.parameters, times)
        first, before, after, last = rates.reshape(-1, 4, self._system.size).swapaxes(0, 1)
        least = _JUMP * np.abs(last - first) + 1e-3 * (solution.control.rtol**0.5 or 0.1) * np.abs(
            first
        )
        jumps = np.flatnonzero((np.abs(after - before) > least).any(axis=1))
        found: list[tuple[float, Callable[[], None]]] = []
        jumps, reached = jumps[np.argsort(high[jumps])], -np.inf
        for index in jumps:
            # Switches that change at one instant share one jump.
            if low[index] > reached:
                reached = high[index] + beside[index]
                sides = float(low[index] - beside[index]), float(reached)
                shared = switches[(high > sides[0]) & (low < reached)]
                found.append((float(high[index]), partial(self._cross, shared.tolist(), *sides)))
        return found

    def _cross(self, switches: list[int], early: float, late: float) -> None:
        layout, vectors, times = self._layout, self._vectors, np.array([early, late])
        values, slopes = self._solution.sample(times)[0], self._arrival(early)[1]
        rows = self._rows(layout.switches, layout.switch_count, values, times)[:, switches]
        motions = np.array([self._motion(x, slopes, t) for x, t in zip(values, times, strict=True)])
        speeds = np.einsum("ijk,ik->ij", rows[..., 1:], motions)
        # One that has itself jumped, with the time or at an event, adds no lateness of its own.
        gaps = np.abs(rows[1, :, 0] - rows[0, :, 0])
        has_crossed = gaps < 1e3 * (late - early) * np.abs(speeds).max(axis=0)
        is_firing = (self._solution.firing_times >= early) & (self._solution.firing_times <= late)
        if not has_crossed.any() or is_firing.any():
            return
        rows, speeds = rows[0, has_crossed], speeds[:, has_crossed]
        with np.errstate(all="ignore"):
            lateness = -vectors.values() @ rows[:, 1:-1].T / speeds[0]
        jump = (motions[0] - motions[1])[: self._system.size]
        where = self._obstacle or (None if self._solution.control.rtol else "with fixed steps")
        if not (speeds[0] * speeds[1] > 0).all():
            where = where or f"where the run slides along that jump, as at t = {late:.6g}"
        elif not np.allclose(lateness, lateness[:, :1], rtol=1e-3, atol=0):
            where = where or f"where two jumps coincide, as at t = {late:.6g}"
        if where:
            moved = {self._system.unknowns[u].name for u in np.flatnonzero(jump)}
            rate = next((x for x in layout.jumping if x.name in moved), layout.jumping[0])
            raise jumping_rate(rate.name, rate.place, where)
        vectors.move_to(vectors.present + np.outer(lateness[:, 0], jump))
