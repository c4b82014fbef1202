"""The closure of random polynomial units, against Itô's formula averaged by quadrature."""

import itertools

import numpy as np
import pytest

import popc
from support import rates_at


def random_polynomial(random, names, degree, terms):
    parts = [
        "*".join(
            [
                f"({random.integers(-20, 21) / 10})",
                *random.choice(names, random.integers(degree + 1)),
            ]
        )
        for _ in range(terms)
    ]
    return " + ".join(parts)


@pytest.mark.parametrize(("seed", "dimension"), [(0, 1), (1, 2), (2, 2), (3, 3), (4, 4)])
def test_closure_equals_quadrature(seed, dimension):
    random = np.random.default_rng(seed)
    names = list("xyzw"[:dimension])
    drifts = [random_polynomial(random, names, 4, 5) for _ in names]
    strengths = [[random_polynomial(random, names, 2, 2) for _ in range(2)] for _ in names]
    factors = random.integers(1, 4, dimension)
    source = random_polynomial(random, names, 3, 3)
    lines = [
        f"{factor} * {name}' = {drift} + ({first})*xi + ({second})*eta + I*{name}"
        for name, factor, drift, (first, second) in zip(
            names, factors, drifts, strengths, strict=True
        )
    ]
    averaged = source.translate({ord(name): f"pre.{name}" for name in names})
    model = popc.loads(
        "unit U {\n input I\n noise xi, eta\n" + "\n".join(lines) + "\n}\npopulation P[10] = U\n"
        f"couple P -> P: I += tanh(mean({averaged}))"
    )

    mean, root = random.normal(size=dimension) / 2, random.normal(size=(dimension, dimension)) / 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    offsets = root @ np.array(list(itertools.product(nodes, repeat=dimension))).T
    weight = np.prod(list(itertools.product(weights / weights.sum(), repeat=dimension)), axis=1)
    points = mean[:, None] + offsets

    def values(text):
        return eval(text, dict(zip(names, points, strict=True))) + 0 * weight

    coupling = np.tanh(values(source) @ weight)
    drift = (np.array([values(each) for each in drifts]) + coupling * points) / factors[:, None]
    noise = np.array([[values(each) for each in row] for row in strengths]) / factors[:, None, None]
    spread = (drift * weight) @ offsets.T
    spread = spread + spread.T + np.einsum("isq,jsq,q->ij", noise, noise, weight)

    state, expected = {}, {}
    for i, name in enumerate(names):
        state[f"mean(P.{name})"], expected[f"mean(P.{name})"] = mean[i], drift[i] @ weight
        for j in range(i, dimension):
            key = f"var(P.{name})" if i == j else f"cov(P.{name},P.{names[j]})"
            state[key], expected[key] = (root @ root.T)[i, j], spread[i, j]
    assert rates_at(model, state) == pytest.approx(expected, rel=1e-10, abs=1e-11)
