"""Stationary densities of models as people write them, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import optimize, special

import popc
from support import orders, population


def states(model, name="mean(A.x)", **options):
    return [each.state[name] for each in model.density.stability(**options).equilibria]


def zeros(function, low, high):
    x = np.linspace(low, high, 4001)
    changes = np.flatnonzero(np.diff(np.sign([function(each) for each in x])))
    return [optimize.brentq(function, x[i], x[i + 1], xtol=1e-14) for i in changes]


def normal_mean(function, centre, deviation):
    nodes, weights = special.roots_hermitenorm(80)
    return weights @ function(centre + deviation * nodes) / weights.sum()


# A unit, its coupling, and the mean and the variance of its stationary law.
LAWS = {
    "normal, in volts": ("0.02*dx/dt = -(x + 0.07) + I + 3e-4*xi", "0*mean(pre.x)", -0.07, 2.25e-6),
    "normal, far from 0": ("dx/dt = 1000 - x + I + 0.1*xi", "0.5*(mean(pre.x) - x)", 1000, 1 / 300),
    "normal, tiny": ("dx/dt = 2e-9 - x + I + 1e-9*xi", "0.5*mean(pre.x)", 4e-9, 5e-19),
    "gamma, singular at 0": ("dx/dt = 0.1 - x + I + sqrt(x)*xi", "0.3*mean(pre.x)", 1 / 7, 1 / 14),
    "beta": (
        "dx/dt = 0.2 - 0.6*x + I + sqrt(x*(1 - x))*xi\ninit x = 0.3",
        "0.5*(mean(pre.x) - x)",
        1 / 3,
        2 / 9 / 3.2,
    ),
    "gamma, by Itô": ("dx/dt = x*(1 - x + I) + x*xi\ninit x = 1", "-mean(pre.x)/2", 1 / 3, 1 / 6),
    "gamma, by Stratonovich": (
        "noise eta stratonovich\ndx/dt = x*(1 - x + I) + x*eta + 0*xi\ninit x = 1",
        "-mean(pre.x)/2",
        2 / 3,
        1 / 3,
    ),
    "inverse gamma": ("dx/dt = 1 - x + I + 0.5*x*xi\ninit x = 1", "0.5*mean(pre.x)", 2, 4 / 7),
    "Laplace": ("dx/dt = -sign(x) + I + xi", "-mean(pre.x)", 0, 0.5),
    "noise from the mean": ("dx/dt = 2 - x + sqrt(1 + I)*xi", "mean(pre.x(t - 1))", 2, 1.5),
    "a nested mean": (
        "dx/dt = 1 - x*(1 + I) + xi",
        "2*mean((pre.x(t - 1) - mean(pre.x(t - 1)))^2)",
        (np.sqrt(5) - 1) / 2,
        (np.sqrt(5) - 1) / 4,
    ),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_known_law_is_met_within_the_stated_error(law):
    unit, coupling, mean, variance = LAWS[law]
    result = population(unit, coupling=coupling).density.stability()
    (found,) = result.equilibria
    error = result.discretisation.error
    assert error <= 1e-5 and found.stable
    assert abs(found.state["mean(A.x)"] - mean) <= error * (abs(mean) + np.sqrt(variance))
    assert abs(found.state["var(A.x)"] - variance) <= error * variance


@pytest.mark.parametrize("seed", range(6))
def test_a_random_potential_has_its_gibbs_states(seed):
    """With a steep exponential wall on one side."""
    random = np.random.default_rng(seed)
    tilt, wall, noise, strength = random.uniform([-0.1, 2, 0.1, 0.5], [0.1, 12, 0.4, 2]).tolist()
    unit = "dx/dt = x - x^3 + h - exp(w*(x - 1.5)) + I + sqrt(2*D)*xi"
    model = population(unit, "h = 0, w = 1, D = 1, k = 1", "k*(mean(pre.x) - x)")
    x = np.linspace(-4, 3, 1401)
    own = x**4 / 4 + (strength - 1) * x**2 / 2 - tilt * x + np.exp(wall * (x - 1.5)) / wall

    def gap(mean):
        levels = (strength * mean * x - own) / noise
        return np.average(x, weights=np.exp(levels - levels.max())) - mean

    result = model.with_params(h=tilt, w=wall, D=noise, k=strength).density.stability()
    found = [each.state["mean(A.x)"] for each in result.equilibria]
    assert found == pytest.approx(zeros(gap, -1.5, 1.5), abs=result.discretisation.error)


def sigmoid(x):
    return special.expit(x)


# A linear unit's deviation, a coupling, and the function whose mean that is.
MANY_STATES = {
    "a far threshold": (
        0.7,
        "40*mean(1/(1 + exp(-(pre.x - 20)/2)))",
        lambda x: 40 * sigmoid(x / 2 - 10),
    ),
    "a narrow bump": (
        0.07,
        "21*mean(exp(-(pre.x - 20)^2))",
        lambda x: 21 * np.exp(-((x - 20) ** 2)),
    ),
    "a sine": (0.35, "20*mean(sin(pre.x))", lambda x: 20 * np.sin(x)),
}


@pytest.mark.parametrize("case", MANY_STATES)
def test_every_state_is_found(case):
    deviation, coupling, function = MANY_STATES[case]
    model = population(f"dx/dt = -x + I + {deviation}*sqrt(2)*xi", coupling=coupling)
    expected = zeros(lambda m: normal_mean(function, m, deviation) - m, -45.01, 45)
    assert len(expected) >= 3 and states(model) == pytest.approx(expected, abs=1e-5)


def test_states_behind_kinks_and_jumps_are_found():
    steps = population(
        "dx/dt = -x + I + 0.2*xi", coupling="mean(step(pre.x - 0.5) + step(pre.x - 1.5))"
    )
    expected = zeros(
        lambda m: special.erfc((np.array([0.5, 1.5]) - m) / 0.2).sum() / 2 - m, -1, 3.001
    )
    assert len(expected) == 5 and states(steps) == pytest.approx(expected, abs=2e-6)
    rectified = population("dx/dt = -x + I + xi", coupling="2*mean(max(pre.x, 0)) - 2")
    expected = zeros(lambda m: m * special.erf(m) + np.exp(-m * m) / np.sqrt(np.pi) - 2, -3, 3)
    assert len(expected) == 2 and states(rectified) == pytest.approx(expected, rel=1e-5)


def test_a_global_variable_has_states_of_its_own():
    rest = "dy/dt = -y*(y - 10)*(y - 20) + 0.1*(mean(A.x) - y)"
    model = population("dx/dt = -x + y + xi", rest=rest)
    assert states(model, "y") == pytest.approx([0, 10, 20], abs=1e-5)


def test_two_rivals_have_all_nine_states():
    model = popc.loads("""
        param N = 1000
        unit U { input I
            noise xi
            dx/dt = -x - 4 + I + xi }
        population A[N] = U
        population B[N] = U
        couple A -> A, B -> B: I += 10*mean(1/(1 + exp(-pre.x)))
        couple A -> B, B -> A: I += -2*mean(1/(1 + exp(-pre.x)))
    """)
    found = model.density.stability().equilibria
    means = np.array([[each.state[f"mean({x}.x)"] for x in "AB"] for each in found])
    rates = np.vectorize(lambda m: normal_mean(sigmoid, m, np.sqrt(0.5)))(means)
    assert means == pytest.approx(rates @ [[10, -2], [-2, 10]] - 4, abs=1e-5)
    assert (len(found), sum(each.stable for each in found)) == (9, 4)


@pytest.mark.parametrize("synapse", [1e-6, 1, 1e6])
def test_a_delayed_synapse_has_the_roots_of_its_closed_form(synapse):
    """(λ + 1)(Tλ + 1) + 2 e^(−λ) = 0, beside the unit's own roots −2, −3, …"""
    model = population("dx/dt = -x - 2*g(t - 1) + xi", "T = 1", rest="T*dg/dt = -g + mean(A.x)")
    (found,) = model.with_params(T=synapse).density.stability(roots=6).equilibria

    def step(root):
        value = (root + 1) * (synapse * root + 1) + 2 * np.exp(-root)
        return value / (2 * synapse * root + 1 + synapse - 2 * np.exp(-root))

    coupled = found.roots[np.abs(found.roots - np.round(found.roots.real).clip(max=-2)) > 1e-4]
    assert len(coupled) >= 2 and np.abs(step(coupled) / coupled).max() < 1e-5
    assert coupled[0] == pytest.approx(
        model.with_params(T=synapse).moments.stability().equilibria[0].roots[0], rel=1e-5
    )


