"""The closure fourier(n), against closed forms, quadrature and values computed apart from popc."""

import numpy as np
import pytest
import sympy
from scipy.special import iv

import popc
from popc.compiler.closures.truncation import truncated_closures
from popc.compiler.derivation import Derivation
from popc.dsl.diagnostics import Source
from popc.runtime.errors import collecting_warnings
from support import symbolic_rates

COS = "mean(cos(P.theta))"
GRID = 2 * np.pi * np.arange(65) / 65


def text(rate, n=4, noise="noise xi", spread="", top=""):
    own, given = ("(eta)", f"(eta {spread})") if spread else ("", "")
    return (
        f"unit U{own} {{\nphase theta\n{noise}\n{rate}\n}}\n"
        f"population P[4000] = U{given}\nclosure fourier({n})\n{top}"
    )


def rotators(**params):
    """Active rotators with a Lorentzian spread and a delay, which hold all the references."""
    top = (
        "param w = 1, g = 0, a = 0.6, K = 1, D = 0.6, tau = 0\n"
        "couple P -> P: I += K*mean(sin(pre.theta(t - tau) - theta))"
    )
    rate = "input I\ntheta' = eta - a*sin(theta) + I + sqrt(2*D)*xi"
    return popc.loads(text(rate, 8, spread="~ Lorentzian(w, g)", top=top)).with_params(**params)


def kuramoto(**params):
    return rotators(**{"w": 0, "a": 0, "g": 0.5, "D": 0.25} | params)


def mode(values, k=1):
    angle = "P.theta" if k == 1 else f"{k}*P.theta"
    return np.asarray(values[f"mean(cos({angle}))"]) + 1j * np.asarray(
        values[f"mean(sin({angle}))"]
    )


def linear_system(source):
    """A and b of u′ = Au + b, for uncoupled units. Even rows are cosines and odd ones sines."""
    system = popc.loads(source).moments
    rates = sympy.Matrix(list(symbolic_rates(system).values()))
    a, b = sympy.linear_eq_to_matrix(rates, list(system.variables.values()))
    return np.array(a, dtype=float), -np.array(b, dtype=float)[:, 0]


def fokker_planck(drift, strength, is_stratonovich):
    """The operator on the density's values at GRID, by spectral differentiation."""
    waves = np.fft.fftfreq(len(GRID), 1 / len(GRID))[:, None]
    slope = np.fft.ifft(1j * waves * np.fft.fft(np.eye(len(GRID)), axis=0), axis=0).real
    inner = strength[:, None] * slope * strength if is_stratonovich else slope * strength**2
    return slope @ (inner / 2 - np.diag(drift))


def modes_of(density, count):
    z = np.exp(1j * np.outer(np.arange(1, count + 1), GRID)) @ density / len(GRID)
    return np.column_stack([z.real, z.imag]).ravel()


@pytest.mark.parametrize("sense", ["ito", "stratonovich"])
def test_the_rates_are_those_of_the_fokker_planck_equation(sense):
    rate = "2*theta' = 1 + sin(theta)^3 - cos(2*theta + 1) + (0.5 + sin(theta - 2))*xi"
    a, b = linear_system(text(rate, 5, f"noise xi {sense}"))
    drift, strength = 1 + np.sin(GRID) ** 3 - np.cos(2 * GRID + 1), 0.5 + np.sin(GRID - 2)
    density = 1 + sum(np.cos(k * GRID + k**2) / 5 for k in range(1, 6))
    change = fokker_planck(drift / 2, strength / 2, sense == "stratonovich") @ density
    assert a @ modes_of(density, 5) + b == pytest.approx(modes_of(change, 5), abs=1e-11)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_pole_gives_the_average_over_a_lorentzian(sign):
    """Each η has its own stationary density. With η = tan φ their average is periodic in φ."""
    rate = f"theta' = {sign}*(2 + cos(theta))*eta - sin(theta) + (1 + 0.4*sin(theta))*xi"
    a, b = linear_system(text(rate, 12, "noise xi stratonovich", "~ Lorentzian(0.2, 0.3)"))
    average = np.zeros(len(GRID))
    for eta in 0.2 + 0.3 * np.tan(np.pi * ((np.arange(120) + 0.5) / 120 - 0.5)):
        drift = sign * (2 + np.cos(GRID)) * eta - np.sin(GRID)
        operator = fokker_planck(drift, 1 + 0.4 * np.sin(GRID), True)
        average += np.linalg.solve(operator + 1 / len(GRID), np.ones(len(GRID))) / 120
    assert np.linalg.solve(a, -b)[:6] == pytest.approx(modes_of(average, 3), abs=1e-6)


