"""A filter's stages for t ≤ 0, under an input that depends on time.

The input is held as quartic segments, across each of which the stages have a closed form.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.delay_laws import Law
from popc.runtime.filters.cascade import Cascade
from popc.runtime.native.vector import STAGE_HISTORIES
from popc.runtime.stepping.segments import DEGREE, Segments, fit_history

# The share of the law that is left out, and the relative error of the segments.
_FORGOTTEN, _TOLERANCE = 1e-15, 1e-10
_TIMES_AT_ONCE = 32


class StageHistories:
    """Generated code finds it by its `handle`, for as long as it lives."""

    def __init__(
        self, name: str, law: Law, cascade: Cascade, edges: Callable[[float], Floats]
    ) -> None:
        """`edges` gives the times, within some length before 0, that no segment may span."""
        self._name, self._cascade, self._edges = name, cascade, cache(edges)
        self._memory = law.length(_FORGOTTEN)
        if cascade.removals.any():
            # The input before the law's end cancels, in the output but not in each stage.
            self._memory += 60 / cascade.rates[0]
        self._latest: dict[int, _Response] = {}
        self.handle = float(id(self))
        STAGE_HISTORIES[self.handle] = self

    def stage(
        self, number: int, index: int, t: Any, body: Callable[[Any], Any], *given: Any
    ) -> Any:
        """Of the filter with this `number`. The body depends on nothing but what is `given`."""
        cascade, last = self._cascade, self._latest.get(number)
        if not cascade.weights.any():
            return np.zeros(np.shape(t))
        first = float(np.min(t, initial=0)) - cascade.delays[cascade.inputs.any(axis=0)].max()
        if not (last and last.first <= first and all(map(np.array_equal, last.given, given))):
            last = self._latest[number] = self._response(body, given, first)
        return last.at(np.asarray(t))[index]

    def _response(
        self, body: Callable[[Any], Any], given: tuple[Any, ...], first: float
    ) -> "_Response":
        shape = np.shape(body(np.float64(0)))

        def history(times: Floats) -> Floats:
            parts = np.split(times, range(_TIMES_AT_ONCE, len(times), _TIMES_AT_ONCE))
            columns = (x.reshape(-1, *[1] * max(len(shape), 1)) for x in parts)
            tables = (np.broadcast_to(body(x), (len(x), *(shape or (1,)))) for x in columns)
            return np.concatenate([each.reshape(len(each), -1) for each in tables]).T

        names = [f"what the delay {self._name} reads"] * math.prod(shape)
        # Each window is fitted to its own scale, since a history may grow towards the past.
        edges, windows = self._edges(self._memory - first), np.linspace(first - self._memory, 0, 4)
        fits = (
            fit_history(history, np.r_[a, edges[(edges > a) & (edges < b)], b], names, _TOLERANCE)
            for a, b in pairwise(windows)
        )
        starts, spans, coefficients = (np.concatenate(each) for each in zip(*fits, strict=True))
        return _Response(self._cascade, (starts, spans, coefficients), shape, given, first)


class _Response:
    """The stages from the time `first` on, for each entry of a body of some shape."""

    def __init__(
        self,
        cascade: Cascade,
        segments: Segments,
        shape: tuple[int, ...],
        given: tuple[Any, ...],
        first: float,
    ) -> None:
        self._cascade, self.given, self.first = cascade, given, first
        self._entries = np.arange(math.prod(shape)).reshape(shape)
        self._last: tuple[Floats, Floats] | None = None
        starts, spans, coefficients = segments
        kept = max(int(np.searchsorted(starts, first)) - 1, 0)
        self._starts, self._spans = starts[kept:], spans[kept:]
        # By tap and segment: the stages at its start, and then its coefficients.
        self._known: dict[int, list[Floats]] = {}
        across = cache(self._advance)
        for tap in np.flatnonzero(cascade.inputs.any(axis=0)).tolist():
            levels = -np.linalg.solve(cascade.matrix, cascade.inputs[:, tap])
            stages, self._known[tap] = np.outer(levels, coefficients[0, :, 0]), []
            for index, (span, own) in enumerate(zip(spans, coefficients, strict=True)):
                joined = np.vstack([stages, own.T])
                self._known[tap] += [joined] * (index >= kept)
                stages = across(tap, float(f"{span:.13g}"), 1.0) @ joined

    def _advance(self, tap: int, span: float, share: float) -> Floats:
        """Takes the stages and a segment's coefficients to the stages further on in it."""
        from scipy.linalg import expm

        matrix, size = self._cascade.matrix, len(self._cascade.rates)
        joint = np.zeros((size + DEGREE + 1,) * 2)
        joint[:size, :size], joint[:size, size] = span * matrix, span * self._cascade.inputs[:, tap]
        joint[size:-1, size + 1 :] = np.diag(np.arange(1.0, DEGREE + 1))
        return np.asarray(expm(share * joint)[:size])

    def _from_tap(self, tap: int, t: float) -> Floats:
        t -= self._cascade.delays[tap]
        index = max(int(np.searchsorted(self._starts, t)) - 1, 0)
        start, span = self._starts[index], self._spans[index]
        return self._advance(tap, span, (t - start) / span) @ self._known[tap][index]

    def at(self, t: Floats) -> Floats:
        """By stage, and then in the shape to which t and the body broadcast."""
        if not (self._last and np.array_equal(self._last[0], t)):
            times, places = np.unique(t, return_inverse=True)
            found = np.array([sum(self._from_tap(x, each) for x in self._known) for each in times])
            self._last = t.copy(), found.swapaxes(0, 1)[:, places.reshape(t.shape), self._entries]
        return self._last[1]
