"""Sigmoids and their derivatives keep their values where their parts overflow."""

import mpmath
import numpy as np
import pytest
import sympy

from popc.compiler.codegen.overflow import without_overflow

x = sympy.Symbol("x", real=True)
FAR = [-5000.0, -720.0, -400.0, -3.0, 0.5, 400.0, 720.0, 5000.0]


@pytest.mark.parametrize(
    ("formula", "places"),
    [
        (1 / (1 + sympy.exp(-x)), FAR),
        (sympy.exp(x) / (2 + 3 * sympy.exp(x)), FAR),
        ((sympy.exp(2 * x) - 1) / (sympy.exp(2 * x) + 1), FAR),
        (sympy.log(1 + sympy.exp(x)), FAR),
        (1 / sympy.cosh(x), FAR),
        (x**20 / (sympy.Rational(1, 10**9) ** 20 + x**20), [1e-10, 1.1e-9, 1e-8]),
    ],
)
def test_values_and_three_derivatives(formula, places):
    for order in range(4):
        plain = formula.diff(x, order)
        with mpmath.workdps(60):
            expected = [float(sympy.lambdify(x, plain, "mpmath")(mpmath.mpf(at))) for at in places]
        with np.errstate(all="ignore"):
            found = sympy.lambdify(
                x, without_overflow(plain), [{"If": np.where, "Greater": np.greater}, "numpy"]
            )
            values = found(np.array(places))
        assert values == pytest.approx(expected, rel=1e-9, abs=1e-14 * np.abs(expected).max())
