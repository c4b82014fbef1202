"""One parameter. The papers' values were found apart from popc, by DDE-BifTool or two methods."""

import numpy as np
import pytest
import sympy

import popc


def of_kind(result, kind):
    return [point for point in result["points"] if point["kind"] == kind]


def test_lyapunov_coefficients_of_two_populations(cli):
    points = cli("hopf two_populations --vary tau_c=0:0.7 --json").json["points"]
    expected = [1.5620271, -0.0083555, 0.6164718, 0.4448697, 0.2598079, 0.5127998, 0.1012217]
    assert [each["l1"] for each in points] == pytest.approx(expected, abs=1e-7)
    assert [each["criticality"] for each in points] == [
        "supercritical" if x < 0 else "subcritical" for x in expected
    ]


@pytest.mark.parametrize(
    ("g_in", "g_c", "omega", "criticality"),
    [(0.1, 0.185203209, 16.1240837, "supercritical"), (0, 0.083059874, 10, "subcritical")],
)
def test_without_a_delay_between_the_populations(cli, g_in, g_c, omega, criticality):
    line = f"hopf two_populations --set tau_c=0 --set g_in={g_in} --vary g_c=0:0.2 --json"
    first = cli(line).json["points"][0]
    assert (first["params"]["g_c"], first["omega"]) == pytest.approx((g_c, omega), rel=1e-8)
    assert first["criticality"] == criticality


def test_folds_and_bistability_of_the_broad_pulse(cli):
    result = cli("bifurcations rotators_broad --vary K=0:6 --json").json
    folds = [each["params"]["K"] for each in result["points"]]
    assert folds == pytest.approx([2.40902230, 5.07196244], abs=1e-8)
    assert len(of_kind(result, "fold")) == 2
    assert result["intervals"]["multistable"] == [pytest.approx(folds)]


def test_a_neutral_saddle_is_no_hopf_point(cli):
    result = cli("hopf rotators_broad --set mu=3 --set gamma=0.2 --vary K=-5:-2 --json").json
    (point,) = result["points"]
    found = point["params"]["K"], point["omega"], point["l1"]
    assert found == pytest.approx((-4.09640988, 1.18005139, 0.89654031), abs=1e-8)


@pytest.mark.parametrize(
    ("n", "coupling", "l1"), [(16, -0.09396795, 0.00376709), (17, -0.09773586, -0.00306040)]
)
def test_the_power_at_which_the_hopf_point_turns_supercritical(n, coupling, l1):
    model = popc.load("rotators_power").with_params(n=n, mu=-0.6, gamma=0.01)
    (point,) = model.reduced.hopf({"K": (-0.15, -0.05)}).points
    assert (point.params["K"], point.l1) == pytest.approx((coupling, l1), abs=1e-8)


NORMAL_FORM = """
param p = 0, q = 0, a = -1, b = 0
let r2 = x^2 + y^2
x' = (p + q*(1e-4 - p^2 - p))*x - 2*y + (a*r2 + b*r2^2)*x
y' = 2*x + (p + q*(1e-4 - p^2 - p))*y + (a*r2 + b*r2^2)*y
init x = 0.05
"""


@pytest.mark.parametrize("a", [-0.7, 0.3])
def test_l1_of_the_normal_form_and_its_sign_in_a_run(a):
    model = popc.loads(NORMAL_FORM).with_params(a=a, b=-1)
    (point,) = model.reduced.hopf({"p": (-0.1, 0.13)}).points
    # With |q| = 1, z = (x + iy)/√2 has c₁ = 2a, and ω = 2.
    assert point.l1 == pytest.approx(a)
    run = model.with_params(p=0).reduced.simulate(2000)
    assert point.criticality == ("subcritical" if a > 0 else "supercritical")
    assert (float(np.hypot(run["x"], run["y"])[-1]) > 0.05) == (a > 0)


def test_the_amplitude_of_a_delayed_cycle_follows_from_l1():
    model = popc.load("mackey_glass")
    point = model.reduced.hopf({"tau": (0.3, 0.6)}).points[-1]
    assert (point.params["tau"], point.omega, point.l1) == pytest.approx(
        (0.470819629, 15**0.5, -13.3425166), rel=1e-8
    )
    past = model.with_params(tau=point.params["tau"] + 0.002).with_init("x = 1.01")
    growth = past.reduced.stability().equilibria[-1].roots[0].real
    late = past.reduced.simulate(3000, every=0.01)["x"].sel(t=slice(2990, None))
    amplitude = 2 * np.sqrt(-growth / (point.l1 * point.omega))
    assert float(late.max() - late.min()) / 2 == pytest.approx(amplitude, rel=0.02)


def test_two_hopf_points_close_together():
    points = popc.loads(NORMAL_FORM).with_params(q=1).reduced.hopf({"p": (-1, 1.3)}).points
    assert [each.params["p"] for each in points] == pytest.approx([-0.01, 0.01], abs=1e-10)


def test_a_pitchfork_with_both_its_sides():
    diagram = popc.load("desai_zwanzig").moments.bifurcations({"sigma": (0.5, 1.2)})
    (point,) = [each for each in diagram.points if each.kind == "branch_point"]
    assert point.params["sigma"] == pytest.approx(0.8**0.5, abs=1e-8)
    means = np.concatenate([each.state["mean(A.x)"] for each in diagram.branches])
    assert means.min() == pytest.approx(-means.max()) and means.max() > 0.5


