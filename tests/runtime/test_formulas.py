"""Kernels that go to LLVM directly, against the same kernels compiled by numba."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

import popc
from popc.compiler.codegen.modules import KERNEL_IMPORTS
from popc.io.cache import kernel_module
from popc.runtime.native.calls import evaluate
from popc.runtime.native.objects import CAN_LINK
from support import field_of

pytestmark = pytest.mark.skipif(not CAN_LINK, reason="numba compiles every kernel here")

NUMBERS = [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e-310, 800.0, -1e200, np.inf, -np.inf, np.nan]
FUNCTIONS = "atan cos cosh erf erfc exp log sin sinh sqrt tan tanh floor ceil"
FORMULAS = [
    *(f"x {sign} y" for sign in ("+", "-", "*", "/", "**", "<", "<=", ">", ">=", "==", "!=")),
    *(f"x ** {power}" for power in (0, 1, 2, 3, 17, 1.5, "(-0.5)")),
    *(f"{name}(x)" for name in FUNCTIONS.split()),
    *(f"(x < y) {sign} (x > 0.0)" for sign in "&|*"),
    *("t", "-x", "p[1]", "1e999", "(1e999 - 1e999)", "x == 0", "(x < y) == 0", "(x < y) * y"),
    *("atan2(x, y)", "mod(x, y)", "quadratic_root(0.5, x, y)", "normal_step(2.0, x, y)"),
    *("exp(x > y)", "(x if y else 2.0)", "((x < 1.0) if x < y else (y if y > 0.0 else -y))"),
]


def kernel_of(formulas):
    lines = ["x = values[0]", "y = values[1]", *(f"out[{i}] = {x}" for i, x in enumerate(formulas))]
    source = "\n    ".join(["@numba_kernel(POINT)\ndef f(t, values, p, out):", *lines])
    return kernel_module(KERNEL_IMPORTS + source)["f"]


def has_needed_numba(kernel):
    return kernel.address and "_compiled" in vars(kernel)


def test_each_operation_gives_numbas_value_also_at_zeros_infinities_and_nan():
    kernel, pairs = kernel_of(FORMULAS), np.array(list(product(NUMBERS, NUMBERS)))
    assert not has_needed_numba(kernel)
    found, expected = (
        evaluate(each, (len(FORMULAS),), pairs, np.array([3.0, 4.0]), 5.0).T
        for each in (kernel, SimpleNamespace(address=kernel._compiled.address))
    )
    for formula, own, numbas in zip(FORMULAS, found, expected, strict=True):
        np.testing.assert_allclose(own, numbas, rtol=1e-15, err_msg=formula)
        assert (np.signbit(own) == np.signbit(numbas))[own == 0].all(), formula


@pytest.mark.parametrize(
    ("formula", "value"),
    [("atan2(-(x > y), -1.0)", np.pi), ("(x < y) + (x < y)", 2), ("y // 2", 1), ("abs(-y)", 3)],
)
def test_integers_and_all_else_are_left_to_numba(formula, value):
    kernel = kernel_of([formula])
    assert has_needed_numba(kernel)
    assert evaluate(kernel, (1,), np.array([2.0, 3.0]), np.zeros(0)) == value


def test_a_usual_mean_field_does_not_need_numba():
    layout = field_of(popc.load("two_populations"), "reduced")[0].layout
    kernels = layout.rates, layout.jacobian, layout.sensitivity, layout.report
    assert not any(map(has_needed_numba, kernels))
