"""Units that fire and reset, against closed forms and quadrature. Times are in ms."""

import numpy as np
import pytest
from leaky import Leaky
from scipy import integrate, optimize

import popc
from support import final

LIF = """
    param N = 1000, tau = 20, mu = 25, sigma = 4, J = 0, d = 3, t_ref = 2, v_th = 20
    unit LIF {
        input I
        noise xi
        tau * dv/dt = -v + mu + I + sigma * sqrt(tau) * xi
        event spike when v >= v_th: v = 10
        refractory t_ref
        init v ~ Uniform(10, 15)
    }
    population A[N] = LIF
    couple A -> A: I += J * tau * mean(pre.spike(t - d))
"""
RATE = "mean(A.spike)"


def lif(**values):
    return popc.loads(LIF).with_params(**values)


def unit(body, top="", arguments="", given=""):
    return popc.loads(
        f"unit U({arguments}) {{\nnoise xi\n{body}\n}}\npopulation A[99] = U({given})\n{top}"
    )


def state(model, **options):
    (found,) = model.density.stability(roots=1, **options).equilibria
    return found.state


def near(value, rel=1e-5):
    return pytest.approx(value, rel=rel)


def passage_time(drift, diffusion, low, reset, threshold):
    """The mean, from T″ D + T′ f = −1 with a reflecting end far below."""

    def slopes(x, y):
        return [(1 - drift(x) * y[0]) / diffusion(x), y[0]]

    def jacobian(x, _):
        return [[-drift(x) / diffusion(x), 0], [1, 0]]

    y = [0, 0]
    for span in ((low, reset), (reset, threshold)):
        found = integrate.solve_ivp(
            slopes, span, [y[0], 0], "Radau", jac=jacobian, rtol=1e-8, atol=1e-12
        )
        assert found.success
        y = found.y[:, -1]
    return y[1]


@pytest.mark.parametrize(
    ("values", "hertz"), [({}, 45.5554), ({"mu": 16}, 8.90801), ({"J": -10}, 24.7724)]
)
def test_the_rates_of_the_leaky_unit(values, hertz):
    (found,) = lif(**values).density.stability().equilibria
    assert found.stable and 1000 * found.state[RATE] == near(hertz)


@pytest.mark.parametrize("seed", range(6))
def test_rate_and_response_are_the_closed_forms_for_any_parameters(seed):
    random = np.random.default_rng(seed)
    mu, sigma, tau = random.uniform(12, 35), 10 ** random.uniform(0.3, 1.2), random.uniform(5, 40)
    t_ref, omegas = random.uniform(0, 5) * (seed > 0), np.array([0.01, 0.3, 5.0])
    model, known = (
        lif(mu=mu, sigma=sigma, tau=tau, t_ref=t_ref),
        Leaky(mu, sigma, tau, 20, 10, t_ref),
    )
    gains = np.array([known.susceptibilities(1j * each) for each in omegas]) * [1, 2 * sigma]
    for name, own in zip(("mu", "sigma"), gains.T, strict=True):
        (found,) = model.density.response(name, list(omegas)).equilibria
        assert found.state[RATE] == near(known.rate)
        assert found.response[RATE] == pytest.approx(own, abs=1e-5 * np.abs(own).max())


def test_the_response_holds_the_refractory_time():
    (found,) = lif().density.response("mu", [0, 2 * np.pi / 100, 2 * np.pi / 10]).equilibria
    assert 1000 * found.response[RATE] == near([4.08728, 4.16335 + 0.139138j, 3.22380 - 1.77861j])


def test_the_mean_counts_the_units_that_are_held():
    """The free units' drift makes up for the resets, and the held ones sit at the reset."""
    rate = Leaky().rate
    free = 1 - 2 * rate
    assert state(lif())["mean(A.v)"] == near(25 * free - 20 * 10 * rate + 10 * (1 - free))


def test_delayed_inhibition_makes_the_rate_oscillate():
    (hopf,) = lif().density.hopf({"J": (-100, 0)}).points
    assert (hopf.params["J"], hopf.omega) == (near(-67.2458), near(0.764260))
    assert 1000 * hopf.state[RATE] == near(7.11589)