def test_a_branch_that_no_seed_lies_on_is_reached_from_its_branch_points():
    model = popc.loads("param p = 0\nx' = x*(1e-4 - (p - 0.03)^2 - x^2)")
    diagram = model.reduced.bifurcations({"p": (-1, 1)})
    assert [(each.kind, each.params["p"]) for each in diagram.points] == [
        ("branch_point", pytest.approx(value, abs=1e-9)) for value in (0.02, 0.04)
    ]
    assert max(each.state["x"].max() for each in diagram.branches) == pytest.approx(0.01, rel=0.01)


def test_kuramotos_onset_is_one_branch_point():
    diagram = popc.load("kuramoto").reduced.bifurcations({"K": (0.2, 3)})
    assert [(p.kind, p.params["K"]) for p in diagram.points] == [("branch_point", pytest.approx(1))]
    (synchronous,) = [each for each in diagram.branches if each.observables["R"].max() > 0.1]
    assert synchronous.observables["R"] ** 2 == pytest.approx(
        1 - 1 / synchronous.params["K"], abs=1e-7
    )
    assert diagram.intervals["stable"] == [pytest.approx((0.2, 3))]


@pytest.mark.parametrize(
    ("name", "delay", "high", "count"),
    [("one_population", "tau", 1.5, 5), ("two_populations", "tau_c", 0.7, 7)],
)
def test_the_hopf_formulas_give_the_points_that_continuation_finds(name, delay, high, count):
    model = popc.load(name)
    formulas = model.reduced.hopf_conditions[delay]
    values = {sympy.Symbol(key): value for key, value in model.params.items()}
    points = model.reduced.hopf({delay: (0, high)}).points
    assert len(points) == count
    for point in points:
        at = values | {formulas["omega"]: point.omega}
        assert float(formulas["frequency"].subs(at)) == pytest.approx(0, abs=1e-7)
        critical = formulas["delay"].subs(at)
        delays = [float(critical.subs(formulas["index"], j)) for j in range(8)]
        assert min(abs(each - point.params[delay]) for each in delays) < 1e-9


def test_branches_past_the_limit_are_not_dropped_silently(monkeypatch):
    monkeypatch.setattr("popc.runtime.continuation.line._MOST_STEPS", 200)
    model = popc.loads("param p = 1\nx' = p*x - x^3")
    with pytest.warns(popc.PopcWarning, match="stopped after 2 branches"):
        assert len(model.reduced.bifurcations({"p": (1, 2)}).branches) == 2


RING = """param g = -1.5, tau = 1
unit U {
    input I
    x' = -x + I
}
population A[1] = U
population B[1] = U
population C[1] = U
couple A -> B, B -> C, C -> A: I += g * pre.x(t - tau)"""


def test_the_characteristic_equation_of_a_ring_of_three():
    system = popc.loads(RING).reduced
    root, (g, tau) = system.root, sympy.symbols("g tau")
    expected = (root + 1) ** 3 - g**3 * sympy.exp(-3 * root * tau)
    assert sympy.expand(system.characteristic - expected) == 0


def test_a_wave_round_a_ring_has_the_phases_of_its_direction():
    """Each population is the one before it times g e^(−iωτ)/(1 + iω), a cube root of 1."""
    (point,) = popc.loads(RING).reduced.hopf({"tau": (0, 1)}).points
    omega = np.sqrt(1.5**2 - 1)
    assert point.params["tau"] == pytest.approx((np.pi / 3 - np.arctan(omega)) / omega)
    assert point.phases == pytest.approx({"A": 0, "B": 2 * np.pi / 3, "C": -2 * np.pi / 3})
    assert point.mode == "out-of-phase"


def test_the_direction_of_a_hopf_point_is_in_the_parameter_on_both_sides_of_a_fold():
    """On z = ±√(1 − p), the pair's real part is 3/4 − p."""
    model = popc.loads(
        "param p = 0\nz' = 1 - p - z^2\nx' = (z^2 - 0.25)*x - y\ny' = x + (z^2 - 0.25)*y"
    )
    points = model.reduced.hopf({"p": (0, 2)}).points
    assert sorted(each.state["z"] for each in points) == pytest.approx([-0.5, 0.5])
    assert [each.direction for each in points] == [-1, -1]


def test_an_algebraic_variable_takes_no_part_in_the_scale_of_l1():
    """w + w³ = x, so this is the normal form again, with l1 = a."""
    text = NORMAL_FORM.replace("r2 = x^2", "r2 = (w + w^3)^2") + "w' = x - w - w^3\nadiabatic w"
    (point,) = popc.loads(text).with_params(a=-0.7).reduced.hopf({"p": (-0.1, 0.13)}).points
    assert point.l1 == pytest.approx(-0.7)


def test_a_hopf_point_in_resonance_with_twice_its_frequency_has_no_l1():
    model = popc.loads("param p = 0\nx' = p*x - y + x*u\ny' = x + p*y\nu' = x^2 - 2*v\nv' = 2*u")
    with pytest.warns(popc.PopcWarning, match="has no l1"):
        points = model.reduced.hopf({"p": (-0.1, 0.13)}).points
    assert [(each.omega, each.l1) for each in points] == [(pytest.approx(1), None)]
