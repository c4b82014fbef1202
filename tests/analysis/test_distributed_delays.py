"""Roots, bifurcations and responses with distributed delays.

The reference points solve λ + a + bG = 0 and λ + γ − iω₀ = KG/2 on the imaginary axis. They were
checked by Gauss quadrature of the kernel, and by the linear chain for whole shapes.
"""

from functools import cache, partial

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import sympy

import popc
from popc.tasks.waves import OnWaves
from support import final, needs, xppaut

near = partial(pytest.approx, abs=1e-6)
SCALAR = """
param a = 0.5, b = 5, c = 0, e = 0, h = 0, k = 1, size = 1, T = 1, p = 3, rho = 0.5, d = 0
delay tau ~ Gamma(T, p)
delay sigma ~ Uniform((1 - rho)*T, (1 + rho)*T)
delay slow ~ Exponential(100*T)
let r = size * (exp(k*x/size) - 1)
x' = h - a*x - b*r(t - tau - d) - c*r(t - sigma) - e*x(t - tau)
observe smooth = x(t - slow)
"""
LINEAR = "param T = 1, p = 2.5\ndelay tau ~ Gamma(T, p)\nx' = -x/2 - 5*x(t - tau)"
WHOLE = "delay tau ~ Gamma(1, 3)\nlet r = exp(x) - 1\nx' = -x/2 - 5*r(t - tau)\ninit x = 0.5"
CHAIN = """
param a = 0.5, b = 5, h = 0, T = 1
x' = h - a*x - b*w
T/3 * u' = exp(x) - 1 - u
T/3 * v' = u - v
T/3 * w' = v - w
init x = 0.5, u = exp(0.5) - 1, v = exp(0.5) - 1, w = exp(0.5) - 1
"""
PHASES = """
param N = 1000, K = 1, T = 1, p = 2, gamma = {width}
delay tau ~ Gamma(T, p)
unit Phase(omega) {{
    input I
    phase theta
    {equation}
    init theta ~ Uniform(-pi, pi)
}}
population A[N] = Phase(omega ~ Lorentzian(3, gamma))
couple A -> A: I += K * mean(sin(pre.theta(t - tau) - theta))
closure {closure}
"""
QUIET = PHASES.format(width=1, equation="theta' = omega + I", closure="ott_antonsen")
NOISY = PHASES.format(
    width=0.75, equation="noise xi\ntheta' = omega + I + sqrt(0.5)*xi", closure="fourier(3)"
)
NETWORK = """
array W = [[0, 0.8, -1.2, 0], [-1.0, 0, 0.5, 0.3], [0.6, -0.4, 0, -0.9], [0, 1.1, 0.7, 0]]
array L = [[0, 1.0, 2.0, 0], [0.5, 0, 1.5, 2.5], [1.2, 0.8, 0, 0.3], [0, 1.7, 0.9, 0]]
param N = 100, k = 1.2, h = 1, T = 1, p = 2.5
delay tau ~ Gamma(T, p)
unit Linear {
    input I
    noise xi
    x' = -x + I + h + xi/2
}
population A[N] on W = Linear
couple A -> A over W: I += k * mean(pre.x(t - tau - L))
"""
loaded = cache(popc.loads)


@pytest.fixture(autouse=True)
def _without_waves(monkeypatch):
    """They have tests of their own, and would take most of the time here."""
    for module in ("diagrams", "stability"):
        monkeypatch.setattr(f"popc.tasks.{module}.on_waves", lambda *_: OnWaves(None))


def scalar(**parameters):
    return loaded(SCALAR).with_params(**parameters).moments


def roots(system, **options):
    (equilibrium,) = system.stability(**options).equilibria
    return equilibrium.roots


def gamma(root, mean, shape):
    return (1 + root * mean / shape) ** -shape


def hopf_points(system, **vary):
    (name,) = vary
    return [(x.params[name], x.omega, x.direction) for x in system.hopf(vary).points]