def test_the_error_falls_to_nothing_as_modes_are_added():
    """The stationary density is von Mises's."""
    errors = []
    for n in (3, 6, 12):
        a, b = linear_system(text("theta' = -2*sin(theta) + xi", n))
        errors.append(abs(np.linalg.solve(a, -b)[0] - iv(1, 4) / iv(0, 4)))
    assert errors[0] > 1e-3 > errors[1] > 1e-10 > errors[2]


def test_active_rotators():
    """From 40 modes, and checked by a ratio of Bessel functions and by finite differences."""
    with collecting_warnings() as warnings:
        (rest,) = rotators().moments.stability().equilibria
        (hopf,) = rotators().moments.hopf({"D": (0.3, 0.6)}).points
        run = rotators().moments.simulate(80)
    assert mode(rest.state) == pytest.approx(0.0532329 + 0.306614j, abs=1e-6)
    assert max(rest.roots[:2], key=np.imag) == pytest.approx(-0.203244 + 0.915662j, abs=1e-6)
    assert (hopf.params["D"], hopf.omega) == pytest.approx((0.406112, 0.891830), abs=1e-6)
    assert mode(hopf.state) == pytest.approx(-0.0122049 + 0.320120j, abs=1e-6)
    assert mode(run)[-1] == pytest.approx(mode(rest.state), abs=1e-6)
    assert not warnings


def test_noisy_kuramoto():
    """K_c = 2(D + γ), and R = I_(1+γ/D)(KR/D) / I_(γ/D)(KR/D). Ott–Antonsen would give 0.632."""
    with collecting_warnings() as warnings:
        (onset,) = kuramoto().moments.bifurcations({"K": (1, 2)}).points
        _, locked = kuramoto(K=2.5).moments.stability().equilibria
    assert onset.params["K"] == pytest.approx(1.5, abs=1e-6)
    assert locked.stable and abs(mode(locked.state)) == pytest.approx(0.678563, abs=2e-6)
    assert not warnings


def test_the_delay_of_yeung_and_strogatz():
    """The imaginary roots of λ + D + γ − iω₀ = (K/2) e^(−λτ), checked by Lambert's W."""
    with pytest.warns(popc.PopcWarning, match="too few modes .* waves?,"):
        diagram = kuramoto(w=np.pi / 2, g=0.1, D=0.1, tau=1.5).moments.hopf({"K": (1.4, 3.4)})
    points = [each for each in diagram.points if each.frequency is None]
    found = [value for each in points for value in (each.params["K"], each.omega)]
    assert found == pytest.approx([1.470086, 0.863486, 3.326450, 3.221953], abs=1e-6)


def test_a_rotating_state_is_a_cycle_with_the_period_of_the_centre():
    cycle = kuramoto(w=2, K=2.5).moments.cycle()
    assert cycle.period == pytest.approx(np.pi, abs=1e-6)
    assert np.abs(mode(cycle.profile)) == pytest.approx(0.678563, abs=1e-5)


def test_the_response_of_incoherence():
    """To first order in a, Z′ = (iω₀ − D − γ + K/2) Z + a/2."""
    (rest,) = kuramoto(w=1, K=1).moments.response("a", omega=[0.7]).equilibria
    expected = (0.5 / (0.7j + 0.25 - 1j) + 0.5 / (0.7j + 0.25 + 1j)) / 2
    assert rest.response[COS][0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: kuramoto(K=5).moments.stability(), "at an equilibrium: the highest exceed 0.01"),
        (lambda: kuramoto(K=20).moments.stability(), "a true state may be missing"),
        (lambda: kuramoto().moments.bifurcations({"K": (2, 5)}), r"for K from 3\.\d+ to 5:"),
        (lambda: kuramoto(w=2, K=5).moments.cycle(), "along a cycle"),
        (lambda: kuramoto(K=5).moments.simulate(5), "throughout the run"),
        # By the first sample, the start's error has died out of the high modes but not of Z.
        (lambda: rotators(D=0.1, K=-1, a=2).moments.simulate(40, every=40), "too few modes"),
    ],
)
def test_too_few_modes_are_warned_of(work, message):
    with pytest.warns(popc.PopcWarning, match=message) as caught:
        work()
    assert "Try fourier(16)" in str(caught[0].message)


