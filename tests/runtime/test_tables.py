"""A table as a function, in every system, against closed forms and quadrature."""

import copy
import gc
import math

import numpy as np
import pytest
from scipy.integrate import quad, trapezoid
from scipy.stats import norm

import popc
from popc.runtime.intervals import Interval
from popc.runtime.tables import Interpolant
from support import compiled, field_of, final, orders, rates_at

pytestmark = pytest.mark.filterwarnings("error")

DRIVEN = """table u = [[0, 0], [1, 1]]
    param tau = 0.25, k = 0, T = 1e9
    area' = u(t)
    late' = u(t - tau) - k*late
    repeated' = u(mod(t, T))
    observe now = u(t)"""
RUNS = [("moments", {}), ("moments", {"method": "radau"}), ("moments", {"method": "heun"})]
RUNS += [("exact", {}), ("exact", {"dt": 0.25})]
GAIN = np.array([[-1, 0], [0, 0.1], [0.5, 0.3], [1, 1.6], [2, 2], [2.5, 2.1]])
UNITS = """table f = [[0, 0], [1, 1]]
    param N = 4000, D = 0.2, a = 1, b = 0, c = 0
    unit U {
        input I
        noise xi
        x' = -x + a*f(x) + b + I + DRIVE + sqrt(2*D)*xi
        init x = f(c)
    }
    population A[N] = U
    couple A -> A: I += c*mean(f(pre.x))"""


def gain(x):
    return np.interp(x, *GAIN.T)


def units(drive="0"):
    tables = "\ntable u = [[0, 0]]" if "u(" in drive else ""
    return popc.loads(UNITS.replace("DRIVE", drive) + tables).with_params(f=GAIN)


def test_bounds_hold_all_values_and_slopes():
    random = np.random.default_rng(1)
    for count in (1, 2, 7, 100):
        x, y = np.sort(random.normal(size=count)), random.normal(size=count)
        table, ends = Interpolant(x, y), np.sort(2 * random.normal(size=(2, 200)), axis=0)
        points = np.clip(np.append(x, [-9, 9])[:, None], *ends)
        values, slopes = np.interp(points, x, y), table.slope(points)
        assert table(points) == pytest.approx(values, abs=1e-12)
        for found, sampled in ((table.bounds, values), (table.slope_bounds, slopes)):
            expected = np.array([sampled.min(axis=0), sampled.max(axis=0)])
            assert np.array(found(Interval(*ends))) == pytest.approx(expected, 1e-12, 1e-12)


@pytest.mark.parametrize(("system", "options"), RUNS)
def test_no_step_leaps_over_a_pulse_in_a_long_table(system, options):
    t = np.linspace(0, 100, 100_001)
    pulse = np.where(np.arange(len(t)) == 61_803, 1000.0, 0)
    model = popc.loads(DRIVEN).with_params(u=(t, pulse), k=0.05, T=62.1)
    run = model.system(system).simulate(130, **options)
    assert [final(run, "area"), final(run, "repeated")] == pytest.approx([1, 2], rel=1e-8)
    assert final(run, "late") == pytest.approx(math.exp(-0.05 * (130 - 62.053)), rel=2e-4)


@pytest.mark.parametrize(("system", "options"), RUNS[:1] + RUNS[3:])
def test_two_rows_at_one_argument_are_a_jump(system, options):
    rows = [[1.1, 0], [1.1, 2], [30.3, 4], [30.3, -1]]
    run = popc.loads(DRIVEN).with_params(u=rows).system(system).simulate(50, **options)
    assert final(run, "area") == pytest.approx(3 * 29.2 - 19.7, rel=1e-9)
    assert final(run, "now") == -1 and run["now"][0] == 0


