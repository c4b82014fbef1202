"""Events in the exact system: when units fire, and what their spikes do to others."""

import math
import warnings
from functools import cache

import numpy as np
import pytest
from scipy import integrate, special

import popc
from popc.runtime.errors import BlowUpError
from support import final, orders

RATE = "mean(A.spike)"


@cache
def units(body, parameters="", rest="", arguments="", given=""):
    head = f"param N = 1{', ' * bool(parameters)}{parameters}"
    return popc.loads(
        f"{head}\nunit U{arguments} {{\n{body}\n}}\npopulation A[N] = U{given}\n{rest}"
    )


def leaky(**values):
    """In ms and mV. The rate drives the mean by J, and the noise by G."""
    body = """input I, S
        noise xi
        tau * dv/dt = -v + mu + I + sqrt(tau * (sigma^2 + S)) * xi
        event spike when v >= 20: v = reset
        refractory hold
        init v ~ Uniform(low, high)"""
    parameters = "tau = 20, mu = 25, sigma = 4, reset = 10, hold = 2, "
    parameters += "J = 0, G = 0, d = 3, low = 10, high = 20"
    rest = """couple A -> A: I += J * tau * mean(pre.spike(t - d))
        couple A -> A: S += G^2 * tau * mean(pre.spike(t - d))"""
    return units(body, parameters, rest).with_params(**values)


def siegert(mu, sigma, hold=2.0, reset=10.0, tau=20.0):
    passage = integrate.quad(lambda u: special.erfcx(-u), (reset - mu) / sigma, (20 - mu) / sigma)
    return 1 / (hold + tau * math.sqrt(math.pi) * passage[0])


def rate_of(model, time, dt, name=RATE, **options):
    """After the first fifth of the run."""
    run = model.exact.simulate(time, dt=dt, every=time / 5, seed=1, **options)
    return float(run[name][2:].mean())


def firings(model, time, dt, train="A.spike", **options):
    return model.exact.simulate(time, dt=dt, units=1, seed=1, **options)[train].values


@pytest.mark.parametrize(("mu", "hertz"), [(25, 45.5554), (16, 8.90801)])
@pytest.mark.parametrize(("method", "dt"), [("heun", 0.1), ("euler", 0.1), ("heun", 1.0)])
def test_leaky_units_fire_at_siegerts_rate(mu, hertz, method, dt):
    assert 1000 * siegert(mu, 4) == pytest.approx(hertz, rel=1e-5)
    found = rate_of(leaky(N=10_000, mu=mu), 2000, dt, method=method)
    assert 1000 * found == pytest.approx(hertz, rel=0.007)


@pytest.mark.parametrize("delay", [3, 3.04, 0.04, 0])
def test_a_rate_in_the_drift_and_in_the_noise_gives_the_consistent_state(delay):
    from scipy.optimize import brentq

    expected = brentq(lambda r: siegert(25 - 200 * r, math.sqrt(16 + 500 * r)) - r, 1e-4, 0.1)
    found = rate_of(leaky(N=5000, J=-10, G=5, d=delay), 1000, 0.1)
    assert found == pytest.approx(expected, rel=0.005)


def test_units_that_fire_many_times_in_a_step_are_all_counted():
    found = rate_of(leaky(N=4000, reset=19.98, hold=0), 200, 0.1)
    assert found == pytest.approx(siegert(25, 4, hold=0, reset=19.98), rel=0.015)
    assert 0.1 * found > 1


@pytest.mark.parametrize("drive", ["noise xi", "common"])
def test_the_first_passage_of_a_drifting_walk_has_its_exact_law_at_a_long_step(drive):
    """The intervals are inverse Gaussian with the mean 1 and the variance 1/4."""
    private, common = (drive, "") if drive != "common" else ("", "noise xi")
    body = f"{private}\ndv/dt = 1 + 0.5 * xi\nevent spike when v >= 1: v = 0"
    model = units(body, rest=common).with_params(N=2)
    found = model.exact.simulate(20_000, dt=0.5, every=1000, units=2, seed=1)["A.spike"]
    first, second = (found.values[found["A.spike.unit"] == unit] for unit in range(2))
    assert np.array_equal(first, second) == (drive == "common")
    from scipy import stats

    assert stats.kstest(np.diff(first), stats.invgauss(1 / 4, scale=4).cdf).pvalue > 0.01


