"""What is derived once for each kind of unit, against deriving it for each population."""

import random

import pytest
import sympy

import popc
from popc.compiler.algebra.derivatives import Differentiator
from popc.compiler.closures import close, kinds
from popc.compiler.derivation import Derivation
from popc.compiler.ir import likeness
from popc.compiler.ir.atoms import State, parameter
from popc.compiler.ir.functions import in_standard_terms
from popc.dsl.diagnostics import Source
from popc.runtime.abi import Statistic, Variable

# The names sort differently from the order of the ring, and one is a word of the assumptions.
NEURONS = """
param N = 100, b = 1.05, g = 0.1, D = 0.01, tau = 0.3
unit Cell(a) {
    input I
    noise xi
    dx/dt = x - x^3/3 - y + I
    dy/dt = x + a + sqrt(2*D)*xi
    init x ~ Normal(a, 0.1)
}
population the[N] = Cell(a = b)
population B[N] = Cell(a = b)
population alpha[N] = Cell(a = b)
population other[N] = Cell(a = 2*b)
population rough[N] = Cell(a = b)
couple the -> B, B -> alpha, alpha -> the, B -> other, B -> rough: I += g*mean(pre.x(t - tau) - x)
observe third = mean((B.x - mean(alpha.x(t - tau)))^3)
closure cumulants(1) for rough
adiabatic
"""
PHASES = """
param N = 100, K = 2, w = 0.5
noise eta stratonovich
unit Clock(omega) {
    phase theta
    input I
    dtheta/dt = omega + I + 0.1*sin(theta)*eta
    init theta ~ Normal(0, 1)
}
population Z[N] = Clock(omega ~ Lorentzian(1, w))
population A[N] = Clock(omega ~ Lorentzian(1, w))
population M[N] = Clock(omega ~ Lorentzian(2, w))
couple Z -> A, A -> Z, A -> M: I += K*mean(sin(pre.theta(t - 1) - theta))
observe second = mean(cos(2*A.theta))
"""


def derived(text):
    return Derivation(Source("model", text), (), {})


def separately(monkeypatch):
    def unlike_any(expressions):
        return likeness.Form(object(), ())

    for module in (likeness, kinds):
        monkeypatch.setattr(module, "form_of", unlike_any)


def assert_equal(first, second):
    """At a random point, since equal expressions may be written differently."""
    assert list(first) == list(second)
    draw = random.Random(0)
    for key, value in first.items():
        assert value.free_symbols == second[key].free_symbols, key
        point = {
            x: sympy.Float(draw.uniform(0.2, 0.9)) for x in sorted(value.free_symbols, key=str)
        }
        one, other = (complex(in_standard_terms(x).xreplace(point)) for x in (value, second[key]))
        assert one == pytest.approx(other, rel=1e-12), key


def formulas(derivation):
    system, equilibria = derivation.reduced, derivation.equilibria
    found = {}
    for x in derivation.moments.variables:
        parts = {"rate": x.rate, "factor": x.factor, "start": x.start} | x.noise
        found |= {(x.symbol, x.label, x.place, part): value for part, value in parts.items()}
    for name in ("observables", "closed_forms", "start_misfits", "kept_signs"):
        found |= {(name, key): value for key, value in dict(getattr(system, name)).items()}
    for name in ("remaining", "linear", "closed_forms"):
        found |= {(key, name): value for key, value in getattr(equilibria, name).items()}
    return found | {step.unknowns: sum(step.equations) for step in equilibria.steps}


@pytest.mark.parametrize(
    ("text", "firsts"),
    [
        (NEURONS, ["the", "other", "rough"]),
        (PHASES + "closure ott_antonsen", ["Z", "M"]),
        (PHASES + "closure fourier(2)", ["Z", "M"]),
    ],
    ids=["cumulants", "ott_antonsen", "fourier"],
)
def test_renaming_gives_what_a_derivation_of_each_gives(text, firsts, monkeypatch):
    closed = []

    def noting(closure):
        return lambda each, is_alone: closed.append(each.name) or closure(each, is_alone)

    monkeypatch.setattr(close, "CLOSURES", {key: noting(x) for key, x in close.CLOSURES.items()})
    shared = derived(text)
    found = formulas(shared)
    assert closed == firsts
    separately(monkeypatch)
    each = derived(text)
    assert_equal(found, formulas(each))
    assert closed[len(firsts) :] == [x.name for x in each.network.populations]
    for name in ("assumptions", "names", "requirements", "truncations"):
        assert getattr(shared.moments, name) == getattr(each.moments, name)
    assert "<" not in " ".join(shared.moments.assumptions)


def test_an_average_that_fails_names_its_own_population():
    text = PHASES + "observe bad = mean(A.omega*cos(A.theta))\nclosure ott_antonsen"
    with pytest.raises(popc.ModelError, match=r"A\.omega") as failure:
        _ = derived(text).moments
    assert "Z." not in str(failure.value)


def means(*populations):
    return [State(Statistic.cumulant(Variable(each, "x"))) for each in populations]


def test_only_a_renaming_makes_two_forms_the_same():
    (a, b, c), g, h = means("A", "B", "C"), parameter("g"), parameter("h")
    key = likeness.form_of([g * a**2 + 2 * b, a]).key
    assert likeness.form_of([g * c**2 + 2 * a, c]).key == key
    others = [g * a**2 + 2 * a, h * a**2 + 2 * b, g * a**2 + 3 * b, g * b**2 + 2 * a]
    others.append(g * a**2 + 2 * b.changed(delay=g))
    assert all(likeness.form_of([each, a]).key != key for each in others)


def test_shared_derivatives_are_sympys():
    (a, b, c), g, differentiator = means("A", "B", "C"), parameter("g"), Differentiator()
    for x, y, weight in ((a, b, 2), (b, a, 2), (c, a, 3), (b, c, 2)):
        rate = (x * sympy.sin(x - y) + weight * sympy.atan(y - x**2) - sympy.exp(g * x) * y) / g
        symbols = a, b, c, g
        found = {each: differentiator(rate, each) for each in symbols}
        assert_equal(found, {each: rate.diff(each) for each in symbols})
