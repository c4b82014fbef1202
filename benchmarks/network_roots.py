"""Analyses of a dense network with a delay for each edge, warm."""

from collections.abc import Iterator

import numpy as np
from rows import Row, race, require_same

import popc

NODES = 80


def connectome(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights whose rows sum to 1 on average, and lengths of up to about 200 mm."""
    random = np.random.default_rng(0)
    places = random.normal(size=(count, 3)) * [35, 25, 20]
    lengths = np.linalg.norm(places[:, None] - places, axis=2)
    weights = np.exp(-lengths / 40 + 0.7 * random.normal(size=lengths.shape))
    np.fill_diagonal(weights, 0)
    return weights / weights.sum(axis=1).mean(), lengths


def network_roots() -> Iterator[Row]:
    weights, lengths = connectome(NODES)
    model = popc.load("whole_brain").with_params(W=weights, L=lengths)
    found: list = []
    times = race(
        lambda: found.append(model.moments.stability()),
        lambda: found.append(model.moments.hopf({"G": (0, 3)})),
        rounds=2,
    )
    (rest,), diagram = found[-2].equilibria, found[-1]
    first = diagram.points[0]
    (there,) = model.with_params(first.params).moments.stability().equilibria
    require_same("the frequency", there.roots[0].imag, first.omega, 1e-8)
    work = f"{NODES} Wilson–Cowan nodes with a delay for each edge"
    yield Row(
        f"{work}, `stability`: seconds", f"{rest.unstable_roots} unstable roots", times[0], most=10
    )
    yield Row(
        "Their Hopf points in G up to 3: seconds",
        f"{len(diagram.points)} points",
        times[1],
        most=60,
    )