@pytest.mark.parametrize("hold", [0, 0.03, 2.037])
def test_firing_times_without_noise_are_of_second_order(hold):
    model = leaky(sigma=0, hold=hold, low=10, high=10)
    rise = 20 * math.log(3)
    expected = rise + (rise + hold) * np.arange(40)
    errors = [abs(firings(model, 1000, dt)[:40] - expected).max() for dt in (0.4, 0.2, 0.1)]
    assert errors[-1] < 0.005
    assert orders(errors).min() > 1.8


EXPONENTIAL = """noise xi
    20 * dv/dt = -v + slope * exp((v + 53)/slope) + mu + sigma * sqrt(20) * xi
    event spike when v >= top: v = -60
    refractory 2
    init v = -60"""


def exponential(**values):
    return units(EXPONENTIAL, "slope = 3, top = -30, mu = -55, sigma = 6").with_params(**values)


@pytest.mark.parametrize(("top", "dt"), [(-30, 0.1), (-30, None), (5000, 0.1)])
def test_exponential_units_fire_at_the_rate_of_their_density(top, dt):
    """12.4661 Hz is by threshold integration. From −30 mV on, the rest takes 0.01 ms."""
    found = rate_of(exponential(N=3000, top=top), 2000, dt)
    assert 1000 * found == pytest.approx(12.4661, rel=0.01)


@pytest.mark.parametrize("slope", [3, 0.5, 0.01])
def test_an_exponential_that_overflows_leaves_the_period_right(slope):
    def time_per_volt(v):
        return 20 / (-v + slope * math.exp((v + 53) / slope) - 50)

    period = 2 + integrate.quad(time_per_volt, -60, -53 + 40 * slope, points=[-53])[0]
    model = exponential(slope=slope, top=20, mu=-50, sigma=0)
    assert np.diff(firings(model, 300, 0.1)) == pytest.approx(period, abs=0.02)


@pytest.mark.parametrize("top", [100, 1e4, 1e9])
@pytest.mark.parametrize("dt", [0.01, None])
def test_quadratic_units_have_their_period_at_any_threshold(top, dt):
    body = "dv/dt = v^2 + eta\nevent spike when v >= top: v = -top"
    model = units(body, "top = 100", arguments="(eta)", given="(eta ~ Lorentzian(1, 1))")
    run = model.with_params(N=200, top=top).exact.simulate(30, dt=dt, units=200, seed=1)
    found, drives = run["A.spike"], run["A.eta"].values
    assert np.isin(found["A.spike.unit"], np.flatnonzero(drives > 0)).all()
    for unit in np.flatnonzero(drives > 0.1):
        root = math.sqrt(drives[unit])
        intervals = np.diff(found.values[found["A.spike.unit"] == unit])
        assert intervals.mean() == pytest.approx(2 * math.atan(top / root) / root, rel=3e-3)


def by_scipy(slopes, level, jump, state, time):
    """The firing times, with each stretch between them solved apart."""
    level.terminal, level.direction, times = True, 1, [0.0]
    while True:
        part = integrate.solve_ivp(
            slopes, (times[-1], time), state, events=level, rtol=1e-10, atol=1e-12
        )
        if not part.status:
            return times[1:]
        times.append(part.t[-1])
        state = jump(part.y[:, -1])


