"""Burić et al. 2010 and Franović et al. 2013 at default settings.

The figures were computed apart from popc from the papers' equations: roots and Hopf points by two
independent methods, and for two populations also by DDE-BifTool.
"""

import numpy as np
import pytest

import popc

POINTS = {
    "a": (-0.12, 0.14, 0, 220.0455486, 19.8952779),
    "b": (-0.06, 0.11, 0, *[-2.6971371 + 14.6622289j] * 2),
    "c": (-0.06, 0.29, 0, *[0.4782009 + 10.3560034j] * 2),
    "d": (-0.06, 0.59, 0, *[-0.3469005 + 7.2152364j] * 2),
    "e": (0.07, 0.09, 0.003, 1.2106494 + 8.0281179j, 2.4310100 + 7.5837813j),
    "f": (0.08, 0.27, 0.003, -1.0771601 + 5.8454529j, -0.6247799 + 6.9687251j),
    "g": (0.05, 0.02, 0.002, 1.6403916 + 9.4092058j, 2.4781417 + 8.4725907j),
    "h": (0.05, 0.29, 0.002, -1.4845962 + 6.8800421j, -0.6117949 + 8.0082307j),
}


def period(system, time, discard, **options):
    return popc.summary(system.simulate(time, discard=discard, **options))["mean(A.x)"]["period"]


@pytest.mark.parametrize("label", POINTS)
def test_rightmost_roots_of_one_population(label):
    c, tau, noise, *expected = POINTS[label]
    model = popc.load("one_population").with_params(c=c, tau=tau, D=noise)
    for system, root in zip((model.reduced, model.moments), expected, strict=True):
        found = max(system.stability().equilibria, key=lambda each: each.state["var(A.x)"])
        assert found.roots[0] == pytest.approx(root, abs=1e-7)
        assert found.stable == (root.real < 0)


def test_without_noise_the_moments_have_a_second_equilibrium():
    found = popc.load("one_population").with_params(c=-0.12, tau=0.14, D=0).moments.stability()
    assert sorted(each.state["var(A.x)"] for each in found.equilibria) == pytest.approx([0, 0.0175])


def test_hopf_delays_of_one_population():
    points = popc.load("one_population").reduced.hopf({"tau": (0, 3)}).points
    families = [(0.076251405, 7.6243054, -1), (0.434724269, 13.1159489, 1)]
    expected = sorted(
        (tau, omega, direction)
        for first, omega, direction in families
        for tau in np.arange(first, 3, 2 * np.pi / omega)
    )
    found = [(p.params["tau"], p.omega, p.direction) for p in points]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-7)


@pytest.mark.parametrize(
    ("system", "expected", "tolerance"),
    [("reduced", 2.828304, 2e-6), ("moments", 2.835632, 2e-6), ("exact", 2.838, 2e-3)],
)
def test_period_of_one_population(system, expected, tolerance):
    model = popc.load("one_population").with_init("A.x = if(t > -0.3, 2, -b)")
    assert period(model.system(system), 400, 250, seed=1) == pytest.approx(expected, abs=tolerance)


def test_equilibrium_and_roots_of_two_populations():
    model = popc.load("two_populations")
    (rest,) = model.reduced.stability().equilibria
    expected = [-1.05, -0.6636077398381, 4.9262872562e-4, 2.5225550129e-5, -1e-4]
    assert list(rest.state.values()) == pytest.approx(expected * 2, rel=1e-10)
    roots = [0.342858635 + 18.680201536j, -0.335282109 + 4.161329123j, -2.021955682 + 37.771150523j]
    assert rest.roots[:6:2] == pytest.approx(roots, abs=1e-8)
    assert rest.unstable_roots == 2
    (rest,) = model.moments.stability().equilibria
    assert rest.roots[0] == pytest.approx(0.338895612 + 18.613472140j, abs=1e-8)