def test_hopf_points_as_the_mean_rises_from_zero():
    assert hopf_points(loaded(LINEAR).with_params(p=3).moments, T=(0, 5)) == [
        (near(0.684418), near(2.877700), 1)
    ]
    assert hopf_points(scalar(b=0, c=5), T=(0, 1)) == [(near(0.382572), near(4.401541), 1)]
    assert hopf_points(loaded(LINEAR).moments, T=(0, 60)) == [
        (near(0.870002), near(2.462205), 1),
        (pytest.approx(44.0115, abs=1e-4), near(0.128898), -1),
    ]


@pytest.mark.parametrize(("rate", "size"), [(1e6, 1e-9), (3e-8, 1e7)])
def test_other_units_give_the_same_point(rate, size):
    system = scalar(a=0.5 * rate, b=5 * rate, p=2.5, size=size)
    ((mean, omega, _),) = hopf_points(system, T=(0, 2 / rate))
    assert (mean * rate, omega / rate) == (near(0.870002), near(2.462205))


def test_the_hopf_curve_passes_through_whole_shapes():
    def critical_mean(shape):
        """The modulus fixes ω for each angle θ = atan(ωT/p), and the argument then fixes θ."""
        omega = lambda angle: np.sqrt(25 * np.cos(angle) ** (2 * shape) - 0.25)  # noqa: E731
        gap = lambda angle: np.arctan(2 * omega(angle)) + shape * angle - np.pi  # noqa: E731
        angle = scipy.optimize.brentq(gap, 0, 0.7 * np.pi / shape, xtol=1e-14)
        return shape * np.tan(angle) / omega(angle)

    (curve,) = loaded(LINEAR).moments.hopf({"T": (0, 1), "p": (2.5, 5)}).curves
    means, shapes = curve.params["T"], curve.params["p"]
    assert (shapes.min(), shapes.max()) == (2.5, 5)
    assert means == pytest.approx([critical_mean(each) for each in shapes], rel=1e-8)
    assert (curve.direction["T"] == 1).all() and (curve.direction["p"] == 1).all()


def test_a_whole_shape_is_its_linear_chain():
    chain, own = loaded(CHAIN).with_params(h=2).moments, scalar(h=2)
    assert roots(own) == pytest.approx(roots(chain), rel=1e-10)
    assert roots(scalar(h=2, p=3 + 1e-9)) == pytest.approx(roots(chain)[:2], rel=1e-8)
    (found,), (expected,) = (each.hopf({"T": (0.1, 2)}).points for each in (own, chain))
    assert found.params == pytest.approx(expected.params, rel=1e-9)
    assert list(found.state) == list(found.eigenvector) == ["x"]
    # The chain's eigenvector has the length 1 with its stages.
    assert found.l1 == pytest.approx(expected.l1 / abs(expected.eigenvector["x"]) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    "law",
    [{"p": 1e12}, {"b": 0, "c": 5, "rho": 1e-7}, {"b": 0, "c": 5, "rho": 0}, {"T": 0, "d": 1}],
)
def test_a_narrow_kernel_tends_to_the_fixed_delay(law):
    upper = scipy.special.lambertw(-5 * np.exp(0.5), np.arange(6)) - 0.5
    assert roots(scalar(**law))[::2] == pytest.approx(upper, rel=1e-9)


def test_delay_variables_add_no_root():
    assert roots(scalar(b=0)) == pytest.approx([-0.5])
    assert roots(scalar(T=0)) == pytest.approx([-5.5])
    # The kernel is read twice, and a slower one only by the observable.
    pair = np.roots(np.polyadd(np.polymul([1, 0.5], [1, 1]), [7]))
    assert roots(scalar(p=1, e=2)) == pytest.approx(sorted(pair, key=lambda x: -x.imag))


def test_a_branch_cut_limits_the_decay_where_there_is_no_root():
    result = scalar(p=0.3).stability()
    (found,) = result.equilibria
    assert found.stable and not found.roots.size and found.singularity == pytest.approx(-0.3)
    assert "exp(-0.3 t)" in str(result)
    assert result.to_dict()["equilibria"][0]["singularity"] == found.singularity
    assert "singularity" not in scalar().stability().to_dict()["equilibria"][0]


