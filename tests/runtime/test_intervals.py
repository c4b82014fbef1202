"""Bounds hold every value, also where they are infinite or a function overflows."""

from functools import partial

import numpy as np
import pytest

from popc.runtime import intervals
from popc.runtime.intervals import Interval
from popc.runtime.native import bounds as compiled

EXPONENTS = [-3, -2, -0.5, 0.5, 2, 3, 10.5]


@pytest.fixture(autouse=True)
def _silent():
    with np.errstate(all="ignore"):
        yield


def drawn(seed, count=20_000):
    """Intervals with ends of all sizes, some at 0 or infinite, and a point in each."""
    random = np.random.default_rng(seed)
    powers = random.choice([1, 10, 200], count) * random.uniform(-1, 1, (3, count))
    low, point, high = np.sort(random.choice([-1, 0, 1, 1, -1], (3, count)) * 10**powers, axis=0)
    is_open = random.random((2, count)) < 0.1
    return Interval(np.where(is_open[0], -np.inf, low), np.where(is_open[1], np.inf, high)), point


def holds(bounds, values):
    return ((bounds.low <= values) & (values <= bounds.high))[np.isfinite(values)].all()


@pytest.mark.parametrize(
    "name", ["exp", "log", "sin", "cos", "tan", "cosh", "absolute", "reciprocal"]
)
def test_functions(name):
    a, x = drawn(1)
    assert holds(getattr(intervals, name)(a), getattr(np, name)(x))
    # Bounds that are always infinite would hold everything, too.
    x = np.linspace(0.1, 1.5, 20)
    bounds = getattr(intervals, name)(Interval(x, x + 1e-9))
    assert (bounds.high - bounds.low < 1e-6).all()


def test_sums_and_products_and_their_factors():
    (a, x), (b, y) = drawn(2), drawn(3)
    assert holds(intervals.add(a, b), x + y) and holds(intervals.multiply(a, b), x * y)
    is_normal = (np.abs(x * y) > 1e-300) & np.isfinite(x * y) | (x == 0) | (y == 0)
    factor = compiled.factor_within(a, b, intervals.widened(x * y, x * y))
    assert holds(factor, np.where(is_normal, x, np.nan))


@pytest.mark.parametrize("name", ["add", "multiply"])
def test_compiled_sums_and_products_are_numpys(name):
    a = drawn(2)[0]
    for b in (drawn(3)[0], Interval(0.0, 0.0), Interval(-3.0, np.inf), Interval(np.nan, 1.0)):
        expected = getattr(intervals, name)(a, b)
        np.testing.assert_allclose(getattr(compiled, name)(a, b), expected, rtol=3e-16, atol=1e-323)


def test_a_factor_is_narrowed_on_both_sides_of_a_divisor_that_holds_0():
    other, product = Interval(-1.0, 2.0), Interval(4.0, 8.0)
    factors = Interval(np.array([-9.0, -3.0, -9.0, -3.0]), np.array([9.0, 9.0, 1.0, 1.0]))
    found = compiled.factor_within(factors, other, product)
    assert np.array(found)[:, :3] == pytest.approx(np.array([[-9, 2, -9], [9, 9, -4]]))
    assert found.is_empty.tolist() == [False, False, False, True]


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_powers_and_their_bases(exponent):
    (a, x), power = drawn(4), partial(intervals.power, exponent=exponent)
    assert holds(power(a), x**exponent)
    base = intervals.base_within(a, exponent, power(Interval(x, x)))
    assert holds(base, np.where(np.isfinite(x**exponent), x, np.nan))