def hopf_condition(omega, coupling=-80, delay=3, synapse=0, **values):
    """1 = J tau χ e^(−λd) / (1 + λ tau_s), at the self-consistent rate."""
    rate = optimize.brentq(
        lambda r: Leaky(25 + coupling * 20 * r, **values).rate - r, 0, 0.1, xtol=1e-15
    )
    gain = Leaky(25 + coupling * 20 * rate, **values).susceptibilities(1j * omega)[0]
    return coupling * 20 * gain * np.exp(-1j * omega * delay) / (1 + 1j * omega * synapse)


@pytest.mark.parametrize(
    ("name", "known", "span"), [("v_th", "threshold", (18, 25)), ("t_ref", "refractory", (0, 60))]
)
def test_a_threshold_and_a_refractory_time_can_be_varied(name, known, span):
    points = lif(J=-68).density.hopf({name: span}).points
    assert points
    for hopf in points:
        assert hopf_condition(hopf.omega, -68, **{known: hopf.params[name]}) == near(1)


def test_a_hopf_curve_with_a_synapse():
    text = LIF.replace("mean(pre.spike(t - d))", "s") + "\n1.5*s' = -s + mean(A.spike(t - d))"
    (curve,) = popc.loads(text).density.hopf({"J": (-300, -50), "d": (2, 4)}).curves
    for row in np.linspace(0, len(curve.omega) - 1, 4).astype(int):
        coupling, delay = curve.params["J"][row], curve.params["d"][row]
        assert hopf_condition(curve.omega[row], coupling, delay, 1.5) == near(1)


def test_excitation_without_a_delay_gives_three_states():
    def gap(rate):
        return Leaky(15 + 20 * 15 * rate, 2).rate - rate

    rates = [optimize.brentq(gap, *x, xtol=1e-15) for x in ((0, 2e-3), (2e-3, 0.05), (0.05, 0.5))]
    found = lif(mu=15, sigma=2, J=15, d=0).density.stability().equilibria
    found = sorted(found, key=lambda each: each.state[RATE])
    assert [each.state[RATE] for each in found] == near(rates)
    assert [each.unstable_roots % 2 for each in found] == [0, 1, 0]


@pytest.mark.parametrize("mu", [10, 5, -40])
def test_a_rate_is_right_or_0_however_small(mu):
    rate, known = state(lif(mu=mu))[RATE], Leaky(mu).rate
    assert rate == near(known) if known > 1e-9 else rate == 0


@pytest.mark.parametrize(("threshold", "width"), [(-30, 3), (0, 0.5)])
def test_the_exponential_unit_even_where_its_drift_is_huge(threshold, width):
    model = unit(
        f"20*v' = -v + {width}*exp((v + 53)/{width}) - 55 + 6*sqrt(20)*xi\n"
        f"event spike when v >= {threshold}: v = -60\nrefractory 2"
    )

    def drift(v):
        return (-v + width * np.exp((v + 53) / width) - 55) / 20

    known = 1 / (
        2 + passage_time(drift, lambda _: 0.9, -110, -60, min(threshold, -53 + 25 * width))
    )
    assert state(model)[RATE] == near(known)
    assert width != 3 or 1000 * known == near(12.4661)


def test_the_quadratic_unit_with_a_far_threshold():
    model = unit("v' = v^2 - 0.5 + xi\nevent spike when v >= 200: v = -200")
    known = passage_time(lambda v: v * v - 0.5, lambda _: 0.5, -201, -200, 200)
    assert state(model)[RATE] == near(1 / known)


def test_volts_and_seconds_and_a_threshold_from_above():
    model = unit(
        "0.02*v' = -v - 0.025 + 0.004*sqrt(0.02)*xi\n"
        "event spike when -v/0.02 >= 1: v = -0.01\nrefractory 0.002"
    )
    found = model.density.stability(roots=1)
    assert found.equilibria[0].state[RATE] == near(45.5554)
    assert found.discretisation.domain["A.v"][0] == near(-0.02)


def test_a_perfect_integrator_that_subtracts():
    model = unit("v' = 0.3 + xi\nevent spike when v >= 2: v += -1.5")
    assert state(model)[RATE] == near(0.2)


@pytest.mark.parametrize(
    ("noise", "diffusion", "wall"),
    [
        ("0.5*(v + 1)", lambda v: (v + 1) ** 2 / 8, -0.95),
        ("sqrt(v + 1)", lambda v: (v + 1) / 2, -1),
    ],
)
def test_noise_that_vanishes_at_a_reversal_potential(noise, diffusion, wall):
    model = unit(f"v' = 0.8 - v + {noise}*xi\nevent spike when v >= 1: v = 0")
    known = passage_time(lambda v: 0.8 - v, diffusion, wall + 1e-7, 0, 1)
    assert state(model)[RATE] == near(1 / known)


