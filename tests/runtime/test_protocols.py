"""Systems and methods that popc does not have, given to it through its protocols alone."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import popc
from popc.runtime.abi import Statistic, Variable
from popc.runtime.continuation.critical import Plane
from popc.runtime.continuation.line import Line, scan_line
from popc.runtime.continuation.plane import PlaneSearch
from popc.runtime.continuation.regions import stable_regions
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.field.runs import simulate
from popc.runtime.field.runs.control import driver_for
from popc.runtime.field.runs.evaluation import call, rates_at
from popc.runtime.native.jit import jitable
from popc.runtime.spectrum.counting import count_right_of
from popc.runtime.spectrum.matrix import CharacteristicMatrix, dominated_phase
from popc.runtime.spectrum.normal_form import first_lyapunov
from popc.runtime.spectrum.roots import spectrum, track
from popc.runtime.stepping.methods import Method
from support import final, orders


def grid_of_guesses(real_parts, spacing):
    for batch in range(200):
        heights = spacing * (10 * batch + np.arange(10))
        yield np.add.outer(real_parts, 1j * heights).ravel(), heights[-1]


class GammaMatrix(CharacteristicMatrix):
    """λ + a + b G(λ), where G = (1 + λT/p)^(−p) has a branch cut left of −p/T."""

    def __init__(self, a, b, mean, shape):
        self.a, self.b, self.mean, self.shape = a, b, mean, shape
        self.abscissa = -shape / mean

    rate = property(lambda self: self.a + abs(self.b))
    memory_time = property(lambda self: self.mean)

    def kernel(self, points, more=0):
        return (1 + np.asarray(points + 0j) * self.mean / self.shape) ** (-self.shape - more)

    def at(self, points):
        return np.asarray(points + self.a + self.b * self.kernel(points))[..., None, None]

    def slope(self, points):
        return np.asarray(1 - self.b * self.mean * self.kernel(points, 1))[..., None, None]

    def guesses(self, effort):
        real_parts = np.array([0.7 * self.abscissa, 0.3 * self.abscissa, 0, 0.5 / self.mean])
        return grid_of_guesses(real_parts, 0.5 / effort / max(self.mean, 1 / self.rate))

    def frequency_bound(self, sigma):
        # |λ + a| ≥ |Im λ|, and |G| ≤ (|Im λ| T/p)^(−p).
        return 1.01 * (abs(self.b) * (self.shape / self.mean) ** self.shape) ** (
            1 / (self.shape + 1)
        )

    def phase_past_bound(self, point):
        return dominated_phase(self.at(point), np.array([point + self.a]))

    def gradient(self, left, right):
        root = right.exponent
        by_parameters = [1, self.kernel(root), -self.b * root * self.kernel(root, 1)]
        return np.zeros(1), left[0] * right.vector[0] * np.array(by_parameters)

    def nonlinear_term(self, *modes):
        """Of −x³, at x = 0."""
        return -6 * np.prod([each.vector for each in modes], axis=0) * (len(modes) == 3)


class GammaDelay(SteadySystem):
    """x′ = −a x − b ∫ g(s) x(t − s) ds − x³, whose one equilibrium is 0 for a + b > 0."""

    size, parameter_names = 1, ("a", "b", "T")
    quantities = (Statistic.cumulant(Variable("", "x")),)

    def __init__(self, shape):
        self.shape, self.phases, self.order_parameters = shape, [], []

    def residual(self, states, parameters):
        return -(parameters[0] + parameters[1]) * states - states**3

    def residual_jacobian(self, states, parameters):
        return (-(parameters[0] + parameters[1]) - 3 * states**2)[..., None]

    def parameter_slopes(self, state, parameters):
        return np.array([[-state[0], -state[0], 0]])

    def characteristic(self, state, parameters):
        return GammaMatrix(parameters[0] + 3 * state[0] ** 2, *parameters[1:], self.shape)

    def quantities_at(self, state, parameters):
        return state

    def starts(self, parameters, count):
        return np.cos(np.arange(count + 2.0))[:, None]


def hopf_points(shape, span):
    line = Line(GammaDelay(shape), np.array([0.5, 5, 1]), 2, span)
    (branch,) = scan_line(line, line.seeds(1), 0.025)
    assert all(event.kind == "hopf" for event in branch.events)
    return [(each.x[-1], each.crossing.omega, each.crossing.sense) for each in branch.events]


def test_hopf_points_of_a_gamma_kernel():
    # From λ + a + bG = 0 at a = 0.5 and b = 5, checked by Gauss quadrature of the kernel.
    near = partial(pytest.approx, abs=1e-6)
    assert hopf_points(3, (0.1, 5)) == [(near(0.684418), near(2.877700), 1)]
    assert hopf_points(2.5, (0.1, 60)) == [
        (near(0.870002), near(2.462205), 1),
        (pytest.approx(44.0115, abs=1e-4), near(0.128898), -1),
    ]


@pytest.mark.parametrize("seed", range(12))
def test_roots_and_counts_of_a_whole_shape_are_those_of_a_polynomial(seed):
    random = np.random.default_rng(seed)
    a, b, mean = random.uniform(0.1, 2), random.uniform(-20, 40), random.uniform(0.2, 5)
    shape, polynomial = int(random.integers(2, 9)), np.polynomial.Polynomial
    exact = (polynomial([a, 1]) * polynomial([1, mean / shape]) ** shape + b).roots()
    matrix = GammaMatrix(a, b, mean, shape)
    found = spectrum(matrix)
    expected = exact[exact.real > found.roots.real.min() - 1e-7]
    assert len(found.roots) == len(expected) >= 1
    assert np.abs(found.roots[:, None] - expected).min(axis=0).max() < 1e-8
    assert found.unstable == count_right_of(matrix, 0.0) == (exact.real > 0).sum()


def test_no_root_is_sought_across_the_branch_cut():
    found = spectrum(GammaMatrix(5, 1e-3, 10, 0.5))
    assert found.roots.size == 0 and found.is_stable(0)


def test_the_hopf_curve_and_stable_region_of_a_gamma_kernel():
    def on_the_axis(mean):
        """The argument of λ + a = −bG fixes ω, and then its modulus fixes b."""
        angle = lambda w: np.arctan(w / 0.5) + 2.5 * np.arctan(w * mean / 2.5) - np.pi  # noqa: E731
        omega = scipy.optimize.brentq(angle, 1e-3, 1e3, xtol=1e-14)
        return omega, np.hypot(omega, 0.5) * np.hypot(1, omega * mean / 2.5) ** 2.5

    window = np.array([[1, 8], [0.3, 3]])
    plane = Plane(GammaDelay(2.5), np.array([0.5, 5, 1]), [1, 2], window)
    found = PlaneSearch(plane, 1).run(lambda _: None)
    (curve,) = found.curves
    _, omega, b, mean = np.array([node.x for node in curve.curve.nodes]).T
    assert (b.max(), mean.max()) == pytest.approx((8, 3)) and len(b) > 20 and not found.points
    assert pytest.approx(np.array([*map(on_the_axis, mean)]), abs=1e-8) == np.array([omega, b]).T
    assert (curve.directions[:, 0] > 0).all() and (curve.l1 < 0).all()
    regions = stable_regions(plane, found.curves, 1).regions
    assert sorted(each.stable_equilibria for each in regions) == [0, 1]
    for each in regions:
        assert each.stable_equilibria == (each.sample[0] < on_the_axis(each.sample[1])[1])


def test_the_normal_form_agrees_with_the_linear_chain():
    chain = "x' = -0.5*x - 5*w - x^3\nu' = 3/T*(x - u)\nv' = 3/T*(u - v)\nw' = 3/T*(v - w)"
    (point,) = popc.loads(f"param T = 1\n{chain}").moments.hopf({"T": (0.3, 2)}).points
    mean = point.params["T"]
    # The chain's eigenvector is normalised over its four variables.
    length = (np.abs(1 + 1j * point.omega * mean / 3) ** (-2.0 * np.arange(4))).sum()
    found = first_lyapunov(GammaMatrix(0.5, 5, mean, 3), point.omega)
    assert found == pytest.approx(point.l1 * length, rel=1e-8)


class LoopMatrix(CharacteristicMatrix):
    """1 − χ(λ) k e^(−λ), for a unit with several modes of which only the first responds."""

    rate, memory_time = 5.0, 1.0

    def __init__(self, gain, modes):
        self.gain, self.modes = gain, np.array(modes, dtype=complex)

    poles = property(lambda self: self.modes)

    def loop(self, points):
        return np.asarray(self.gain * np.exp(-points) / (points - self.modes[0]))[..., None, None]

    def at(self, points):
        return 1 - self.loop(points)

    def slope(self, points):
        return self.loop(points) * np.asarray(1 + 1 / (points - self.modes[0]))[..., None, None]

    def guesses(self, effort):
        return grid_of_guesses(np.linspace(-3.1, 2.1, 9), 0.5)

    def frequency_bound(self, sigma):
        return 1.01 * abs(self.gain) * np.exp(-sigma)

    def phase_past_bound(self, point):
        return dominated_phase(self.at(point), np.ones(1))

    def gradient(self, left, right):
        return np.zeros(1), -left @ self.loop(right.exponent) * right.vector / self.gain

    def nonlinear_term(self, *modes):
        return np.zeros(1)


@pytest.mark.parametrize("moved", [-1.0, 0.5])
def test_poles_that_the_coupling_does_not_move_are_roots(moved):
    fixed = [-0.3, -0.3, 0.2 + 40j, 0.2 - 40j]
    matrix = LoopMatrix(-3.0, [moved, *fixed])
    lambert = scipy.special.lambertw(-3 * np.exp(-moved) + 0j, np.arange(-20, 20))
    exact, found = np.append(moved + lambert, fixed), spectrum(matrix, 6)
    expected = exact[exact.real > found.roots.real.min() - 1e-7]
    assert len(expected) >= 10
    assert np.sort_complex(found.roots.round(7)) == pytest.approx(
        np.sort_complex(expected.round(7))
    )
    assert found.unstable == count_right_of(matrix, 0.0) == 4
    assert track(matrix, np.array([0.19 + 40j])) == pytest.approx([0.2 + 40j])


@jitable
def trapezoid_attempt(rate, e, past, step, segment, h, margin):
    """The implicit trapezoid rule for a scalar equation, by Newton's method."""
    end = past.starts[segment] + h
    for _ in range(3):
        if not rates_at(e, past, segment, end, end - margin, rate, 0):
            return False
        call(e, e.jacobian, end, e.slopes, 0)
        miss = e.values[0] - step.state[0] - h * (step.rate[0] + rate[0]) / 2
        e.values[0] -= miss / (1 - h * e.slopes[0, 0] / 2)
    step.end_rate[0] = step.predicted_rate[0] = rate[0]
    step.dense[0, 0], step.dense[0, 1] = step.rate[0], (rate[0] - step.rate[0]) / 2
    step.error[0] = (rate[0] - step.rate[0]) / 2
    return True


