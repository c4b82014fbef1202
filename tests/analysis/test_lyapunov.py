"""Lyapunov exponents against closed forms, roots, multipliers, and values computed elsewhere."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import newton

import popc
from popc.runtime.errors import collecting_warnings
from popc.runtime.lyapunov.estimates import Growth
from popc.runtime.runs.stages import Stage

# By the tangent equations and Runge and Kutta's method of order 4, with two steps, over 4e5 and
# 4e7 time units. They are good to 3e-4 and 2e-5.
LORENZ_EXPONENT, MACKEY_GLASS_EXPONENT = 0.9056, 0.00514
# The time is in units of c, and y and z are in units of 1/k and k.
LORENZ = """param r = 28, k = 1, c = 1, x0 = 1, z0 = 20
c*x' = 10*(y/k - x)
c*y' = k*x*(r - z*k) - y
c*z' = x*y/k^2 - 8/3*z
init x = x0, y = k*x0, z = z0/k"""


@pytest.fixture(scope="module")
def lorenz():
    return popc.loads(LORENZ)


@pytest.fixture(scope="module")
def mackey_glass():
    return popc.load("mackey_glass").with_params(beta=0.2, gamma=0.1, tau=17)


def covers(found, expected, widest):
    """Whether the bars reach the expected values, and are no wider than that."""
    gaps = np.abs(found.exponents - expected)
    assert (gaps <= found.errors).all() and found.errors.max() < widest, (found, expected)
    return True


def roots_of(system, count):
    stable = next(each for each in system.stability().equilibria if each.stable)
    return stable.roots[:count].real


@pytest.mark.parametrize(("k", "c"), [(1, 1), (1e9, 1e-6)])
def test_lorenz_in_any_units(lorenz, k, c):
    found = lorenz.with_params(k=k, c=c).reduced.lyapunov(1000 * c, 3)
    first, trace = LORENZ_EXPONENT, -10 - 1 - 8 / 3
    assert covers(found, np.array([first, 0, trace - first]) / c, 0.025 / c) and found.chaotic
    assert found.exponents.sum() * c == approx(trace, abs=1e-6)


def test_mackey_glass_has_more_exponents_than_variables(mackey_glass):
    found = mackey_glass.reduced.lyapunov(2e5, 2, rtol=1e-6)
    assert covers(found, [MACKEY_GLASS_EXPONENT, 0], 3e-4) and found.chaotic


def test_the_bars_cover_the_exponent_from_most_starts_and_are_not_far_wider(lorenz):
    starts = np.random.default_rng(1).uniform(-15, 15, 20)
    found = [lorenz.with_params(x0=x).reduced.lyapunov(500, rtol=1e-6) for x in starts]
    gaps = np.array([x.exponents[0] for x in found]) - LORENZ_EXPONENT
    errors = np.array([x.errors[0] for x in found])
    assert (np.abs(gaps) <= errors).sum() >= 18 and np.median(errors) < 5 * gaps.std()


@pytest.mark.parametrize("memory", [0, 20])
def test_the_bar_of_a_random_walk_covers_its_slope_19_times_in_20(memory):
    random, times, hits = np.random.default_rng(0), np.arange(1.0, 1001), []
    for _ in range(200):
        steps = np.convolve(random.standard_normal(1000 + memory), np.ones(memory + 1), "valid")
        walk = Growth(0.0, times, np.cumsum(5 * steps + 1)[:, None], np.zeros(1), "", None, None)
        exponents, errors = walk.estimate
        hits.append(abs(exponents[0] - 1) <= errors[0])
    assert 0.92 <= np.mean(hits) <= 0.99


def test_an_equilibrium_has_the_real_parts_of_its_roots(lorenz, mackey_glass):
    # The run never leaves the origin, so only the vectors can keep the steps short.
    origin = lorenz.with_params(r=0.5, x0=0, z0=0).reduced.lyapunov(100, 3)
    root = math.sqrt(81 + 40 * 0.5)
    assert origin.exponents == approx([(root - 11) / 2, -8 / 3, (-root - 11) / 2], abs=1e-7)
    assert origin.errors.max() < 1e-4
    for tau, count in ((0, 1), (1e-4, 1), (3, 4)):
        system = mackey_glass.with_params(tau=tau).reduced
        assert covers(system.lyapunov(3000, count), roots_of(system, count), 1e-3)


def test_random_linear_equations_in_random_units_have_their_eigenvalues():
    random, names = np.random.default_rng(0), [f"a{i}{j}" for i in range(3) for j in range(3)]
    rates = (f"x{i}' = " + " + ".join(f"a{i}{j}*x{j}" for j in range(3)) for i in range(3))
    model = popc.loads("\n".join([f"param {' = 0, '.join(names)} = 0", *rates]))
    for _ in range(25):
        matrix = random.normal(size=(3, 3)) * (random.random((3, 3)) < 0.7) - 1.5 * np.eye(3)
        units, time = 10 ** random.uniform(-8, 8, 3), 10 ** random.uniform(1.5, 3)
        given = dict(zip(names, (matrix * units[:, None] / units).ravel(), strict=True))
        with collecting_warnings():
            found = model.with_params(**given).reduced.lyapunov(time, 3)
        assert covers(found, np.sort(np.linalg.eigvals(matrix).real)[::-1], 15 / time)
        assert not found.chaotic


def test_a_cycle_has_its_floquet_exponents(mackey_glass):
    system = mackey_glass.with_params(tau=7).reduced
    found, cycle = system.lyapunov(5000, 3), system.cycle()
    floquet = np.log(np.abs(cycle.multipliers[:3])) / cycle.period
    assert covers(found, floquet, 1e-3) and found.exponents == approx(floquet, abs=3e-5)
    assert not found.chaotic


def test_neither_shear_nor_fast_jumps_pass_for_chaos():
    model = popc.loads("param mu = 0, b = 1\nx' = y\ny' = mu*(1 - x^2)*y - x - b*x^3\ninit x = 2")
    # With no friction, nearby orbits part in proportion to the time.
    for time in (100, 3000):
        found = model.reduced.lyapunov(time, 2)
        assert covers(found, [0, 0], 6 / time) and not found.chaotic
    found = model.with_params(mu=1e4, b=0).reduced.lyapunov(1e5)
    assert covers(found, [0], 1e-4) and "radau" in found.method and found.rtol < 1e-8


def test_stiff_vectors_need_no_stiff_run_and_an_idle_delay_changes_nothing():
    model = popc.loads("param e = 1e-7, k = 0\nx' = y - x + k*x(t - 100)\ne*y' = x/2 - y")
    assert covers(model.reduced.lyapunov(100), [-0.5], 1e-4)
    with pytest.raises(popc.ComputationError, match=r"rate -1e\+07.*lower count"):
        model.reduced.lyapunov(1000, 2)
    both = model.with_params(e=0.1).reduced.lyapunov(200, 2)
    assert covers(both, [(101**0.5 - 11) / 2, (-(101**0.5) - 11) / 2], 1e-3)


def test_algebraic_variables_on_a_network():
    system = popc.loads(
        "array W = ring(3, 1)\nunit U {\ninput I\nnoise xi\nx' = 0.3 - x - x^5 + I + xi/2\n}\n"
        "population A[100] on W = U\nadiabatic\n"
        "couple A -> A over W: I += var(pre.x(t - 0.5)) - 0.3*mean(pre.x(t - 0.5))"
    ).reduced
    assert covers(system.lyapunov(100, 3), roots_of(system, 3), 0.02)


def test_a_distributed_delay_has_its_roots_and_none_of_its_filter():
    model = popc.loads("param k = 3\ndelay tau ~ Gamma(1, k)\nx' = -x/2 - 2*x(t - tau)")
    # The roots of (λ + 1/2)(1 + λ/k)^k + 2. Most of the filter's stages are idle for k = 3.
    chain = np.polynomial.Polynomial([0.5, 1]) * np.polynomial.Polynomial([1, 1 / 3]) ** 3 + 2
    assert covers(model.reduced.lyapunov(200, 4), np.sort(chain.roots().real)[::-1], 0.03)
    root = newton(lambda x: (x + 0.5) * (1 + x / 2.5) ** 2.5 + 2, 1.6j)
    assert covers(model.with_params(k=2.5).reduced.lyapunov(200), [root.real], 0.03)
    with pytest.warns(popc.PopcWarning, match="exponent 3 decays too fast for the filter"):
        model.with_params(k=2.5).reduced.lyapunov(30, 3)


def test_the_cancelled_poles_of_a_uniform_delay_are_not_passed_off_as_exponents():
    system = popc.loads("delay tau ~ Uniform(0.5, 1.5)\nx' = -x/2 - x(t - tau)").reduced
    with pytest.warns(popc.PopcWarning, match="exponent 3 decays too fast"):
        found = system.lyapunov(500, 3)
    assert found.exponents[:2] == approx(roots_of(system, 2), abs=found.errors[0])
    assert found.errors[0] < 0.03


def test_a_conserved_total_is_no_exponent():
    model = popc.loads("a' = b - 2*a\nb' = 2*a - b\ninit a = 1")
    with pytest.warns(popc.PopcWarning, match=r"conserve a \+ b"):
        assert covers(model.reduced.lyapunov(30), [-3], 1e-4)
        with pytest.raises(popc.ArgumentError, match="only 1 exponent"):
            model.reduced.lyapunov(30, 2)


def test_vectors_jump_at_events():
    # The ball leaves at 1 + v/2 for v = 2, so a bounce takes the time 4 and halves a change in v.
    ball = popc.loads("x' = v\nv' = -1\nevent bounce when x <= 0: v = 1 - v/2\ninit x = 1")
    assert covers(ball.reduced.lyapunov(400, 2), [0, math.log(0.5) / 4], 2e-3)


def test_vectors_jump_where_a_rate_does_and_sliding_is_refused():
    model = popc.loads("param tau = 1\nx' = sin(t)/2*step(-tau) - x - sign(x(t - tau))\ninit x = 1")
    # Between the jumps, every vector decays at the rate 1.
    assert covers(model.reduced.lyapunov(300), [0], 0.02)
    with pytest.raises(popc.ModelError, match=r"2:1.*equation of x jumps.*slides"):
        model.with_params(tau=0).reduced.lyapunov(5)


def test_common_noise_gives_the_exponent_along_its_one_path():
    model = popc.loads("noise xi\nx' = -0.1*x + 0.8*x*xi\ninit x = 1")
    found = model.reduced.lyapunov(200, seed=1, dt=0.005)
    assert covers(found, [-0.1 - 0.8**2 / 2], 0.2)
    # The equation is linear, so the run is its own tangent vector.
    run = model.reduced.simulate(200, seed=1, dt=found.dt, every=0.1).sel(t=slice(40, None))
    early, late = (np.log(run["x"].values[part]).mean() for part in (slice(80), slice(-80, None)))
    assert found.exponents[0] == approx((late - early) / 152, abs=2e-3)


def test_an_unstable_state_and_a_transient_are_not_chaotic(lorenz):
    with pytest.warns(popc.PopcWarning, match="keeps to a state that is unstable"):
        found = lorenz.with_params(x0=0, z0=0).reduced.lyapunov(20)
    assert covers(found, [(math.sqrt(1201) - 11) / 2], 1e-3) and not found.chaotic
    with pytest.warns(popc.PopcWarning, match="still running away"):
        found = lorenz.with_params(x0=1e-30, z0=0).reduced.lyapunov(4)
    assert found.exponents[0] > 10 and not found.chaotic
    fading = popc.loads(LORENZ.replace("(r - z*k)", "(r - 18*step(t - 700) - z*k)"))
    with pytest.warns(popc.PopcWarning, match="chaos may be transient"):
        found = fading.reduced.lyapunov(1000)
    assert found.exponents[0] > 0.2 and not found.chaotic


def test_the_density_of_noisy_phases_agrees_with_their_fourier_modes():
    model = popc.loads(
        "unit U {\nphase a\ninput I\nnoise xi\na' = 1 - 1.2*sin(a) + I + xi\n}\n"
        "population P[100] = U\ncouple P -> P: I += mean(sin(pre.a(t - 0.5) - a))/2\n"
        "closure fourier(8)"
    )
    found = model.density.lyapunov(40, 2, rtol=1e-4)
    # The largest is negative, so the conserved mass has not shown as an exponent.
    assert covers(found, model.reduced.lyapunov(400, 2).exponents, 0.15) and found.exponents[0] < 0
    assert found.discretisation.cells and found.to_dict()["discretisation"]["error"] < 0.01


def test_a_density_with_a_threshold_has_its_root():
    system = popc.load("brunel_hakim").with_params(sigma_ext=5).density
    assert covers(system.lyapunov(120), roots_of(system, 1), 0.02)


def test_the_command_saves_plots_and_refuses(cli):
    found = cli("lyapunov mackey_glass --time 500 --count 2 --json -o a.nc --plot a.png").json
    stored = popc.read("a.nc")
    assert stored.attrs["exponents"].tolist() == found["exponents"] and Path("a.png").exists()
    assert stored["error"].values[-2:].tolist() == found["errors"] and found["discard"] == 100
    assert "The run is chaotic" in cli("lyapunov mackey_glass --time 500").out
    for line, said in (
        ("lyapunov mackey_glass --time 9 --system exact", "--system reduced"),
        ("sweep mackey_glass --time 9 --measure lyapunov", "--system reduced"),
        ("lyapunov mackey_glass --time 9 --count 2 --set tau=0", "only 1 exponent"),
        ("lyapunov mackey_glass --time 9 --discard 9", "less than time"),
        ("lyapunov one_population --time 9 --system density", "one variable"),
    ):
        outcome = cli(line)
        assert outcome.status == 2 and said in outcome.err


def test_ctrl_c_leaves_the_estimate_so_far(cli, monkeypatch):
    def tell(stage, done):
        if "tangent" in stage.name and done > 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Stage, "tell", tell)
    outcome = cli("lyapunov mackey_glass --time 2e4 --json")
    found = json.loads(outcome.out)
    assert outcome.status == 130 and found["partial"] and 4000 < found["time"] < 2e4
    assert found["exponents"][0] > found["errors"][0]


def test_only_the_measure_makes_a_class_chaotic(mackey_glass, tmp_path):
    vary, options = {"tau": [3, 7, 17]}, {"discard": 1000, "workers": 1, "seed": 0}
    plain = mackey_glass.reduced.sweep(vary, 6000, **options)
    swept = mackey_glass.reduced.sweep(vary, 6000, measures=["lyapunov"], **options).squeeze()
    assert plain["class"].values.ravel().tolist() == ["rest", "periodic", "irregular"]
    assert swept["class"].values.tolist() == ["rest", "periodic", "chaotic"]
    alone = mackey_glass.reduced.lyapunov(6000, discard=1000)
    found = [swept[name].values[-1] for name in ("lyapunov", "lyapunov_error")]
    assert found == [alone.exponents[0], alone.errors[0]]
    run = mackey_glass.reduced.simulate(6000, discard=1000)
    measured = popc.measures.measure(run, ["class", "lyapunov"])["x"]
    assert measured == {"class": "chaotic", "lyapunov": found[0], "lyapunov_error": found[1]}


def test_a_torus_stays_irregular():
    model = popc.loads("a' = 1 + sin(b - a)/5\nb' = 3^0.5 + sin(a - b)/5\nx' = sin(a) + sin(b) - x")
    run = model.reduced.simulate(1000, discard=100)
    found = popc.measures.measure(run, ["class", "lyapunov"], "x")["x"]
    assert found["class"] in ("irregular", "bursting")
    assert abs(found["lyapunov"]) < found["lyapunov_error"] < 0.01


def test_a_study_takes_the_command_and_the_measure(cli):
    Path("s.yaml").write_text(
        "model: mackey_glass\nanalyses:\n"
        "  - lyapunov: {time: 500, count: 2}\n"
        "    paper: [{what: second, paper: 0, within: 0.02, popc: exponents/1}]\n"
        "  - sweep: {system: reduced, time: 300, vary: {tau: [1, 2], n: [6, 10]}, "
        "measures: [lyapunov]}\n    plot: {measure: lyapunov}\n"
    )
    found = cli("run s.yaml -o out --workers 1 --json").json
    assert not found["failures"] and [each["agrees"] for each in found["claims"]] == [True]
