"""Gaussian averages of any function of up to three variables, with their derivatives by the means.

The variables are made independent, and are then averaged one inside the other by `level.smooth`.
"""

import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from popc.runtime.abi import POINTS
from popc.runtime.arrays import Floats
from popc.runtime.errors import warn
from popc.runtime.native import formulas
from popc.runtime.native.intrinsics import (
    address_of,
    atomic_add,
    atomic_read,
    call_point,
    counter_at,
    pointer,
)
from popc.runtime.native.jit import POINT, Kernel, allocating, numba_kernel
from popc.runtime.quadrature.layout import (
    COVARIANCE,
    DIMENSION,
    FAILURES,
    HIGH,
    INTEGRAND,
    ITSELF,
    JOB_SIZE,
    LOW,
    MEAN,
    MOST_NODES,
    NODES,
    ORDER,
    POSITION,
    REACH,
    REFERENCE,
    ROOM,
    SINGULAR,
    SLOPES,
    SUITS_GRID,
    TOLERANCE,
    VARIABLE,
    VARIANCE,
    room_for,
)
from popc.runtime.quadrature.level import smooth

# The most that an inner variable may move for each unit of an outer one.
_STEEPEST = 100.0
_NO_LIMIT = 2**62


def _shared(name: str, value: int) -> tuple[ctypes.c_int64, Callable[[], int]]:
    """A number that Python and kernels both reach, and a compiled function for its address."""
    number, symbol = ctypes.c_int64(value), f"popc.quadrature_{name}"
    llvmlite.binding.add_symbol(symbol, ctypes.addressof(number))
    return number, address_of(symbol)


_failures, _failures_address = _shared("failures", 0)
_nodes, _nodes_address = _shared("nodes", 0)
_most_nodes, _most_nodes_address = _shared("most_nodes", _NO_LIMIT)
_smooth_address = address_of(smooth.symbol)


def nodes_so_far() -> int:
    return _nodes.value


@contextmanager
def giving_up_after(nodes: float) -> Iterator[None]:
    """Meanwhile an average that takes more is NaN."""
    _most_nodes.value = int(min(nodes, _NO_LIMIT))
    try:
        yield
    finally:
        _most_nodes.value = _NO_LIMIT


@contextmanager
def checking_quadrature() -> Iterator[None]:
    before = _failures.value
    yield
    if _failures.value != before:
        warn(
            f"a Gaussian average missed its tolerance of {TOLERANCE:g}, so the result may be less "
            "accurate. The function is singular, or oscillates too fast for the spread of the "
            "units. closure cumulants(1) needs no average."
        )


@allocating
def _decorrelate(job: Floats) -> None:
    """C = L D Lᵀ, with the largest variance first, so that the entries of L stay small.

    A variable that reaches one of its limits is favoured. It needs many panels there, which an
    inner level would pay for at every node of the outer ones.
    """
    dimension, covariance = int(job[DIMENSION]), job[COVARIANCE:SLOPES].reshape(3, 3)
    slopes, taken = job[SLOPES : SLOPES + 9].reshape(3, 3), 0
    for level in range(dimension):
        best, most = -1, 0.0
        for i in range(dimension):
            room = min(job[MEAN + i] - job[LOW + i], job[HIGH + i] - job[MEAN + i])
            is_cut = room < REACH * math.sqrt(max(covariance[i, i], 0.0))
            claim = covariance[i, i] * (_STEEPEST**2 if is_cut else 1.0)
            if not taken >> i & 1 and (best < 0 or claim > most):
                best, most = i, claim
        taken |= 1 << best
        variance = job[VARIANCE + level] = max(covariance[best, best], 0.0)
        job[VARIABLE + level] = best
        for i in range(dimension):
            is_later = not taken >> i & 1 and variance > 0
            slope = covariance[i, best] / variance if is_later else 0.0
            slopes[i, level] = min(max(slope, -_STEEPEST), _STEEPEST)
        for i in range(dimension):
            for j in range(dimension):
                covariance[i, j] -= slopes[i, level] * slopes[j, level] * variance


@allocating
def _by_variables(job: Floats, table: Floats, out: Floats) -> None:
    """From derivatives along the levels to those by each variable's mean.

    Level a differentiates along ∂_a + Σ L_ia ∂_i, so each ∂ is found from those of later levels.
    """
    dimension, base = int(job[DIMENSION]), int(job[ORDER]) + 1
    for first in range(dimension - 1, -1, -1):
        for later in range(first + 1, dimension):
            slope = job[SLOPES + 3 * int(job[VARIABLE + later]) + first]
            stride, other = base ** (dimension - 1 - first), base ** (dimension - 1 - later)
            for done in range(1, base):
                for index in range(len(table) - 1, -1, -1):
                    if index // stride % base >= done and index // other % base + 1 < base:
                        out[index] = slope * table[index - stride + other]
                    else:
                        out[index] = 0
                for index in range(len(table)):
                    table[index] -= out[index]
    for index in range(len(table)):
        target = 0
        for level in range(dimension):
            digit = index // base ** (dimension - 1 - level) % base
            target += digit * base ** (dimension - 1 - int(job[VARIABLE + level]))
        out[target] = table[index]


