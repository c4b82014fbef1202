"""Calls from Python to generated kernels."""

import ctypes
import math
from collections.abc import Callable

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.generated import Code
from popc.runtime.native.intrinsics import call_point, pointer
from popc.runtime.native.jit import Driver

_PointFunction = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.c_void_p] * 3)


class PointKernels:
    def __init__(self, code: Code) -> None:
        self._code = code
        self._functions: dict[str, Callable[..., None]] = {}

    def evaluate(
        self,
        kernel: str,
        shape: tuple[int, ...],
        values: Floats,
        parameters: Floats,
        t: float | Floats = 0.0,
    ) -> Floats:
        """A kernel at one point, or at each row of `values`."""
        values = np.ascontiguousarray(values, dtype=np.float64)
        parameters = np.ascontiguousarray(parameters, dtype=np.float64)
        out = np.zeros((*values.shape[:-1], *shape))
        if values.ndim > 1:
            times = np.full(len(values), t)
            _at_rows(
                self._code.address(kernel),
                times,
                values,
                parameters,
                out.reshape(len(out), math.prod(shape)),
            )
            return out
        if kernel not in self._functions:
            self._functions[kernel] = _PointFunction(self._code.address(kernel))
        self._functions[kernel](t, values.tobytes(), parameters.tobytes(), out.ctypes.data)
        return out


@Driver
def _at_rows(kernel: int, times: Floats, values: Floats, parameters: Floats, out: Floats) -> None:
    for row in range(len(values)):
        point, result = pointer(values, row * values.shape[1]), pointer(out, row * out.shape[1])
        call_point(kernel, times[row], point, pointer(parameters, 0), result)
