"""A variable that returns from a tiny size does so on time, or the run says that it may not."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popc
from support import final

PREY = "param y0 = 60\nx' = x*(1 - y)\ny' = y*(x - 1)\ninit x = 1, y = y0"


@pytest.mark.parametrize("method", ["dopri5", "radau"])
def test_an_epidemic_returns_from_1e_minus_40(method):
    """The exposed and the infected grow only together. The reference is in their logarithms."""
    model = popc.loads(
        "S' = 0.001*(1 - S) - 2*S*I\nE' = 2*S*I - 3*E\nI' = 3*E - I\n"
        "init S = 0.998, E = 0.001, I = 0.001"
    )

    def rates(t, u):
        s, ratio = u[0], math.exp(u[2] - u[1])
        return [0.001 * (1 - s) - 2 * s * math.exp(u[2]), 2 * s * ratio - 3, 3 / ratio - 1]

    start = [0.998, math.log(0.001), math.log(0.001)]
    expected = solve_ivp(rates, (0, 1500), start, "DOP853", rtol=1e-11, atol=1e-12, max_step=1)
    run = model.moments.simulate(1500, method=method)
    assert expected.y[2].min() < math.log(1e-40)
    assert final(run, "S") == pytest.approx(expected.y[0, -1], rel=1e-6)


def test_an_invader_beside_a_large_variable():
    model = popc.loads("z' = 1 - z\ny' = 0.01*y*(z - y)\ninit y = 1e-24, z = 1")
    expected = 1 / (1 + 1e24 * math.exp(-51.26))
    assert final(model.moments.simulate(5126), "y") == pytest.approx(expected, rel=1e-5)


def test_lotka_and_volterras_constant_is_kept():
    run = popc.loads(PREY).moments.simulate(1000)
    constant = (run["x"] - np.log(run["x"]) + run["y"] - np.log(run["y"])).values
    assert constant == pytest.approx(constant[0], rel=1e-5)


def test_a_return_from_below_double_precision_is_reported():
    with pytest.warns(popc.PopcWarning, match="grew from a size that is lost in rounding"):
        popc.loads(PREY).with_params(y0=900).moments.simulate(3000)


def test_hutchinsons_population_returns_from_its_crash():
    """In y = ln N there is no low to lose."""
    plain = popc.loads("N' = 4.5*N*(1 - N(t - 1))\ninit N = 0.5").moments.simulate(40, every=0.1)
    in_logs = popc.loads("y' = 4.5*(1 - exp(y(t - 1)))\ninit y = log(0.5)").moments
    expected = in_logs.simulate(40, every=0.1, rtol=1e-10)["y"].values
    assert expected.min() < -50 and np.log(plain["N"].values) == pytest.approx(expected, abs=1e-4)
