"""What generated set-up functions call.

Time runs along an array's first axis, units along its last.
"""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy import atan, atan2, ceil, cos, cosh, exp, floor, log, sin, sinh, sqrt, tan, tanh, where  # noqa: F401

from popc.runtime.native.dual import Dual, primal
from popc.runtime.tables import table_at

# The branch of an `if` that is not taken is evaluated too, and may be undefined.
quiet = np.errstate(all="ignore")
# Those of the runs at hand, by their handles.
STAGE_HISTORIES: "WeakValueDictionary[float, Any]" = WeakValueDictionary()


def erf(x: Any) -> Any:
    import scipy.special

    return scipy.special.erf(x)


def erfc(x: Any) -> Any:
    import scipy.special

    return scipy.special.erfc(x)


def mod(a: Any, b: Any) -> Any:
    rest = a - b * floor(a / b)
    return where(rest * b < 0, 0.0, rest)


def quadratic_root(a: Any, k: Any, d: Any) -> Any:
    radical = sqrt(k * k + 4 * a * d)
    return where(k > 0, 2 * d / (radical + k), (radical - k) / (2 * a))


def interpolated(handle: Any, x: Any) -> Any:
    if isinstance(x, Dual):
        return Dual(interpolated(handle, x.value), table_slope(handle, x) * x.slope)
    return table_at(primal(handle))(x)


def over_cells(handle: Any, x: Any, step: Any) -> Any:
    """A table on a grid, which would miss what lies between its points.

    The means over one cell and over two combine to the fourth order, and keep the integral.
    """
    table = table_at(primal(handle))

    def integral(u: Any) -> Any:
        if isinstance(u, Dual):
            return Dual(integral(u.value), interpolated(handle, u.value) * u.slope)
        return table.integral(u)

    def smoothed(u: Any, width: Any) -> Any:
        one, two = (integral(u + k * width) - integral(u - k * width) for k in (0.5, 1.0))
        # Across a much shorter cell the difference is mostly rounding.
        is_wide = width > 1e-6 * np.maximum(np.ptp(table.arguments), np.abs(primal(u)))
        return where(is_wide, (8 * one - two) / (6 * width + 1e-300), interpolated(handle, u))

    return step(x, smoothed)


def table_slope(handle: Any, x: Any) -> Any:
    return table_at(primal(handle)).slope(primal(x))


def blend(share: Any, first: Any, second: Any) -> Any:
    """share · first + (1 − share) · second. An undefined side is left out where it is far."""
    mixed = second + share * (first - second)
    return where(abs(mixed) < np.inf, mixed, where(share >= 0.5, first, second))


def mean_over_units(values: Any) -> Any:
    return np.mean(values, axis=-1, keepdims=True) if np.ndim(values) else values


def stage_history(handle: Any, *arguments: Any) -> Any:
    """A stage of a distributed delay's filter, for t ≤ 0."""
    return STAGE_HISTORIES[float(np.ravel(handle)[0])].stage(*arguments)


def over_draws(function: Any, laws: list[str], *others: Any) -> Any:
    """The mean of a function of standard draws, by composite Gauss–Legendre rules."""
    cells = {1: 4096, 2: 128, 3: 16}[len(laws)]
    nodes, weights = np.polynomial.legendre.leggauss(6)
    grid = ((np.arange(cells)[:, None] * 2 + 1 + nodes) / cells - 1).ravel()
    points, density = [], np.ones(())
    for law in laws:
        values = {"Normal": 8.5 * grid, "Uniform": grid, "Lorentzian": tan(np.pi / 2 * grid)}[law]
        own = np.tile(weights, cells) * (exp(-(values**2) / 2) if law == "Normal" else 1)
        points.append(values)
        density = np.multiply.outer(density, own / own.sum())
    draws = np.meshgrid(*points, indexing="ij", sparse=True)
    return np.vectorize(lambda *fixed: np.sum(function(*draws, *fixed[1:]) * density))(0, *others)