def test_spreads_on_a_line_add_to_the_variance():
    model = population(
        "dx/dt = h - x + I + xi", coupling="mean(pre.x)/2", spread="h ~ Normal(1, 2)"
    )
    assert list(model.density.stability().equilibria[0].state.values()) == pytest.approx(
        [2, 4.5, 4], rel=1e-5
    )
    model = population("dx/dt = -a*x + xi", spread="a ~ Uniform(1, 3)")
    assert states(model, "var(A.x)") == pytest.approx([np.log(3) / 4], rel=1e-5)


def test_one_noise_in_two_variables_correlates_them():
    """A Σ + Σ Aᵀ + G Gᵀ = 0."""
    unit = "noise eta\ndx/dt = -x + y + I + xi\ndy/dt = -2*y + xi + 0.5*eta"
    result = population(unit, coupling="0.3*mean(pre.x)").density.stability()
    (found,), error = result.equilibria, result.discretisation.error
    assert list(found.state.values())[2:] == pytest.approx([15 / 16, 5 / 16, 7 / 16], rel=error)
    assert found.roots[:2] == pytest.approx([-0.7, -2], rel=error) and error < 0.01


def test_pendulums_lock_as_in_the_mean_field_xy_model():
    """R = I₁(R/D) / I₀(R/D), on a cylinder."""
    unit = "phase theta\ndtheta/dt = v\ndv/dt = -v + I + sqrt(0.6)*xi"
    found = population(unit, coupling="mean(sin(pre.theta - theta))").density.stability().equilibria
    (radius,) = zeros(lambda r: special.i1(r / 0.3) / special.i0(r / 0.3) - r, 0.1, 1)
    assert found[1].state["mean(cos(A.theta))"] == pytest.approx(radius, rel=0.01)
    assert [(x.stable, x.neutral_roots) for x in found] == [(False, 0), (True, 1)]


