"""Poles, extreme scales, crowds, symmetries and degeneracies, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import lambertw

import popc


def diagram(text, **ranges):
    return popc.loads(text).reduced.bifurcations(ranges)


def places(found, kind):
    return [x for point in found.points if point.kind == kind for x in point.params.values()]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x' = 0.5 - x/(1 + x)\ninit x = 1", [1]),
        ("x' = x*(1 - x/10) - 0.5*x/(1 + x)", [0, *np.roots([1, -9, -5])]),
        ("x' = x*(1 - x/1e4)/2 - 1e3*x^2/(1e6 + x^2)", [0, *1e3 * np.roots([1, -10, 21, -10])]),
        ("x' = x*log(1e6/x)\ninit x = 1", [1e6]),
    ],
)
def test_a_pole_is_no_equilibrium_and_a_large_one_is_found(text, expected):
    found = popc.loads(text).reduced.stability().equilibria
    assert [each.state["x"] for each in found] == pytest.approx(sorted(expected))


def test_the_search_goes_on_while_it_finds_new_equilibria():
    model, x = popc.loads("param a = 0.01\nx' = sin(x) - a*x"), np.linspace(-101, 101, 10**5)
    changes = np.count_nonzero(np.diff(np.sign(np.sin(x) - 0.01 * x)))
    assert len(model.reduced.stability().equilibria) == changes == 63
    # The last pair lies between the range's end and the first value that is searched.
    peaks = [brentq(lambda x: np.tan(x) - x, k * np.pi, (k + 0.499) * np.pi) for k in (10, 8, 6)]
    found = model.reduced.bifurcations({"a": (0.0303, 0.06)})
    assert places(found, "fold") == pytest.approx(np.repeat(np.cos(peaks), 2))


def test_a_closed_branch_between_the_searched_values():
    found = diagram("param p = 0\nx' = 1e-4 - (p - 0.437)^2 - (x - 2)^2", p=(0, 1))
    assert places(found, "fold") == pytest.approx([0.427, 0.447])


def test_a_branch_of_large_states_is_followed_to_its_hopf_point():
    found = diagram("param p = 10\nx' = -x + p*x(t - 1)*exp(-x(t - 1)/1e6)", p=(0.5, 30))
    omega = brentq(lambda w: np.tan(w) + w, 1.6, 3)
    assert np.ravel(found.intervals["stable"]) == pytest.approx(
        [0.5, np.exp(1 + np.hypot(1, omega))]
    )


def test_a_line_of_equilibria_at_one_value_is_no_branch():
    found = diagram("param r = 1\nx' = r*x*(1 - x(t - 1))", r=(-1, 2))
    assert len(found.branches) == 2 and not found.intervals["multistable"]
    # x = 0 is stable for r < 0, and x = 1 from there up to r = π/2.
    assert np.ravel(found.intervals["stable"]) == pytest.approx([-1, np.pi / 2])


def test_a_circle_of_equilibria_counts_once():
    kuramoto = popc.load("kuramoto").reduced
    found = kuramoto.bifurcations({"K": (0, 4)})
    assert np.ravel(found.intervals["stable"]) == pytest.approx([0, 4])
    assert len(found.points) == 1 and not found.intervals["multistable"]
    (curve,) = kuramoto.bifurcations({"K": (0, 4), "gamma": (0.1, 1)}).curves
    assert curve.params["K"] == pytest.approx(2 * curve.params["gamma"])


PHASES = "unit U({}) {{\nphase th\ninput I\n{}\n}}\n"


def test_the_bimodal_kuramoto_model():
    """With q = |Z|², rest needs 4/K = (1 − q)(1 + cos ψ) and 8/K = (1 + q) sin ψ."""
    text = f"""param K = 1
    {PHASES.format("w", "th' = w + I")}
    population A[9] = U(w ~ Lorentzian(2, 1))
    population B[9] = U(w ~ Lorentzian(-2, 1))
    couple A -> A, A -> B, B -> A, B -> B: I += K/2 * mean(sin(pre.th - th))
    closure ott_antonsen"""

    def coupling(q):
        return ((4 / (1 - q)) ** 2 + (8 / (1 + q)) ** 2) * (1 - q) / 8

    def growth_of_a_difference_in_size(q):
        cosine = 4 / coupling(q) / (1 - q) - 1
        return coupling(q) / 4 * ((1 - q) * (1 - cosine) - 2 * q * (1 + cosine)) - 1

    fold = minimize_scalar(coupling, bounds=(0, 0.9), options={"xatol": 1e-9})
    found = diagram(text, K=(0, 12))
    assert np.ravel(found.intervals["stable"]) == pytest.approx([0, 4, fold.fun, 12])
    assert places(found, "fold") == pytest.approx([fold.fun])
    # A pair of waves drifts off in either sense, as one branch through the branch point.
    assert [each.frequency is None for each in found.branches] == [True, True, False]
    drift = coupling(brentq(growth_of_a_difference_in_size, 0, fold.x))
    assert places(found, "branch_point") == pytest.approx([drift, 10])


def test_a_free_mean_phase_under_the_gaussian_closure():
    """s′ = 1 − 2K s e^(−s), with a fold at K = e/2."""
    equation = "noise xi\nth' = I + xi"
    model = popc.loads(f"""param K = 2, lag = 0
    {PHASES.format("w = 0", equation + " + w")}
    population A[100] = U
    couple A -> A: I += K * mean(sin(pre.th - th - lag))""")
    found = model.reduced.stability().equilibria
    found.sort(key=lambda each: each.state["var(A.th)"])
    assert [(each.stable, each.neutral_roots) for each in found] == [(True, 1), (False, 1)]
    assert [each.state["var(A.th)"] for each in found] == pytest.approx(
        [-lambertw(-1 / 4, branch).real for branch in (0, -1)]
    )
    assert places(model.reduced.bifurcations({"K": (0, 4)}), "fold") == pytest.approx([np.e / 2])


def test_a_threefold_symmetry_has_one_branch_point():
    lines = [f"{a}' = -{a} - p*tanh({b} + {c})" for a, b, c in ("xyz", "yzx", "zxy")]
    found = diagram("\n".join(["param p = 1", *lines]), p=(0, 3))
    assert places(found, "branch_point") == pytest.approx([1])


def test_a_zero_hopf_point_has_no_l1():
    with pytest.warns(popc.PopcWarning, match="has no l1"):
        found = diagram(
            "param c = 1\nx' = -y - z\ny' = x + 0.2*y\nz' = 0.2 + z*(x - c)", c=(0.2, 1)
        )
    (hopf,) = [each for each in found.points if each.kind == "hopf"]
    assert hopf.params["c"] == pytest.approx(0.4) and hopf.l1 is hopf.criticality is None


def test_a_kink_is_not_passed_over_in_silence():
    with pytest.warns(popc.PopcWarning, match="breaks off"):
        diagram("param p = 0\nx' = p + abs(x)", p=(-1, 1))


@pytest.mark.filterwarnings(r"ignore:the branch point at a = \S+e-\d+, b = \S+ is degenerate")
def test_a_hopf_curve_from_a_double_root_is_listed_once_and_an_edge_not_at_all():
    model = popc.loads("param a = 0, b = 0\nx' = y\ny' = a + b*x + x^2 - x*y").reduced
    found = model.bifurcations({"a": (-1, 1), "b": (-1, 1)})
    assert sorted(each.kind for each in found.curves) == ["fold", "hopf"]
    model = popc.loads("param a = 1, b = 1\nx' = a - (b + 1)*x + x^2*y\ny' = b*x - x^2*y").reduced
    with pytest.warns(popc.PopcWarning, match="all along the window's edge a = 0,"):
        (curve,) = model.bifurcations({"a": (0, 2), "b": (0, 5)}).curves
    assert curve.params["b"] == pytest.approx(1 + curve.params["a"] ** 2)
    assert (curve.params["a"].min(), curve.params["a"].max()) == pytest.approx((0, 2), abs=0.01)


SIRS = """param beta = 2, N = 1000
S' = -beta*S*I/1000 + R/10
I' = beta*S*I/1000 - I
R' = I - R/10
init S = N - 1, I = 1"""


@pytest.mark.filterwarnings("ignore:the equations conserve")
def test_a_conserved_total_keeps_its_initial_value():
    with pytest.warns(popc.PopcWarning, match=r"conserve S \+ I \+ R"):
        endemic, healthy = popc.loads(SIRS).reduced.stability().equilibria
    assert list(endemic.state.values()) == pytest.approx([500, 500 / 11, 5000 / 11])
    assert endemic.stable and endemic.neutral_roots == 1
    assert healthy.roots == pytest.approx([1, 0, -0.1])
    assert places(diagram(SIRS, beta=(0.5, 3)), "branch_point") == pytest.approx([1], rel=1e-9)
    assert places(diagram(SIRS, N=(100, 900)), "branch_point") == pytest.approx([500], rel=1e-9)
    enzyme = "S' = 0.5 - 2*S*E + C\nE' = 2*C - 2*S*E\nC' = 2*S*E - 2*C\ninit S = 3, E = 1"
    (found,) = popc.loads(enzyme).reduced.stability().equilibria
    assert found.state == pytest.approx({"S": 1, "E": 0.5, "C": 0.5})


@pytest.mark.filterwarnings("ignore:the equations conserve")
def test_a_cycle_beside_a_conserved_total():
    circle = "x' = x - y - x*(x^2 + y^2)\ny' = x + y - y*(x^2 + y^2)"
    model = popc.loads(f"{circle}\nP' = Q - x^2*P\nQ' = x^2*P - Q\ninit x = 0.5, P = 3")
    found = model.reduced.cycle()
    assert found.period == pytest.approx(2 * np.pi)
    assert found.profile["P"] + found.profile["Q"] == pytest.approx(3)
    assert np.abs(found.multipliers[:2]) == pytest.approx([1, np.exp(-3 * np.pi)], rel=1e-4)


def test_rest_on_the_flat_part_of_a_root():
    found = popc.loads("r' = -r + sqrt(max(2*r - 0.75, 0))").reduced.stability().equilibria
    assert [each.state["r"] for each in found] == pytest.approx([0, 0.5, 1.5])
    assert [each.stable for each in found] == [True, False, True]


def test_a_range_of_too_many_decades_is_pointed_out():
    with pytest.warns(popc.PopcWarning, match="followed evenly"):
        diagram("param a = 1\nx' = a - x", a=(1e-6, 1e6))


def test_a_rate_that_is_0_almost_everywhere_conserves_nothing():
    found = popc.loads("x' = 50 - x\ny' = -y*exp(-1e4*(x - 50)^2)\ninit y = 1").reduced.stability()
    assert [each.state for each in found.equilibria] == [pytest.approx({"x": 50, "y": 0})]


def test_nearly_double_roots_far_left_do_not_refine_a_branch():
    weak = {"g_c1": 0.05, "tau_c1": 0, "g_c2": 2**0.5 / 1000}
    model = popc.load("two_populations_asymmetric").with_params(weak)
    found = model.reduced.hopf({"tau_c2": (0, 1.4)})
    assert not found.points and len(found.branches[0].params["tau_c2"]) < 200