class Trapezoid:
    take_steps = driver_for(trapezoid_attempt)

    def __init__(self, method):
        self.method = method._replace(needs_jacobian=True)

    def driver(self, equations):
        return partial(Trapezoid.take_steps, np.zeros(equations.size))


@pytest.fixture
def _implicit_methods(monkeypatch):
    for each in (Method("fixed", target_change=0.05), Method("adaptive", error_order=2)):
        monkeypatch.setitem(simulate.STEPPERS, each.name, Trapezoid(each))


@pytest.mark.usefixtures("_implicit_methods")
def test_an_implicit_method_gets_the_control_of_steps():
    # By the method of steps, x′ = −x(t − 1) from x = 1 has x(4) = 5/24.
    delayed = popc.loads("x' = -x(t - 1)\ninit x = 1").moments
    errors = [
        final(delayed.simulate(4, method="fixed", dt=dt), "x") - 5 / 24 for dt in (0.04, 0.02)
    ]
    assert orders(errors) == pytest.approx([2], abs=0.02)
    adaptive = delayed.simulate(4, method="adaptive", rtol=1e-5)
    assert adaptive.attrs["method"] == "adaptive"
    assert final(adaptive, "x") == pytest.approx(5 / 24, abs=1e-5)
    stiff = popc.loads("x' = -1e6*(x - cos(t)) - sin(t)\ninit x = 1").moments
    assert final(stiff.simulate(3, method="fixed", dt=0.01), "x") == pytest.approx(np.cos(3))
    with pytest.raises(popc.ComputationError, match="no longer finite"):
        stiff.simulate(3, method="heun", dt=0.01)
