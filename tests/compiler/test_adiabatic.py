import numpy as np
import pytest
import scipy.optimize

import popc
from support import field_of, final, orders

RATE_UNITS = """
    param eps = 0.01, g = 0.8, tau = 1, w = -6
    unit U {
        input I
        noise xi
        eps * x' = -x + g*tanh(x) + s + sqrt(eps)*xi
    }
    population P[100] = U
    s' = -s + w*mean(tanh(P.x(t - tau)))/4 + 0.5
    adiabatic mean(P.x), var(P.x)
"""
FOLDING = """
    param eps = 1e-3
    eps * x' = -x^3/3 + x - y
    y' = 0.1
    init x = 2, y = -2/3
    adiabatic x
"""


@pytest.fixture(scope="module")
def rate_units():
    return popc.loads(RATE_UNITS.replace("input I", ""))


def test_algebraic_variables_are_the_limit_of_fast_ones(rate_units):
    (reduced,) = rate_units.reduced.stability().equilibria
    errors = []
    for eps in (2e-3, 1e-3, 5e-4):
        (full,) = rate_units.with_params(eps=eps).moments.stability().equilibria
        assert full.state == pytest.approx(reduced.state, abs=1e-10)
        errors.append(full.roots[0] - reduced.roots[0])
    assert orders(errors) == pytest.approx([1, 1], abs=0.02)


def test_a_run_keeps_the_algebraic_equations_and_follows_the_fast_system(rate_units):
    model = rate_units.with_params(eps=1e-3)
    reduced = model.reduced.simulate(4, every=0.5)
    start = reduced.isel(t=0)
    x, spread = float(start["mean(P.x)"]), float(start["var(P.x)"]) ** 0.5
    full = model.with_init(f"P.x ~ Normal({x}, {spread})").moments.simulate(4, every=0.5, rtol=1e-6)
    for name in ("mean(P.x)", "var(P.x)", "s"):
        assert reduced[name].values == pytest.approx(full[name].values, abs=5e-3)


def test_hopf_points_with_algebraic_variables(rate_units):
    (point,) = rate_units.reduced.hopf({"tau": (0, 3)}).points
    (near,) = rate_units.with_params(eps=1e-5).moments.hopf({"tau": (0, 3)}).points
    assert (point.params["tau"], point.omega) == pytest.approx(
        (near.params["tau"], near.omega), rel=1e-4
    )


def test_the_end_of_a_branch_is_reported_where_it_is():
    model = popc.loads(FOLDING)
    run = model.reduced.simulate(10)
    expected = scipy.optimize.brentq(lambda x: x - x**3 / 3 - 1 / 3, 1, 2)
    assert final(run, "x") == pytest.approx(expected, abs=1e-9)
    with pytest.raises(popc.ComputationError, match=r"\(x\) ends at t = 13\.333.*y = 0\.66666"):
        model.reduced.simulate(20)


def test_the_end_of_a_branch_in_closed_form():
    model = popc.loads("x' = y - x^2\ny' = -1\ninit y = 1\nadiabatic x")
    assert final(model.reduced.simulate(0.75), "x") == pytest.approx(0.5)
    with pytest.raises(popc.ComputationError, match=r"\(x\) ends at t = (1,|0\.9999)"):
        model.reduced.simulate(2)


def test_a_variance_passes_from_zero_to_the_branch_that_takes_over():
    model = popc.loads("""
        unit U {
            x' = a*x - x^3 - x^5/15
        }
        population P[9] = U
        a' = 1
        init a = -1
        adiabatic
    """)
    run = model.reduced.simulate(2, every=0.25)
    expected = np.maximum(0, (np.sqrt(9 + 4 * run["a"].values) - 3) / 2)
    assert run["var(P.x)"].values == pytest.approx(expected, abs=1e-6)


def test_the_partial_form_keeps_the_other_cumulants():
    text = popc.load("one_population").text.replace(
        "adiabatic", "adiabatic var(A.x), cov(A.y, A.x)"
    )
    model = popc.loads(text)
    assert field_of(model, "reduced")[0].differential == 3
    full = model.moments.stability().equilibria[0]
    assert full.state in [pytest.approx(e.state) for e in model.reduced.stability().equilibria]


def test_a_neutral_system_is_refused_by_name():
    model = popc.loads(popc.load("chemical_synapses").text + "adiabatic\n")
    with pytest.raises(popc.ModelError, match=r"(?s)past of var\(A.x\).*neutral.*moments"):
        model.reduced.stability()
    assert model.moments.stability().equilibria[0].stable
