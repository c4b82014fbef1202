"""Runs with distributed delays, against closed forms and the linear chain written out."""

import json

import numpy as np
import pytest
from scipy.linalg import solve
from scipy.special import gammainc

import popc
from popc.runtime.delay_laws import Gamma, Uniform
from popc.runtime.filters.cascade import Budget
from popc.runtime.filters.choice import fitted
from support import compiled, orders


def transform(law, points):
    if isinstance(law, Gamma):
        return np.exp(-law.shape * np.log(1 + points * law.mean / law.shape))
    return np.exp(-points * law.mean) * np.sinc(points.imag * (law.high - law.mean) / np.pi)


def test_a_filter_is_stable_and_as_accurate_as_it_says():
    random = np.random.default_rng(5)
    for index in range(60):
        mean, shape = 10 ** random.uniform(-6, 6), 10 ** random.uniform(-1.5, 5)
        shape = round(shape + 0.5) + (-1e-11, 0, 1e-11)[index % 3] if index % 4 == 0 else shape
        width = mean * 10 ** random.uniform(-6, 0)
        law = Gamma(mean, shape) if index % 5 else Uniform(mean - width, mean + width)
        fastest = 10 ** random.uniform(1.5, 5) / mean if index % 2 else np.inf
        cascade, error, band = fitted(law, 24 if index % 5 else 12, Budget(1e-8, fastest))
        top = min(band, 1e4 / law.deviation)
        points = 1j * top * np.append(0, 10 ** random.uniform(-6, 0, 40))
        unit = np.eye(len(cascade.rates))
        taps = np.exp(-points[:, None] * cascade.delays)
        found = [
            x @ cascade.tap_weights
            + cascade.weights @ np.linalg.solve(s * unit - cascade.matrix, cascade.inputs @ x)
            for s, x in zip(points, taps, strict=True)
        ]
        gaps = np.abs(found - transform(law, points))
        assert gaps[0] < 1e-12 and gaps.max() < 1.5 * error + 1e-9, law
        assert error < 1e-4 and band >= min(0.1 * fastest, 1e4 / mean) * (1 - 1e-9)
        assert (cascade.poles.real < 0).all() and (abs(cascade.poles) <= fastest * 1.000001).all()


# With a + bG(iw) = −iw, each variable goes on as the cosine that it starts from.
COSINES = """
param T = 1, p = 2.5, rho = 0.5, w = 1.3, a = 0, b = 0, c = 0, d = 0, A = 1
delay tau ~ Gamma(T, p), s ~ Uniform(T*(1 - rho), T*(1 + rho))
x' = -a*x - b*x(t - tau)
y' = -c*y - d*y(t - s)
init x = A*cos(w*t), y = A*cos(w*t)
let square = x^2, u = step(t - T/2)
observe power = square(t - tau), rise = u(t - tau)
"""


def cosines(p, rho, unit=1.0, **others):
    w, values = 1.3 / unit, {}
    for law, (a, b) in (
        (Gamma(unit, p), "ab"),
        (Uniform(unit * (1 - rho), unit * (1 + rho)), "cd"),
    ):
        gain = transform(law, np.array(1j * w))
        values |= {b: -w / gain.imag, a: w * gain.real / gain.imag}
    return popc.loads(COSINES).with_params(T=unit, p=p, rho=rho, w=w, **values, **others)


@pytest.mark.parametrize(
    ("p", "rho", "unit", "size"),
    [(1.7, 1, 1, 1), (3, 0.5, 1e-6, 1e9), (22.5, 0.01, 1e5, 1e-9), (4000, 1e-8, 1, 1)],
)
def test_a_run_follows_the_closed_form_in_any_units(p, rho, unit, size):
    run = cosines(p, rho, unit, A=size).moments.simulate(12 * unit)
    t = run.t.values / unit
    assert np.abs(run[["x", "y"]].to_array() / size - np.cos(1.3 * t)).max() < 1e-6
    # The delay averages the square, and not the variable that is squared.
    power = 0.5 + 0.5 * (np.exp(2.6j * t) * (1 + 2.6j / p) ** -p).real
    assert np.abs(run.power / size**2 - power).max() < 1e-6
    stated = json.loads(run.attrs["distributed_delays"])["tau"]
    rise = gammainc(p, p * np.maximum(t - 0.5, 0))
    assert np.abs(run.rise - rise).max() < 1e-7 + 2 * stated["error"] < 1e-4
    assert list(run.data_vars) == ["x", "y", "power", "rise"]


@pytest.mark.parametrize(("p", "rho"), [(0.3, 1), (2.5, 0.5), (60, 0.2), (1e7, 1e-4)])
@pytest.mark.parametrize(("method", "order"), [("heun", 2), ("euler", 1)])
def test_fixed_steps_keep_their_order(p, rho, method, order):
    runs = (cosines(p, rho).exact.simulate(6, dt=dt, method=method) for dt in (0.004, 0.002))
    errors = np.array([abs(x[["x", "y"]].to_array() - np.cos(1.3 * x.t)).max() for x in runs])
    assert orders(errors) == pytest.approx(order, abs=0.2) and errors[1] < 20 * 0.002**order


