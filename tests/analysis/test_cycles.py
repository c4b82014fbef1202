"""Periodic orbits, against closed forms and values computed apart from popc."""

from pathlib import Path

import numpy as np
import pytest

import popc


def value_of(result, kind, name):
    return [each["params"][name] for each in result["points"] if each["kind"] == kind]


def test_the_large_cycle_of_two_populations(cli):
    line = "cycle two_populations --init A.x=0 --init B.x=0 --json"
    result = cli(line, "--plot", "cycle.png", "-o", "cycle.nc").json
    assert result["period"] == pytest.approx(3.7761689, abs=1e-7)
    assert np.array(result["multipliers"][:2]) == pytest.approx(
        np.array([[1, 0], [0.368699, 0]]), abs=1e-6
    )
    assert result["stable"] and result["trivial_error"] < 1e-6
    assert Path("cycle.png").stat().st_size > 10_000


def test_the_cycle_of_the_moment_equations(cli):
    result = cli("cycle one_population --init A.x=0 --system moments --json").json
    assert result["period"] == pytest.approx(2.835632, abs=1e-6)


def test_mackey_and_glass(cli):
    result = cli("cycle mackey_glass --set tau=1 --json").json
    assert result["period"] == pytest.approx(3.11654441, abs=1e-8)
    assert result["multipliers"][1] == pytest.approx([-0.53427984, 0], abs=1e-7)
    result = cli("bifurcations mackey_glass --vary tau=0.3:1.4 --cycles --json --plot a.svg").json
    assert value_of(result, "period_doubling", "tau") == pytest.approx([1.324922] * 2, abs=1e-6)
    assert {each["kind"] for each in result["points"]} == {"hopf", "period_doubling"}
    assert result["intervals"]["stable_cycle"] == [pytest.approx([0.470819629, 1.4])]
    assert [each["depth"] for each in result["cycles"]] == [0, 0, 1, 1]
    (doubled,) = [x for x in result["cycles"] if x["depth"] and x["min"]["x"][0] > 0]
    line = "simulate mackey_glass --system reduced --set tau=1.4 --time 600 --discard 500"
    run = cli(f"{line} --every 0.005 --json")
    for key in ("min", "max"):
        assert doubled[key]["x"][-1] == pytest.approx(run.json["summary"]["x"][key], abs=1e-4)


def test_past_a_period_doubling_the_run_gives_the_doubled_cycle():
    single, double = (
        popc.load("mackey_glass").with_params(tau=x).reduced.cycle() for x in (1.31, 1.34)
    )
    assert double.period == pytest.approx(2 * single.period, rel=0.03)
    assert single.stable and double.stable


def test_a_homoclinic_end_of_the_broad_pulse(cli):
    line = "bifurcations rotators_broad --set mu=3 --set gamma=0.2 --vary K=-5:-3 --cycles --json"
    result = cli(line).json
    assert value_of(result, "homoclinic", "K") == pytest.approx([-3.782699], abs=1e-6)
    (branch,) = result["cycles"]
    assert set(branch["stable"]) == {False}


@pytest.mark.parametrize(
    ("r", "expected"),
    [
        (1, {"hopf": -4.21468650, "fold_of_cycles": -4.169342, "homoclinic": -4.442765}),
        (0.99, {"hopf": -4.18332182, "fold_of_cycles": -4.138103}),
    ],
)
def test_the_cycles_of_the_narrow_pulse(cli, r, expected):
    result = cli(f"bifurcations rotators_narrow --set r={r} --vary K=-5:-4 --cycles --json").json
    for kind, value in expected.items():
        assert value_of(result, kind, "K") == pytest.approx([value], abs=1e-6)
    window = [expected["hopf"], expected["fold_of_cycles"]]
    assert result["intervals"]["coexistence"] == [pytest.approx(window, abs=1e-6)]


@pytest.mark.parametrize(
    ("r", "coupling", "period", "multiplier"),
    [(1, -4.19, 3.975336, None), (0.99, -4.15, 4.123229, 0.999065)],
)
def test_weakly_attracting_cycles(r, coupling, period, multiplier):
    model = (
        popc.load("rotators_narrow")
        .with_params(r=r, K=coupling)
        .with_init("P.theta ~ Normal(0, 1.2)")
    )
    cycle = model.reduced.cycle()
    assert cycle.stable and cycle.period == pytest.approx(period, abs=1e-6)
    assert multiplier is None or cycle.multipliers[1] == pytest.approx(multiplier, abs=1e-6)


def test_a_fold_of_cycles_on_a_canard(cli):
    # Two populations that move in phase are one that feeds itself, at a quarter of the work.
    text = popc.load("one_population").text.split("couple A")[0]
    text = text.replace("c = 0.1, tau = 2.8", "g_c = 0.06").replace("D = 0.003", "D = 1e-4")
    Path("in_phase.pop").write_text(
        text + "couple A -> A: I += g_c * atan(mean(pre.x) + b)\nadiabatic", encoding="utf-8"
    )
    result = cli("bifurcations in_phase.pop --vary g_c=0.05:0.07 --cycles --json").json
    assert value_of(result, "fold_of_cycles", "g_c") == pytest.approx([0.057590], abs=1e-6)


def test_a_rotating_phase_ends_at_a_saddle_node():
    model = popc.loads(
        "param w = 2\nunit U {\nphase theta\ntheta' = w - sin(theta)\n}\npopulation P[1] = U"
    )
    assert model.reduced.cycle().period == pytest.approx(2 * np.pi / 3**0.5, rel=1e-9)
    diagram = model.reduced.bifurcations({"w": (0.5, 2)}, cycles=True)
    (end,) = [each for each in diagram.points if each.kind == "homoclinic"]
    assert end.saddle_node and end.params["w"] == pytest.approx(1, abs=1e-9)
    (branch,) = diagram.cycles
    w = branch.params["w"][branch.params["w"] > 1.001]
    assert w.min() < 1.05 and w.max() == pytest.approx(2)
    assert branch.period[branch.params["w"] > 1.001] == pytest.approx(
        2 * np.pi / np.sqrt(w**2 - 1), rel=1e-6
    )


