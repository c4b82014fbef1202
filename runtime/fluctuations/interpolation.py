"""A costly matrix function of the frequency, interpolated wherever it is asked for often.

What free units do has no delay in it, and so is smooth over far wider bands than a spectrum that
the delays ripple.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from popc.runtime.arrays import Complexes, Floats

Table = Callable[[Floats], Complexes]

_NODES = chebyshev.chebpts1(18)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# Of the first bands, in the variable asinh(ω/rate); and how often one may be halved.
_WIDTH, _MOST_HALVINGS = 2.0, 10
# Relative: the last coefficients of a series that has stalled at the function's own rounding.
_STALLED = 1e-7


class Interpolated:
    def __init__(self, table: Table, rate: float, sizes: Floats, rtol: float = 1e-10) -> None:
        """The `table` is by frequency, row and column. An error is relative to the largest entry of
        its column, where each row is divided by its size.
        """
        self._table, self._rate, self._sizes = table, rate, sizes[:, None] + 1e-300
        self._rtol = rtol
        # By the halvings and the index of a band: how often it has been asked for, and its series.
        # One that has been halved has None.
        self._asked: dict[tuple[int, int], int] = {}
        self._series: dict[tuple[int, int], Complexes | None] = {}

    def __call__(self, omegas: Floats) -> Complexes:
        return self._in_bands(omegas, np.arcsinh(omegas / self._rate) / _WIDTH, 0)

    def _in_bands(self, omegas: Floats, places: Floats, level: int) -> Complexes:
        """A band reaches from one whole place to the next."""
        bands = places.astype(np.int64)
        members = {band: np.flatnonzero(bands == band) for band in np.unique(bands).tolist()}
        parts = [self._in_band(omegas[x], places[x], level, band) for band, x in members.items()]
        return np.concatenate(parts)[np.argsort(np.concatenate(list(members.values())))]

    def _in_band(self, omegas: Floats, places: Floats, level: int, band: int) -> Complexes:
        if (key := (level, band)) not in self._series:
            self._asked[key] = self._asked.get(key, 0) + len(omegas)
            if self._asked[key] < 2 * len(_NODES):
                return self._table(omegas)
            self._series[key] = self._fitted(level, band)
        if (series := self._series[key]) is None:
            return self._in_bands(omegas, 2 * places, level + 1)
        return np.tensordot(
            chebyshev.chebvander(2 * (places - band) - 1, len(series) - 1), series, 1
        )

    def _fitted(self, level: int, band: int) -> Complexes | None:
        omegas = self._rate * np.sinh(_WIDTH * (band + (1 + _NODES) / 2) / 2**level)
        series = np.tensordot(_TO_SERIES, self._table(omegas), 1)
        moduli = (np.abs(series) / self._sizes).max(axis=1)
        moduli /= moduli.max(axis=0) + 1e-300
        last, before = moduli[-2:].max(), moduli[-6:-4].max()
        is_done = last < self._rtol or before / 10 < last < _STALLED
        return series if is_done or level == _MOST_HALVINGS or np.isnan(last) else None
