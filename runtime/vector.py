"""What generated set-up functions call. Time runs along an array's first axis, units along its last."""

from typing import Any

import numpy as np
from numpy import atan, atan2, cos, cosh, exp, log, sin, sinh, sqrt, tan, tanh, where

__all__ = [
    "atan",
    "atan2",
    "cos",
    "cosh",
    "erf",
    "exp",
    "log",
    "mean_over_units",
    "quadratic_root",
    "sin",
    "sinh",
    "sqrt",
    "tan",
    "tanh",
    "where",
]


def erf(x: Any) -> Any:
    import scipy.special

    return scipy.special.erf(x)


def quadratic_root(a: Any, k: Any, d: Any) -> Any:
    radical = sqrt(k * k + 4 * a * d)
    return where(k > 0, 2 * d / (radical + k), (radical - k) / (2 * a))


def mean_over_units(values: Any) -> Any:
    return np.mean(values, axis=-1, keepdims=True) if np.ndim(values) else values
