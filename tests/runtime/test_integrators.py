"""Both kinds of kernel against closed forms."""

import math

import numpy as np
import pytest
import scipy.special

import popc
from support import final, orders

SCHEMES = [
    ("exact", "euler", 1),
    ("exact", "heun", 2),
    ("moments", "euler", 1),
    ("moments", "heun", 2),
]
LOGISTIC = "x' = x*(1 - x)*(1 + cos(t))\ninit x = 0.1"
DELAYED = "param tau = 1\nx' = -x(t - tau)\ninit x = 1"
KICKED = "param tau = 1, a = -0.3, b = 0\nx' = -x(t - tau)\ninit x = if(t >= a and t < b, 2, 0)"


def logistic(t):
    return 1 / (1 + 9 * np.exp(-t - np.sin(t)))


def delayed(t, tau):
    """The method of steps."""
    if tau == 0:
        return math.exp(-t)
    terms = range(min(math.floor(t / tau) + 2, 60))
    return sum((-1) ** k * max(t - (k - 1) * tau, 0) ** k / math.factorial(k) for k in terms)


@pytest.mark.parametrize(("system", "method", "order"), SCHEMES)
def test_order_of_fixed_steps(system, method, order):
    run = popc.loads(LOGISTIC).system(system).simulate
    errors = [final(run(2, dt=0.02 / 2**k, method=method), "x") - logistic(2) for k in range(3)]
    assert orders(errors) == pytest.approx([order] * 2, abs=0.05)


def test_order_of_the_adaptive_method_and_of_its_dense_output():
    run = popc.loads("x' = y\ny' = -x\ninit x = 1").moments.simulate
    runs = [run(20, dt=0.4 / 2**k, rtol=0.1, every=0.013) for k in range(3)]
    errors = [float(abs(each["x"] - np.cos(each["t"])).max()) for each in runs]
    assert orders(errors) == pytest.approx([5, 5], abs=0.2)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
def test_the_error_follows_the_tolerance(rtol):
    """Without a drive, which would keep the steps far shorter than any tolerance needs."""
    run = popc.loads("x' = x*(1 - x)\ninit x = 1e-6").moments.simulate(40, rtol=rtol)
    error = float(abs(run["x"] * (1 + (1e6 - 1) * np.exp(-run["t"])) - 1).max())
    assert rtol / 30 < error < 30 * rtol


@pytest.mark.parametrize(("system", "method", "order"), SCHEMES)
def test_a_delay_off_the_grid_keeps_the_order(system, method, order):
    # A third of a step stays a third or two thirds when the step halves.
    tau = 0.3 + 0.02 / 3
    run = popc.loads(DELAYED).with_params(tau=tau).system(system).simulate
    errors = [final(run(1, dt=0.02 / 4**k, method=method), "x") - delayed(1, tau) for k in range(3)]
    assert orders(errors) / 2 == pytest.approx([order] * 2, abs=0.1)


@pytest.mark.parametrize(
    ("tau", "expected"), [(0.03, 0.356672), (0.2, 0.285064), (0.25, 0.260579), (0.3, 0.234338)]
)
@pytest.mark.parametrize("system", ["exact", "moments"])
def test_delays_at_default_settings(system, tau, expected):
    run = popc.loads(DELAYED).with_params(tau=tau).system(system).simulate(1)
    assert final(run, "x") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("tau", [0, 1e-15, 1e-9, 0.001, 0.005, 0.01, 0.011])
def test_results_are_continuous_through_delays_shorter_than_a_step(tau):
    model = popc.loads(DELAYED).with_params(tau=tau)
    expected = delayed(1, tau) if tau > 1e-6 else math.exp(-1)
    assert final(model.moments.simulate(1), "x") == pytest.approx(expected, abs=2e-8)
    for system in (model.exact, model.moments):
        assert final(system.simulate(1, dt=0.01, method="heun"), "x") == pytest.approx(
            expected, abs=2e-5
        )


def test_a_delay_of_three_steps_is_three_steps():
    run = popc.loads("x' = -x(t - 0.3)\ninit x = 1").exact.simulate(2, dt=0.1, method="euler")
    x = [1.0] * 4
    for _ in range(20):
        x.append(x[-1] - 0.1 * x[-4])
    assert run["x"].values == pytest.approx(x[3:], rel=1e-13, abs=1e-13)


def test_the_derivative_jumps_that_a_delay_passes_on_cost_no_accuracy():
    run = popc.loads(DELAYED).moments.simulate(3, every=1)
    assert run["x"].values == pytest.approx([1, 0, -1 / 2, -1 / 6], abs=1e-13)