def test_spread_thresholds_and_refractory_times():
    model = unit(
        "20*v' = -v + 25 + 4*sqrt(20)*xi\nevent spike when v >= h: v = 10\nrefractory h/10",
        arguments="h",
        given="h ~ Uniform(15, 25)",
    )
    known = integrate.quad(lambda h: Leaky(threshold=h, refractory=h / 10).rate / 10, 15, 25)[0]
    found = model.density.stability(roots=1)
    assert found.equilibria[0].state[RATE] == near(known)
    density = found.to_xarray()["density(A.v)"][0]
    held = integrate.quad(lambda h: h * Leaky(threshold=h, refractory=h / 10).rate / 100, 15, 25)[0]
    assert float(density.integrate("A.v")) == near(1 - held, 5e-3)


def test_an_average_of_a_step_and_an_observable_of_the_rate():
    """Just below the threshold, the density is rate · distance / diffusion."""
    model = popc.loads(LIF + "\nobserve above = mean(step(A.v - 15)), hertz = 1000*mean(A.spike)")
    (found,) = model.density.stability(roots=1).equilibria

    def density(v):
        inner = integrate.quad(lambda u: np.exp(((u - 25) ** 2 - (v - 25) ** 2) / 16), v, 20)[0]
        return Leaky().rate * inner / 0.4

    assert found.observables["above"] == near(integrate.quad(density, 15, 20)[0])
    assert found.observables["hertz"] == near(45.5554)


def test_a_run_counts_the_first_passages_of_a_perfect_integrator():
    """Their times are inverse Gaussian. Nobody comes back within the run."""
    from scipy import stats

    model = unit("v' = 0.5 + 0.4*xi\nevent spike when v >= 1: v = 0\nrefractory 50")
    run = model.density.simulate(6, every=0.25, rtol=1e-5)
    passed = stats.invgauss(0.16 / 0.5, scale=1 / 0.16).cdf(run["t"].values)
    assert run[RATE].values == pytest.approx(np.diff(passed, prepend=0) / 0.25, abs=1e-5)


def test_units_that_start_past_the_threshold_fire_at_once():
    model = lif().with_init("A.v ~ Uniform(17, 29)")
    run = model.density.simulate(1, every=1e-3, rtol=1e-2)
    leaked = 2 * np.sqrt(0.4e-3 / np.pi) / 12
    assert 1e-3 * float(run[RATE][1]) == near(0.75 + leaked, 1e-2)
    assert final(run, "mean(A.v)") < 13


def test_a_run_settles_at_the_stationary_rate():
    assert 1000 * final(lif(J=-10).density.simulate(120), RATE) == near(24.7724, 1e-4)


def test_a_cycle_just_past_the_hopf_point_has_its_frequency():
    cycle = lif(J=-72).density.cycle(rtol=1e-3)
    assert cycle.stable and cycle.period == near(2 * np.pi / 0.764260, 0.01)


def test_a_second_variable_that_only_counts_the_spikes():
    """It leaves the rate and the roots as they are, and its mean is b·tau_w·rate."""
    text = LIF.replace("v = 10\n", "v = 10, w += 3\n").replace("input I", "50*w' = -w\ninput I")
    (found,) = popc.loads(text).with_params(J=-80).density.stability(roots=1).equilibria
    rate = optimize.brentq(lambda r: Leaky(25 - 1600 * r).rate - r, 0, 0.1)
    assert (found.state[RATE], found.state["mean(A.w)"]) == near((rate, 150 * rate), 0.01)
    root = optimize.newton(
        lambda x: 1 + 1600 * Leaky(25 - 1600 * rate).susceptibilities(x)[0] * np.exp(-3 * x), 0.76j
    )
    assert found.unstable_roots == 2 and found.roots[0] == near(root, 0.01)


