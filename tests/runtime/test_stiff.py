"""The implicit method, and the turn to it, against closed forms, scipy and published values."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popc
from support import final, orders

# In units of `size` for the amounts, and of `tick` for time.
ROBERTSON = """
    param size = 1, tick = 1
    tick * da/dt = -0.04*a + 1e4*b*c/size
    tick * db/dt = 0.04*a - 1e4*b*c/size - 3e7*b^2/size
    tick * dc/dt = 3e7*b^2/size
    init a = size
"""
# At 1e11 from the Test Set for IVP Solvers, as are the Oregonator's and HIRES's values.
ROBERTSON_AT = {
    1e5: [1.786592114e-2, 7.274751468e-8, 0.9821340061],
    1e11: [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050],
}
VAN_DER_POL = "x' = y\ny' = 1000*(1 - x^2)*y - x\ninit x = 2"
# For any parameters, x = cos(t) solves it.
FOLLOWER = """
    param now = 1e6, past = 0, tau = 1
    x' = -now*(x - cos(t)) - past*(x(t - tau) - cos(t - tau)) - sin(t)
    init x = cos(t)
"""


def finals(run, names):
    return [final(run, name) for name in names]


def test_the_order_is_five_at_the_steps_and_four_between_them():
    run = popc.loads("x' = y\ny' = -x\ninit x = 1").moments.simulate
    runs = [run(20, dt=0.2 / 2**k, rtol=0.1, method="radau", every=0.013) for k in range(3)]
    assert orders([np.hypot(final(x, "x"), final(x, "y")) - 1 for x in runs]) == pytest.approx(
        [5, 5], abs=0.1
    )
    between = [float(abs(each["x"] - np.cos(each["t"])).max()) for each in runs]
    assert orders(between) == pytest.approx([4, 4], abs=0.3)


@pytest.mark.parametrize("time", ROBERTSON_AT)
@pytest.mark.parametrize(("size", "tick"), [(1, 1), (1e-9, 1), (1e9, 1), (1, 1e-9), (1e-9, 1e9)])
def test_robertson_in_any_units(time, size, tick):
    run = popc.loads(ROBERTSON).with_params(size=size, tick=tick).moments.simulate(time * tick)
    assert run.attrs["method"] == "dopri5+radau"
    assert np.divide(finals(run, "abc"), size) == pytest.approx(ROBERTSON_AT[time], rel=1e-8, abs=0)


def test_the_oregonator():
    model = popc.loads("""
        a' = 77.27*(b + a*(1 - 8.375e-6*a - b))
        b' = (c - (1 + a)*b)/77.27
        c' = 0.161*(a - c)
        init a = 1, b = 2, c = 3
    """)
    expected = [1.000814870318523, 1228.178521549917, 132.0554942846706]
    assert finals(model.moments.simulate(360), "abc") == pytest.approx(expected, rel=1e-7)


def test_hires():
    model = popc.loads("""
        a' = -1.71*a + 0.43*b + 8.32*c + 0.0007
        b' = 1.71*a - 8.75*b
        c' = -10.03*c + 0.43*d + 0.035*f
        d' = 8.32*b + 1.71*c - 1.12*d
        f' = -1.745*f + 0.43*g + 0.43*h
        g' = -280*g*k + 0.69*d + 1.71*f - 0.43*g + 0.69*h
        h' = 280*g*k - 1.81*h
        k' = -280*g*k + 1.81*h
        init a = 1, k = 0.0057
    """)
    run = model.moments.simulate(321.8122, method="radau")
    expected = [0.7371312573325668e-3, 0.6238968252742796e-2, 0.2850001604814231e-2]
    assert run.attrs["method"] == "radau"
    assert finals(run, "agk") == pytest.approx(expected, rel=1e-7)


def test_the_cycle_of_van_der_pol_is_found():
    """Dorodnitsyn's expansion of the period."""
    period = (3 - 2 * np.log(2)) * 1000 + 7.014322 / 10 - 2 / 3 * np.log(1000) / 1000 - 1.3232e-3
    assert popc.loads(VAN_DER_POL).moments.cycle().period == pytest.approx(period, rel=1e-6)


@pytest.mark.parametrize(
    ("now", "past", "tau"),
    [
        (1e6, 0, 1),
        (1e6, -5e5, 1),
        (1e6, 9e5, 0.013),
        (0, 1e5, 1e-6),
        (0, 1e6, 0),
        (1e6, -9e5, 1e-4),
    ],
)
def test_all_samples_of_a_stiff_delay_equation_are_accurate(now, past, tau):
    model = popc.loads(FOLLOWER).with_params(now=now, past=past, tau=tau)
    run = model.moments.simulate(300, every=0.0137)
    assert run.attrs["method"] == "dopri5+radau"
    assert float(abs(run["x"] - np.cos(run["t"])).max()) < 2e-7


def test_equations_that_are_stiff_only_for_a_while():
    text = "x' = -1e8*exp(-(t - 50)^2/20)*(x - cos(t)) - sin(t)\ninit x = 1"
    run = popc.loads(text).moments.simulate(100)
    assert run.attrs["method"] == "dopri5+radau"
    assert float(abs(run["x"] - np.cos(run["t"])).max()) < 1e-7


@pytest.mark.parametrize("b", [0.5, 1.05, 1.5])
def test_a_neuron_that_fires_or_rests_stays_explicit(b):
    text = "param b = 1\n0.01*x' = x - x^3/3 - y\ny' = x + b\ninit x = -1"
    assert popc.loads(text).with_params(b=b).moments.simulate(1000).attrs["method"] == "dopri5"