@pytest.mark.parametrize("system", ["moments", "exact"])
def test_a_delay_of_mean_zero_is_none(system):
    model = popc.loads(COSINES).with_params(T=0, b=1, d=2)
    run = model.system(system).simulate(2, dt=0.001)
    assert run[["x", "y"]].isel(t=-1).to_array().values == pytest.approx(np.exp([-2, -4]), rel=1e-5)


def test_a_laws_arguments_generate_nothing_anew():
    model = popc.loads(COSINES)
    model.moments.simulate(1)
    known = dict(compiled(model)._modules)
    other = model.with_params(T=3, p=77.7, rho=0.1)
    other.moments.simulate(1)
    assert compiled(other)._modules == known


LINEAR = """
param N = 2000, T = 1, p = 2, k = -3
{}
unit U {{
    input I
    noise xi
    x' = -x + I + 0.3*xi
    init x ~ Normal(1, 0.3)
}}
population A[N] = U
couple A -> A: I += k*{}
"""
DELAYED = LINEAR.format("delay tau ~ Gamma(T, p)", "mean(pre.x(t - tau))")


def chain_mean(times):
    """Of m′ = −m − 3 z₂, with a chain of two stages of rate 2, from 1."""
    rates, vectors = np.linalg.eig([[-1, 0, -3], [2, -2, 0], [0, 2, -2]])
    return (np.exp(np.outer(times, rates)) @ (vectors[0] * solve(vectors, np.ones(3)))).real


@pytest.mark.parametrize(
    ("system", "error"), [("moments", 1e-7), ("density", 1e-5), ("exact", 0.03)]
)
def test_every_system_agrees_with_the_chain(system, error):
    run = popc.loads(DELAYED).system(system).simulate(5, seed=1)
    assert np.abs(run["mean(A.x)"] - chain_mean(run.t.values)).max() < error
    assert not [name for name in run.variables if "tau" in name]


@pytest.mark.parametrize("system", ["exact", "moments", "density"])
def test_a_sweep_measures_what_a_run_records(system):
    swept = getattr(popc.loads(DELAYED), system).sweep({"T": [0.5]}, 0.1, workers=1)
    assert swept["status"].item() == "ok" and "mean(A.x)" in swept["quantity"]


def test_a_run_goes_on_bit_for_bit_and_states_its_error(cli):
    with open("delayed.pop", "w", encoding="utf-8") as file:
        file.write(DELAYED)
    line = "simulate delayed.pop --set p=0.7 --seed 3 --dt 0.01 --every 0.1 --units 2 --json"
    whole = cli(line, "--time", 6, "--threads", 1).json
    assert cli(line, "--time", 3, "-o", "part.nc").status == 0
    assert cli("resume part.nc --time 6 --json").json["summary"] == whole["summary"]
    assert whole["distributed_delays"]["tau"]["frequency"] == pytest.approx(10)
    assert whole["distributed_delays"]["tau"]["error"] < 1e-4
    assert (
        cli("compare delayed.pop --set p=0.7 --time 6 --seed 1 --json").json["verdict"] == "holds"
    )


def test_the_time_without_inputs_covers_the_law():
    """The mean has decayed as e^(−t) for longer than nearly all delays, and starts from there."""
    run = popc.loads(DELAYED).moments.simulate(1, history="uncoupled")
    lead = -np.log(run["mean(A.x)"].values[0])
    assert gammainc(2, 2 * lead) == pytest.approx(0.999, abs=1e-6)


NETWORK = """
array W = [[0, 1, 0], [-1, 0, 0.5], [0.3, -1, 0]], L = [[0, 0.2, 0], [0.3, 0, 0.7], [0.1, 0.5, 0]]
array b = [1, 0.2, -0.6]
param N = 5000
{}
unit U {{
    input I
    noise xi
    x' = -x + I + 0.3*xi
    {}
    init x = b
}}
population A[N] on W = U
couple A -> A over W: I += 2*mean(pre.{})
observe late = mean(A.{})
"""


def test_on_a_network_a_fixed_delay_of_each_edge_may_follow():
    own = NETWORK.format("delay tau ~ Exponential(0.5)", "", "x(t - tau - L)", "x(t - tau)")
    chain = NETWORK.format("", "z' = 2*(x - z)\ninit z = b", "z(t - L)", "z")
    wanted = popc.loads(chain).moments.simulate(3, every=0.1)
    for system, error in (("moments", 1e-6), ("density", 2e-5), ("exact", 0.03)):
        run = popc.loads(own).system(system).simulate(3, every=0.1, seed=1)
        for name in ("mean(A.x)", "late"):
            assert np.abs(run[name] - wanted[name]).max() < error
