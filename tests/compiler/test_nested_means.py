"""Means inside means, against sums over all pairs and triples of units."""

import itertools

import numpy as np
import pytest

import popc
from support import final, rates_at

MODEL = """
unit U(x) {{
    input {inputs}
    {equations}
}}
unit Other(x) {{ y' = 0 }}
let around(u) = mean(cos(P.x - u))
population P[5] = U(x ~ Uniform(0, 2))
population Q[3] = Other(x ~ Uniform(-1, 2))
{couples}
"""
P, Q = 0.2 + 0.4 * np.arange(5), np.array([-0.5, 0.5, 1.5])


def over(function, *populations):
    return np.mean([function(*each) for each in itertools.product(*populations)])


# Each coupling, with what the unit whose own value is x receives.
SUMS = {
    "mean(mean(sin(2*pre.x - P.x - x)))": lambda x: over(lambda j, k: np.sin(2 * j - k - x), P, P),
    "mean(mean((pre.x - P.x)^2*x))": lambda x: 2 * P.var() * x,
    "mean(pre.x*mean(sin(P.x - pre.x)))": lambda x: over(lambda j, k: j * np.sin(k - j), P, P),
    "mean(P.x*mean(sin(P.x - pre.x)))": lambda x: over(lambda j, k: j * np.sin(j - k), P, P),
    "mean(tanh(mean(pre.x*P.x^2)))": lambda x: np.tanh(P * np.mean(P**2)).mean(),
    "mean(around(pre.x)^2)": lambda x: over(lambda j: np.cos(P - j).mean() ** 2, P),
    "var(mean(pre.x*P.x^2))": lambda x: np.var(P * np.mean(P**2)),
    "mean(mean(exp(P.x - Q.x + x)))": lambda x: over(lambda j, k: np.exp(j - k + x), P, Q),
    "mean(mean(mean(cos(pre.x + P.x - Q.x - x))))": lambda x: over(
        lambda j, k, m: np.cos(j + k - m - x), P, P, Q
    ),
    # One index serves all the names in a mean that no other encloses, or that has only one.
    "mean(pre.x*P.x)": lambda x: np.mean(P**2),
    "mean((P.x - mean(P.x))^2)": lambda x: P.var(),
    "mean((pre.x - mean(P.x))*(P.x - mean(pre.x)))": lambda x: P.var(),
    "mean(pre.x*mean(mean(pre.x*P.x)))": lambda x: P.mean() ** 3,
}


def model_with(*couplings, more=""):
    numbers = range(len(couplings))
    text = MODEL.format(
        inputs=", ".join(f"I{k}" for k in numbers),
        equations="\n".join(f"y{k}' = I{k}*(1 + x)" for k in numbers),
        couples="\n".join(f"couple P -> P: I{k} += {each}" for k, each in enumerate(couplings)),
    )
    return popc.loads(text + more)


def test_the_exact_system_has_the_multiple_sums():
    run = model_with(*SUMS).exact.simulate(time=1)
    for k, (coupling, received) in enumerate(SUMS.items()):
        expected = over(lambda x, received=received: received(x) * (1 + x), P)
        assert final(run, f"mean(P.y{k})") == pytest.approx(expected, rel=1e-10), coupling


@pytest.mark.parametrize("closure", ["gaussian", "cumulants(3)"])
def test_cumulant_closures_average_each_index_apart(closure):
    text = "unit U { input I\n x' = I }\npopulation P[9] = U\nclosure " + closure
    model = popc.loads(text + "\ncouple P -> P: I += mean(mean((pre.x - P.x)^2*(pre.x - x)))")
    state = {"mean(P.x)": 0.7, "var(P.x)": 0.3, "cumulant(P.x,P.x,P.x)": 0.1}
    rates = rates_at(model, state)
    assert rates["mean(P.x)"] == pytest.approx(0 if closure == "gaussian" else 0.1, abs=1e-14)
    assert rates["var(P.x)"] == pytest.approx(-4 * 0.3**2)


def test_each_index_may_have_its_own_delay():
    text = "unit U { input I\n x' = 1\n y' = I\n init x = t }\npopulation P[4] = U"
    model = popc.loads(text + "\ncouple P -> P: I += mean(mean((pre.x(t - 2) - P.x(t - 0.5))^2))")
    for system in (model.exact, model.moments):
        assert final(system.simulate(time=1), "mean(P.y)") == pytest.approx(1.5**2)


def test_three_body_oscillators_are_bistable_as_skardal_and_arenas_found():
    model = popc.loads("""
    unit Oscillator(omega) {
        phase theta
        input I
        dtheta/dt = omega + I
    }
    population P[2000] = Oscillator(omega ~ Lorentzian(0, 1))
    couple P -> P: I += 1.8*mean(sin(pre.theta - theta))
    couple P -> P: I += 5*mean(mean(sin(2*pre.theta - P.theta - theta)))
    closure ott_antonsen
    """)
    squares = np.sort(np.roots([5, 1.8 - 5, 2 - 1.8]))
    found = sorted(np.hypot(*each.state.values()) for each in model.moments.stability().equilibria)
    assert found == pytest.approx([0, *np.sqrt(squares)], abs=1e-9)


@pytest.mark.parametrize(
    ("coupling", "words"),
    [
        ("mean(mean(tanh(pre.x - P.x)))", r"tanh\(.*pre.x.*cannot be separated"),
        ("mean(tanh(mean(P.x*Q.x)))", "could run over P or over Q"),
        ("mean(var(pre.x - P.x))", "belongs to the statistic around it"),
        ("mean(P.x*Q.x)", "runs over two populations"),
    ],
)
def test_what_is_not_a_separable_sum_is_refused_by_name(coupling, words):
    with pytest.raises(popc.ModelError, match=words):
        model_with(coupling)


def test_two_means_over_one_name_are_pointed_out():
    with pytest.warns(match="no double sum"):
        model_with("mean(mean(pre.x*pre.x))").exact.simulate(time=1)


def test_a_mean_in_a_function_that_takes_the_outer_index_is_pointed_out():
    with pytest.warns(match="inside gap runs over its argument too"):
        popc.loads(
            "unit U {\nx' = -x\n}\npopulation P[4] = U\n"
            "let gap(u) = mean((P.x - u)^2)\nobserve spread = mean(gap(P.x))"
        )
