"""A history as quartic segments."""

from collections.abc import Callable, Sequence

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, warn

# Of the polynomial that describes a step. The inner loops write its five terms out.
DEGREE = 4
# Takes values at θ = 0, ¼, ½, ¾, 1 to the coefficients of the quartic through them.
FIT = np.linalg.inv(np.vander(np.linspace(0, 1, DEGREE + 1), increasing=True)).copy()

# From times to a table with one row for each unknown.
History = Callable[[Floats], Floats]
# Starts, spans and coefficients.
Segments = tuple[Floats, Floats, Floats]

FIRST_PIECES = 64
_MOST_PIECES = 2**17


def fit_history(
    history: History, edges: Floats, names: Sequence[str], tolerance: float
) -> Segments:
    """Quartics that hold a history to a relative tolerance, with none across one of the `edges`."""
    grid = np.linspace(edges[0], edges[-1], FIRST_PIECES + 1)
    margin = 1e-13 * max(abs(edges[0]), abs(edges[-1]))
    cuts = np.union1d(edges, grid[np.abs(grid[:, None] - edges).min(axis=1) > 1e3 * margin])
    starts, spans = cuts[:-1], np.diff(cuts)
    theta = np.linspace(0, 1, 2 * DEGREE + 1)
    between = np.vander(theta[1::2], DEGREE + 1, increasing=True)
    done: list[Segments] = []
    scale = np.zeros((len(names), 1))
    while starts.size:
        inset = np.minimum(margin, spans / 4)[:, None]
        offsets = np.clip(spans[:, None] * theta, inset, spans[:, None] - inset)
        times = starts[:, None] + offsets
        values = history(times.ravel()).reshape(len(names), *times.shape)
        if not np.isfinite(values).all():
            unknown, piece, node = np.argwhere(~np.isfinite(values))[0]
            raise ArgumentError(
                f"the history of {names[unknown]} is not a finite number at "
                f"t = {times[piece, node]:g}. It has to be defined back to the longest delay."
            )
        scale = np.maximum(scale, np.abs(values).max(axis=(1, 2))[:, None])
        coefficients = (values[..., ::2] - values[..., :1]) @ FIT.T
        coefficients[..., 0] = values[..., 0]
        misfit = np.abs(coefficients @ between.T - values[..., 1::2]).max(axis=2)
        is_good = (misfit <= tolerance * scale).all(axis=0) | (spans < 1e4 * margin)
        if starts.size > _MOST_PIECES:
            warn("the history varies too fast to be followed to the tolerance")
            is_good[:] = True
        done.append((starts[is_good], spans[is_good], coefficients[:, is_good].swapaxes(0, 1)))
        halves = spans[~is_good] / 2
        starts, spans = np.append(starts[~is_good], starts[~is_good] + halves), np.tile(halves, 2)
    starts, spans, coefficients = (np.concatenate(parts) for parts in zip(*done, strict=True))
    order = np.argsort(starts)
    return starts[order], spans[order], coefficients[order]
