"""The Fokker–Planck equations against ones derived by hand: in sympy, in code, and in print."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sympy
from sympy import Derivative, Function, Integral, cos, oo, pi, sin

import popc
from popc.compiler.report.density import describe_densities
from popc.compiler.report.web import as_html
from support import compiled

# The models share their parameters and an input, and each uses only some.
pytestmark = pytest.mark.filterwarnings("ignore:.*(is never used|nothing feeds)")

a, b, D, K, eps, tau, t, x, y, w, theta = sympy.symbols("a b D K eps tau t x y w theta")
LINEAR = "couple A -> A: I += K * mean(pre.x(t - tau) - x)"
SINE = "couple A -> A: I += K * mean(sin(pre.theta(t - tau) - theta))"
LORENTZIAN = "w ~ Lorentzian(a, b)"
KURAMOTO = "noise xi; phase theta; theta' = w + I + sqrt(2*D)*xi"


def text_of(unit, rest="", spread="", size="N"):
    """A semicolon ends a line."""
    formal, actual = (f"({spread.split()[0]})", f"({spread})") if spread else ("", "")
    return (
        "param N = 100, a = 2, b = 0.5, D = 0.1, K = 3, tau = 1, eps = 0.25;"
        f"unit U{formal} {{; input I; {unit}; }}; population A[{size}] = U{actual}; {rest}"
    ).replace(";", "\n")


def model_of(*parts, **more):
    return popc.loads(text_of(*parts, **more))


def equations_of(*parts, **more):
    return model_of(*parts, **more).density.equations


def coefficients_at(model, *points, values=(), step=lambda u: 1.0 * (u >= 0)):
    unit = compiled(model).density().populations[0]
    p = np.append(model._bound.values, 1.0)
    return unit.coefficients(0.0, np.array(values), p, list(map(np.array, points)), step)


def assert_same(found, expected):
    assert sympy.expand((found - expected).doit(integrals=False)) == 0


@pytest.mark.parametrize("sense, added", [("", 0), ("stratonovich", b**2 * x / (2 * eps**2))])
def test_multiplicative_noise_in_both_senses(sense, added):
    evolution, mean = equations_of(f"noise xi {sense}; eps*x' = a*x - x^3 + I + b*x*xi", LINEAR)
    p, m = Function("p")(x, t), Function("m_x")
    drift = (a * x - x**3 + K * (m(t - tau) - x)) / eps + added
    assert evolution.lhs == Derivative(p, t)
    assert_same(evolution.rhs, -(drift * p).diff(x) + ((b * x / eps) ** 2 * p).diff(x, 2) / 2)
    assert mean == sympy.Eq(m(t), Integral(x * p, (x, -oo, oo)))


def test_one_stratonovich_noise_in_two_variables():
    unit = "noise xi stratonovich; x' = -x + y*xi; y' = -y + b*x*xi"
    p = Function("p")(x, y, t)

    def along(f):
        return (y * f).diff(x) + (b * x * f).diff(y)

    (evolution,) = equations_of(unit)
    assert_same(evolution.rhs, (x * p).diff(x) + (y * p).diff(y) + along(along(p)) / 2)
    found = coefficients_at(model_of(unit), 2.0, 3.0)
    assert found == pytest.approx([-2 + 0.5, -3 + 0.75, 4.5, 1.5, 0.5])


def test_a_spread_is_integrated_with_its_law():
    rest = "couple A -> A: I += mean(pre.w * pre.x)"
    _, mean, law = equations_of("noise xi; x' = w - x + I + xi", rest, "w ~ Uniform(a, 3*a)")
    body = w * x * Function("p")(x, w, t) * Function("g")(w)
    assert mean.rhs == Integral(body, (x, -oo, oo), (w, a, 3 * a))
    assert law.rhs == 1 / (2 * a)
    *_, law = equations_of("noise xi; x' = w - x + xi", "", "w ~ Normal(a, b)")
    assert_same(law.rhs, sympy.exp(-((w - a) ** 2) / (2 * b**2)) / (b * sympy.sqrt(2 * pi)))


def test_plain_variables_and_nested_averages():
    rest = (
        "unit V {; v' = z - v; }; population B[1] = V; z' = -z + var(A.x);"
        "couple B -> A: I += pre.v(t - tau)"
    )
    evolution, first, second, mean, variance = equations_of("noise xi; x' = I - x + xi", rest)
    p, (v, z, m, s) = Function("p")(x, t), map(Function, ("v_B", "z", "m_x", "s_x"))
    assert_same(evolution.rhs, -((v(t - tau) - x) * p).diff(x) + p.diff(x, 2) / 2)
    assert (first.lhs, first.rhs, second.rhs) == (v(t).diff(t), z(t) - v(t), s(t) - z(t))
    assert (mean.lhs, variance.rhs) == (m(t), Integral((x - m(t)) ** 2 * p, (x, -oo, oo)))


def test_a_lorentzian_argument_moves_to_its_pole():
    evolution, cosine, _ = equations_of(KURAMOTO, SINE, LORENTZIAN)
    p, C, S = Function("p")(theta, t), Function("C")(t - tau), Function("S")(t - tau)
    (decay,) = (each for each in evolution.rhs.args if each.has(Integral))
    drift = a + K * (S * cos(theta) - C * sin(theta))
    assert_same(evolution.rhs - decay, -(drift * p).diff(theta) + D * p.diff(theta, 2))
    assert cosine.rhs == Integral(cos(theta) * p, (theta, -pi, pi))
    # For p = cos 2θ, the integral is 2π sin 2θ, so the term is −2b cos 2θ.
    (transform,) = decay.atoms(Integral)
    body = transform.function.replace(p.func, lambda angle, _: cos(2 * angle))
    around = 0.3 + (np.arange(16) + 0.5) * np.pi / 8
    values = sympy.lambdify([theta, *transform.variables], body)(0.3, around)
    assert values.mean() == pytest.approx(np.sin(0.6))
    assert_same(decay.subs(transform, 2 * pi * sin(2 * theta)), -2 * b * cos(2 * theta))


def test_the_damping_of_a_theta_neuron_is_not_blended():
    model = model_of("phase theta; theta' = 1 - (1 + cos(theta))*w", "", LORENTZIAN)
    drift, damping = coefficients_at(model, 3.0, step=None)
    assert (drift, damping) == pytest.approx([1 - 2 * (1 + np.cos(3)), 0.5 * (1 + np.cos(3))])


@pytest.mark.parametrize(
    "drift", ["w + sin(2*theta)", "w*cos(theta)", "w*(1 - cos(theta))*mean(sin(A.theta))"]
)
def test_no_pole_where_the_harmonics_are_not_analytic(drift):
    model = model_of(f"noise xi; phase theta; theta' = {drift} + xi", "", LORENTZIAN)
    (equation,) = compiled(model).derivation.densities().densities
    assert equation.spreads and not equation.poles


def test_a_blended_diffusion_is_not_negative():
    model = model_of("noise xi; x' = 1 - erf(x) + sqrt(max(x, 0))*xi")
    drift, diffusion = coefficients_at(model, [-0.1, 0.1], step=lambda u: 0.5 + u)
    assert drift == pytest.approx([1.1124629, 0.8875371])
    assert diffusion == pytest.approx([0, 0.03])


def test_only_what_varies_over_the_grid_is_blended():
    model = model_of("noise xi; x' = if(x >= 0 and a == 2, 1, -1) + xi")
    assert coefficients_at(model, 0.1, step=lambda u: 0.5 + u)[0] == pytest.approx(0.2)


def test_singular_points_are_real():
    model = model_of("noise xi; x' = 1/(x^2 + a) + sqrt(x*(b - x))*xi")
    (unit,) = compiled(model).density().populations
    assert sorted(unit.singular_points(model._bound.values)[0]) == [0, 0.5]


def test_two_phases_that_start_from_one_draw_start_together():
    model = model_of(
        "noise xi; phase u, v; u' = xi; v' = sin(u); init u ~ Lorentzian(0, b), v = u + 1"
    )
    (unit,) = compiled(model).density().populations
    u, v = unit.start(0.0, model._bound.values, [], [3.0])
    assert v - u == pytest.approx(1)


def test_one_noisy_unit_has_a_variance_and_a_mean_keeps_its_name():
    model = model_of("noise xi; x' = -x + xi", "observe m = A.x", size=1)
    quantities = compiled(model).derivation.densities().quantities
    assert all(value != 0 for value in quantities.values()) and len(quantities) == 3
    assert [each.name for each in compiled(model).density().unknowns] == ["mean(A.x)"]


NOISY = "noise xi; x' = I - x + xi"
REFUSED = {
    "3 variables": (text_of(f"{NOISY}; y' = x; z' = y"), "z' = y"),
    "common noise": (text_of(f"{NOISY} + eta", "noise eta"), "x' = I - x + xi + eta"),
    "no noise of their own": (text_of("x' = -x"), "x' = -x"),
    "first harmonic": (text_of("phase u; u' = w + sin(2*u)", "", LORENTZIAN), "u' = w + sin(2*u)"),
    "no noise reaches y": (text_of(f"{NOISY}; y' = -y"), "y' = -y"),
    "own past": (text_of("noise xi; x' = xi - x(t - 1)"), "x' = xi - x(t - 1)"),
    "floor": (text_of("noise xi; x' = xi - floor(x)"), "x' = xi - floor(x)"),
    "whole turn": (text_of("noise xi; phase u; u' = sin(u/2) + xi"), "u' = sin(u/2) + xi"),
    "may jump": (text_of("noise xi stratonovich; x' = step(x)*xi"), "x' = step(x)*xi"),
    "one unit with noise": (text_of(NOISY, "z' = A.x^2", size=1), "z' = A.x^2"),
    "Lorentzian spread": (text_of(f"{NOISY} + w", "", LORENTZIAN), LORENTZIAN),
    "Lorentzian draw": (text_of(f"{NOISY}; init x ~ Lorentzian(0, 1)"), "x' = I - x + xi"),
    "no population": ("x' = -x", "x' = -x"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_has_a_place_a_cause_and_a_remedy(cause):
    text, place = REFUSED[cause]
    with pytest.raises(popc.ModelError) as raised:
        compiled(popc.loads(text)).derivation.densities()
    (found,) = raised.value.diagnostics
    assert found.place.text == place and cause in found.cause and found.remedy


def test_a_grid_cannot_hold_a_delta_function(tmp_path):
    with pytest.raises(popc.ModelError, match="pulse"):
        popc.load("rotators_narrow").with_params(r=1).compile(tmp_path, system="density")


def test_compile_prints_the_equations_where_the_closure_does_not_fit(cli):
    Path("noisy.pop").write_text(text_of(KURAMOTO, f"{SINE}; closure gaussian", LORENTZIAN))
    assert cli("compile noisy.pop --system exact").status == 2
    printed = " ".join(cli("compile noisy.pop --system density --json").json["derivation"].split())
    assert (
        "∂p/∂t = -∂/∂theta[(a + K*(S(t - tau)*cos(theta) - C(t - tau)*sin(theta))) p] "
        "+ D ∂²p/∂theta² - b |∂/∂theta| p"
    ) in printed
    assert "g(w) = b/(pi*((w - a)^2 + b^2))" in printed
    assert "C(t) = ∫ cos(theta) p(theta, t) dtheta" in printed
    assert r"\int_{-\pi}^{\pi} \cos(\theta)" in Path("build/noisy/density.md").read_text("utf-8")


def test_a_symbol_never_reads_like_one_of_the_models():
    evolution, mean = equations_of("noise xi; p' = m_p - mean(A.p) + xi", "param m_p = 1")
    assert (str(evolution.lhs.expr), str(mean.lhs)) == ("rho(p, t)", "m_p_1(t)")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    unit = (
        "noise xi stratonovich; phase theta; theta' = v + xi; v' = w + I + if(v > 0, -v, 1) + v*xi"
    )
    model = model_of(unit, f"{SINE}; z' = var(A.v) - z; observe q = z^2", "w ~ Uniform(a, 3)")
    model.compile(tmp_path, system="density")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "density.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "<math" in as_html(describe_densities(compiled(model).derivation))


@pytest.mark.parametrize(
    "unit, line, status, is_offered",
    [
        (KURAMOTO, "", 0, True),
        (KURAMOTO, "closure gaussian", 2, True),
        ("phase theta; theta' = w + I + sin(2*theta)", "", 0, False),
        ("phase theta; theta' = w + I", "closure ott_antonsen", 0, False),
    ],
)
def test_check_offers_the_density_where_only_it_works(cli, unit, line, status, is_offered):
    Path("model.pop").write_text(text_of(unit, f"{SINE}; {line}", LORENTZIAN))
    outcome = cli("check model.pop")
    assert (outcome.status, "--system density" in outcome.err) == (status, is_offered)