def test_kinks_cost_no_order_of_convergence():
    random = np.random.default_rng(2)
    t, u = np.sort(random.uniform(0, 8, 12)), random.normal(size=12)
    model = popc.loads(DRIVEN).with_params(u=(t, u), k=1, tau=0)
    expected = quad(lambda s: np.interp(s, t, u) * math.exp(s - 8), 0, 8, points=t)[0]
    assert final(model.moments.simulate(8, rtol=1e-10), "late") == pytest.approx(expected, rel=1e-9)
    runs = [model.exact.simulate(8, dt=0.002 / 4**n) for n in range(3)]
    assert orders([final(each, "late") - expected for each in runs]) / 2 == pytest.approx(
        2, abs=0.2
    )


def test_a_narrow_bump_in_a_function_of_the_state():
    model = popc.loads("table u = [[7, 0], [7.001, 1000], [7.002, 0]]\nx' = 2 + y/1e99\ny' = u(x)")
    assert final(model.moments.simulate(100), "y") == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("system", ["moments", "exact"])
def test_a_history_and_an_event(system):
    model = popc.loads(
        """table h = [[-0.8, 0], [-0.7, 3], [-0.3, 0]], u = [[0, 0], [0.5, 2], [1, 0]]
        x' = x(t - 1)
        init x = h(t)
        s' = 0
        event up when u(t) >= 1: s += t + h(t - 1)"""
    )
    run = model.system(system).simulate(1)
    assert [final(run, "x"), final(run, "s")] == pytest.approx([0.75, 1.75], rel=1e-4)


@pytest.mark.parametrize("variance", [0, 1e-6, 0.3, 50])
def test_the_gaussian_average(variance):
    rows = np.vstack([GAIN, [[2.5, 3], [2.5 + 1e-9, 1]]])
    mean, spread = 0.7, math.sqrt(variance)

    def average(power):
        def body(z):
            x = mean + spread * z
            return (gain(x) if x < 2.5 else 1) * (spread * z) ** power * norm.pdf(z)

        kinks = np.clip((GAIN[:, 0] - mean) / (spread or 1), -9, 9)
        return quad(body, -10, 10, points=kinks, epsabs=1e-14)[0]

    rates = rates_at(units().with_params(f=rows), {"mean(A.x)": mean, "var(A.x)": variance})
    assert rates["mean(A.x)"] == pytest.approx(average(0) - mean, abs=1e-9)
    assert rates["var(A.x)"] == pytest.approx(2 * (average(1) - variance + 0.2), abs=1e-9)


def test_a_tables_value_inside_a_quadrature():
    state = {"mean(A.x)": 0.7, "var(A.x)": 0.3}
    model = units("tanh(f(c + 1)*x^2)").with_params(a=0)
    expected = quad(lambda x: math.tanh(1.6 * x * x) * norm.pdf(x, 0.7, math.sqrt(0.3)), -9, 9)[0]
    assert rates_at(model, state)["mean(A.x)"] == pytest.approx(expected - 0.7, abs=1e-7)


def test_a_function_of_a_table_has_no_gaussian_average():
    with pytest.raises(popc.ModelError, match="averages the table f only at a linear argument"):
        units("tanh(f(x))").moments.simulate(1)


def test_equilibria_roots_and_a_hopf_point():
    model = popc.loads("table f = [[0, 0]]\nparam a = 1, tau = 0\nx' = -x + f(a)*f(x(t - tau))")
    found = model.with_params(f=GAIN, a=10 / 13).moments.stability().to_dict()["equilibria"]
    states = sorted((x["state"]["x"], x["roots"][0][0]) for x in found)
    # The last lies on a row, where the slope has two values.
    assert np.ravel(states)[:-1] == pytest.approx([1 / 6, -0.6, 0.625, 1.6, 2])
    falling = model.with_params(f=[[-1, 4], [1, -4], [3, 0.5]], a=3)
    (point,) = falling.moments.hopf({"tau": (0, 2)}).to_dict()["points"]
    assert point["params"]["tau"] == pytest.approx(2 * math.pi / 3 / math.sqrt(3))


