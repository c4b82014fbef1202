"""Runs of closures on networks."""

import numpy as np
import pytest
from scipy.linalg import expm

import popc
from popc.runtime.abi import MOMENTS, SystemKey
from written_out import both, by_node

pytestmark = pytest.mark.filterwarnings("ignore:.*never used")

NOISY = """unit U(a) {
    input I
    noise xi
    x' = %s - y + I + 0.1*xi
    y' = 0.2*(x + a)
    init x = a + 0.1*sin(t)
}"""
PHASE = "unit U(w) {\n phase th\n input I\n%s th' = w + I + sin(th)%s\n init th ~ %s\n}"
SINE = "G * mean(sin(pre.th(t - L/v) - th))"
SHARED = "g' = -g + %s + %s.x(t - 1)\nobserve o = %s\nevent e when %s > 0.1: g += 1"
CASES = {
    "gaussian": (NOISY % "x - x^3/3", 9, "a = 1 + b", "G * mean(pre.x(t - L/v) - x)"),
    "algebraic": (
        NOISY % "-x - x^3/3 - x^5",
        9,
        "a = 1 + b",
        "G * mean(pre.x(t - L/v) - x)",
        "adiabatic",
    ),
    "ott_antonsen": (
        PHASE % ("", "", "Lorentzian(0, 0.3)"),
        9,
        "w ~ Lorentzian(b, 0.1)",
        SINE,
        "closure ott_antonsen",
    ),
    "fourier": (
        PHASE % (" noise xi\n", " + 1.5*xi", "Normal(w, 1)"),
        9,
        "w = b",
        SINE,
        "closure fourier(5)",
    ),
    "lorentzian": (
        "unit U(e) {\n input I\n x' = x^2 + e + I\n event spike when x >= 100: x = -100\n"
        " init x ~ Lorentzian(0, 1)\n}",
        9,
        "e ~ Lorentzian(b, 1)",
        "G * mean(pre.spike(t - L/v))",
        "closure lorentzian",
    ),
    "shared variables, an event, and a step at each node's own time": (
        "unit U(a) {\n input I\n x' = -x + I + a*step(t - 2 - a)\n init x = a\n}",
        1,
        "a = b",
        "G * tanh(pre.x(t - L/v) - x(t - L)) + pre.a * g",
        SHARED % ("mean(A.x^2)", "A[1]", "var(A.x)", "mean(A.x)"),
        "let m = (A0.x + A1.x + A2.x)/3, q = (A0.x^2 + A1.x^2 + A2.x^2)/3\n"
        + SHARED % ("q", "A1", "q - m^2", "m"),
    ),
}
OPTIONS = {"algebraic": [{}, {"method": "radau", "rtol": 1e-6}, {"history": "uncoupled"}]}
OPTIONS["gaussian"] = [{}, {"method": "heun", "dt": 0.01}]


@pytest.mark.parametrize("case", CASES)
def test_a_network_runs_as_the_same_model_written_out(case):
    network, by_hand = both(*CASES[case])
    for options in OPTIONS.get(case, [{}]):
        own, other = (x.reduced.simulate(8, every=0.5, **options) for x in (network, by_hand))
        assert len(own.data_vars) > 1
        for name, values in own.items():
            assert values.values == pytest.approx(by_node(other, name), abs=1e-9)


LINEAR = """
array W = [[0]], L = [[0]], b = [0]
param v = 1
unit U(start) {
    input I
    x' = -x + I
    init x = start
}
population A[1] on W = U(start = b)
couple A -> A over W: I += pre.x(t - L/v)
"""


def test_without_delays_it_follows_the_matrix_exponential_and_short_ones_tend_to_that():
    random = np.random.default_rng(1)
    W = random.normal(size=(12, 12)) * (random.random((12, 12)) < 0.3)
    W[3], start = 0, random.normal(size=12)
    model = popc.loads(LINEAR).with_params(W=W, L=0 * W, b=start)
    expected = expm(2 * (W - np.eye(12))) @ start
    assert model.moments.simulate(2)["mean(A.x)"][-1].values == pytest.approx(expected, abs=1e-7)
    delayed = model.with_params(L=random.random((12, 12)))
    ends = [delayed.with_params(v=v).moments.simulate(2)["mean(A.x)"][-1] for v in (1e3, 1e4)]
    errors = [float(np.abs(each - expected).max()) for each in ends]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.02)


def test_many_delays_keep_their_accuracy_though_steps_do_not_stop_at_each():
    """Until the first signals come back a second time, the solution is a sum of closed forms."""
    random, count = np.random.default_rng(2), 30
    W, L = random.normal(size=(count, count)) / 5, 1 + random.random((count, count))
    start = random.normal(size=count)
    model = popc.loads(LINEAR).with_params(W=W, L=L, b=start)
    drive = W @ start
    # For s = t − L ≥ 0 a source has moved from its start by (drive − start)(1 − e^(−s)).
    s = 2 - L
    echoes = (W * (drive - start) * (1 - np.exp(-s) - s * np.exp(-s))).sum(axis=1)
    expected = drive + (start - drive) * np.exp(-2) + echoes
    for rtol in (1e-4, 1e-6, 1e-8):
        end = model.moments.simulate(2, rtol=rtol)["mean(A.x)"][-1]
        assert end.values == pytest.approx(expected, abs=3 * rtol)


def test_the_source_is_the_same_for_any_graph():
    text = "array W = %s\nunit U {\n input I\n x' = -x + I\n}\npopulation A[1] on W = U\n"
    text += "couple A -> A over W: I += tanh(pre.x(t - 1))"
    graphs = "ring(5, 1)", "random_graph(5000, 0.001, 3)", "[[0, 1], [2, 0]]"
    derivations = [popc.loads(text % each)._bound.compiled.derivation for each in graphs]
    assert len({each.modules(SystemKey(MOMENTS))[0] for each in derivations}) == 1


def test_single_units_draw_their_start_and_their_spread_node_by_node():
    model = popc.loads(
        "array W = ring(400, 1)\nunit U(w) {\n x' = w\n y' = 0\n init y ~ Normal(2, 0.5)\n}\n"
        "population A[1] on W = U(w ~ Uniform(0, 1))"
    )
    end = model.moments.simulate(1, seed=4).isel(t=-1)
    assert end["mean(A.x)"].values == pytest.approx((np.arange(400) + 0.5) / 400)
    assert (end["mean(A.y)"].mean(), end["mean(A.y)"].std()) == pytest.approx((2, 0.5), abs=0.06)


@pytest.mark.parametrize(
    ("coupling", "rest", "words"),
    [
        ("x * mean(pre.x^2)", "adiabatic", "no node can be reduced on its own"),
        ("mean(pre.x)", "g' = 0\nevent e when mean(A.I) > 1: g += 1", "over the edges"),
        ("mean(pre.x) * eta", "noise eta", "reads other nodes"),
    ],
)
def test_what_would_tie_the_nodes_together_is_refused(coupling, rest, words):
    model = popc.loads(
        f"array W = ring(3, 1)\n{NOISY % '-x'}\npopulation A[9] on W = U(a = 1)\n"
        f"couple A -> A over W: I += {coupling}\n{rest}"
    )
    with pytest.raises(popc.ModelError, match=words):
        model.reduced.simulate(1)


def test_a_large_network_takes_no_implicit_steps():
    model = popc.loads(LINEAR).with_params(W=np.eye(700), L=np.eye(700), b=np.ones(700))
    with pytest.raises(popc.ArgumentError, match="too large"):
        model.moments.simulate(1, method="radau")
