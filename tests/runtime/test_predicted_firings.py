"""A predicted jump, which a unit feels before it fires, must not keep it from firing."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, optimize

import popc
from popc.runtime.exact import simulate

NEAR_RHEOBASE = """unit U(drive) {
        input I
        v' = drive - v + I
        event spike when v >= 1: v = 0
    }
    """
# Four systems that do not touch each other.
MODEL = f"""param d = 0, N = 2, width = 0.01
    x' = 1
    z' = 2*(x(t - d) - z)
    event e when z >= 1 and x >= 1: x = 0

    {NEAR_RHEOBASE}
    population A[N] = U(drive ~ Uniform(1.02 - width, 1.02 + width))
    couple A -> A: I += 0.5 * (mean(pre.v) - v)

    unit Echo {{
        x' = 1
        z' = 2*(x(t - d) - z)
        event spike when z >= 1: x = 0
    }}
    population B[2] = Echo

    unit Ramp {{
        v' = 1
        event spike when v >= 1 and v + w >= -0.455: v = 0
    }}
    population C[2] = Ramp
    w' = mean(C.v) - 2"""
loaded = cache(popc.loads)


def by_scipy(slopes, levels, time):
    """The firing times of two variables from 0. Each is reset when its own level rises to 0."""
    events = [lambda t, y, i=i: levels(y)[i] for i in range(2)]
    for each in events:
        each.terminal, each.direction = True, 1
    times, state = [0.0], np.zeros(2)
    while True:
        part = integrate.solve_ivp(
            slopes, (times[-1], time), state, events=events, rtol=1e-10, atol=1e-12
        )
        if not part.status:
            return np.array(times[1:])
        times.append(part.t[-1])
        state = np.where([len(each) for each in part.t_events], 0, part.y[:, -1])


def echoes():
    return by_scipy(lambda t, y: [1, 2 * (y[0] - y[1])], lambda y: [y[1] - 1, -1], 4)


def pair():
    drives = np.array([1.015, 1.025])
    return by_scipy(lambda t, v: drives - v + 0.5 * (v.mean() - v), lambda v: v - 1, 15)


@pytest.mark.parametrize("dt", [0.01, 0.0007])
@pytest.mark.parametrize("delay_in_steps", [0, 0.3])
def test_a_variable_that_the_reset_one_drives_reaches_its_threshold(dt, delay_in_steps):
    run = loaded(MODEL).with_params(d=delay_in_steps * dt).exact.simulate(4, dt=dt, units=1)
    assert echoes() == pytest.approx([1.474, 2.885], abs=1e-3)
    assert run["B.spike"].values == pytest.approx(echoes(), abs=2 * dt)
    assert run["x"].values[-1] == pytest.approx(4 - echoes()[-1], abs=2 * dt)


@pytest.mark.parametrize("dt", [0.01, 0.0007])
@pytest.mark.parametrize("method", ["heun", "euler"])
def test_units_with_gap_junctions_fire_near_rheobase(dt, method):
    run = loaded(MODEL).exact.simulate(15, dt=dt, units=2, method=method)
    assert run["A.spike"].values == pytest.approx(pair(), abs=(1 if method == "heun" else 8) * dt)


def test_a_synchronous_population_fires_as_one_unit_does():
    """To first order, since the units see the jump of their mean spread over its step."""
    run = loaded(MODEL).with_params(N=600, width=0).exact.simulate(9, dt=0.01, units=600)
    assert run["A.spike"].values == pytest.approx(np.repeat([1, 2], 600) * np.log(51), abs=0.01)


@pytest.mark.parametrize("dt", [0.01, 0.0007])
def test_a_firing_that_is_predicted_too_soon_is_neither_forced_nor_held_back(dt):
    """v + w = t²/2 − t. The prediction takes w to stand still, where it falls."""
    first = loaded(MODEL).exact.simulate(2, dt=dt, units=1)["C.spike"].values[0]
    assert 1.3 - dt / 10 < first < 1.3 + 3 * dt


def test_chunks_and_resuming_keep_an_overdue_firing(monkeypatch, tmp_path):
    def run(time):
        return loaded(MODEL).exact.simulate(time, dt=0.01, every=0.01, units=2, seed=1)

    whole = run(2)
    monkeypatch.setattr(simulate, "_UNIT_STEPS_PER_CHUNK", 1)
    for time in (1.29, 1.3, 1.31):
        popc.save(run(time), tmp_path / f"{time}.nc")
        assert popc.resume(tmp_path / f"{time}.nc", 2).equals(whole)


def test_a_distributed_delay_lets_its_own_variable_be_reset():
    """With x = t from 0 on, the delayed value is t − (1 − e^(−2t))/2."""
    model = popc.loads(
        "delay tau ~ Exponential(0.5)\nx' = 1\nevent e when x(t - tau) >= 1 and x >= 1: x = 0"
    )
    first = optimize.brentq(lambda t: t - (1 - np.exp(-2 * t)) / 2 - 1, 1, 2)
    assert model.exact.simulate(2, dt=0.001)["x"].values[-1] == pytest.approx(2 - first, abs=1e-3)


@pytest.mark.parametrize("delay", [0, 0.0003])
def test_single_units_on_a_network_fire_near_rheobase(delay):
    model = loaded(
        f"""param d = 0
        array W = [[1, 1], [1, 1]]
        {NEAR_RHEOBASE}
        population A[1] on W = U(drive = 1.015 + node/100)
        couple A -> A over W: I += 0.25 * (pre.v(t - d) - v)"""
    )
    run = model.with_params(d=delay).exact.simulate(15, dt=0.001, units=2)
    assert run["A.spike"].values == pytest.approx(pair(), abs=0.005)