def test_long_steps_do_not_damp_a_mode_that_grows():
    model = popc.loads("x' = y\ny' = 1 - x + y/5\nz' = 1e6*(x - z)\ninit x = 1 + 1e-11, z = 1")
    run = model.moments.simulate(250, method="radau")
    # The radius of the spiral is 1e-11·exp(t/10), to within its eccentricity.
    radius = np.hypot(final(run, "x") - 1, final(run, "y"))
    assert radius == pytest.approx(1e-11 * np.exp(25), rel=0.12)


@pytest.mark.parametrize("method", ["dopri5", "radau"])
def test_a_tiny_variable_beside_a_huge_one(method):
    model = popc.loads("x' = -x/1000\ny' = z\nz' = -y\ninit x = 1e9, y = 1e-9")
    run = model.moments.simulate(100, method=method)
    assert float(abs(1e9 * run["y"] - np.cos(run["t"])).max()) < 1e-6


@pytest.mark.filterwarnings("error")
def test_a_variable_that_is_only_rounding_is_not_followed():
    model = popc.loads(
        "x' = y\ny' = -x\nz' = (x + y)^2 - x^2 - y^2 - 2*x*y\nw' = z - w\ninit x = 1"
    )
    assert abs(final(model.moments.simulate(100), "w")) < 1e-13


def test_a_stiff_closure_with_algebraic_unknowns():
    model = popc.loads("""
        param tau = 1e-4
        unit U {
            input I
            noise xi
            1e-6 * x' = -x - x^5 + y + I + sqrt(2e-7) * xi
            y' = 1 - y
        }
        population P[100] = U
        couple P -> P: I += mean(pre.x(t - tau)^2) / 10
        closure gaussian
        adiabatic
    """).with_params(tau=0)

    def rates(t, state):
        m, s = state
        fifth, slope = m**5 + 10 * m**3 * s + 15 * m * s**2, 5 * (m**4 + 6 * m**2 * s + 3 * s**2)
        mean = -m - fifth + 1 - np.exp(-t) + (m**2 + s) / 10
        return 1e6 * np.array([mean, 0.2 - 2 * s * (1 + slope)])

    expected = solve_ivp(rates, (0, 2), [0, 0], method="LSODA", rtol=1e-11, atol=1e-14).y[:, -1]
    names = ["mean(P.x)", "var(P.x)"]
    assert finals(model.moments.simulate(2), names) == pytest.approx(expected, rel=1e-7)
    reduced = model.reduced.simulate(2)
    assert reduced.attrs["method"] == "dopri5+radau"
    assert finals(reduced, names) == pytest.approx(expected, rel=1e-6)
    # The delayed variance is an algebraic unknown that is read within the step.
    delayed = model.with_params(tau=1e-4)
    full, reduced = (finals(x.simulate(2), names) for x in (delayed.moments, delayed.reduced))
    assert reduced == pytest.approx(full, rel=1e-6) and full != pytest.approx(expected, rel=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_run_that_has_turned_implicit_repeats_and_resumes():
    run = popc.loads(ROBERTSON).moments.simulate(1e4)
    assert popc.repeat(run).equals(run)
    assert finals(popc.resume(run, 1e5), "abc") == pytest.approx(ROBERTSON_AT[1e5], rel=1e-8)


@pytest.mark.filterwarnings("error")
def test_explicit_steps_say_at_once_that_the_equations_are_stiff():
    with pytest.raises(popc.PopcWarning, match=r"stiff.*radau"):
        popc.loads(ROBERTSON).moments.simulate(1e5, method="dopri5")


@pytest.mark.filterwarnings("ignore:the fastest motion")
@pytest.mark.parametrize("time", ROBERTSON_AT)
def test_the_exact_system_says_at_once_what_to_use(time):
    with pytest.raises(popc.ComputationError, match="--system moments"):
        popc.loads(ROBERTSON).exact.simulate(time)


def test_a_response_faster_than_the_rounding_of_the_time():
    run = popc.loads("x' = 1e6*(step(t - 1e10) - x)\ny' = x").moments.simulate(2e10)
    assert finals(run, "xy") == pytest.approx([1, 1e10], rel=1e-8)
    assert float(run["x"].max()) == pytest.approx(1)


def test_implicit_steps_do_not_pass_a_blow_up():
    with pytest.raises(popc.ComputationError, match=r"^x .* at t = 1,.*blows up"):
        popc.loads("x' = x^2\ny' = 1e9*(1 - y)\ninit x = 1").moments.simulate(2, method="radau")


def test_a_fast_variable_far_below_its_peak_still_drives_the_slow_one():
    """To leading order x jumps from 1 to −2, and creeps by ln|x| − x²/2 = t/μ + const."""
    model = popc.loads("x' = y\ny' = 1e6*(1 - x^2)*y - x\ninit x = 2")
    x = final(model.moments.simulate(3e6), "x")
    assert x < 0 and np.log(-x / 2) - x**2 / 2 + 2 == pytest.approx(
        3 - 3 * (1.5 - np.log(2)), abs=1e-6
    )


@pytest.mark.parametrize("method", [None, "radau"])
def test_robertson_with_one_amount_in_other_units(method):
    model = popc.loads(ROBERTSON.replace("b*c", "b*c/1e9").replace("dt = 3e7", "dt = 3e16"))
    run, expected = model.moments.simulate(1e11, method=method), ROBERTSON_AT[1e11][:2]
    assert finals(run, "ab") == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("method", [None, "radau"])
def test_a_stiff_term_lets_go_at_a_kink(method):
    """A peak detector follows sin(t) until that falls faster than its own leak."""
    run = popc.loads("v' = 1e8*max(sin(t) - v, 0) - v/10").moments.simulate(100, method=method)
    release = 30.5 * np.pi + np.arctan(0.1)
    assert final(run, "v") == pytest.approx(
        np.sin(release) * np.exp((release - 100) / 10), rel=1e-6
    )