def test_the_response_filters_the_state_but_not_the_parameter():
    system, omegas = scalar(p=1.5, h=1, d=0.2), np.array([0, 0.4, 3])
    found = {x: system.response(x, omegas).equilibria[0] for x in "hkT"}
    x, points = found["h"].state["x"], 1j * omegas
    loop = points + 0.5 + 5 * np.exp(x - 0.2 * points) * gamma(points, 1, 1.5)
    assert list(found["h"].response) == ["x", "smooth"]
    assert found["h"].response["smooth"] == pytest.approx(1 / loop / (1 + 100 * points))
    assert found["k"].response["x"] == pytest.approx(-5 * x * np.exp(x) / loop)
    assert not found["T"].response["x"].any()


@pytest.mark.parametrize(
    ("shape", "point"), [(2, (5.599223, 1.182370, 1)), (2.5, (5.346932, 1.147525, 1))]
)
@pytest.mark.parametrize("text", [QUIET, NOISY], ids=["ott_antonsen", "fourier"])
def test_incoherence_of_phases(text, shape, point):
    """Noise adds its intensity to the half-width."""
    system = loaded(text).with_params(p=shape).moments
    assert hopf_points(system, K=(4, 6)) == [near(point)]


def test_a_density_of_phases_is_as_its_fourier_modes():
    model = loaded(NOISY).with_params(K=5.346932, p=2.5)
    found, modes = (x.hopf({"T": (0.9, 1.1)}).points[0] for x in (model.density, model.moments))
    assert (found.params["T"], found.omega, found.direction) == near((1, 1.147525, -1))
    assert found.l1 == pytest.approx(modes.l1, rel=1e-6)
    # Past the pole at −2, where G is rational.
    stage = np.polynomial.Polynomial([1, 0.5])
    exact = (np.polynomial.Polynomial([1 - 3j, 1]) * stage**2 - 0.5).roots()
    listed = roots(model.with_params(K=1, p=2).density)
    assert exact.real.min() < -2 and np.abs(listed[:, None] - exact).min(axis=0).max() < 1e-8


def network_matrix(model, root):
    weights, lags = (model.arrays[each].toarray() for each in "WL")
    felt = weights * np.exp(-root * lags) * gamma(root, 1, model.params["p"])
    return (root + 1) * np.eye(len(weights)) - 1.2 * felt


@pytest.mark.parametrize("case", ["small", "whole", "modes", "large"])
def test_networks_against_their_determinant(case):
    random, model = np.random.default_rng(1), loaded(NETWORK)
    large = {"W": random.normal(size=(32, 32)) / 5, "L": random.uniform(0, 2, (32, 32))}
    changes = {"whole": {"p": 2}, "modes": {"L": np.ones((4, 4))}, "large": large}
    model = model.with_params(**changes.get(case, {}))
    (found,) = model.moments.stability().equilibria
    singular = [np.linalg.svd(network_matrix(model, x))[1][-1] for x in found.roots]
    assert len(found.roots) >= 10 and max(singular) < 1e-9
    omegas = np.append(np.linspace(0, 8, 300), np.geomspace(8, 1e5, 100))
    signs = [np.linalg.slogdet(network_matrix(model, 1j * x) / (1 + 1j * x))[0] for x in omegas]
    phases = np.unwrap(np.angle(signs))
    assert found.unstable_roots == pytest.approx((phases[0] - phases[-1]) / np.pi, abs=1e-3)
    if case != "large":
        assert roots(model.density)[:4] == pytest.approx(found.roots[:4], rel=1e-5)


@pytest.mark.parametrize("system", ["moments", "density"])
def test_the_response_of_a_network(system):
    model = loaded(NETWORK)
    (found,) = getattr(model, system).response("h", [0.7]).equilibria
    assert list(found.response) == ["mean(A.x)", "var(A.x)"]
    expected = np.linalg.solve(network_matrix(model, 0.7j), np.ones(4))
    assert found.response["mean(A.x)"][0] == pytest.approx(expected, rel=1e-6)


