"""Published models, against values from outside popc. Each test names their method."""

import numpy as np
import pytest
from scipy import special

import popc
from support import population

ROTATORS = population(
    "phase theta\ndtheta/dt = 1 - 0.6*sin(theta) + I + sqrt(2*D)*xi",
    "D = 0.6",
    "mean(sin(pre.theta - theta))",
)
WELL = "dx/dt = x - x^3 + I + sqrt(2*D)*xi\ninit x = 0.5"
DESAI_ZWANZIG = population(WELL, "D = 0.3, k = 1", "k*(mean(pre.x(t - 1)) - x)")
HUBER_TSIMRING = population(WELL, "D = 0.2, k = -0.6", "k*mean(pre.x(t - 10))")


def kuramoto(law, parameters, delay=0):
    unit = "phase theta\ndtheta/dt = w + I + sqrt(2*D)*xi"
    coupling = f"K*mean(sin(pre.theta(t - {delay}) - theta))"
    return population(unit, parameters, coupling, spread=f"w ~ {law}")


def order_parameter(state):
    return complex(state["mean(cos(A.theta))"], state["mean(sin(A.theta))"])


def places(diagram, name):
    return [(each.kind, each.params[name]) for each in diagram.points]


def near(value):
    """The references have six digits."""
    return pytest.approx(value, rel=1e-5)


def test_active_rotators_rest_and_then_oscillate():
    """By 40 Fourier modes, and checked with Bessel functions."""
    (found,) = ROTATORS.density.stability().equilibria
    assert order_parameter(found.state) == near(0.0532329 + 0.306614j)
    assert found.stable and found.roots[0] == near(-0.203244 + 0.915662j)
    (hopf,) = ROTATORS.density.bifurcations({"D": (0.3, 0.6)}).points
    assert (hopf.params["D"], hopf.omega, hopf.direction) == (near(0.406112), near(0.891830), -1)
    assert order_parameter(hopf.state) == near(-0.0122049 + 0.320120j)


def test_noisy_kuramoto_with_a_lorentzian_spread():
    """K_c = 2(D + γ), and R = I_(1+γ/D)(KR/D) / I_(γ/D)(KR/D)."""
    model = kuramoto("Lorentzian(0, 0.5)", "D = 0.25, K = 2.5")
    incoherent, locked = model.density.stability().equilibria
    radius = abs(order_parameter(locked.state))
    assert radius == near(0.678563) == special.iv(3, 10 * radius) / special.iv(2, 10 * radius)
    assert (incoherent.unstable_roots, locked.stable, locked.neutral_roots) == (2, True, 1)
    diagram = model.density.bifurcations({"K": (0, 3)})
    assert places(diagram, "K") == [("branch_point", near(1.5))] and len(diagram.branches) == 2


def test_noisy_kuramoto_with_a_normal_spread_has_no_fold():
    """K_c = 2s √(2/π) / erfcx(D/(s√2))."""
    diagram = kuramoto("Normal(0, 1)", "D = 0.5, K = 2").density.bifurcations({"K": (2, 2.6)})
    critical = 2 * np.sqrt(2 / np.pi) / special.erfcx(0.5 / np.sqrt(2))
    assert places(diagram, "K") == [("branch_point", near(critical))]


def test_delayed_kuramoto_loses_incoherence():
    """The imaginary roots of λ + D + γ − iω₀ = (K/2) e^(−λτ)."""
    model = kuramoto("Lorentzian(pi/2, 0.1)", "D = 0.1, K = 1", delay=1.5)
    points = model.density.hopf({"K": (1, 3.5)}).points
    found = [(x.params["K"], x.omega) for x in points if x.frequency is None]
    assert found == [near((1.470086, 0.863486)), near((3.326450, 3.221953))]
    # On a wave, the ratios of the Fourier modes obey a continued fraction.
    (wave,) = (each for each in points if each.frequency is not None)
    radius, ratio = order_parameter(wave.state), 0
    pull = wave.params["K"] * radius / 2
    for n in range(60, 0, -1):
        ratio = pull / (0.1 + 0.1 * n - 1j * (np.pi / 2 - wave.frequency) + pull * ratio)
    assert ratio * np.exp(-1.5j * wave.frequency) == near(radius)


