"""Inputs that are shorter than the step are resolved in every system, or the run says otherwise."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import popc
from support import final, orders

pytestmark = pytest.mark.filterwarnings("error")

# The system, its options, and the accuracy for a smooth pulse.
ADAPTIVE = [("moments", {}, 1e-7), ("moments", {"method": "radau"}, 1e-7)]
FIXED = [("exact", {}, 1e-4), ("exact", {"dt": 0.5}, 1e-4), ("moments", {"method": "heun"}, 1e-4)]
RUNS = pytest.mark.parametrize(("system", "options", "tolerance"), ADAPTIVE + FIXED)

# Each is a pulse in u = (t − t0)/w, with its area in u. A switch chooses one, to compile only once.
PULSES = [
    ("exp(-u^2/2)", math.sqrt(2 * math.pi)),
    ("(tanh(u) - tanh(u - 3))/2", 3),
    ("1/(1 + exp(-u)) - 1/(1 + exp(2 - u))", 2),
    ("1/(1 + u^2)", math.pi),
    ("1/cosh(u)^2", 2),
    ("if(u > 0, u*exp(-u), 0)", 1),
    ("max(0, 1 - abs(u))", 1),
    ("max(0, 1 - u^2)^8", quad(lambda u: (1 - u**2) ** 8, -1, 1)[0]),
]
DOSING = "param every = 336, dur = 1, k = 0.01\nC' = -k*C + if(mod(t, every) < dur, 10, 0)"


def simulate(model, system, options, time, **parameters):
    return popc.loads(model).with_params(**parameters).system(system).simulate(time, **options)


@RUNS
def test_a_brief_pulse_on_a_slow_decay(system, options, tolerance):
    model = "x' = -x/1000 + exp(-((t - 700)/0.02)^2/2) / (0.02 * sqrt(2*pi))"
    run = simulate(model, system, options, 1000)
    assert final(run, "x") == pytest.approx(math.exp(-0.3), rel=tolerance)


@RUNS
def test_pulses_of_any_shape_width_and_time(system, options, tolerance):
    lines = ["param t0 = 1, w = 1", "init clock = 1", "clock' = 0"]
    for index, (shape, _) in enumerate(PULSES):
        lines += [
            f"let pulse{index}(u) = {shape}",
            f"x{index}' = pulse{index}((t - t0 - 9*{index})/w)/w",
        ]
    random = np.random.default_rng(1)
    for width in (1e-6, 1e-4, 1e-2):
        run = simulate(
            "\n".join(lines), system, options, 1000, t0=random.uniform(300, 600), w=width
        )
        areas = [final(run, f"x{index}") for index in range(len(PULSES))]
        # The Lorentzian's tails reach past the run.
        expected = [area for _, area in PULSES]
        assert areas == pytest.approx(expected, rel=3 * tolerance + width / 500)


@RUNS
def test_trains_of_smooth_pulses(system, options, tolerance):
    model = """
        x' = exp(-((mod(t, 7.3) - 2)/1e-3)^2)
        y' = exp(1e6*(cos(t - 1) - 1) - t/200)
    """
    run = simulate(model, system, options, 730)
    assert final(run, "x") == pytest.approx(0.1 * math.sqrt(math.pi), rel=5 * tolerance)
    heights = np.exp(-np.arange(1, 730, 2 * math.pi) / 200).sum()
    assert final(run, "y") == pytest.approx(heights * math.sqrt(2e-6 * math.pi), rel=5 * tolerance)


@RUNS
def test_doses(system, options, tolerance):
    ends = 336 * np.arange(10) + 1
    expected = (1000 * -math.expm1(-0.01) * np.exp(-0.01 * (3360 - ends))).sum()
    assert final(simulate(DOSING, system, options, 3360), "C") == pytest.approx(
        expected, rel=tolerance
    )


@pytest.mark.parametrize(
    ("system", "options"),
    [("moments", {}), ("exact", {"dt": 1.0}), ("exact", {"method": "euler", "dt": 0.3})],
)
def test_steps_land_on_every_one_of_many_jumps(system, options):
    run = simulate(DOSING, system, options, 300, every=0.01, dur=1e-3 * math.pi, k=0)
    assert final(run, "C") == pytest.approx(300 * math.pi, rel=1e-9)


@RUNS
def test_steps_land_on_the_jumps_of_each_function(system, options, tolerance):
    model = """
        a' = floor(t/0.7)
        b' = ceil(sqrt(t))
        c' = sign(sin(t))
        d' = atan2(sin(t), cos(t))
        f' = if(mod(floor(t), 3) == 1 and not t > 8, 1, 0)
    """
    run, rest = simulate(model, system, options, 10), 10 - 3 * math.pi
    expected = [
        0.7 * 91 + 0.2 * 14,
        26,
        math.pi - rest,
        rest**2 / 2 - math.pi * rest + math.pi**2 / 2,
        3,
    ]
    assert [final(run, name) for name in "abcdf"] == pytest.approx(expected, rel=1e-10)


def test_cut_steps_keep_the_order_with_delays():
    """x follows a square wave, and z reads it through two delays, one shorter than the step."""
    model = popc.loads("x' = sign(sin(3*t)) - x(t - 0.4)\nz' = x(t - 1e-3) - z(t - 0)")
    expected = final(model.moments.simulate(5, rtol=1e-12), "z")
    errors = [final(model.exact.simulate(5, dt=dt), "z") - expected for dt in (0.05, 0.05 / 16)]
    assert orders(errors) / 4 == pytest.approx([2], abs=0.35)


@pytest.mark.parametrize("method", ["dopri5", "radau"])
def test_delays_pass_on_each_jump(method):
    model = "x' = if(mod(t, 0.1) < 0.03, 1, 0)\ny' = x(t - 0.37)\nz' = y(t - 0.63)"
    run = simulate(model, "moments", {"method": method}, 101)
    starts = 100 - 0.1 * np.arange(1000)
    assert final(run, "z") == pytest.approx((starts**3 - (starts - 0.03) ** 3).sum() / 6, rel=1e-12)


def test_the_echoes_of_a_pulse_in_a_stiff_loop_are_not_lost():
    model = "x' = 1e7*(x(t - 10) - x + exp(-((t - 3)/1e-3)^2))\narea' = x"
    run = simulate(model, "moments", {}, 200)
    assert final(run, "area") == pytest.approx(20e-3 * math.sqrt(math.pi), rel=1e-6)


@pytest.mark.parametrize(("system", "options", "tolerance"), [*ADAPTIVE, ("exact", {}, 1e-4)])
def test_a_pulse_in_the_history(system, options, tolerance):
    model = "x' = 0\ny' = x(t - 50)\ninit x = exp(-((t + 17.3)/0.004)^2)"
    run = simulate(model, system, options, 100)
    assert final(run, "y") == pytest.approx(0.004 * math.sqrt(math.pi), rel=tolerance)
    if system == "exact":
        with pytest.warns(popc.PopcWarning, match="history is too short for dt = 0.1"):
            simulate(model, system, {"dt": 0.1}, 100)


@pytest.mark.parametrize("system", ["exact", "moments", "reduced"])
def test_pulses_in_a_noise_and_in_a_coupling(system):
    model = popc.loads("""
        let burst(t0) = exp(-((t - t0)/1e-3)^2) / (1e-3*sqrt(pi))
        unit U {
            input I
            noise xi, eta
            x' = I + sqrt(burst(30.01)) * xi + if(t > 40 and t < 40.001, sqrt(1000), 0) * eta
            y' = -y + x*0
        }
        unit Source {
            s' = 0
            init s = 3
        }
        population P[4000] = U
        population Q[1] = Source
        couple Q -> P: I += burst(70.003) * mean(pre.s)
        adiabatic var(P.y)
    """)
    run = model.system(system).simulate(100, seed=1)
    tolerance = 0.07 if system == "exact" else 1e-7
    assert final(run, "var(P.x)") == pytest.approx(2, rel=tolerance)
    rise = final(run, "mean(P.x)") - float(run["mean(P.x)"].sel(t=50, method="nearest"))
    assert rise == pytest.approx(3, rel=1e-4)


def test_the_pieces_of_a_step_share_its_common_noise():
    model = popc.loads("param dur = 1e-3\nnoise xi\nw' = xi\nx' = if(mod(t, 1) < dur, 1, 0) * xi")
    exact = model.exact.simulate(1500, dt=0.1, every=1, seed=3)
    field = model.moments.simulate(1500, dt=0.1, every=1, seed=3)
    uncut = model.with_params(dur=2).exact.simulate(1500, dt=0.1, every=1, seed=3)
    assert exact["w"].values == pytest.approx(uncut["w"].values, abs=1e-9)
    assert exact["x"].values == pytest.approx(field["x"].values, abs=1e-4)
    assert np.diff(exact["x"]).var() == pytest.approx(1e-3, rel=0.12)


@pytest.mark.parametrize(("system", "options"), [("exact", {}), ("moments", {"method": "heun"})])
def test_a_strong_pulse_that_multiplies_the_state(system, options):
    model = "x' = -600*x*step(t - 7)*step(7.01 - t)\ninit x = 1"
    run = simulate(model, system, options, 100)
    assert final(run, "x") == pytest.approx(math.exp(-6), rel=5e-3)
    with pytest.warns(popc.PopcWarning, match="dt = 0.1 is coarse"):
        simulate(model, system, options | {"dt": 0.1}, 100)


def test_a_pulse_that_each_unit_gets_at_its_own_time():
    unit = "unit U(t0) {\nx' = exp(-((t - t0)/0.003)^2)\n}\npopulation P[5] = U(t0 ~ Normal(50, 9))"
    system = popc.loads(unit).exact
    run = system.simulate(100, units=5)
    assert run["P.x"].values[-1] == pytest.approx([0.003 * math.sqrt(math.pi)] * 5, rel=1e-5)
    with pytest.warns(popc.PopcWarning, match="depends on the unit"):
        system.simulate(100, dt=0.05)


def test_a_pulse_at_a_time_that_the_state_sets():
    run = simulate("x' = exp(-((t - y)/0.01)^2)\ny' = 0.5\ninit y = 300", "moments", {}, 1000)
    assert final(run, "x") == pytest.approx(0.02 * math.sqrt(math.pi), rel=1e-6)


def test_a_rounded_variable_is_not_leapt_over():
    run = simulate(
        "clock' = 1\nx' = if(mod(clock, 10) < 0.05, 1, 0)\ninit x = 1", "moments", {}, 995
    )
    assert final(run, "x") == pytest.approx(6, rel=1e-4)


@pytest.mark.parametrize(("system", "options"), [("exact", {}), ("moments", {"method": "heun"})])
def test_a_sine_whose_period_is_the_first_step_tried(system, options):
    run = simulate("x' = 1 + cos(2*pi*t)/100", system, options, 10**4)
    assert final(run, "x") == pytest.approx(10**4, abs=0.01)


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_a_pulse_too_short_for_double_precision_is_reported(system):
    with pytest.warns(popc.PopcWarning) as caught:
        simulate("x' = exp(-((t - 700.1)/1e-13)^2)\ninit x = 1", system, {}, 1000)
    assert "near t = 700.1 is too short" in str(caught[0].message)


def test_a_pulse_that_a_delay_brings_back_between_steps_is_reported():
    with pytest.warns(popc.PopcWarning, match="through a delay"):
        simulate("x' = step(t - 5)*step(5.01 - t) - x(t - 1)/9", "exact", {"dt": 0.1}, 10)


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_saturated_and_cancelling_functions_raise_no_alarm(system):
    model = """
        x' = max(0, tanh(t - 5) - tanh(t - 7)) + min(1, 1/(1 + exp(-t))) + abs(exp(-t^2))
        y' = sin(t - 500.5)/(t - 500.5) + sqrt(t)
    """
    run = simulate(model, system, {}, 1000)
    assert final(run, "x") == pytest.approx(1004 - math.log(2) + math.sqrt(math.pi) / 2, rel=1e-5)


def test_a_run_with_cut_steps_resumes_bit_for_bit():
    unit = "unit U {\nnoise xi\nx' = -x(t - 0.3) + 9*step(sin(t) - 0.999) + xi\n}"
    system = popc.loads(f"{unit}\npopulation P[10] = U").exact
    longer = popc.resume(system.simulate(7.8, dt=0.01, every=0.1, seed=2), 30)
    assert longer.equals(system.simulate(30, dt=0.01, every=0.1, seed=2))


def test_a_sample_within_a_cut_step_is_taken_from_its_pieces():
    options = {"dt": 1.0, "every": 0.1237}
    run = simulate(DOSING, "exact", options, 9.13, every=1.5, dur=0.2, k=0)
    doses, since = np.divmod(run["t"].values, 1.5)
    assert run["C"].values == pytest.approx(2 * doses + 10 * np.minimum(since, 0.2), abs=1e-11)


@RUNS
def test_pulses_that_start_at_0_or_at_a_kink(system, options, tolerance):
    """The last one's exponential overflows before its step."""
    model = """
        a' = (ceil(t/70) - ceil((t - 1e-2)/70))/1e-2
        b' = max(t - 10, 0)*exp(-max(t - 10, 0))
        c' = step(t - 500)*(t - 500)/0.5^2*exp(-(t - 500)/0.5)
    """
    run = simulate(model, system, options, 690)
    assert [final(run, x) for x in "abc"] == pytest.approx([10, 1, 1], rel=10 * tolerance)


