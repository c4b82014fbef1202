"""Averages over several variables: their values, their work, and the refusal of too much of it."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special

import popc
from popc.runtime.native.calls import evaluate
from popc.runtime.quadrature.averages import nodes_so_far
from support import field_of, final

TERMS = {
    "tanh(2*x)/(1 + exp(-3*y))": lambda x, y: np.tanh(2 * x) * scipy.special.expit(3 * y),
    # The weight lies many deviations from the mean.
    "exp(6*x)/(1 + x^2)/(1 + exp(y))": lambda x, y: np.exp(6 * x) / (1 + x**2) / (1 + np.exp(y)),
    # Too steep for the trapezoid rule, and odd about its node at 0.
    "tanh(60*x)*atan(1 + y)": lambda x, y: np.tanh(60 * x) * np.arctan(1 + y),
    "exp(-2000*x^2)/(2 + y^2)": lambda x, y: np.exp(-2000 * x**2) / (2 + y**2),
}
# The means, the deviations and the correlation.
STATES = [
    (0.4, -0.2, 0.5, 0.8, -0.6),
    (0.0, 0.0, 0.9, 0.4, 0.0),
    (0.1, 0.3, 0.7, 0.6, 1.0),
    (0.2, 1.0, 0.6, 0.0, 0.0),
    (0.02, -3.0, 1e-3, 1.2, 0.9),
]
TWO = """
    param a = 1.5
    unit U {
        noise xi, eta
        x' = -x + a*tanh(2*x)/(1 + exp(-3*y)) + 0.3*xi
        y' = -1 - y + 0.3*eta
        init x ~ Normal(0.5, 0.5), y ~ Normal(1, 0.5)
    }
    population P[50] = U
