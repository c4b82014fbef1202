"""Networks whose rates enter the noise, against their characteristic equation in closed form."""

import numpy as np
import pytest
from leaky import Leaky
from scipy import optimize

import popc

NAMES = "mean(E.spike)", "mean(I.spike)"


def loop(rates, g, eta, taus=(20, 20), delays=(1.5, 1.5)):
    """The rates that these rates induce, and det(1 − gain) as a function of the root."""
    means, variances = (np.outer(taus, each) for each in ([100, -25 * g], [10, 2.5 * g * g]))
    rows = zip(20 * eta + means @ rates, 2 * eta + variances @ rates, taus, strict=True)
    cells = [Leaky(mu, np.sqrt(variance), tau) for mu, variance, tau in rows]

    def determinant(root):
        to_mean, to_variance = np.array([each.susceptibilities(root) for each in cells]).T[
            ..., None
        ]
        gain = (to_mean * means + to_variance * variances) * np.exp(-root * np.array(delays))
        return np.linalg.det(np.eye(2) - gain)

    return [each.rate for each in cells], determinant


@pytest.mark.parametrize(("g", "eta"), [(6, 4), (4.5, 0.9), (3, 2)])
def test_the_fast_the_slow_and_the_regular_oscillation(g, eta):
    (found,) = popc.load("brunel").with_params(g=g, eta=eta).density.stability(roots=1).equilibria
    rates = [found.state[each] for each in NAMES]
    induced, determinant = loop(rates, g, eta)
    assert rates == pytest.approx(induced, rel=1e-5) and found.unstable_roots == 2
    assert found.roots[0] == pytest.approx(optimize.newton(determinant, found.roots[0]), rel=1e-5)


def test_unlike_populations_with_a_delay_each():
    text = popc.load("brunel").text.replace("unit LIF", "unit LIF(tau = tau)")
    text = text.replace("I[N_I] = LIF", "I[N_I] = LIF(tau = 15)")
    text = text.replace("C_I * mean(pre.spike(t - d))", "C_I * mean(pre.spike(t - 1.2))")
    (found,) = popc.loads(text).with_params(g=6).density.stability(roots=1).equilibria
    rates = [found.state[each] for each in NAMES]
    induced, determinant = loop(rates, 6, 2, (20, 15), (1.5, 1.2))
    assert rates == pytest.approx(induced, rel=1e-5) and rates[0] != pytest.approx(rates[1], 0.1)
    assert found.roots[0] == pytest.approx(optimize.newton(determinant, found.roots[0]), rel=1e-5)


def test_a_hopf_point_of_a_narrow_density_on_a_wide_grid():
    """The search follows each root by its velocity, which is the most delicate there."""
    model = popc.load("brunel_hakim").with_params(d=1.25)
    (hopf,) = model.density.hopf({"sigma_ext": (0.5, 5)}).points
    rate, root = hopf.state["mean(A.spike)"], 1j * hopf.omega
    cell = Leaky(
        25 - 2000 * rate, np.sqrt(hopf.params["sigma_ext"] ** 2 + 200 * rate), refractory=0
    )
    gain = np.dot(cell.susceptibilities(root), [-2000, 200]) * np.exp(-1.25 * root)
    assert (cell.rate, gain) == pytest.approx((rate, 1), rel=1e-5)


def test_the_density_and_the_units_oscillate_alike():
    model = popc.load("brunel_hakim").with_params(N=10**6).with_init("A.v ~ Normal(16, 1)")
    runs = model.density.simulate(45, rtol=3e-2), model.exact.simulate(45, dt=0.1, seed=1)
    late = (each.sel(t=slice(15, None)) for each in runs)
    first, second = (popc.measures.measure(x, ["period", "mean"], ["mean(A.v)"]) for x in late)
    assert first["mean(A.v)"] == pytest.approx(second["mean(A.v)"], rel=0.01)


def test_a_volley_at_the_start_comes_back_through_the_noise():
    """A sixth of the units start past the threshold, which after the delay kicks all of them."""
    model = popc.load("brunel_hakim").with_params(N=10**6).with_init("A.v ~ Normal(18, 2)")
    ours = model.density.simulate(3, every=1, rtol=1e-2)
    units = model.exact.simulate(3, every=1, dt=0.02, seed=1)
    assert float(ours["mean(A.v)"][-1]) == pytest.approx(float(units["mean(A.v)"][-1]), abs=0.3)
    assert ours["mean(A.v)"][-1] < ours["mean(A.v)"][-2] - 10


@pytest.mark.parametrize(("g", "eta", "rests"), [(5, 2, True), (3.1, 3, False)])
def test_the_amplified_noise_of_a_balanced_network_is_no_oscillation(g, eta, rests):
    """The mean potential varies by 20 to 40 times σ/√N in both states."""
    model = popc.load("brunel").with_params(g=g, eta=eta, N_E=40_000, N_I=10_000)
    run = model.exact.simulate(300 if rests else 100, dt=0.02, discard=60, seed=1)
    assert (popc.measures.measure(run, "class")["mean(E.v)"]["class"] == "rest") == rests