def test_a_run_that_leaves_all_densities_stops():
    with pytest.raises(popc.ComputationError, match=r"too few modes of P.theta by t = "):
        rotators(K=3, a=2, D=0.01).moments.simulate(50)


def test_a_resumed_run_and_a_sweep():
    system = rotators().moments
    resumed, whole = popc.resume(system.simulate(2, every=0.5), 4), system.simulate(4, every=0.5)
    assert mode(resumed) == pytest.approx(mode(whole), abs=1e-7)
    wide, narrow = system.sweep({"D": [0.6, 0.1]}, time=10, workers=1)["warnings"].values.flat
    assert not wide and "too few modes" in narrow


def test_common_noise_moves_the_modes_as_it_moves_the_units():
    rate = "theta' = 1 + xi + 0.4*sin(theta)*zeta + 0.3*cos(theta)*chi"
    top = "noise zeta\nnoise chi stratonovich\ninit P.theta ~ Normal(1, 1)"
    model = popc.loads(text(rate, 8, top=top))
    units = model.exact.simulate(2, dt=0.002, every=0.2, seed=1)
    field = model.moments.simulate(2, every=0.2, seed=1)
    for k in (1, 2):
        assert mode(field, k) == pytest.approx(mode(units, k), abs=0.04)
    # The tiny high modes do not choose the step.
    assert field.attrs["dt"] >= 1e-4


def test_a_pulse_is_averaged_and_needs_smaller_modes():
    """Free phases from 0 have Zₖ = e^(−k²t/2), and pulse(θ, 1) averages to the density at 0."""
    model = popc.loads(text("theta' = xi", 4, top="observe p = mean(pulse(P.theta, 1))"))
    with pytest.warns(popc.PopcWarning, match=r"pulse is inaccurate until t = 0\.8"):
        run = model.moments.simulate(2)
    expected = np.exp(-((2 * np.pi * np.arange(-3, 4)) ** 2) / 4).sum() / np.sqrt(4 * np.pi)
    assert run["p"].values[-1] == pytest.approx(expected, abs=1e-7)


LORENTZIAN = {"spread": "~ Lorentzian(0, 1)"}


@pytest.mark.parametrize(
    ("rate", "more", "message"),
    [
        ("theta' = xi + tanh(cos(theta))", {}, "not a sum of sines"),
        ("theta' = xi\nx' = -x", {}, "'x' is a second variable"),
        ("theta' = xi + eta", {"spread": "~ Normal(0, 1)"}, "'eta' is Normal"),
        ("theta' = xi + eta + sin(2*theta)", LORENTZIAN, "holds harmonic 2"),
        ("theta' = eta + cos(theta)*xi", LORENTZIAN, "in the Itô sense"),
        ("theta' = xi + eta*cos(theta)", LORENTZIAN, "speeds some phases up"),
        ("theta' = xi", {"top": "observe z = mean(cos(5*P.theta))"}, r"fourier\(5\) at the least"),
        ("theta' = xi", {"n": 1000}, "Keep at most"),
    ],
)
def test_what_does_not_fit_is_refused(rate, more, message):
    with pytest.raises(popc.ModelError, match=rf"(?s):\d+:\d+: .*{message}"):
        _ = popc.loads(text(rate, **more)).moments.equations


@pytest.mark.parametrize("other", ["gaussian", "ott_antonsen"])
def test_the_other_closures_point_here(other):
    source = text("theta' = eta + xi", **LORENTZIAN).replace("fourier(4)", other)
    with pytest.raises(popc.ModelError, match=r"closure fourier\(n\)"):
        _ = popc.loads(source).moments.equations


def test_it_is_named_as_a_truncation():
    network = Derivation(Source("model", text("theta' = sin(theta) + xi")), [], {}).network
    assert truncated_closures(network) == ("fourier(4)",)
