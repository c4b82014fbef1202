"""Formulas that are 0/0 at a point, against the plain formula in 150 digits."""

import re

import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import popc
from popc.compiler.codegen.overflow import without_overflow
from popc.compiler.codegen.python import ScalarCode
from popc.compiler.derivation import Derivation
from popc.compiler.notation.text import Notation
from popc.dsl.diagnostics import Source
from support import final, rates_at

PARAMETERS = {"a": 2.0, "b": 3.0, "k": 10.0, "h": -40.0, "n": 2.5}
DECLARED = "param " + ", ".join(f"{name} = {value}" for name, value in PARAMETERS.items())
# Each formula, with the x at which it is 0/0.
EVERYWHERE = {
    "x/(exp(x/k) - 1)": 0,
    "(25 - x)/(exp(2.5 - 0.1*x) - 1)": 25,
    "(0.01*x + 0.55)/(1 - exp(-0.1*x - 5.5))": -55,
    "a*(x - h)/(1 - exp(-(x - h)/k))": -40,
    "x*(a - b*exp(-x/k))/(1 - exp(-x/k))": 0,
    "(a*x - b)/(1 - exp(-k*(a*x - b)) + (a*x - b)/n)": 1.5,
    "x^2*exp(x)/(exp(x) - 1)^2": 0,
    "x/(1 - 2^(-x))": 0,
    "(1/(1 + exp(-x)) - 1/2)/x": 0,
    "sin(x)/x": 0,
    "x/sinh(x/k)": 0,
    "(1 - cos(x))/x^2": 0,
    "1/tanh(x) - 1/x": 0,
    "1/x - 1/(exp(x) - 1)": 0,
    "(exp(-k*x) - exp(-k*b))/(x - b)": 3,
}
CLOSE_BY = {
    "log(1 + x)/x": 0,
    "(x - b)/log(x/b)": 3,
    "(exp(-a/x) - exp(-a/b))/(x - b)": 3,
    "(sqrt(1 + x) - 1)/x": 0,
    "cos(pi*x/2)/(1 - x^2)": 1,
    "cos(pi*x/2)/(x^2 - 1)": -1,
    "(x^n - 1)/(x - 1)": 1,
    "(x^2 - 1)/(x^2 + 2*x - 3)": 1,
    "(x - 1)/sin(pi*x)": 1,
    "(sin(a + x) - sin(a))/tan(x)": 0,
    "erf(x)/x": 0,
    "(1 + x)^(1/x)": 0,
}
BESIDE = (0, 1e-12, -1e-9, 1e-6, -1e-3, 0.24, -0.34, 0.49, -0.51, 0.8)
FAR = (5.1, -150, 1500, -1500, 1e5, -1e5)


def lowered(formula):
    network = Derivation(Source("model", f"{DECLARED}\nx' = {formula}"), [], {}).network
    return network.populations[0].variables[0].drift


def generated(formula):
    """The formula, three derivatives by x and one by b, from the source that a kernel gets."""
    value = lowered(formula)
    names = {each: each.name.replace("mean(x)", "x") for each in value.free_symbols}
    by_name = {name: symbol for symbol, name in names.items()}
    slopes = [value]
    for _ in range(3):
        slopes.append(slopes[-1].diff(by_name["x"]))
    slopes.append(value.diff(by_name["b"]) if "b" in by_name else 0 * value)
    targets = [(f"out[{index}]", without_overflow(each)) for index, each in enumerate(slopes)]
    code = compile("\n".join(ScalarCode(names).assignments(targets)), "kernel", "exec")

    def evaluate(x):
        numbers = {name: np.float64(each) for name, each in {**PARAMETERS, "x": x}.items()}
        space = {**vars(np), "erf": scipy.special.erf, **numbers, "out": np.zeros(5)}
        with np.errstate(all="ignore"):
            exec(code, space)
        return space["out"]

    return evaluate


def precise(formula, x):
    source = re.sub(r"\d+\.?\d*", r"mpf('\g<0>')", formula.replace("^", "**"))
    with mpmath.workdps(150):
        space = {**vars(mpmath), **{name: mpmath.mpf(each) for name, each in PARAMETERS.items()}}
        function = eval(f"lambda x, b=b: {source}", space)
        x, step = mpmath.mpf(x) + mpmath.mpf("1e-30"), mpmath.mpf("1e-18")
        by_b = mpmath.diff(lambda b: function(x, b), space["b"], h=step)
        return np.array([*mpmath.diffs(function, x, 3, h=step), by_b], dtype=float)


@pytest.mark.parametrize("formula", [*EVERYWHERE, *CLOSE_BY])
def test_values_and_derivatives_are_accurate_at_the_point_beside_it_and_far_away(formula):
    point, evaluate = (EVERYWHERE | CLOSE_BY)[formula], generated(formula)
    for offset in BESIDE + FAR * (formula in EVERYWHERE):
        expected, found = precise(formula, point + offset), evaluate(point + offset)
        if np.isfinite(expected).all():
            assert found[0] == pytest.approx(expected[0], rel=1e-12, abs=1e-25), offset
            assert found == pytest.approx(expected, abs=1e-10 * max(abs(expected)) + 1e-25), offset


GATE = """
let alpha(V) = 0.1*(V + 40)/(1 - exp(-(V + 40)/10))
let beta(V) = 4*exp(-(V + 65)/18)
"""
OPEN_SHARE = 1 / (1 + 4 * np.exp(-25 / 18))