def test_izhikevichs_bursts_are_those_of_an_adaptive_solver():
    body = """dv/dt = 0.04*v^2 + 5*v + 140 - u + 10
        du/dt = 0.02 * (0.2*v - u)
        event spike when v >= 30: v = -50, u += 2
        init v = -65, u = -13"""
    expected = by_scipy(
        lambda t, y: [0.04 * y[0] ** 2 + 5 * y[0] + 150 - y[1], 0.02 * (0.2 * y[0] - y[1])],
        lambda t, y: y[0] - 30,
        lambda y: [-50, y[1] + 2],
        [-65, -13],
        200,
    )
    assert len(expected) > 15
    assert firings(units(body), 200, 0.05) == pytest.approx(expected, abs=0.1)


def test_a_threshold_may_move_with_time_and_with_the_jumps():
    body = """dv/dt = 2 - v
        dw/dt = -w
        event spike when w + 1 + 0.2*sin(3*t) <= v: v = v/4, w += v/2"""
    expected = by_scipy(
        lambda t, y: [2 - y[0], -y[1]],
        lambda t, y: y[0] - y[1] - 1 - 0.2 * math.sin(3 * t),
        lambda y: [y[0] / 4, y[1] + y[0] / 2],
        [0, 0],
        10,
    )
    assert firings(units(body), 10, 0.01) == pytest.approx(expected, abs=3e-4)


def test_conditions_combine_and_events_set_each_other_off():
    body = """dv/dt = 1
        dn/dt = 0
        event spike when v >= 0.731 and not t < 1.0123 or v > 5: v = 0, n += 1
        event twin when v >= 0.731 and t >= 1.0123
        event burst when n >= 3: n = 0, v += 0.5"""
    run = units(body).exact.simulate(4, dt=0.1, units=1)
    expected = 1.0123 + np.cumsum([0, 0.731, 0.731, 0.231, 0.731])
    assert run["A.spike"].values == pytest.approx(expected, abs=1e-7)
    assert run["A.twin"].values == pytest.approx(expected, abs=1e-7)
    assert run["A.burst"].values == pytest.approx(expected[2:3], abs=1e-7)


def test_a_detector_sees_each_of_several_firings_in_a_step():
    body = "dv/dt = 1\nevent spike when v >= 0.0123: v = 0\nevent rise when v > 0.01"
    run = units(body).exact.simulate(1, dt=0.1, units=1)
    assert run["A.rise"].values == pytest.approx(0.01 + 0.0123 * np.arange(81))


def test_a_comparison_without_noise_does_not_hide_one_with_noise():
    """A walk from 0 first leaves (−1, 1) after the time 1, on average."""
    body = """noise xi
        dv/dt = xi
        dw/dt = 0
        event spike when (v >= 1 or v <= -1 or w > 1e-6) and w < 1e-6: v = 0"""
    assert rate_of(units(body).with_params(N=2000), 100, 0.05) == pytest.approx(1, rel=0.01)


def test_a_detector_fires_when_its_condition_turns_true_and_changes_nothing():
    motion = "dx/dt = y\ndy/dt = -x\ninit x = 1"
    model = units(f"{motion}\nevent spike when x >= 0.5\nrefractory hold", "hold = 0")
    expected = 2 * np.pi * np.arange(1, 5) - np.pi / 3
    assert firings(model, 26, 0.01) == pytest.approx(expected, abs=1e-3)
    # The condition still holds when this refractory time ends.
    assert firings(model.with_params(hold=7), 26, 0.01) == pytest.approx(expected[::2], abs=1e-3)
    with_it, without = (x.exact.simulate(26, dt=0.01)["mean(A.x)"] for x in (model, units(motion)))
    assert with_it.values == pytest.approx(without.values, abs=1e-5)


def test_a_detector_of_white_noise_is_warned_of():
    model = units("noise xi\ndx/dt = -x + s * xi\nevent spike when x >= 0.1", "s = 1")
    with pytest.warns(popc.PopcWarning, match="back and forth over the level of A.spike"):
        model.exact.simulate(20, dt=0.01, seed=1)
    with warnings.catch_warnings(action="error"):
        model.with_params(s=0).exact.simulate(20, dt=0.01)


