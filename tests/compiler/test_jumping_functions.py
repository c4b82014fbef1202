"""mod, floor, ceil, sign and atan2, against numpy and closed forms."""

import math

import numpy as np
import pytest
import sympy

import popc
from support import field_of, final, rates_at

FORMULAS = {
    "mod(u, 0.75)": lambda u: np.mod(u, 0.75),
    "mod(u, -2)": lambda u: np.mod(u, -2),
    "floor(u/49)": lambda u: np.floor(u / 49),
    "ceil(3*u)": lambda u: np.ceil(3 * u),
    "sign(u)": np.sign,
    "atan2(u, u - 1)": lambda u: np.arctan2(u, u - 1),
}


def test_rates_starts_and_units_all_have_numpys_values():
    lines = [f"let f{k}(u) = {formula}" for k, formula in enumerate(FORMULAS)]
    unit = [f"y{k}' = f{k}(x)\nz{k}' = 0\ninit z{k} = f{k}(a)" for k in range(len(FORMULAS))]
    lines += ["param a = 1", "unit U {", "x' = 0", "init x = a", *unit, "}"]
    model = popc.loads("\n".join([*lines, "population P[3] = U", "closure cumulants(1)"]))
    for a in (-3.3, -1.5, 0.0, 1e-9, 2.0, 49.0):
        for system in (model.with_params(a=a).exact, model.with_params(a=a).moments):
            run = system.simulate(time=1)
            for k, function in enumerate(FORMULAS.values()):
                found = [final(run, f"mean(P.{name}{k})") for name in "yz"]
                assert found == pytest.approx([function(a)] * 2, rel=1e-9, abs=1e-20), (a, k)


def test_numbers_are_rounded_exactly():
    text = "param a = floor(log(8)/log(2)), b = mod(-7, 3), c = atan2(0, 0), d = ceil(-pi)"
    assert dict(popc.loads(f"{text}\nx' = a + b + c + d").params) == {
        "a": 3,
        "b": 2,
        "c": 0,
        "d": -3,
    }
    with pytest.raises(popc.ModelError, match="not a finite"):
        popc.loads("x' = mod(1, 0)")


def test_derivatives_are_those_between_the_jumps():
    model = popc.loads("x' = mod(x, y) + floor(x)*sign(y)\ny' = atan2(y, x) + ceil(y)")
    field, parameters = field_of(model)
    slopes = field.jacobian(np.array([7.0, 3.0]), parameters)
    assert slopes == pytest.approx(np.array([[1, -2], [-3 / 58, 7 / 58]]))


def test_the_gaussian_closure_averages_sign_and_refuses_the_others_by_name():
    text = "unit U {{ noise xi\n x' = -{} + xi }}\npopulation P[9] = U"
    rates = rates_at(popc.loads(text.format("sign(x)")), {"mean(P.x)": 0.3, "var(P.x)": 2.0})
    assert rates["mean(P.x)"] == pytest.approx(-math.erf(0.3 / 2))
    for call in ("mod(x, 2)", "floor(x)", "ceil(x)", "atan2(x, -1)"):
        with pytest.raises(popc.ModelError, match=f"jumps of {call.split('(')[0]}"):
            _ = popc.loads(text.format(call)).moments.equations


def test_a_users_own_names_hide_the_functions():
    model = popc.loads("param sign = -2, floor = 5\nlet mod(a, b) = a*b\nx' = mod(sign, floor)")
    assert rates_at(model, {"x": 0}) == {"x": -10}


def test_they_are_written_as_typed_and_as_mathematics():
    model = popc.loads("x' = floor(x/3) + ceil(x) + mod(t, 2) + sign(x) + atan2(x, 2)")
    equations = model.moments.equations
    for part in (r"\lfloor \frac{x}{3}", r"\lceil x", "{mod}(t, 2)", "{sign}(x)", "{atan2}(x, 2)"):
        assert part in equations._repr_latex_()
    t = sympy.Symbol("t")
    value = equations[0].rhs.subs(sympy.Function("x")(t), -4.5).subs(t, 5)
    assert float(value) == pytest.approx(-2 - 4 + 1 - 1 + math.atan2(-4.5, 2))


@pytest.mark.parametrize(
    ("condition", "area"),
    [("n > 2 or t > 1", 2), ("n < 2 or t > 1", 3), ("t > 1 and n < 2", 2), ("t > 1 and n > 2", 0)],
)
def test_a_condition_may_have_a_part_that_is_known_beforehand(condition, area):
    run = popc.loads(f"const n = 1\nx' = if({condition}, 1, 0)").moments.simulate(3)
    assert float(run["x"][-1]) == pytest.approx(area)