@pytest.mark.parametrize("rate", ["max(t - 10, 0)", "step(t - 10)*sqrt(t - 10)"])
def test_a_state_of_zeros_that_sets_off_at_a_kink(rate):
    expected = 50 if rate.startswith("max") else 2 / 3 * 10**1.5
    assert final(simulate(f"z' = {rate}", "moments", {}, 20), "z") == pytest.approx(expected)


def test_pulses_that_a_clock_or_the_unit_times():
    clock = "c' = 2\nx' = step(0.2 - mod(c - 8.03, 24))/0.1\ny' = exp(-((c - 33)/0.02)^2)"
    run = simulate(clock, "exact", {}, 120)
    assert final(run, "x") == pytest.approx(10, rel=4e-3)
    assert final(run, "y") == pytest.approx(0.01 * math.sqrt(math.pi), rel=1e-6)
    units = (
        "unit U(t0) {\nx' = step(t - t0)*step(t0 + 0.03 - t)/0.03\n}\n"
        "population P[3] = U(t0 ~ Uniform(30, 40))"
    )
    assert final(simulate(units, "exact", {}, 100), "mean(P.x)") == pytest.approx(1, rel=4e-3)
    with pytest.warns(popc.PopcWarning, match="depends on the unit or on the state"):
        simulate(units, "exact", {"dt": 0.002}, 100)


def test_rounding_at_a_jump_or_a_pole_that_cancels_is_no_pulse():
    model = """
        a' = mod(t, 0.7)/1e-8*exp(-mod(t, 0.7)/1e-4)
        b' = (1 + sign(cos(t - 1) - cos(5e-4)))/2e-3
        c' = sin(t - 2)/(t - 2)
    """
    run = simulate(model, "moments", {}, 6.9)
    expected = [10, 1, quad(lambda u: np.sinc(u / np.pi), -2, 4.9)[0]]
    assert [final(run, x) for x in "abc"] == pytest.approx(expected, rel=1e-6)


def test_a_run_that_ends_within_a_pulse_resumes_bit_for_bit():
    exact = popc.loads("x' = exp(-((t - 33.21)/1e-3)^2)/1e-3 - x/100").exact
    options = {"dt": 0.01, "every": 0.01, "seed": 1}
    resumed = popc.resume(exact.simulate(33.21, **options), 100)
    assert resumed["x"].values.tolist() == exact.simulate(100, **options)["x"].values.tolist()