def test_thresholds_and_refractory_times_may_be_spread():
    body = "dv/dt = 1\ndw/dt = 1\nevent spike when v >= top: v = 0, w += 1\nrefractory hold"
    given = "(top ~ Uniform(1, 2), hold ~ Uniform(0, 1))"
    model = units(body, arguments="(top, hold)", given=given).with_params(N=600)
    run = model.exact.simulate(10, dt=0.1, units=600)
    top, hold = run["A.top"].values, run["A.hold"].values
    counts = np.floor((10 + hold) / (top + hold))
    assert np.array_equal(np.bincount(run["A.spike.unit"]), counts)
    # Only what is set with = is held.
    assert run["A.w"][-1].values == pytest.approx(10 + counts)


@pytest.mark.parametrize("start", [20, 25])
def test_a_unit_that_starts_past_its_threshold_fires_at_once(start):
    assert list(firings(leaky(mu=0, sigma=0, low=start, high=start), 10, 0.1)) == [0]


def test_a_reset_past_the_threshold_fires_at_each_release_or_stops_the_run():
    model = leaky(reset=21, low=21, high=21, hold=0.73)
    assert firings(model, 5, 0.1) == pytest.approx(0.73 * np.arange(7))
    for reset, dt in ((21, 0.1), (20, 0.1), (21, None)):
        with pytest.raises(BlowUpError, match=r"the event A\.spike fires without end at t = 0\."):
            model.with_params(hold=0, reset=reset, N=600).exact.simulate(5, dt=dt, seed=1)


def test_a_subtracting_reset_fires_until_the_unit_is_below():
    run = units("dv/dt = 0\nevent spike when v >= 1: v += -1\ninit v = 3.5").exact.simulate(
        1, units=1
    )
    assert (list(run["A.spike"].values), final(run, "mean(A.v)")) == ([0, 0, 0], 0.5)


SYNAPSES = """param d = 0
    unit Counter {
        input I
        dq/dt = I
    }
    population B[3] = Counter
    couple A -> B: I += 7 * mean(pre.spike(t - d))
    0.5 * ds/dt = -s + mean(A.spike(t - d))
    dp/dt = step(t - 1.05) + step(t - 1.52)
    observe late = 2 * mean(A.spike(t - d)) + 1"""


def firing_once(low, high):
    body = f"dv/dt = 1\nevent spike when v >= 0: v = -100\ninit v ~ Uniform(-{high}, -{low})"
    return units(body, rest=SYNAPSES)


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("delay", [0, 0.003, 0.02, 0.3, 0.337, 0.4871])
def test_every_spike_arrives_with_its_weight_and_at_its_time(size, delay):
    """The steps around t = 1.05 and 1.52 are cut into pieces."""
    model = firing_once(0.5, 1.57).with_params(N=size, d=delay)
    run = model.exact.simulate(3, dt=0.02, every=0.25, units=size, seed=1)
    assert run.sizes["A.spike.firing"] == size
    assert final(run, "mean(B.q)") == pytest.approx(7, rel=1e-12)
    assert 0.25 * run[RATE].sum() == pytest.approx(1, rel=1e-12)
    assert 0.25 * (run["late"] - 1).sum() == pytest.approx(2, rel=1e-12)
    expected = np.mean(2 * np.exp(-2 * (3 - delay - run["A.spike"].values)))
    assert final(run, "s") == pytest.approx(expected, rel=3e-3)


def test_the_recorded_rate_is_the_count_in_each_interval():
    run = leaky(N=700).exact.simulate(52, dt=0.1, every=5, units=700, seed=1)
    times = run["t"].values
    counts = np.histogram(run["A.spike"], times)[0]
    assert run[RATE].values == pytest.approx([0, *(counts / np.diff(times) / 700)], rel=1e-12)