def test_desai_zwanzig_has_three_states_and_a_pitchfork():
    """By quadrature of the Gibbs density, and the Fokker–Planck eigenmodes in a sinc basis."""
    left, middle, right = DESAI_ZWANZIG.density.stability().equilibria
    assert list(right.state.values()) == near([0.705495, 0.202731])
    assert (left.state["mean(A.x)"], middle.state["mean(A.x)"]) == (near(-0.705495), 0)
    assert [each.stable for each in (left, middle, right)] == [True, False, True]
    (hot,) = DESAI_ZWANZIG.with_params(D=0.6).density.stability().equilibria
    assert hot.roots[0] == near(-0.0693683)
    diagram = DESAI_ZWANZIG.density.bifurcations({"D": (0.2, 0.8)})
    assert places(diagram, "D") == [("branch_point", near(0.456947))]
    assert diagram.intervals["multistable"] == [near((0.2, 0.456947))]


def test_its_pitchforks_make_one_curve_and_no_fold():
    """Along it k⟨x²⟩ = D, in the density ∝ exp(−[x⁴/4 + (k − 1)x²/2]/D)."""
    (curve,) = DESAI_ZWANZIG.density.bifurcations({"D": (0.3, 0.6), "k": (0.8, 1.2)}).curves
    noise, strength, x = curve.params["D"], curve.params["k"], np.linspace(-5, 5, 2001)[:, None]
    density = np.exp(-(x**4 / 4 + (strength - 1) * x**2 / 2) / noise)
    assert curve.kind == "branch_point"
    assert strength * (x**2 * density).sum(axis=0) / density.sum(axis=0) == near(noise)


def test_huber_tsimring_has_two_hopf_points_and_a_pitchfork():
    """1 = k e^(−λτ) χ(λ), with χ from the eigenmodes."""
    diagram = HUBER_TSIMRING.density.bifurcations({"k": (-1.5, 0.3)})
    expected = [("hopf", -1.367824), ("hopf", -0.455266), ("branch_point", 0.240704)]
    assert places(diagram, "k") == [(kind, near(value)) for kind, value in expected]
    assert [each.omega for each in diagram.points[:2]] == near([0.821286, 0.218468])
    uncoupled = HUBER_TSIMRING.with_params(k=0).density.stability().equilibria[0]
    assert uncoupled.roots[0] == near(-0.134778)


def test_a_double_well_with_inertia_has_boltzmanns_density():
    """So it has the mean and the variance of Desai and Zwanzig's, and var(v) = D."""
    unit = "dx/dt = v\ndv/dt = -v + x - x^3 + I + sqrt(2*D)*xi"
    result = population(unit, "D = 0.3", "mean(pre.x) - x").density.stability()
    assert [each.stable for each in result.equilibria] == [True, False, True]
    state = result.equilibria[2].state
    found = np.array([state[each] for each in ("mean(A.x)", "var(A.x)", "var(A.v)")])
    assert np.abs(found / [0.705495, 0.202731, 0.3] - 1).max() < result.discretisation.error < 0.01


def test_noisy_neurons_have_another_stable_window_than_their_closure():
    """By finite volumes on up to 400² cells, whose spread is ± 0.002, 0.004, 0.001 and 0.01."""
    diagram = popc.load("one_population").with_params(c=0.1).density.hopf({"tau": (0, 0.7)})
    found = [(x.params["tau"], x.omega, x.direction) for x in diagram.points]
    expected = [(0.289, 2.707, -1), (0.456, 1.975, 1), (0.586, 8.074, 1)]
    assert found == [pytest.approx(each, rel=0.01) for each in expected]
    assert diagram.intervals["stable"] == [pytest.approx((0.289, 0.456), rel=0.01)]
    assert diagram.points[0].state["var(A.x)"] == pytest.approx(0.919, rel=0.01)
    assert diagram.points[0].state["mean(A.x)"] == pytest.approx(-1.05, rel=1e-4)


def test_rare_spikes_count_in_the_variance():
    """10⁵ exact units over 80 time units give 7.29e-4. Those that do not spike have 5.2e-4."""
    result = popc.load("one_population").with_params(D=1e-4, tau=0.3).density.stability(rtol=0.05)
    assert result.equilibria[0].state["var(A.x)"] == pytest.approx(7.29e-4, rel=0.05)