@pytest.mark.parametrize(("a", "b"), [(-0.3, 0), (-0.6137, -0.2011), (-0.5, -0.25)])
@pytest.mark.parametrize(
    ("system", "options", "tolerance"),
    [
        ("moments", {}, 1e-10),
        ("exact", {"dt": 0.01}, 1e-4),
        ("moments", {"dt": 0.01, "method": "heun"}, 1e-4),
    ],
)
def test_a_history_that_jumps_keeps_full_accuracy(a, b, system, options, tolerance):
    run = popc.loads(KICKED).with_params(a=a, b=b).system(system).simulate(2, **options)
    expected = -2 * (b - a) + (b - a) ** 2 + 2 * (b - a) * -b
    assert final(run, "x") == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_a_short_pulse_after_a_long_rest_is_not_missed(system):
    model = popc.loads("x' = step(t - 70.003) * step(70.05 - t)")
    assert final(model.system(system).simulate(100), "x") == pytest.approx(0.047, abs=1e-9)


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_a_smooth_history(system):
    model = popc.loads("x' = -x(t - pi/2)\ninit x = sin(t)")
    run = model.system(system).simulate(10)
    assert float(abs(run["x"] - np.sin(run["t"])).max()) < (1e-7 if system == "moments" else 2e-4)


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_an_uncoupled_history(system):
    model = popc.loads("""
        unit U {
            input I
            x' = -x + I
            init x = 1
        }
        population P[3] = U
        couple P -> P: I += mean(pre.x(t - 0.7037))
    """)
    run = model.system(system).simulate(0.5, history="uncoupled")
    expected = (math.exp(-0.7037) + run["t"]) * np.exp(-run["t"])
    assert float(abs(run["mean(P.x)"] - expected).max()) < 1e-6


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_samples_fall_where_they_are_asked_for(system):
    run = popc.loads(LOGISTIC).system(system).simulate(1.0503, dt=0.002, every=0.0777)
    assert run["t"].values == pytest.approx([*np.arange(14) * 0.0777, 1.0503])
    assert run["x"].values == pytest.approx(logistic(run["t"].values), abs=2e-6)


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_a_blow_up_names_the_variable_and_the_time(system):
    model = popc.loads("y' = -y\nx' = x^2\ninit x = 1")
    with pytest.raises(popc.ComputationError, match=r"^x .* at t = (1[.,]|0\.9999).*blows up"):
        model.system(system).simulate(2)


@pytest.mark.parametrize("system", ["exact", "moments"])
def test_the_default_samples_resolve_an_observable_that_holds_the_time(system):
    model = popc.loads("x' = 0\ninit x = 1\nobserve y = x*cos(2*pi*t)")
    found = popc.summary(model.system(system).simulate(1000))["y"]
    assert (found["mean"], found["std"], found["period"]) == pytest.approx(
        (0, 0.5**0.5, 1), abs=1e-4
    )


def test_a_stratonovich_strength_from_the_past_adds_no_drift():
    unit = "unit U {\nnoise xi stratonovich\nx' = x(t - 2e-4)*xi/2\ninit x = 1\n}"
    system = popc.loads(f"{unit}\npopulation A[10000] = U").exact
    assert system.simulate(1, seed=1)["mean(A.x)"][-1] == pytest.approx(1, abs=0.02)
    with pytest.warns(popc.PopcWarning, match="adds a drift"):
        system.simulate(1, dt=0.001)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("step(sin(clock) - 0.95)", 64 * np.arccos(0.95)),
        ("exp(-100*(clock - 50)^2)", np.pi**0.5 / 10),
        ("(tanh(50*(clock - 70)) - tanh(50*(clock - 70.1)))/2", 0.1),
    ],
)
def test_adaptive_steps_do_not_leap_over_a_gate_that_a_variable_opens(rate, expected):
    run = popc.loads(f"clock' = 1\ny' = {rate}").moments.simulate(200)
    assert run["y"][-1] == pytest.approx(expected, rel=1e-4)


def test_the_step_suits_the_fastest_unit_of_a_spread():
    model = popc.loads(
        "unit U(a) {\nx' = 1 - exp(a)*x\n}\npopulation P[2000] = U(a ~ Normal(0, 2))"
    )
    rates = np.exp(2 * scipy.special.ndtri((np.arange(2000) + 0.5) / 2000))
    expected = np.mean(-np.expm1(-2 * rates) / rates)
    assert model.exact.simulate(2)["mean(P.x)"][-1] == pytest.approx(expected, rel=1e-5)


def test_a_mean_phase_loses_no_turn_within_a_step_and_starts_with_its_z():
    unit = "unit U {\nphase th\nth' = 50\ninit th ~ Uniform(-1, 1)\n}\npopulation P[4000] = U"
    model = popc.loads(unit)
    assert model.exact.simulate(100, seed=1)["mean(P.th)"][-1] == pytest.approx(5000, abs=0.05)
    assert model.moments.simulate(1)["var(P.th)"][0] == pytest.approx(-2 * np.log(np.sin(1)))
    with pytest.warns(popc.PopcWarning, match="as a number"):
        popc.loads(f"{unit}\nobserve w = var(P.th)")


@pytest.mark.parametrize("tau", [0.001, 0.005, 0.011])
def test_a_units_own_delay_keeps_second_order_below_one_step(tau):
    unit = "unit U {\nx' = -x(t - tau)\ninit x = 1\n}"
    model = popc.loads(f"param tau = 1\n{unit}\npopulation P[3] = U").with_params(tau=tau)
    run = model.exact.simulate(1, dt=0.01, method="heun")
    assert final(run, "mean(P.x)") == pytest.approx(delayed(1, tau), abs=2e-5)


def test_steps_stop_at_a_jump_for_as_long_as_the_method_can_feel_it():
    """Up to t = 4τ the solution is piecewise a quartic, which the steps take exactly."""
    run = popc.loads(DELAYED).with_params(tau=0.7).moments.simulate(2.75, rtol=1e-4, every=0.25)
    assert run["x"].values == pytest.approx([delayed(t, 0.7) for t in run["t"].values], abs=1e-13)


def test_a_history_that_varies_fast_is_followed_to_the_tolerance():
    run = popc.loads("x' = 100*x(t - 1)\ninit x = cos(100*t)").moments.simulate(1, rtol=1e-10)
    expected = 1 + np.sin(100 * (run["t"].values - 1)) + np.sin(100)
    assert run["x"].values == pytest.approx(expected, abs=1e-8)
