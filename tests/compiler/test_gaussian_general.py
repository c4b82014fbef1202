"""Gaussian averages of non-polynomial units, against adaptive quadrature of their own equations."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import sympy

import popc
from support import field_of, rates_at

FUNCTIONS = {
    **{
        name: getattr(np, name)
        for name in ("exp", "sin", "cos", "tanh", "cosh", "sinh", "log", "pi")
    },
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "erf": scipy.special.erf,
    "atan": np.arctan,
    "step": lambda u: 1.0 * (u >= 0),
    "where": np.where,
    "pulse": lambda u, r: (1 - r * r) / (2 * np.pi * (1 - 2 * r * np.cos(u) + r * r)),
}
PARAMETERS = {"a": 0.3, "k": -1.7}
KINKS = [0, 0.3, 1, -1, -0.3, 1 / 1.7, -1 / 1.7, 0.5]


def unit(*terms):
    """One variable for each term, all independent, so that one compilation serves them all."""
    names = [f"x{index}" for index in range(len(terms))]
    units = [
        f"unit U{name} {{\n x' = {term} + 0*a*k\n}}\npopulation P{name}[9] = U{name}"
        for name, term in zip(names, terms, strict=True)
    ]
    return popc.loads("param a = 0.3, k = -1.7\n" + "\n".join(units)), [
        f"P{name}.x" for name in names
    ]


def function_of(term):
    code = compile(term.replace("^", "**").replace("if(", "where("), "term", "eval")

    def function(x, y=0.0):
        with np.errstate(all="ignore"):
            return eval(code, FUNCTIONS | PARAMETERS | {"x": np.float64(x), "y": y})

    return function


def average(function, mean, variance):
    spread = np.sqrt(variance)
    points = [z for kink in KINKS if abs(z := (kink - mean) / spread) < 14]
    options = {"points": points, "limit": 500, "epsabs": 1e-12, "epsrel": 1e-12}
    weighted = lambda z: function(mean + spread * z) * np.exp(-z * z / 2)  # noqa: E731
    return scipy.integrate.quad(weighted, -14, 14, **options)[0] / np.sqrt(2 * np.pi)


CLOSED = [
    "x^2*exp(k*x)",
    "x*sin(2*x + a)^2*exp(-x/2)",
    "cosh(k*x) + x*sinh(x)*cos(x)",
    "2^x",
    "step(x - a)*x^2 - abs(k*x + 1)",
    "max(x, a)*exp(x)",
    "min(max(x, 0), 1)",
    "if(x > -a and x < a, x^3, 1)",
    "x*pulse(x - a, 0.8)",
]
NUMERIC = [
    "x*tanh(k*x + a)",
    "1/(1 + exp(-300*(x - a)))",
    "(x - a)/(1 - exp(k*(x - a)))",
    "1/(1 + 4*exp(-x/3)*(1 - exp(k*(x - a)))/(x - a))",
    "x^2/(a^2 + x^2) + erf(x)*atan(k*x)",
    "sqrt(max(x - a, 0))",
    "if(x > 0 and x < a, tanh(x), sin(x))",
    "step(x^2 - 1) + abs(tanh(x))",
    "exp(-2000*x^2) + log(1 + exp(x))",
]
STATES = [(0.2, 0.5), (-1.1, 2.0), (0.31, 1e-4), (0.7, 1e-12)]


@pytest.mark.parametrize("terms", [CLOSED, NUMERIC], ids=["closed", "numeric"])
def test_means_and_variances_of_one_variable(terms):
    model, names = unit(*terms)
    field, _ = field_of(model)
    assert field.layout.uses_quadrature == (terms is NUMERIC)
    for mean, variance in [*STATES, (0.45, 0), (0, 0), (0.3, 0)]:
        state = {
            f"{f}({name})": v for name in names for f, v in (("mean", mean), ("var", variance))
        }
        with field.checking_accuracy():
            rates = rates_at(model, state)
        for name, term in zip(names, terms, strict=True):
            f = function_of(term)
            if variance:
                spread = 2 * average(lambda x, f=f, mean=mean: (x - mean) * f(x), mean, variance)
                expected = average(f, mean, variance), spread
            else:
                expected = float(f(mean) if np.isfinite(f(mean)) else f(mean + 1e-8)), 0
            found = rates[f"mean({name})"], rates[f"var({name})"]
            assert found == pytest.approx(expected, rel=1e-8, abs=1e-7 if not variance else 1e-9), (
                term,
                mean,
            )


@pytest.mark.parametrize("terms", [CLOSED, NUMERIC], ids=["closed", "numeric"])
def test_generated_derivatives_against_differences(terms):
    model, _ = unit(*terms)
    field, parameters = field_of(model)
    for state in [*STATES[:2], (0.45, 1e-5)]:
        values = np.tile(state, len(terms))
        for derivative, rates, point in (
            (field.jacobian(values, parameters), lambda v: field.rates(v, parameters), values),
            (
                field.sensitivity(values, parameters),
                lambda p, v=values: field.rates(v, p),
                parameters,
            ),
        ):
            steps = 1e-6 * np.eye(len(point))
            differences = (
                np.array([rates(point + step) - rates(point - step) for step in steps]) / 2e-6
            )
            assert derivative == pytest.approx(differences.T, rel=1e-6, abs=2e-6)


def test_the_jacobian_at_zero_variance_is_the_units_own():
    model = popc.loads("unit U {\n x' = -x + 3*tanh(x)\n}\npopulation P[9] = U")
    found = [e for e in model.moments.stability().equilibria if e.state["var(P.x)"] < 1e-12]
    assert len(found) == 3
    for each in found:
        slope = -1 + 3 / np.cosh(each.state["mean(P.x)"]) ** 2
        assert sorted(each.roots.real) == pytest.approx(sorted([slope, 2 * slope]), abs=1e-10)


@pytest.mark.parametrize(
    "term",
    [
        "y*tanh(x - k*y)",
        "tanh(x)*atan(y + a*x)",
        "sin(x*y)",
        "y^2*exp(x)*cos(y)",
        "step(x)*tanh(y)",
    ],
)
def test_two_correlated_variables(term):
    model = popc.loads(
        f"param a = 0.3, k = -1.7\nunit U {{\n x' = {term}\n y' = a*k\n}}\npopulation P[9] = U"
    )
    mean, covariance = np.array([0.4, -0.2]), np.array([[0.3, -0.25], [-0.25, 0.6]])
    nodes, weights = np.polynomial.legendre.leggauss(150)
    axis, widths = np.append(nodes - 1, nodes + 1) * 4, np.tile(weights, 2) * 4
    points = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    gaps = points - mean[:, None]
    density = np.exp(-(gaps * np.linalg.solve(covariance, gaps)).sum(axis=0) / 2)
    density *= np.outer(widths, widths).ravel() / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))
    weighted = function_of(term)(*points) * density
    names = ["mean(P.x)", "mean(P.y)", "var(P.x)", "var(P.y)", "cov(P.x,P.y)"]
    rates = rates_at(model, dict(zip(names, [*mean, 0.3, 0.6, -0.25], strict=True)))
    expected = [weighted.sum(), -0.51, 2 * weighted @ gaps[0], 0, weighted @ gaps[1]]
    assert [rates[name] for name in names] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("log(x)", "undefined"),
        ("sqrt(a*x)", "undefined"),
        ("x^a", "undefined"),
        ("x/(1 + x)", "pole"),
        ("1/x^2", "pole"),
        ("tan(x)", "pole"),
        ("1/(1 - exp(k*x))", "pole"),
        ("exp(x^4)", "grows"),
        ("step(x^2 - a)", "not linear"),
    ],
)
def test_a_term_with_no_average_is_refused_by_name(term, cause):
    model, _ = unit(f"-x + {term}")
    with pytest.raises(
        popc.ModelError, match=rf"(?s)model:3:\d+: error: .*x.*{cause}.*cumulants\(1\)"
    ):
        model.moments.simulate(1)


def test_a_missed_tolerance_is_reported():
    model = popc.loads(
        "unit U {\n x' = tanh(sin(1e5*x))\n init x ~ Normal(0, 1)\n}\npopulation P[9] = U"
    )
    with pytest.warns(popc.PopcWarning, match="missed its tolerance"):
        model.moments.simulate(1e-9, dt=1e-9, method="euler")


def test_the_symbolic_form_of_an_average_is_an_ordinary_integral():
    system = popc.loads("unit U {\n x' = tanh(x) + abs(x)\n}\npopulation P[9] = U").moments
    values = {system.variables["mean(P.x)"]: 0.2, system.variables["var(P.x)"]: 0.5}
    found = sympy.N(system.equations[0].rhs.subs(values))
    assert float(found) == pytest.approx(average(function_of("tanh(x) + abs(x)"), 0.2, 0.5))


@pytest.mark.parametrize("state", [(0.3, 1.0, 0.02, 4.0, 0.25), (0.999, -1.0, 1e-5, 0.01, -2e-4)])
def test_a_bounded_factor_times_a_function_of_another_variable(state):
    """The exponential comes out by a shift of the means, and the bounded variable is outermost."""
    rate = "if(x > 0 and x < 1, sin(3*x)^2/(1 + x), 0)*(exp(y/2) + y*tanh(y))"
    model = popc.loads(f"unit U {{ x' = {rate}\n y' = 0 }}\npopulation P[9] = U")
    names = ("mean(P.x)", "mean(P.y)", "var(P.x)", "var(P.y)", "cov(P.x,P.y)")
    mean_x, mean_y, var_x, var_y, covariance = state
    z = np.linspace(-12, 12, 601)

    def given(x):
        slope = covariance / var_x
        y = mean_y + slope * (x - mean_x) + np.sqrt(var_y - slope * covariance) * z
        inner = np.average(np.exp(y / 2) + y * np.tanh(y), weights=np.exp(-z * z / 2))
        density = np.exp(-((x - mean_x) ** 2) / (2 * var_x)) / np.sqrt(2 * np.pi * var_x)
        return np.sin(3 * x) ** 2 / (1 + x) * inner * density * np.array([1, 2 * (x - mean_x)])

    low = max(0, mean_x - 12 * np.sqrt(var_x))
    expected = scipy.integrate.quad_vec(given, low, 1, epsrel=1e-12)[0]
    rates = rates_at(model, dict(zip(names, state, strict=True)))
    assert [rates["mean(P.x)"], rates["var(P.x)"]] == pytest.approx(expected, rel=1e-8)
