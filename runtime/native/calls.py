"""Calls from Python to generated kernels."""

import ctypes
import math
from functools import cache

import numpy as np

from popc.runtime.abi import CompiledFunction
from popc.runtime.arrays import Floats, Integers
from popc.runtime.native.intrinsics import call_point, pointer
from popc.runtime.native.jit import Driver

_function_at = cache(ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.c_void_p] * 3))


def evaluate(
    kernel: CompiledFunction,
    shape: tuple[int, ...],
    values: Floats,
    parameters: Floats,
    t: float | Floats = 0.0,
) -> Floats:
    """A point kernel at one point, or at each row of `values`."""
    values = np.ascontiguousarray(values, dtype=np.float64)
    parameters = np.ascontiguousarray(parameters, dtype=np.float64)
    out = np.zeros((*values.shape[:-1], *shape))
    if values.ndim > 1:
        rows = out.reshape(len(out), math.prod(shape))
        _at_rows(kernel.address, np.full(len(values), t), values, parameters, rows)
    else:
        _function_at(kernel.address)(t, values.tobytes(), parameters.tobytes(), out.ctypes.data)
    return out


def written_places(
    kernel: CompiledFunction, length: int, values: Floats, parameters: Floats
) -> Integers:
    """Those of its output that a kernel writes. They are the same at every point."""
    # No formula gives this pattern of bits, which is a NaN.
    out = np.full(length, 0x7FF4_0000_0000_0001, dtype=np.int64)
    blank = out.copy()
    _function_at(kernel.address)(0.0, values.tobytes(), parameters.tobytes(), out.ctypes.data)
    return np.flatnonzero(out != blank)


@Driver
def _at_rows(kernel: int, times: Floats, values: Floats, parameters: Floats, out: Floats) -> None:
    for row in range(len(values)):
        point, result = pointer(values, row * values.shape[1]), pointer(out, row * out.shape[1])
        call_point(kernel, times[row], point, pointer(parameters, 0), result)
