import numpy as np
import pytest
import sympy

import popc
from popc.runtime.equilibria.polynomials import real_solutions
from popc.runtime.equilibria.steps import shortest_steps


def states(text):
    found = popc.loads(text).moments.stability()
    return np.array([list(each.state.values()) for each in found.equilibria]), found.complete


@pytest.mark.parametrize("seed", range(6))
def test_the_homotopy_finds_every_solution_of_a_product_system(seed):
    random = np.random.default_rng(seed)
    x = sympy.symbols("x y z")
    basis, zeros = random.normal(size=(3, 3)), random.normal(size=(3, 3)) * [0.1, 1, 10]
    forms = basis @ np.array(x)
    products = [
        sympy.prod(form - zero for zero in own) for form, own in zip(forms, zeros, strict=True)
    ]
    mixed = [products[0], products[1] + products[0] * x[0], products[2] - products[1]]
    found, is_complete = states("\n".join(map("{}' = {}".format, x, mixed)))
    exact = np.linalg.solve(basis, np.array(np.meshgrid(*zeros)).reshape(3, -1)).T
    misses = np.abs(exact[:, None] - found).max(axis=2).min(axis=1) / np.abs(exact).max()
    assert len(found) == 27 and misses.max() < 1e-11
    # In the other three systems the solutions crowd too closely for the paths to be certified.
    assert is_complete or seed in (1, 3, 5)


def test_a_small_polynomial_system_is_solved_completely():
    found, complete = states("x' = x^2 + y^2 - 25e4\ny' = x^2*y^2 - 144e8")
    expected = sorted(
        (a * p, b * q) for p, q in ((300, 400), (400, 300)) for a in (-1, 1) for b in (-1, 1)
    )
    assert complete and found == pytest.approx(np.array(expected))


def test_multiple_roots_count_once():
    found, _ = states("x' = -(x^3 - 3*x^2 + 3*x - 1)*(x + 2)^2")
    assert found[:, 0] == pytest.approx([-2, 1], abs=1e-4)


def test_the_search_finds_all_states_of_a_bistable_pair():
    found, complete = states("x' = -x + 3*tanh(x) + y/10\ny' = -y + 3*tanh(y) - x/10")
    assert len(found) == 9 and complete


def test_a_phase_counts_once_around_the_circle():
    found, _ = states("unit U {\nphase a\na' = 0.5 - sin(a)\n}\npopulation P[1] = U")
    assert found[:, 0] == pytest.approx([np.pi / 6, 5 * np.pi / 6])


def test_a_rate_that_only_fades_is_no_equilibrium():
    assert states("x' = (1 - x)*exp(-x^2)")[0].tolist() == [[pytest.approx(1)]]


def test_a_coefficient_of_zero_does_not_void_the_elimination():
    model = popc.loads("param g = 1\nx' = g*y - x^3 + 8\ny' = g*x - y^3 + 1").with_params(g=0)
    assert [e.state for e in model.moments.stability().equilibria] == [
        pytest.approx({"x": 2, "y": 1})
    ]


def test_a_driven_model_has_none():
    with pytest.raises(popc.ArgumentError, match="depends on time"):
        popc.loads("x' = sin(t) - x").moments.stability()


def test_the_negative_variances_of_many_populations_hide_no_equilibrium():
    # Each population's variance solves 3s² + s = D at m = 0, which makes 2¹³ solutions for each z.
    unit = "unit U {\nnoise xi\ndx/dt = y - x - x^3 + sqrt(2*D)*xi\ndy/dt = -x\n}"
    populations = [f"population P{k}[100] = U" for k in range(13)]
    text = "\n".join(["param D = 0.5", unit, *populations, "z' = z - z^3"])
    found = popc.loads(text).moments.stability()
    assert found.complete
    assert [each.state["z"] for each in found.equilibria] == pytest.approx([-1, 0, 1])
    variances = [x.state[f"var(P{k}.x)"] for x in found.equilibria for k in range(13)]
    assert variances == pytest.approx([(7**0.5 - 1) / 6] * 39)


def test_steps_for_many_unknowns_are_the_shortest_also_where_the_jacobian_is_singular():
    random = np.random.default_rng(0)
    jacobians = random.normal(size=(3, 70, 70)) * 10 ** random.uniform(-1, 1, (3, 70, 1))
    jacobians[1, 5], jacobians[2, 5] = jacobians[1, 6] - jacobians[1, 7], 0
    rates = (jacobians @ random.normal(size=(3, 70, 1)))[..., 0]
    expected = [np.linalg.lstsq(a, -b, 1e-12)[0] for a, b in zip(jacobians, rates, strict=True)]
    assert shortest_steps(jacobians, rates) == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6, 1e12])
def test_the_origin_is_a_real_solution_in_any_units(unit):
    """A Stuart–Landau unit, of which one axis is measured in another unit."""
    first = {(3, 0): -(unit**-2), (1, 2): -9, (1, 0): 1, (0, 1): 6 * unit}
    second = {(2, 1): -(unit**-2), (1, 0): -2 / (3 * unit), (0, 3): -9, (0, 1): 1}
    solutions, _ = real_solutions([first, second])
    assert (np.abs(solutions / [unit, 1]).max(axis=1) < 1e-9).sum() == 1