"""


def with_terms(terms):
    units = (
        f"unit U{i} {{\n x' = {term}\n y' = 0\n}}\npopulation P{i}[9] = U{i}"
        for i, term in enumerate(terms)
    )
    return field_of(popc.loads("\n".join(units)))


def by_trapezoids(function, state):
    """On a grid far finer than any feature: E[f], E[f (x − m)], E[f (y − m)], and ∂E[f]/∂var x."""
    mean_x, mean_y, spread_x, spread_y, correlation = state
    u, v = np.linspace(-16, 16, 8001)[:, None], np.linspace(-9, 9, 181)
    weights = np.exp(-(u**2 + v**2) / 2)
    dx, dy = spread_x * u, spread_y * (correlation * u + np.sqrt(1 - correlation**2) * v)
    values = function(mean_x + dx, mean_y + dy) * weights / weights.sum()
    return [(values * each).sum() for each in (1, dx, dy, (u**2 - 1) / (2 * spread_x**2))]


@pytest.mark.parametrize("state", STATES)
def test_two_variables_against_a_fine_grid(state):
    field, parameters = with_terms(TERMS)
    mean_x, mean_y, spread_x, spread_y, correlation = state
    own = [mean_x, mean_y, spread_x**2, spread_y**2, correlation * spread_x * spread_y]
    values = np.tile(own, len(TERMS))
    with field.checking_accuracy():
        rates, slopes = field.rates(values, parameters), field.jacobian(values, parameters)
    for index, (term, function) in enumerate(TERMS.items()):
        mean, with_x, with_y, by_variance = by_trapezoids(function, state)
        expected, first = [mean, 0, 2 * with_x, 0, with_y], 5 * index
        assert rates[first : first + 5] == pytest.approx(expected, rel=1e-10, abs=1e-13), term
        if not correlation:
            assert slopes[first, first + 2] == pytest.approx(by_variance, rel=1e-9, abs=1e-12), term


def test_three_variables_against_a_closed_form_and_in_few_nodes():
    """Given y, the argument is normal, and the average of erf is another erf."""
    model = popc.loads("unit U {\n x' = erf(x*y + z)\n y' = 0\n z' = 0\n}\npopulation P[9] = U")
    field, parameters = field_of(model)
    y = np.linspace(-6, 8, 1401)
    given_y = scipy.special.erf((0.3 * y - 0.2) / np.sqrt(1 + 2 * (0.4 * y**2 + 0.5)))
    expected = np.average(given_y, weights=np.exp(-((y - 1) ** 2) / (2 * 0.3)))
    before = nodes_so_far()
    rates = field.rates(np.array([0.3, 1, -0.2, 0.4, 0.3, 0.5, 0, 0, 0]), parameters)
    assert rates[0] == pytest.approx(expected, abs=1e-13)
    # A series that fails and four panels take 160 nodes for each variable, before any is halved.
    assert 32**3 <= nodes_so_far() - before < 160**3


@pytest.mark.parametrize("weights", [(2.0, -1.5), (0.0, 3.0), (0.0, 0.0)])
def test_a_function_of_one_weighted_sum_is_an_average_over_one_variable(weights):
    model = popc.loads(
        """
        param a = 1, b = 1, tau = 1
        unit U {
            input I
            x' = y*tanh(a*x + b*y)
            y' = I
        }
        population P[9] = U
        couple P -> P: I += mean(tanh(a*pre.x(t - tau) + b*pre.y(t - tau)))
        """
    )
    field, _ = field_of(model)
    assert field.layout.average_dimensions == (1, 1)
    state = 0.4, -0.2, 0.5, 0.8, -0.6
    rates = field.residual(np.array([0.4, -0.2, 0.25, 0.64, -0.24]), np.array([*weights, 1]))
    plain, _, with_y, _ = by_trapezoids(
        lambda x, y: np.tanh(weights[0] * x + weights[1] * y), state
    )
    assert rates[:2] == pytest.approx([with_y - 0.2 * plain, plain], abs=1e-12)


def test_a_slab_far_out_in_the_tail_is_no_missed_tolerance():
    field, parameters = with_terms(["if(x > 0 and x < 1, exp(-1/(x*(1 - x))), 0)"])
    with field.checking_accuracy():
        rates = field.rates(np.array([1.355, 0, 1e-4, 0, 0]), parameters)
    assert np.abs(rates).max() < 1e-250


def test_numba_calls_an_average_as_llvm_does():
    field, parameters = field_of(popc.loads(TWO))
    values, kernel = np.array([0.4, -0.2, 0.25, 0.64, -0.24]), field.layout.rates
    by_numba = evaluate(SimpleNamespace(address=kernel._compiled.address), (5,), values, parameters)
    assert by_numba == pytest.approx(field.rates(values, parameters), rel=1e-14)


@pytest.mark.parametrize(
    "work",
    [
        lambda model: model.moments.simulate(20),
        lambda model: model.moments.simulate(20, method="heun", dt=0.01),
        lambda model: model.compare(20, seed=1),
        lambda model: model.moments.stability(),
        lambda model: model.moments.hopf({"a": (1, 2)}),
    ],
)
def test_too_much_work_is_refused_early_with_its_size(work, monkeypatch):
    monkeypatch.setenv("POPC_MAX_NODES", "1e6")
    before = nodes_so_far()
    said = r"limit is 1e\+06.* 5 equations .*1 over 2 variables.*\de\+\d+ nodes .*each.*cumulants"
    with pytest.raises(popc.ArgumentError, match=said):
        work(popc.loads(TWO))
    assert nodes_so_far() - before < 1e6


def test_the_estimate_of_a_diagram_is_close_to_its_work(monkeypatch):
    system, before = popc.loads(TWO).moments, nodes_so_far()
    system.hopf({"a": (1, 2)})
    work, before = nodes_so_far() - before, nodes_so_far()
    monkeypatch.setenv("POPC_MAX_NODES", str(work / 2))
    with pytest.raises(popc.ArgumentError, match="this analysis would take"):
        system.hopf({"a": (1, 2)})
    assert nodes_so_far() - before < work / 10
    monkeypatch.setenv("POPC_MAX_NODES", str(2 * work))
    system.hopf({"a": (1, 2)})
    for more in ({"cycles": True}, {"resolution": 8}):
        with pytest.raises(popc.ArgumentError, match="this analysis would take"):
            system.bifurcations({"a": (1, 2)}, **more)


def test_the_search_for_a_cycle_is_refused_before_a_run_that_is_too_long(monkeypatch):
    """The oscillation dies out so slowly that no run settles."""
    slow = "x' = -y + 1e-4*(tanh(x)*tanh(y) - x)\n y' = x\n init x ~ Normal(1, 0.1)"
    model = popc.loads(f"unit U {{\n {slow}, y ~ Normal(0, 0.1)\n}}\npopulation P[9] = U")
    monkeypatch.setenv("POPC_MAX_NODES", "1e8")
    before = nodes_so_far()
    with pytest.raises(popc.ArgumentError, match=r"search for the cycle .* not yet settled"):
        model.moments.cycle()
    assert nodes_so_far() - before < 1e8


def test_an_estimate_gives_up_on_a_single_long_average(monkeypatch):
    monkeypatch.setenv("POPC_MAX_NODES", "1e6")
    model = popc.loads("unit U {\n x' = erf(x*y + z)\n y' = 0\n z' = 0\n}\npopulation P[9] = U")
    before = nodes_so_far()
    with pytest.raises(popc.ArgumentError, match="1 over 3 variables"):
        model.moments.stability()
    assert nodes_so_far() - before < 32**3


def test_the_remedies_work_and_the_limit_changes_no_number(monkeypatch):
    usual = final(popc.loads(TWO).moments.simulate(5), "mean(P.x)")
    monkeypatch.setenv("POPC_MAX_NODES", "inf")
    assert final(popc.loads(TWO).moments.simulate(5), "mean(P.x)") == pytest.approx(usual, 1e-9)
    monkeypatch.setenv("POPC_MAX_NODES", "1")
    run = popc.loads(TWO + "closure cumulants(1)").moments.simulate(5)
    assert final(run, "mean(P.y)") == pytest.approx(2 * np.exp(-5) - 1, 1e-6)
    monkeypatch.setenv("POPC_MAX_NODES", "many")
    with pytest.raises(popc.ArgumentError, match="must be a positive number"):
        popc.loads(TWO).moments.simulate(5)
