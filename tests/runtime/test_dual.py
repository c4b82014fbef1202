import numpy as np
import pytest
import sympy

from popc.runtime.native import vector
from popc.runtime.native.dual import derivative, seeded

FORMULAS = [
    "x*y - x/y + 2/x - (3 - y)",
    "x**3 * y**-2 + x**y + 2**x + y**0.3",
    "exp(-x*y) + log(x + y) + sqrt(x*y)",
    "sin(x*y) * cos(x) + tan(y/2) + atan(x*y) + atan2(x, y)",
    "sinh(x) * cosh(x*y) + tanh(x - y) + erf(x*y) + erfc(x + y)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_mixed_derivatives_are_sympys(formula):
    x, y = sympy.symbols("x y")
    points = np.random.default_rng(1).uniform(0.3, 1.5, (2, 5))
    duals = {"x": seeded(points[0], [1.0, 1.0, 0.0]), "y": seeded(points[1], [0.0, 0.0, 1.0])}
    found = eval(formula, vars(vector) | duals)
    for chosen, by in {0: [], 1: [x], 4: [y], 3: [x, x], 6: [x, y], 7: [x, x, y]}.items():
        expected = sympy.sympify(formula).diff(*by) if by else sympy.sympify(formula)
        values = sympy.lambdify((x, y), expected, "scipy")(*points)
        assert derivative(found, chosen, 3) == pytest.approx(values, rel=1e-11)


def test_a_branch_that_is_not_taken_leaves_no_trace():
    x = seeded(np.array([-4.0, 4.0]), [1.0])
    with np.errstate(all="ignore"):
        found = vector.where(x > 0, vector.sqrt(x), abs(x) + vector.floor(x))
    assert derivative(found, 1, 1).tolist() == [-1, 0.25]
