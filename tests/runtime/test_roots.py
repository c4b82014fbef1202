import numpy as np
import pytest
import scipy.optimize
import scipy.special

import popc
from popc.runtime.spectrum.counting import count_right_of
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.roots import spectrum


def scalar_roots(a, b, tau, branches=400):
    """Of λ = a + b e^(−λτ), by Lambert's function."""
    branch = np.arange(-branches, branches + 1)
    return a + scipy.special.lambertw(complex(b * tau * np.exp(-a * tau)), branch) / tau


def assert_rightmost(found, exact):
    expected = exact[exact.real > found.real.min() - 1e-7]
    assert len(found) == len(expected) > (exact.real > 0).sum()
    # Paired one to one, so that a root listed twice cannot stand in for a multiple one.
    gaps = np.abs(found[:, None] - expected) / (1 + np.abs(expected))
    assert gaps[scipy.optimize.linear_sum_assignment(gaps)].max() < 1e-9


@pytest.mark.parametrize("seed", range(25))
def test_random_systems_that_decouple_into_lamberts_equation(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 5)
    a, b = 3 * random.normal(size=(2, size))
    delays = random.uniform(0.05, 6, size)
    basis = random.normal(size=(size, size)) + 2 * np.eye(size)
    diagonals = [a, *(b * row for row in np.eye(size))]
    matrices = np.array([basis @ np.diag(each) @ np.linalg.inv(basis) for each in diagonals])
    linear = DelayMatrix(np.append(0, delays), matrices)
    exact = np.concatenate([scalar_roots(*each) for each in zip(a, b, delays, strict=True)])
    found = spectrum(linear)
    assert_rightmost(found.roots, exact)
    assert found.unstable == (exact.real > 0).sum() == count_right_of(linear, 0.0)


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [(-100, 1e-30, 1), (-1, -2, 1e-9), (200, 5, 0.14), (-1, -2, 400), (-1, 1e-12, 1)],
)
def test_extreme_scales(a, b, tau):
    found = spectrum(DelayMatrix(np.array([0, tau]), np.array([[[a]], [[b]]], dtype=float)))
    assert_rightmost(found.roots, scalar_roots(a, b, tau))


def test_symmetry_gives_roots_their_multiplicity():
    others = np.ones((3, 3)) - np.eye(3)
    found = spectrum(DelayMatrix(np.array([0, 2.0]), np.array([-np.eye(3), 2 * others])))
    modes = [scalar_roots(-1, b, 2) for b in (4, -2, -2)]
    assert_rightmost(found.roots, np.concatenate(modes))


def test_a_double_root_of_one_equation():
    found = spectrum(DelayMatrix(np.array([0, 1.0]), np.array([[[0]], [[-np.exp(-1)]]])))
    assert found.roots[:2] == pytest.approx([-1, -1], abs=1e-6)
    assert found.roots[2] == pytest.approx(scipy.special.lambertw(-np.exp(-1), 1), abs=1e-9)


def test_the_standard_cases():
    (rest,) = popc.loads("x' = -x(t - 1)").reduced.stability().equilibria
    first, second = -0.318131505 + 1.337235701j, -2.062277730 + 7.588631178j
    expected = [first, first.conjugate(), second, second.conjugate()]
    assert rest.stable and rest.roots[:4] == pytest.approx(expected, abs=1e-8)
    model = popc.loads("param tau = 50\nx' = -x - 2*x(t - tau)")
    assert model.reduced.stability().equilibria[0].unstable_roots == 28
    points = model.reduced.hopf({"tau": (0, 20)}).points
    assert [p.params["tau"] for p in points] == pytest.approx(1.2091996 + 3.6275987 * np.arange(6))
    assert [(p.omega, p.direction) for p in points] == [(pytest.approx(3**0.5), 1)] * 6


@pytest.mark.parametrize("span", [(-1, 1), (-3, 11), (-0.01, 0.5)])
def test_two_hopf_points_close_together(span):
    model = popc.loads("param p = 0\nx' = (1e-4 - p^2)*x - y\ny' = x + (1e-4 - p^2)*y")
    points = model.reduced.hopf({"p": span}).points
    assert [(p.params["p"], p.direction) for p in points] == [
        (pytest.approx(-0.01, abs=1e-9), 1),
        (pytest.approx(0.01, abs=1e-9), -1),
    ]


def test_a_neutral_saddle_is_no_hopf_point():
    assert not popc.loads("param p = 0\nx' = y\ny' = x + p*y").reduced.hopf({"p": (-1, 1)}).points


def test_no_equilibrium():
    with pytest.raises(popc.ComputationError, match=r"none found.*try"):
        popc.loads("x' = 1 + x^2").reduced.stability()


@pytest.mark.parametrize("growth", [-1e-6, 1e-6])
def test_a_slow_root_keeps_its_sign_beside_a_fast_one(growth):
    model = popc.loads("param g = 1\nx' = y - 1e4*x\ny' = g*y").with_params(g=growth)
    (rest,) = model.reduced.stability().equilibria
    assert rest.roots == pytest.approx([growth, -1e4])
    assert (rest.stable, rest.unstable_roots) == (growth < 0, int(growth > 0))


def test_determinants_of_a_sparse_matrix_with_many_delays_against_lapack():
    random = np.random.default_rng(0)
    matrices = 5 * random.normal(size=(12, 40, 40)) * (random.random((12, 40, 40)) < 0.01)
    matrix, points = DelayMatrix(np.arange(12) / 7, matrices), np.array([0.3 + 2j, -0.1 + 0.2j, 1])
    phases, slopes = matrix.determinants(points)
    traces = np.trace(np.linalg.solve(matrix.at(points), matrix.slope(points)), axis1=1, axis2=2)
    assert phases == pytest.approx(np.linalg.slogdet(matrix.at(points)).sign, abs=1e-10)
    assert slopes == pytest.approx(traces, rel=1e-10)
