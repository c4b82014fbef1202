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
from popc.runtime.stepping.segments import DEGREE, fit_history

# The share of the law that is left out, and the relative error of the segments.
_FORGOTTEN, _TOLERANCE = 1e-15, 1e-10
# Each is fitted to its own scale, since a history may grow towards the past.
_WINDOWS = 3
_TIMES_AT_ONCE = 32


class StageHistories:
    """Generated code finds it by its `handle`, for as long as it lives."""

    def __init__(
        self, name: str, law: Law, cascade: Cascade, edges: Callable[[float], Floats]
    ) -> None:
        """`edges` gives the times, within some length before 0, that no segment may span."""
        self._name, self._cascade, self._edges = name, cascade, cache(edges)
        self._memory = law.length(_FORGOTTEN) + float(np.ptp(cascade.delays))
        if cascade.removals.any():
            # The input before the law's end cancels, in the output but not in each stage.
            self._memory += 60 / cascade.rates[0]
        self._latest: dict[int, tuple[Any, ...]] = {}
        self.handle = float(id(self))
        STAGE_HISTORIES[self.handle] = self

    def stage(
        self, number: int, index: int, t: Any, body: Callable[[Any], Any], *given: Any
    ) -> Any:
        """Of the filter with this `number`. The body depends on nothing but what is `given`."""
        last = self._latest.get(number)
        if not (last and all(map(np.array_equal, last[1:], (t, *given)))):
            last = self._latest[number] = self._stages(np.asarray(t), body), np.copy(t), *given
        return last[0][index]

    def _stages(self, t: Floats, body: Callable[[Any], Any]) -> Floats:
        """By stage, and then in the shape to which t and the body broadcast."""
        cascade, own = self._cascade, np.shape(body(np.float64(0)))
        shape = np.broadcast_shapes(t.shape, own)
        if not cascade.weights.any():
            return np.zeros((len(cascade.rates), *shape))
        times, places = np.unique(t, return_inverse=True)
        taps = np.flatnonzero(cascade.inputs.any(axis=0))
        parts = (self._response(x, times - cascade.delays[x], body, own) for x in taps)
        entries = np.arange(math.prod(own)).reshape(own)
        return np.asarray(sum(parts))[:, places.reshape(t.shape), entries]

    def _response(
        self, tap: int, times: Floats, body: Callable[[Any], Any], shape: tuple[int, ...]
    ) -> Floats:
        """To the input of one tap, by stage, by rising time, and by entry of the body."""
        from scipy.linalg import expm

        def history(when: Floats) -> Floats:
            parts = np.split(when, range(_TIMES_AT_ONCE, len(when), _TIMES_AT_ONCE))
            columns = (x.reshape(-1, *[1] * max(len(shape), 1)) for x in parts)
            tables = (np.broadcast_to(body(x), (len(x), *(shape or (1,)))) for x in columns)
            return np.concatenate([each.reshape(len(each), -1) for each in tables]).T

        first, last = times[0] - self._memory, times[-1]
        edges, windows = self._edges(-first), np.linspace(first, last, _WINDOWS + 1)
        names = [f"what the delay {self._name} reads"] * math.prod(shape)
        fits = (
            fit_history(history, np.r_[a, edges[(edges > a) & (edges < b)], b], names, _TOLERANCE)
            for a, b in pairwise(windows)
        )
        starts, spans, coefficients = (np.concatenate(each) for each in zip(*fits, strict=True))
        matrix, fed = self._cascade.matrix, self._cascade.inputs[:, tap]
        size = len(fed)

        @cache
        def advance(span: float, share: float) -> Floats:
            """Takes the stages and a segment's coefficients to the stages further on."""
            joint = np.zeros((size + DEGREE + 1,) * 2)
            joint[:size, :size], joint[:size, size] = span * matrix, span * fed
            joint[size:-1, size + 1 :] = np.diag(np.arange(1.0, DEGREE + 1))
            return np.asarray(expm(share * joint)[:size])

        stages = np.outer(-np.linalg.solve(matrix, fed), coefficients[0, :, 0])
        found = np.empty((size, len(times), len(names)))
        owners = np.maximum(np.searchsorted(starts, times) - 1, 0)
        for index, (start, span) in enumerate(zip(starts, spans, strict=True)):
            joined = np.vstack([stages, coefficients[index].T])
            for each in np.flatnonzero(owners == index):
                found[:, each] = advance(span, (times[each] - start) / span) @ joined
            stages = advance(float(f"{span:.13g}"), 1.0) @ joined
        return found