def test_a_torus_point_and_multipliers_in_closed_form():
    model = popc.loads(
        "param p = 0\nlet r2 = x^2 + y^2\nx' = x - y - r2*x\ny' = x + y - r2*y\n"
        "u' = (r2 + p - 1.3)*u - 0.3*v - u^3\nv' = 0.3*u + (r2 + p - 1.3)*v\ninit x = 0.5, u = 0.1"
    )
    exponents = 2 * np.pi * np.array([0, -0.3 + 0.3j, -0.3 - 0.3j, -2])
    assert model.reduced.cycle().multipliers == pytest.approx(np.exp(exponents), abs=1e-8)
    points = model.reduced.bifurcations({"p": (0, 0.6)}, cycles=True).points
    assert [(p.kind, p.params["p"]) for p in points] == [("torus", pytest.approx(0.3, abs=1e-7))]
    assert points[0].multiplier == pytest.approx(np.exp(0.6j * np.pi), abs=1e-6)


def test_a_cycle_with_algebraic_variables_is_the_one_that_a_run_has():
    model = popc.loads(
        "param tau = 2\nunit U {\ninput I\nnoise xi\n"
        "x' = -x + sin(x)/2 + I + 0.4*xi\ninit x = 0.1\n}\n"
        "population P[100] = U\ncouple P -> P: I += -2*tanh(mean(pre.x(t - tau)))\nadiabatic"
    )
    cycle = model.reduced.cycle()
    run = popc.summary(model.reduced.simulate(300, discard=100, every=0.01))
    assert cycle.period == pytest.approx(run["mean(P.x)"]["period"], rel=1e-6)
    assert cycle.profile["var(P.x)"].max() == pytest.approx(run["var(P.x)"]["max"], rel=1e-3)
    assert cycle.trivial_error < 1e-6


@pytest.mark.parametrize(
    ("line", "words"),
    [("two_populations --set tau_c=0.06", "comes to rest"), ("mackey_glass", "chaotic")],
)
def test_a_run_without_a_cycle_says_why(cli, line, words):
    outcome = cli(f"cycle {line}")
    assert outcome.status == 1 and words in outcome.err


def test_a_portrait_needs_a_plane(cli):
    assert cli("portrait rotators_broad --plot plane.png").status == 0
    assert Path("plane.png").stat().st_size > 10_000
    outcome = cli("portrait two_populations --plot plane.png")
    assert outcome.status == 2 and "has 4" in outcome.err


def test_period_doublings_that_change_no_count_of_multipliers():
    """The Hodgkin–Huxley equations double twice between their two close folds of cycles."""
    model = popc.loads("""param I = 10
    let rate(u) = u/(1 - exp(-u))
    V' = I - 120*m^3*h*(V - 50) - 36*n^4*(V + 77) - 0.3*(V + 54.4)
    m' = rate((V + 40)/10)*(1 - m) - 4*exp(-(V + 65)/18)*m
    h' = 0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))
    n' = 0.1*rate((V + 55)/10)*(1 - n) - 0.125*exp(-(V + 65)/80)*n
    init V = -65, m = 0.05, h = 0.6, n = 0.32""")
    points = model.reduced.bifurcations({"I": (7.5, 10)}, cycles=True).points
    doublings = [each.multiplier for each in points[1:3] if each.kind == "period_doubling"]
    assert doublings == pytest.approx([-1, -1], abs=1e-3)
    assert [points[0].kind, points[3].kind] == ["fold_of_cycles"] * 2


def test_a_delayed_observable_on_a_cycle_looks_back():
    model = popc.loads(
        "let r2 = x^2 + y^2\nx' = x - y - r2*x\ny' = x + y - r2*y\ninit x = 0.5\n"
        "observe earlier = x(t - 1)"
    )
    profile = model.reduced.cycle().profile
    angle = np.arctan2(profile["y"], profile["x"])
    assert profile["earlier"] == pytest.approx(np.cos(angle - 1), abs=1e-6)


def test_the_list_of_multipliers_does_not_end_in_the_middle_of_a_pair():
    model = popc.loads(
        "let r2 = x^2 + y^2\nx' = x - y - r2*x\ny' = x + y - r2*y\n"
        "u' = -0.3*u - 0.3*v\nv' = 0.3*u - 0.3*v\ninit x = 0.5"
    )
    expected = np.exp(2 * np.pi * np.array([0, -0.3 + 0.3j, -0.3 - 0.3j]))
    assert model.reduced.cycle(multipliers=2).multipliers == pytest.approx(expected, abs=1e-7)


def test_cycles_that_barely_repel_are_unstable():
    """They have r² = −p, and the multiplier e^(−4πp), which is below 1.007 here."""
    model = popc.loads(
        "param p = 0\nlet growth = p + x^2 + y^2\nx' = growth*x - y\ny' = x + growth*y"
    )
    (branch,) = model.reduced.bifurcations({"p": (-5e-4, 3e-4)}, cycles=True).cycles
    is_clear = branch.params["p"] < -1e-6
    assert set(np.array(branch.stable)[is_clear]) == {False}
    largest = [each[0] for each, kept in zip(branch.multipliers, is_clear, strict=True) if kept]
    assert largest == pytest.approx(np.exp(-4 * np.pi * branch.params["p"][is_clear]), abs=1e-7)