def test_a_lorentzian_spread_with_no_noise_is_ott_antonsen():
    unit = "phase theta\ndtheta/dt = w + I + 0*xi"
    model = population(
        unit, coupling="2*mean(sin(pre.theta - theta))", spread="w ~ Lorentzian(0, 0.5)"
    )
    assert states(model, "mean(cos(A.theta))") == pytest.approx([0, np.sqrt(0.5)], rel=1e-5)


def test_the_response_of_linear_units_is_their_closed_form():
    unit = "dx/dt = b - x + I + sqrt(2*D)*xi"
    model = population(
        unit, "b = 1, D = 0.5", "-1.5*mean(pre.x(t - 1))", "observe z = mean(A.x(t - 2))^2"
    )
    points = 1j * np.array([0, 0.7, 2, 30])
    (found,) = model.density.response("b", points.imag.tolist()).equilibria
    gain = 1 / (points + 1 + 1.5 * np.exp(-points))
    assert found.response["mean(A.x)"] == pytest.approx(gain, abs=1e-5)
    assert found.response["z"] == pytest.approx(0.8 * gain * np.exp(-2 * points), abs=1e-5)
    (found,) = model.density.response("D", points.imag.tolist()).equilibria
    assert found.response["var(A.x)"] == pytest.approx(2 / (points + 2), abs=1e-5)
    assert found.response["mean(A.x)"] == pytest.approx(0, abs=1e-7)


def test_criticality_is_that_of_the_exact_closure():
    """Linear units stay normal, so their mean obeys a closed equation, whatever is averaged."""
    unit = "dx/dt = -x + I + 0.5*xi"
    model = population(unit, "tau = 1", "-2*mean(pre.x(t - tau)) + mean(pre.x(t - tau)^2)/5")
    window = {"tau": (0.5, 2)}
    own, other = (x.hopf(window).points[0] for x in (model.density, model.moments))
    assert (own.params["tau"], own.omega) == pytest.approx(
        (other.params["tau"], other.omega), rel=1e-5
    )
    # The density's eigenvector also holds mean(x²), which moves by 2 mean(x).
    assert own.l1 * (1 + 4 * own.state["mean(A.x)"] ** 2) == pytest.approx(other.l1, rel=1e-4)
    (linear,) = population(unit, "tau = 1", "-2*mean(pre.x(t - tau))").density.hopf(window).points
    assert (linear.l1, linear.criticality) == (0, None)


def test_hopf_curves_of_linear_units_are_their_closed_form():
    model = population("dx/dt = -x + I + xi", "k = -2, tau = 1", "k*mean(pre.x(t - tau))")
    diagram = model.density.hopf({"k": (-3, -1.5), "tau": (0.3, 2)})
    (curve,), strength = diagram.curves, diagram.curves[0].params["k"]
    assert curve.params["tau"] == pytest.approx(
        np.arccos(1 / strength) / np.sqrt(strength**2 - 1), rel=1e-5
    )
    assert (curve.direction["tau"] == 1).all() and (curve.direction["k"] == -1).all()
    assert sorted(each.stable_equilibria for each in diagram.stability_map.regions) == [0, 1]


def test_hopf_curves_of_two_variables_are_those_of_the_exact_closure():
    unit = "dx/dt = v\ndv/dt = -x - v + I + xi"
    model = population(unit, "k = -2, tau = 1", "k*mean(pre.x(t - tau))")
    (curve,) = model.density.hopf({"k": (-2, -1.2), "tau": (0.3, 1.2)}, cells=24, rtol=0.1).curves
    root = 1j * curve.omega
    assert curve.params["k"] * np.exp(-root * curve.params["tau"]) == pytest.approx(
        root**2 + root + 1, rel=0.01
    )
    assert (curve.direction["tau"] == 1).all() and (curve.direction["k"] == -1).all()


@pytest.mark.filterwarnings("ignore:.*error is estimated")
@pytest.mark.parametrize(
    ("unit", "counts", "least"),
    [
        ("dx/dt = x - x^3 + sqrt(0.6)*xi", [32, 64, 128], 8),
        ("dx/dt = v\ndv/dt = -v + x - x^3 + sqrt(0.6)*xi", [24, 48, 96], 2.7),
    ],
)
def test_the_order_of_convergence(unit, counts, least):
    """And the estimate bounds the error on each grid."""
    x = np.linspace(-4, 4, 2001)
    variance = np.average(x**2, weights=np.exp((x**2 / 2 - x**4 / 4) / 0.3))
    results = [population(unit).density.stability(roots=1, cells=each) for each in counts]
    errors = np.array(
        [abs(each.equilibria[0].state["var(A.x)"] / variance - 1) for each in results]
    )
    assert orders(errors).mean() > least
    assert (errors < [each.discretisation.error for each in results]).all()
    assert [each.discretisation.cells["A.x"] for each in results] == counts