@pytest.mark.parametrize("hold", [0, 0.4])
def test_a_unit_that_a_spike_pushes_over_fires_then_and_loses_the_excess(hold):
    model = popc.loads(
        """param hold = 0
        unit U(drive) {
            input I
            dv/dt = drive + I
            event spike when v >= 1: v = 0
            refractory hold
        }
        population A[1] = U(drive = 1/0.937)
        population B[2] = U(drive = 0)
        couple A -> B: I += 0.7 * mean(pre.spike(t - 0.3141))"""
    )
    run = model.with_params(hold=hold).exact.simulate(9, dt=0.1, units=1)
    assert run["B.spike"].values == pytest.approx(
        run["A.spike"].values[1::2][: run["B.spike"].size] + 0.3141
    )
    assert run["B.spike"].size >= 3


def test_a_coupling_through_the_mean_sees_the_resets_within_a_step():
    """Without them, the mean at a step's end would be too high by rate · dt = 0.05."""
    body = "input I\ndv/dt = 1 + I\nevent spike when v >= 1: v = 0\ninit v ~ Uniform(0, 1)"
    model = units(body, rest="couple A -> A: I += 0.5 * (mean(pre.v) - v)\ndq/dt = mean(A.v)")
    coarse, fine = (
        final(model.with_params(N=2000).exact.simulate(5, dt=dt, seed=1), "q")
        for dt in (0.05, 0.005)
    )
    assert coarse == pytest.approx(fine, rel=2e-3)


def test_a_unit_may_read_its_own_past():
    body = "dv/dt = 1\ndw/dt = v(t - 0.25)\nevent spike when w(t - 0.5) >= 2\ninit v = t"
    found = firings(units(body).with_params(N=2), 4, 0.01)
    assert found == pytest.approx([0.75 + math.sqrt(4 + 0.25**2)], abs=1e-4)


@pytest.mark.parametrize("method", ["heun", "euler"])
def test_an_event_that_never_fires_changes_nothing(method):
    """With every kind of noise, average and delay that the step of other models takes."""
    body = """input I
        noise xi
        noise zeta stratonovich
        dx/dt = x - x^3 - y(t - 0.137) + I + 0.3*x*xi + 0.2*eta + a*step(t - 0.503)
        dy/dt = (x - y)/2 + 0.3*sin(y + t)*zeta
        init x ~ Normal(0, 1), y = step(t + 0.0512)
        """
    rest = """noise eta
        couple A -> A: I += mean(tanh(pre.x - mean(A.y))) + mean(pre.y(t - 0.004)) - g
        dg/dt = var(A.x) - g"""
    spread = {"rest": rest, "arguments": "(a)", "given": "(a ~ Uniform(0, 1))"}
    plain, with_event = (
        units(body + more, **spread)
        .with_params(N=700)
        .exact.simulate(2, dt=0.01, method=method, seed=1)
        for more in ("", "event spike when y > 50: y = 0\nrefractory 1")
    )
    # The averages at a step's end are predicted by another method, of the same order.
    for name in plain.data_vars:
        assert with_event[name].values == pytest.approx(plain[name].values, abs=2e-3)
    assert not with_event[RATE].any()


@pytest.mark.parametrize("delay", [0, 1.537])
def test_threads_and_recording_change_no_bit(delay):
    model = leaky(N=40_000, J=-30, G=2, d=delay)
    first, second = (
        model.exact.simulate(20, dt=0.1, every=every, threads=threads, units=50, seed=3)
        for threads, every in ((1, 0.5), (2, 4))
    )
    assert first["A.spike"].size > 10
    assert first["A.spike"].equals(second["A.spike"])
    assert np.array_equal(first["mean(A.v)"][::8], second["mean(A.v)"])


BALL = """param keep = 0.8
    dy/dt = v
    dv/dt = -2
    dn/dt = 0
    event bounce when y <= 0: v = -keep * v, n += 1{}
    init y = 1"""


