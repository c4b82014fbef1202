"""The derivation against Burić et al. 2010 and Franović et al. 2013, with their misprints
mended.
"""

import re

import numpy as np
import pytest
import sympy
from sympy import atan, exp, sqrt

import popc
from support import symbolic_rates

t, eps, b, D, c, tau = sympy.symbols("t eps b D c tau")
NAMES = ["mean({}.x)", "mean({}.y)", "var({}.x)", "var({}.y)", "cov({0}.x,{0}.y)"]


def paper_moments(system, population, c, tau):
    names = [name.format(population) for name in NAMES]
    m, m_y, s_x, s_y, u = (system.variables[name] for name in names)
    rates = [
        (m - m**3 / 3 - s_x * m - m_y + c * (m.subs(t, t - tau) - m)) / eps,
        m + b,
        (2 * s_x * (1 - m**2 - s_x - c) - 2 * u) / eps,
        2 * u + 2 * D,
        (u * (1 - m**2 - s_x - c) - s_y) / eps + s_x,
    ]
    return dict(zip(names, rates, strict=True))


def paper_delta(root, c, tau):
    k = c - 1 + b**2
    radical = sqrt(k**2 + 4 * D)
    slope = (1 - c + b**2 - radical - 2 * b**2 * k / radical) / 2
    return eps * root**2 - slope * root - c * root * exp(-root * tau) + 1


def assert_same(derived, expected):
    assert derived.keys() == expected.keys()
    for name, rate in expected.items():
        assert sympy.expand(derived[name] - rate) == 0, name


def test_moment_equations_of_one_population():
    system = popc.load("one_population").moments
    assert_same(symbolic_rates(system), paper_moments(system, "A", c, tau))


def test_moment_equations_of_two_populations():
    system = popc.load("two_populations").moments
    g_in, tau_in, g_c, tau_c = sympy.symbols("g_in tau_in g_c tau_c")
    expected = {}
    for own, other in ("AB", "BA"):
        expected |= paper_moments(system, own, g_in, tau_in)
        source = system.variables[f"mean({other}.x)"].subs(t, t - tau_c)
        expected[f"mean({own}.x)"] += g_c * atan(source + b) / eps
    assert_same(symbolic_rates(system), expected)


def test_adiabatic_variance_is_the_physical_root():
    system = popc.load("one_population").reduced
    k = c - 1 + system.variables["mean(A.x)"] ** 2
    (held,) = (each.rhs for each in system.equations if each.lhs == system.variables["var(A.x)"])
    assert sympy.expand(held - (sqrt(k**2 + 4 * D) - k) / 2) == 0


def test_adiabatic_variance_does_not_cancel():
    model = popc.load("one_population").with_params(D=1e-20)
    (found,) = model.reduced.stability().equilibria
    assert found.state["var(A.x)"] == pytest.approx(1e-20 / (0.1 - 1 + 1.05**2), rel=1e-13, abs=0)


def test_equilibrium_in_closed_form():
    found = popc.load("one_population").moments.equilibrium
    k = c - 1 + b**2
    assert found["mean(A.x)"] == -b and found["cov(A.x,A.y)"] == -D
    expected = -b + b**3 / 3 + b * (sqrt(k**2 + 4 * D) - k) / 2
    assert sympy.expand(found["mean(A.y)"] - expected) == 0


def test_characteristic_equation_of_one_population():
    system = popc.load("one_population").reduced
    assert sympy.simplify(system.characteristic - paper_delta(system.root, c, tau)) == 0


def test_characteristic_equation_of_two_unequally_coupled_populations():
    system = popc.load("two_populations_asymmetric").reduced
    g_in, tau_in, g1, g2, tau1, tau2 = sympy.symbols("g_in tau_in g_c1 g_c2 tau_c1 tau_c2")
    root = system.root
    own = system.characteristic.subs(g1, 0)
    assert own.is_Pow and own.exp == 2
    assert sympy.simplify(own.base - paper_delta(root, g_in, tau_in)) == 0
    cross = -(root**2) * g1 * g2 * exp(-root * (tau1 + tau2))
    assert sympy.expand(system.characteristic - own - cross) == 0


def test_the_moments_characteristic_equation_vanishes_at_the_reference_root():
    model = popc.load("two_populations")
    function = model.moments.characteristic.subs(model.params)
    root = sympy.nsolve(function, model.moments.root, 0.3 + 18.6j)
    assert complex(root) == pytest.approx(0.338895612 + 18.613472140j, abs=1e-8)


def test_printed_equations_are_as_compact_as_a_papers(tmp_path):
    printed = popc.load("two_populations").compile(tmp_path)
    assert "Δ_A*Δ_B - g_c^2*λ^2*exp(-2*tau_c*λ) = 0" in printed
    assert "Δ_A = eps*λ^2 - F_A*λ - g_in*λ*exp(-tau_in*λ) + 1" in printed
    assert "eps * dm_x_A/dt = m_x_A - m_x_A^3/3" in printed
    assert "g_in*(m_x_A(t - tau_in) - m_x_A)" in printed


def test_the_printed_hopf_frequencies_are_the_roots_of_their_quartic(tmp_path):
    model = popc.loads(
        "param a = 0.3, k = 2, g = 1, tau = 1\nx' = y\ny' = -k*x - a*y - g*x(t - tau)"
    )
    section = model.compile(tmp_path).split("Hopf conditions for tau")[1]
    lines = re.findall(r"^  (\S+) = (.*)", section, re.M)
    named = {left: sympy.sympify(right) for left, right in lines if left == "A"}
    squares = [sympy.sympify(right).subs(named) for left, right in lines if left == "ω^2"]
    # (k − ω²)² + a²ω² = g²
    assert sorted(float(each.subs(model.params)) for each in squares) == pytest.approx(
        sorted(np.roots([1, 0.3**2 - 2 * 2, 2**2 - 1]))
    )
