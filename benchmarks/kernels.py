"""The exact system, through the public API. Times are per unit and step, set-up included."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import baselines
import numpy as np
from rows import Row, race, require_same

import popc

DT = 0.002


def firing(size: int) -> popc.Model:
    return popc.load("two_populations").with_init("A.x = 0", "B.x = 0").with_params(N=size)


def run(model: popc.Model, steps: int, dt: float = DT, **options: Any) -> Any:
    options = {"method": "euler", "threads": 1, "every": steps * dt / 10} | options
    return model.exact.simulate(steps * dt, dt=dt, seed=1, **options)


def nanoseconds(times: list[float], unit_steps: int) -> str:
    return " and ".join(f"{1e9 * each / unit_steps:.3g}" for each in times) + " ns"


def against_the_baseline() -> Iterator[Row]:
    for size, steps, goal in ((200, 200_000, 5), (10**4, 5000, 8), (10**6, 150, 5)):
        model, random = firing(size), np.random.default_rng(1)
        ours, theirs = run(model, 150), baselines.two_populations(size, 150, DT, random)
        require_same("mean(A.x)", float(ours["mean(A.x)"][-1]), theirs[0], 0.05 / size**0.5)
        require_same("var(A.y)", float(ours["var(A.y)"][-1]), theirs[1], 7 / size**0.5)
        loop = partial(baselines.two_populations, size, steps, DT, random)
        times = race(partial(run, model, steps), loop, rounds=3)
        yield Row(
            f"Two populations, Euler, N = {size}: times as fast as a numba loop",
            nanoseconds(times, 2 * size * steps),
            times[1] / times[0],
            least=goal,
        )