@numba_kernel(POINT, smooth)
def gaussian_average(order: float, request: Any, _: Any, result: Any) -> None:
    """The table of derivatives, up to this order by each mean.

    The request holds the integrand's address, the dimension, whether the integrand is analytic,
    each variable's two limits, the means, the covariances of the upper triangle, and the
    integrand's constants.
    """
    dimension, base = int(request[1]), int(order) + 1
    size = base**dimension
    job = np.empty(JOB_SIZE + dimension * room_for(size // base) + 2 * size)
    job[:JOB_SIZE] = 0.0
    table, integrand, read = job[len(job) - 2 * size :], int(request[0]), 3 + 3 * dimension
    job[MOST_NODES] = atomic_read(counter_at(_most_nodes_address()))
    job[INTEGRAND], job[ITSELF] = integrand, _smooth_address()
    job[DIMENSION], job[ORDER], job[SUITS_GRID] = dimension, order, request[2] * (dimension > 1)
    for i in range(dimension):
        job[LOW + i], job[HIGH + i] = request[3 + 2 * i], request[4 + 2 * i]
        job[MEAN + i] = request[3 + 2 * dimension + i]
        job[ROOM + i] = JOB_SIZE + i * room_for(size // base)
        for j in range(i, dimension):
            job[COVARIANCE + 3 * i + j] = job[COVARIANCE + 3 * j + i] = request[read]
            read += 1
    constants = pointer(numba.carray(request, read), read)
    _decorrelate(job)
    # A sum like 1 + tanh u has the rounding error of its terms, however small it is itself.
    job[POSITION:JOB_SIZE:POINTS] = 0.3
    call_point(integrand, 1.0, pointer(job, POSITION), constants, pointer(table, 0))
    job[REFERENCE] = min(abs(table[0]), 1.0) if math.isfinite(table[0]) else 0.0
    # Where the function is 0/0, its values close by have lost their digits.
    job[POSITION:JOB_SIZE:POINTS] = 0.0
    call_point(integrand, 1.0, pointer(job, POSITION), constants, pointer(table, 0))
    job[SINGULAR] = not math.isfinite(table[0])
    call_point(_smooth_address(), 0.0, pointer(job, 0), constants, pointer(table, 0))
    _by_variables(job, table[:size], numba.carray(result, size))
    atomic_add(counter_at(_failures_address()), int(job[FAILURES]))
    atomic_add(counter_at(_nodes_address()), int(job[NODES]))


def averager(
    integrand: Kernel, limits: list[tuple[float, float]], is_analytic: bool
) -> Callable[..., Any]:
    """A function for kernels that list `gaussian_average` and `integrand` among their calls.

    It takes the highest order of derivative, as a literal, and a tuple of the means, the
    covariances of the upper triangle and the integrand's constants. It returns the derivatives as a
    flat table on the kernel's stack. The call is written in place, so it compiles nothing.
    """
    double = ir.DoubleType()
    ends = (end for pair in limits for end in pair)
    fixed = [double(float(each)) for each in (len(limits), is_analytic, *ends)]

    def write(builder: Any, order: int, arguments: Sequence[Any]) -> Any:
        function = formulas.point_function(builder.module, integrand.symbol)
        address = builder.sitofp(builder.ptrtoint(function, ir.IntType(64)), double)
        entries = [address, *fixed, *arguments]
        request = builder.alloca(double, len(entries))
        for index, entry in enumerate(entries):
            builder.store(entry, builder.gep(request, [ir.IntType(64)(index)]))
        table = builder.alloca(double, (order + 1) ** len(limits))
        callee = formulas.point_function(builder.module, gaussian_average.symbol)
        builder.call(callee, [double(float(order)), request, request, table])
        return table

    def signature(typing: Any, order: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            numbers = [
                context.cast(builder, builder.extract_value(values[1], index), kind, types.float64)
                for index, kind in enumerate(arguments)
            ]
            return write(builder, order.literal_value, numbers)

        return types.CPointer(types.float64)(order, arguments), generate

    average = extending.intrinsic(prefer_literal=True)(signature)
    setattr(average, formulas.TABLE_WRITER, write)
    return cast(Callable[..., Any], average)