@pytest.mark.parametrize("voltage", ["param V = -40", "const V = -40", "V' = -(V + 40)"])
def test_a_gate_rests_where_its_rate_is_zero_over_zero(voltage):
    model = popc.loads(f"{GATE}{voltage}\nm' = alpha(V)*(1 - m) - beta(V)*m")
    (found,) = model.moments.stability().equilibria
    assert found.state["m"] == pytest.approx(OPEN_SHARE, rel=1e-12)
    assert min(np.real(found.roots)) == pytest.approx(-1 / OPEN_SHARE, rel=1e-12)


def test_units_start_and_run_at_the_point():
    unit = "unit U {\nV' = 0\nm' = alpha(V)*(1 - m) - beta(V)*m\ninit V = -40, m = alpha(V)/2\n}"
    observed = "observe rate = mean(1/tanh(P.V + 40) - 1/(P.V + 40) + alpha(P.V))"
    model = popc.loads(f"{GATE}{unit}\npopulation P[9] = U\n{observed}")
    expected = OPEN_SHARE + (0.5 - OPEN_SHARE) * np.exp(-1 / OPEN_SHARE)
    for run in (model.exact.simulate(1, dt=1e-3), model.moments.simulate(1)):
        assert final(run, "mean(P.m)") == pytest.approx(expected, rel=1e-7)
        assert final(run, "rate") == pytest.approx(1, rel=1e-12)


def test_a_gaussian_average_passes_through_the_point():
    flux = "V*(c - 2*exp(-V/k))/(1 - exp(-V/k))"
    model = popc.loads(f"param k = 25, c = 3\nunit U {{ V' = {flux} }}\npopulation P[9] = U")

    def weighted(z, mean, variance):
        u = (mean + np.sqrt(variance) * z) / 25
        return 25 * (3 - 2 * np.exp(-u)) / scipy.special.exprel(-u) * np.exp(-z * z / 2)

    for state in ((0, 0), (1e-9, 1e-20), (0, 1e-6), (3, 400)):
        expected = scipy.integrate.quad(weighted, -12, 12, state, epsrel=1e-13)[0]
        found = rates_at(model, dict(zip(("mean(P.V)", "var(P.V)"), state, strict=True)))
        assert found["mean(P.V)"] == pytest.approx(expected / np.sqrt(2 * np.pi), rel=1e-11)


def test_parameters_may_take_the_values_that_have_a_limit_and_no_others():
    text = "param a = 2, b = 2, q = 0\nx' = (exp(-t/a) - exp(-t/b))/(a - b)\ny' = y*(1 - y^q)/q"
    model = popc.loads(f"{text}\nz' = q*log(q)\ninit y = 0.1")
    run = model.moments.simulate(3)
    assert final(run, "x") == pytest.approx(1 - 2.5 * np.exp(-1.5), rel=1e-6)
    assert final(run, "y") == pytest.approx(0.1 ** np.exp(-3), rel=1e-6)
    assert final(run, "z") == 0
    assert rates_at(model.with_params(q=2), {"x": 0, "y": 0, "z": 0})["y"] == 0
    for other in (lambda: model.with_params(a=0), lambda: popc.loads(f"{text} + 1/(a - b)")):
        with pytest.raises(popc.ModelError, match="the divisor"):
            other().moments.simulate(1)


def test_a_logarithm_times_zero_is_zero_and_keeps_its_infinite_slope():
    assert generated("x*(a - b*log(x))")(0.0)[:2].tolist() == [0, np.inf]
    assert generated("x^2*log(x/k)")(0.0)[:3].tolist() == [0, 0, -np.inf]
    assert generated("x*log(k/x)^2")(0.3) == pytest.approx(precise("x*log(k/x)^2", 0.3))


def test_a_guard_of_the_users_own_does_not_flatten_the_slope():
    assert generated("if(x == 0, 1, x/(1 - exp(-x)))")(0.0)[:3] == pytest.approx([1, 1 / 2, 1 / 6])
    assert generated("if(x == 0, 7, x/(1 - exp(-x)))")(0.0)[0] == 7


def test_a_function_of_a_radius_gives_its_hopf_point_the_right_criticality():
    """r′ = (μ − 1) r − μ r³/6 + …, and l1 is twice the cubic coefficient."""
    gain = "let r = sqrt(x^2 + y^2)\nlet g = mu*sin(r)/r - 1"
    model = popc.loads(f"param mu = 0.5\n{gain}\nx' = g*x - y\ny' = g*y + x")
    (point,) = model.moments.hopf({"mu": (0.5, 1.4)}).to_dict()["points"]
    assert point["omega"] == pytest.approx(1) and point["l1"] == pytest.approx(-1 / 3)


@pytest.mark.parametrize("start", ["0", "1/(V + 40)"])
def test_what_has_no_limit_is_refused_at_the_point(start):
    model = popc.loads(f"V' = -V/9\nm' = (V + 40)/abs(V + 40) - m\ninit V = -40, m = {start}")
    with pytest.raises((popc.ComputationError, popc.ArgumentError), match="m "):
        model.moments.simulate(1)


def test_zeros_that_meet_only_for_the_given_values_are_pointed_out():
    text = "param A = 4, B = 0.1, C = -1, D = {}\nV' = (A + B*V)/(C + exp(-(V + D)/10))"
    warned = [Derivation(Source("m", text.format(x)), [], {}).network.warnings for x in (40, 41)]
    assert "0/0 at one point for the given values of A, B, C, D" in warned[0][0].cause
    assert not warned[1]


@pytest.mark.parametrize("formula", ["x/(1 - exp(-x/k))", "(exp(-a/x) - exp(-a/b))/(x - b)"])
def test_the_equations_are_printed_as_they_were_typed(formula):
    assert Notation()(lowered(formula)) == formula