@pytest.mark.parametrize("more", ["", ", y = 0"])
def test_a_ball_bounces_until_its_bounces_have_no_end(more):
    """It lands at t = 1, 2.6, 3.88, … and comes to rest at t = 9."""
    model = popc.loads(BALL.format(more))
    run = model.exact.simulate(3, dt=0.07)
    assert final(run, "n") == 2
    assert run["y"].sel(t=2.8, method="nearest") == pytest.approx(0.2 * 1.28 - 0.2**2, abs=1e-8)
    for dt in (0.01, None):
        with pytest.raises(
            BlowUpError, match=r"the event bounce fires without end at t = (9|8\.99)"
        ):
            model.exact.simulate(10, dt=dt)


def test_events_at_the_top_read_time_and_means():
    rest = """dk/dt = 0
        dwhen/dt = 0
        dnext/dt = 0
        dcount/dt = 0
        event start when t >= 1.234: k = 1
        event stop when mean(A.x) >= 0.5: k = 0, when = t
        event tick when t >= next: next = floor(t) + 1, count += 1"""
    model = units("dx/dt = k * a", rest=rest, arguments="(a)", given="(a ~ Uniform(0, 2))")
    run = model.with_params(N=50).exact.simulate(4.5, dt=0.01)
    assert final(run, "when") == pytest.approx(1.734, abs=1e-6)
    # The units see the jump of k up to a step late.
    assert 0.495 <= final(run, "mean(A.x)") <= 0.51
    assert (final(run, "next"), final(run, "count")) == (5, 5)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dw/dt = tanh(mean(A.spike))", "the drift of w is not linear in"),
        ("dw/dt = step(mean(A.spike(t - 1)) - 1)", "the drift of w is not linear in"),
        ("dw/dt = mean(A.spike) * mean(A.spike(t - 1))", "the drift of w is not linear in"),
        ("dw/dt = mean(A.spike) * xi", "the strength of xi has a square that is not linear in"),
        ("dw/dt = mean(sin(A.v + mean(A.spike)))", "an average over units holds"),
        ("event high when mean(A.spike) > 1", "the event 'high' reads"),
    ],
)
def test_a_rate_that_does_not_enter_linearly_is_refused(line, cause):
    model = units("dv/dt = 1\nevent spike when v >= 1: v = 0", rest=f"noise xi\ndz/dt = 0\n{line}")
    with pytest.raises(popc.ModelError, match=cause) as refusal:
        model.with_params(N=5).exact.simulate(1)
    assert line in str(refusal.value)
    assert "synapse" in str(refusal.value)


def test_an_observable_reads_the_recorded_rate():
    rest = "observe hertz = 1000 * mean(A.spike) + mean(A.v)\nobserve square = mean(A.spike)^2"
    model = units("dv/dt = 1\nevent spike when v >= 1: v = 0\ninit v ~ Uniform(0, 1)", rest=rest)
    with pytest.warns(popc.PopcWarning, match="square is not linear in a firing rate") as said:
        run = model.with_params(N=100).exact.simulate(3, dt=0.01, seed=1)
    assert len(said) == 1
    assert np.allclose(run["hertz"], 1000 * run[RATE] + run["mean(A.v)"])
    assert np.allclose(run["square"], run[RATE] ** 2)


def test_spikes_that_set_each_other_off_without_end_are_warned_of():
    with pytest.warns(popc.PopcWarning, match="set each other off without end"):
        leaky(N=2, J=15, d=0, hold=0, sigma=0, low=20).exact.simulate(10, dt=0.1)


def test_a_rate_that_runs_away_stops_the_run():
    with pytest.raises(BlowUpError, match="the rate runs away"):
        leaky(N=500, J=30, d=1, hold=0).exact.simulate(1000, seed=1)


def test_the_chosen_step_resolves_the_delay_and_the_intervals():
    chosen = leaky(N=100, mu=16, J=-1, d=1).exact.simulate(2000, seed=1).attrs
    assert (chosen["dt"], chosen["every"]) == (0.1, 0.2)
    run = leaky(mu=200, sigma=0, hold=0, d=0).exact.simulate(2000)
    assert run[RATE][1:].mean() == pytest.approx(1 / (20 * math.log(190 / 180)), rel=1e-3)
    assert run.attrs["dt"] <= 0.01