def test_izhikevichs_units_ring_down_to_the_stationary_state_at_its_leading_root():
    model = popc.loads(
        "unit U {\nnoise xi\nu' = 0.02*(0.2*v - u)\nv' = 0.04*v^2 + 5*v + 145 - u + 2*xi\n"
        "event spike when v >= 30: v = -65, u += 8\ninit v = -65, u = -13\n}\n"
        "population A[40000] = U"
    )
    (found,) = model.density.stability(roots=1).equilibria
    run = model.exact.simulate(800, dt=0.04, every=1, seed=1).sel(t=slice(300, None))

    def ringing(t, level, along, across, decay, omega):
        return level + np.exp(decay * t) * (along * np.cos(omega * t) + across * np.sin(omega * t))

    guess = [-9, 0.5, 0.5, -0.01, 0.075]
    level, *_, decay, omega = optimize.curve_fit(ringing, run["t"] - 300, run["mean(A.u)"], guess)[
        0
    ]
    assert found.stable and found.roots[0] == near(decay + 1j * omega, 0.02)
    assert found.state["mean(A.u)"] == near(level, 0.02)
    periods = run.sel(t=slice(800 - 4 * 2 * np.pi / omega, None))
    assert found.state[RATE] == near(float(periods[RATE].mean()), 0.02)


def test_top_level_events_act_on_a_density():
    """The mean of linear units is 1 − e^(−t), up to where the drive is switched off."""
    model = unit(
        "x' = -x + u(t - 0.5) + 0.3*xi",
        "u' = 0\nk' = 0\ninit u = 1\nevent off when mean(A.x) >= 0.5: u = 0\n"
        "event tick when t >= 2: k += 1",
    )
    run, off = model.density.simulate(3), np.log(2) + 0.5
    assert final(run, "mean(A.x)") == near((1 - np.exp(-off)) * np.exp(off - 3))
    assert (final(run, "u"), final(run, "k")) == (0, 1)
    with pytest.raises(popc.ModelError, match="cannot take the event 'off'"):
        model.density.stability()


def test_endless_firing_stops_a_run_of_the_density():
    model = unit("x' = -x + xi", "u' = 1\nevent again when u >= 1: u = 2")
    with pytest.raises(popc.ComputationError, match=r"at t = 1, .* endlessly"):
        model.density.simulate(3)


V, W = "v' = 1 - v + xi\n", "w' = -w + v\n"


@pytest.mark.parametrize(
    ("body", "top", "words"),
    [
        (V + "event e when v >= 1 + sin(t): v = 0", "", "fixed threshold"),
        (V + W + "event e when v >= w: v = 0", "", "fixed threshold"),
        (V + "event e when v^2 >= 1: v = 0", "", "fixed threshold"),
        (V + W + "event e when v >= 1: w += 1", "", "to reset v"),
        (V + W + "event e when v >= 1: v = w", "", "only on parameters"),
        (V + W + "event e when v >= 1: v = 0, w += mean(A.v)", "", "only on itself"),
        (V + "event e when v >= 1: v += -1\nrefractory 1", "", "to be held"),
        (V + "event e when v >= 1: v = 0\nevent f when v <= -1: v = 0", "", "is a second"),
        ("v' = 1 + xi\nphase v\nevent e when v >= 1: v = 0", "", "with the phase v"),
        (V + "event e when v >= 1", "observe r = mean(A.e)", "only detects"),
        (V + "event e when v >= 1: v = 2", "", "at or past their threshold"),
        (V + "event e when v >= 1: v = 1", "", "at or past their threshold"),
        ("v' = -1 + xi\nevent e when v >= 1: v = 0", "", "no stationary density"),
    ],
)
def test_what_has_no_boundary_is_refused_by_name(body, top, words):
    with pytest.raises((popc.ModelError, popc.ArgumentError, popc.ComputationError), match=words):
        unit(body, top).density.stability()


def test_an_event_that_only_detects_leaves_the_density_alone():
    assert state(unit(V + "event e when v >= 1")) == near({"mean(A.v)": 1, "var(A.v)": 0.5})


def test_what_the_grid_cannot_vary_is_refused():
    with pytest.raises(popc.ArgumentError, match="v_th is part of the event"):
        lif().density.response("v_th", [1.0])
    with pytest.raises(popc.ArgumentError, match="has to hold its reset at 10"):
        lif().density.stability(domain={"A.v": (12, 20)})
    model = unit(V + W + "event e when v >= 1: v = 0, w += b", "param b = 1")
    with pytest.raises(popc.ArgumentError, match=r"changes the jump of A\.w"):
        model.density.hopf({"b": (0, 1)})


def test_noise_that_comes_only_from_the_rate_has_no_margin_of_stability():
    model = unit("v' = 2 - v + sqrt(mean(A.e(t - 1)))*xi\nevent e when v >= 1: v = 0")
    with pytest.raises(popc.ComputationError, match="all the noise comes from the rates"):
        model.density.stability()