def test_an_eliminated_variable_and_a_conserved_total():
    text = """
    param T = 1
    delay tau ~ Gamma(T, 2.5)
    x' = -z - x/2
    z' = 5*x(t - tau) - z - z^3
    adiabatic z
    """
    assert hopf_points(popc.loads(text).reduced, T=(0, 2)) == [(near(0.870002), near(2.462205), 1)]
    text = "delay tau ~ Gamma(0.870002, 2.5)\nlet flow = x/2 + 5*x(t - tau)\nx' = -flow\nw' = flow"
    with pytest.warns(popc.PopcWarning, match=r"conserve x \+ w"):
        found = roots(popc.loads(text).moments)
    assert sorted(found.imag) == near([-2.462205, 0, 2.462205]) and found.real == near(
        0 * found.real
    )


def test_a_delayed_phase_turns_with_the_phase():
    unit = "unit U {\nphase theta\ntheta' = w - sin(theta(t - tau))\n}\npopulation A[1] = U"
    diagram = popc.loads(f"param w = 0\ndelay tau ~ Exponential(1)\n{unit}").moments.bifurcations(
        {"w": (-1.5, 1.5)}
    )
    assert [(x.kind, x.params["w"]) for x in diagram.points] == [
        ("fold", near(-1)),
        ("fold", near(1)),
    ]


def test_a_cycle_is_that_of_the_linear_chain():
    found, expected = (loaded(x).moments.cycle() for x in (WHOLE, CHAIN))
    assert list(found.profile) == ["x"] and found.period == pytest.approx(expected.period, rel=1e-8)
    assert found.multipliers[:2] == pytest.approx(expected.multipliers[:2], abs=1e-6)


@needs("xppaut")
def test_xppaut_follows_the_exported_chain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loaded(WHOLE).moments.export("xpp", "m.ode", time=3)
    run = loaded(CHAIN).moments.simulate(time=3)
    assert xppaut("m.ode")[-1, 1] == pytest.approx(final(run, "x"), rel=1e-5)
    with pytest.raises(popc.ModelError, match="tau is no linear chain"):
        loaded(LINEAR).moments.export("ddebiftool")


def test_what_is_refused():
    epidemic = """
    delay tau ~ Gamma(2, 3)
    let cases = S*I
    S' = -cases
    I' = cases - cases(t - tau)
    init S = 0.99, I = 0.01
    """
    with pytest.raises(popc.ArgumentError, match="in transit in the distributed delay tau"):
        popc.loads(epidemic).moments.stability()
    renewal = "delay tau ~ Exponential(1)\nx' = -x\nz' = x - z + z(t - tau)/2\nadiabatic z"
    with pytest.raises(popc.ModelError, match="z depends on its own past, through the distributed"):
        popc.loads(renewal).reduced.stability()
    own_past = popc.loads(NOISY.replace("omega + I", "omega + I + sin(theta(t - tau))"))
    for system in (own_past.moments, own_past.density):
        with pytest.raises(popc.ModelError, match="tau needs each unit's own past"):
            system.stability()
    with pytest.raises(popc.ModelError, match="no phase plane with the distributed delay"):
        scalar().portrait()


def test_the_formulas_vanish_at_the_roots_and_give_the_hopf_point():
    model = loaded(SCALAR).with_params(c=1, e=0.3, d=0.2, p=2.5)
    system = model.moments
    values = {sympy.Symbol(x): y for x, y in (model.params | {"x": 0}).items()}
    formula = sympy.lambdify(sympy.Symbol("λ"), system.characteristic.subs(values))
    assert np.abs(formula(roots(system))).max() < 1e-9
    assert sum(each.has(sympy.Integral) for each in system.equations) == 4

    system = loaded(LINEAR).moments
    found = system.hopf_conditions["T"]
    at = {found["omega"]: 2.462205, found["index"]: 0, "p": 2.5}
    assert float(found["frequency"].subs(at)) == pytest.approx(0, abs=1e-4)
    assert float(found["delay"].subs(at)) == near(0.870002)
    convolution = (
        system.equations[1].rhs.subs({"T": 2, "p": 2.5}).replace(sympy.Function("x"), lambda t: t)
    )
    assert float(convolution.subs("t", 5).evalf()) == pytest.approx(3)