@pytest.mark.parametrize(
    ("g_c", "tau_c", "root"),
    [(0.16, 0.06, -0.451507545 + 4.774236690j), (0.14, 0.22, -0.529058025 + 3.773337490j)],
)
def test_rest_coexists_with_the_large_cycle(g_c, tau_c, root):
    model = popc.load("two_populations").with_params(g_c=g_c, tau_c=tau_c)
    assert model.reduced.stability().equilibria[0].roots[0] == pytest.approx(root, abs=1e-8)
    assert period(model.reduced, 100, 50) is None
    for system in ("reduced", "exact"):
        assert 3 < period(model.with_init("A.x=0", "B.x=0").system(system), 60, 30, seed=1) < 4.5


@pytest.mark.parametrize("g_c", [0, 1e-12, 1e-8, 1e-5])
def test_nearly_uncoupled_populations_have_each_root_twice(g_c):
    (pair,) = popc.load("two_populations").with_params(g_c=g_c).reduced.stability().equilibria
    single = popc.load("one_population").with_params(c=0.1, tau=0.3, D=1e-4).reduced.stability()
    found, expected = pair.roots[:8], np.repeat(single.equilibria[0].roots[:4], 2)
    # The coupling splits a root by about g_c λ/Δ′(λ).
    assert found[found.imag.argsort()] == pytest.approx(
        expected[expected.imag.argsort()], abs=1e-8 + 100 * g_c
    )


def test_hopf_points_of_two_populations():
    model = popc.load("two_populations")
    points = model.reduced.hopf({"tau_c": (0, 0.7)}).points
    delays = [
        0.112564911,
        0.177199143,
        0.269302249,
        0.361585791,
        0.426039587,
        0.545972439,
        0.582776925,
    ]
    assert [p.params["tau_c"] for p in points] == pytest.approx(delays, abs=1e-9)
    assert [p.omega for p in points] == pytest.approx(([20.0436775, 17.0380702] * 4)[:7], abs=1e-7)
    assert [p.direction for p in points] == [1, -1, 1, -1, 1, -1, 1]
    assert [p.phases["B"] for p in points] == [np.pi, np.pi, 0, 0, np.pi, np.pi, 0]
    assert [p.mode for p in points[1:3]] == ["anti-phase", "in-phase"]
    first = model.moments.hopf({"tau_c": (0, 0.2)}).points
    assert [p.params["tau_c"] for p in first] == pytest.approx([0.112737879, 0.177386124], abs=1e-9)


@pytest.mark.parametrize(("g_c", "count"), [(0.138912, 0), (0.1389125, 8)])
def test_hopf_points_appear_in_close_pairs_at_the_least_coupling(g_c, count):
    model = popc.load("two_populations").with_params(g_c=g_c)
    assert len(model.reduced.hopf({"tau_c": (0, 0.7)}).points) == count


@pytest.mark.parametrize(
    ("g_in", "g_c", "omega"), [(0.1, 0.185203209, 16.1240837), (0, 0.083059874, 10)]
)
def test_hopf_points_in_the_coupling(g_in, g_c, omega):
    model = popc.load("two_populations").with_params(tau_c=0, g_in=g_in)
    point = model.reduced.hopf({"g_c": (0, 0.3)}).points[0]
    assert (point.params["g_c"], point.omega) == pytest.approx((g_c, omega), abs=1e-7)


def test_hopf_points_with_unequal_delays():
    model = popc.load("two_populations_asymmetric").with_params(tau_c1=0.6)
    points = model.reduced.hopf({"tau_c2": (0, 0.7)}).points
    expected = [0.123171582, 0.252079175, 0.491944879, 0.565553851]
    assert [p.params["tau_c2"] for p in points] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("system", "options", "expected", "tolerance"),
    [
        ("reduced", {}, 3.7761689, 2e-7),
        ("moments", {}, 3.893376, 1e-6),
        ("exact", {}, 3.932, 3e-3),
        ("exact", {"method": "euler", "dt": 0.005}, 3.949, 3e-3),
    ],
)
@pytest.mark.filterwarnings("ignore:dt = 0.005 is coarse")
def test_period_of_the_large_cycle(system, options, expected, tolerance):
    chosen = popc.load("two_populations").with_init("A.x=0", "B.x=0").system(system)
    assert period(chosen, 300, 100, seed=1, **options) == pytest.approx(expected, abs=tolerance)
