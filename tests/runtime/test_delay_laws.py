"""The transforms of delay laws, and the roots of linear equations that have them."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pytest

from popc.runtime.cycles.convolution import Convolution
from popc.runtime.cycles.mesh import Mesh
from popc.runtime.delay_laws import Gamma, RowLaws, Uniform
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.law_factors import law_factors
from popc.runtime.spectrum.roots import spectrum
from popc.runtime.spectrum.sparse_terms import SparseTerms


def exact_gamma(root, mean, shape):
    return (1 + root * mean / shape) ** -shape


def exact_uniform(root, low, high):
    half = root * (high - low) / 2
    return mpmath.exp(-root * (low + high) / 2) * mpmath.sinc(1j * half)


@pytest.mark.parametrize(
    "law",
    [Gamma(mean, shape) for mean in (0, 1.3) for shape in (0.01, 1, 2.5, 300, 1e12)]
    + [Uniform(0, 0), Uniform(1, 1), Uniform(1, 1 + 1e-9), Uniform(0.99, 1), Uniform(0, 2)],
    ids=str,
)
def test_transforms_and_their_derivatives_against_sixty_digits(law):
    formula = exact_gamma if isinstance(law, Gamma) else exact_uniform
    orders = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)
    for root in (1e-9j, 0.3 + 2j, -0.005 + 7j, 40j):
        found = law.transform(root), law.slope(root), *law.argument_slopes(root)
        with mpmath.workdps(60):
            at = [mpmath.mpmathify(each) for each in (root, *vars(law).values())]
            expected = [complex(mpmath.diff(formula, at, each)) for each in orders]
        assert np.array(found) == pytest.approx(expected, rel=1e-11, abs=1e-45)
        further = root + np.add.outer([0, 0.1, 3], [0, 0.5j, 9j])
        assert (np.abs(law.transform(further)) <= law.bound(root.real, root.imag) + 1e-15).all()


@pytest.mark.parametrize(
    "law", [Gamma(1, 2.5), Gamma(0.3, 0.4), Gamma(4, 1e10), Gamma(0, 2), Uniform(2.9, 8)], ids=str
)
def test_a_convolution_on_a_mesh_multiplies_a_harmonic_by_the_transform(law):
    edges = np.linspace(0, 1, 25)
    mesh, root = Mesh(edges + np.sin(2 * np.pi * edges) / 20), 2j * np.pi / 2.8
    convolution, wave = Convolution(law, mesh, 2.8), np.exp(2j * np.pi * mesh.points)
    assert convolution(wave) == pytest.approx(law.transform(root) * wave, abs=1e-9)
    assert convolution.by_period(wave) == pytest.approx(-root * law.slope(root) * wave, abs=1e-6)


def roots_of(matrices, laws, indices, delay=1.0, stable=10):
    """The last rows hold the bodies of delay variables, and the second matrix acts late."""
    terms = SparseTerms.of(DelayTerms.of(np.array([0, delay]), np.array(matrices, float)))
    factors = law_factors(terms, RowLaws(tuple(laws), np.array(indices)))
    return spectrum(SimpleNamespace(factors=factors, rate=max(x.rate for x in factors)), stable)


def assert_same(found, expected, rtol=1e-8):
    assert len(found) == len(expected)
    assert (
        np.abs(found[:, None] - expected).min(axis=0, initial=np.inf) <= rtol * np.abs(expected)
    ).all()


@pytest.mark.parametrize("seed", range(12))
def test_half_whole_shapes_against_a_polynomial(seed):
    """With u² = 1 + λT/p, the roots on the cut plane are the polynomial's with Re u > 0."""
    random, unit = np.random.default_rng(seed), 10.0 ** (6 * (seed % 3 - 1))
    a, b, mean = random.uniform(0.1, 2), random.uniform(-20, 40), random.uniform(0.2, 5)
    twice = 1 + 2 * (seed % 6)
    speed, polynomial = twice / 2 / mean, np.polynomial.Polynomial
    u = (polynomial([a - speed, 0, speed]) * polynomial.basis(twice) + b).roots()
    exact = unit * speed * (u[u.real > 0] ** 2 - 1)
    matrices = [[-a * unit, -b * unit], [1, 0]], np.zeros((2, 2))
    found = roots_of(matrices, [Gamma(mean / unit, twice / 2)], [-1, 0]).roots
    expected = exact[exact.real > -0.98 * unit * speed]
    assert_same(found, expected)


@pytest.mark.parametrize("seed", range(24))
def test_unstable_roots_of_random_systems_against_the_winding_on_the_axis(seed):
    random = np.random.default_rng(seed)
    size, count = random.integers(1, 4, 2)
    matrices = random.normal(size=(2, size + count, size + count))
    matrices[0, :size, size:] *= 10 ** random.uniform(-0.5, 1)
    matrices[0, size:, size:] = np.tril(matrices[0, size:, size:], -1) * (seed % 4 == 0)
    matrices[1] *= (seed % 3 == 0) / 2
    matrices[1, :, size:] = 0
    means, width = 10 ** random.uniform(-2, 0.7, 2), random.choice([0, 0.4, 1])
    shape = random.choice([0.02, 0.7, 1, 3, 4.2, 25, 1e7])
    laws = Gamma(means[0], shape), Uniform(means[1] * (1 - width), means[1] * (1 + width))
    indices = np.append(np.full(size, -1), random.integers(0, 2, count))
    found = roots_of(matrices, laws, indices)

    def determinant(points):
        filters = RowLaws(laws, indices).transforms(points)[..., None]
        own = np.where(indices < 0, points[:, None], 1)[..., None] * np.eye(size + count)
        late = matrices[1] * np.exp(-points)[:, None, None]
        return np.linalg.det(own - filters * (matrices[0] + late))

    omegas = np.append(np.linspace(0, 40, 4000), np.geomspace(40, 1e6, 2000))
    phases = np.unwrap(np.angle(determinant(1j * omegas)))
    assert found.unstable == pytest.approx(size / 2 - (phases[-1] - phases[0]) / np.pi, abs=1e-2)
    beside = determinant(found.roots * (1 + 1e-5))
    assert (np.abs(determinant(found.roots)) < 1e-3 * np.abs(beside)).all()


def test_laws_that_share_a_pole_add_no_root():
    # x′ = −x − 2 G x − 3 G² x, with G² once as a shape and once as two delays in a row.
    bodies = [[1, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0]]
    matrices = [[-1, -2, -1, -2], *bodies], np.zeros((4, 4))
    found = roots_of(matrices, [Gamma(0.5, 1), Gamma(1, 2)], [-1, 0, 1, 0]).roots
    stage = np.polynomial.Polynomial([1, 0.5])
    assert_same(found, (np.polynomial.Polynomial([1, 1]) * stage**2 + 2 * stage + 3).roots())


def test_a_true_root_at_the_pole_is_kept():
    # Two variables decay at the rate of the kernel, through which only their sum comes back.
    matrices = [[-1, 0, -2], [0, -1, -2], [1, 1, 0]], np.zeros((3, 3))
    found = roots_of(matrices, [Gamma(1, 1)], [-1, -1, 0]).roots
    assert_same(found, np.array([-1, -1 + 2j, -1 - 2j]))
