"""The numba loops that a competent user would write by hand. Each returns its last statistic."""

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@numba.njit(fastmath=True)
def two_populations(size: int, steps: int, dt: float, random: np.random.Generator) -> Floats:
    """The mean of x and the variance of y in the first population, both started at x = 0."""
    eps, b, noise, g_in, g_c = 0.01, 1.05, 1e-4, 0.1, 0.16
    lag_in, lag_c = round(0.3 / dt), round(0.14 / dt)
    x, y = np.zeros((2, size)), np.full((2, size), -b + b**3 / 3)
    means = np.zeros((2, lag_in + 1))
    kick, rate = np.sqrt(2 * noise * dt), dt / eps
    for step in range(steps):
        within, across = (step - lag_in) % (lag_in + 1), (step - lag_c) % (lag_in + 1)
        drives = (
            g_in * means[0, within] + g_c * np.arctan(means[1, across] + b),
            g_in * means[1, within] + g_c * np.arctan(means[0, across] + b),
        )
        for k in range(2):
            total = 0.0
            for i in range(size):
                u, v = x[k, i], y[k, i]
                x[k, i] = u + rate * (u - u * u * u / 3 - v - g_in * u + drives[k])
                y[k, i] = v + dt * (u + b) + kick * random.standard_normal()
                total += x[k, i]
            means[k, (step + 1) % (lag_in + 1)] = total / size
    return np.array([x[0].mean(), y[0].var()])