def test_a_conserved_total_that_a_table_sets():
    model = popc.loads(
        "table f = [[0, 0], [4, 8]]\nparam a = 1\nx' = y - x\ny' = x - y\ninit x = f(a)"
    )
    with pytest.warns(popc.PopcWarning):
        (branch,) = model.moments.bifurcations({"a": (1, 2)}).to_dict()["branches"]
    assert branch["state"]["y"] == pytest.approx(branch["params"]["a"])


def test_analyses_refuse_a_drive():
    for system in (units("u(t)").moments, units("u(t)").density):
        with pytest.raises(popc.ArgumentError, match="on time itself"):
            system.stability()


def test_the_stationary_density_and_the_units():
    x = np.linspace(-6, 8, 140_001)
    weights = np.exp(np.cumsum(0.5 * gain(x) - x) * 1e-4 / 0.2 - 0.5e-4 * (0.5 * gain(x) - x) / 0.2)
    expected = trapezoid(x * weights) / trapezoid(weights)
    model = units().with_params(a=0.5)
    (found,) = model.density.stability(rtol=1e-4).to_dict()["equilibria"]
    assert found["state"]["mean(A.x)"] == pytest.approx(expected, rel=2e-4)
    run = model.exact.simulate(60, seed=1, dt=0.02)
    assert float(run["mean(A.x)"][len(run["t"]) // 3 :].mean()) == pytest.approx(
        expected, abs=0.015
    )


def test_a_jump_between_the_cells_of_a_density():
    """The density is made of two normal ones, which meet at the jump."""

    def moment(power):
        def weight(x):
            return x**power * math.exp((max(x - 0.31, 0) - x * x / 2) / 0.2)

        return quad(weight, -8, 8, points=[0.31])[0]

    model = units().with_params(f=[[0.31, 0], [0.31, 1]])
    (found,) = model.density.stability(rtol=1e-4).to_dict()["equilibria"]
    assert found["state"]["mean(A.x)"] == pytest.approx(moment(1) / moment(0), rel=1e-4)


@pytest.mark.parametrize("system", ["moments", "exact"])
def test_each_node_and_edge_reads_a_table_at_its_own_time(system):
    model = popc.loads(
        """table u = [[0, 0], [0.001, 1000], [0.002, 0]]
        array W = [[0, 1], [2, 0]], L = [[0, 3.3], [9, 0]], onset = [1.234, 5.678]
        unit U(a) {
            input I
            x' = u(t - a)
            y' = I
        }
        population A[1] on W = U(a = onset)
        couple A -> A over W: I += u(t - L) + u(pre.a/5678)"""
    )
    run = model.system(system).simulate(10)
    assert run["mean(A.x)"][-1].values == pytest.approx([1, 1], rel=1e-6)
    assert run["mean(A.y)"][-1].values == pytest.approx([10001, 2 + 2e7 * 1.234 / 5678], rel=1e-8)


@pytest.mark.parametrize("system", ["moments", "density"])
def test_a_pulse_moves_a_population(system):
    model = units("u(t)").with_params(a=0, u=[[2, 0], [2.001, 500], [2.002, 0]])
    run = model.system(system).simulate(3)
    expected = 0.1 * math.exp(-3) + 0.5 * math.exp(-0.999)
    assert final(run, "mean(A.x)") == pytest.approx(expected, rel=1e-4)


def test_a_handle_is_never_read_after_its_table_is_gone():
    model = popc.loads(DRIVEN).with_params(u=[[0, 5], [1, 5]])
    other = model.with_params(u=[[0, 7]])
    assert compiled(other) is compiled(model)
    field, values = field_of(model)
    twin = copy.deepcopy(model)
    del model
    gc.collect()
    assert np.isnan(field.rates(np.zeros(3), values)).all()
    assert final(twin.moments.simulate(1), "area") == pytest.approx(5)
