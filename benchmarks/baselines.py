"""The numba loops that a competent user would write by hand. Each returns last values."""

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


@numba.njit(fastmath=True)
def rotators(size: int, steps: int, dt: float) -> float:
    """The activity, from θ = 1. Each cosine serves both the mean and the next step."""
    omega = 0.05 * np.tan(np.pi * ((np.arange(size) + 0.5) / size - 0.5))
    theta = np.ones(size)
    cosine = np.cos(theta)
    sigma = 1 + cosine.mean()
    for _ in range(steps):
        total = 0.0
        for i in range(size):
            theta[i] += dt * (omega[i] + cosine[i] + 3 * sigma)
            cosine[i] = np.cos(theta[i])
            total += cosine[i]
        sigma = 1 + total / size
    return sigma


@numba.njit(fastmath=True)
def morris_lecar(size: int, steps: int, dt: float, random: np.random.Generator) -> float:
    """The mean voltage."""
    voltage, gate = np.full(size, -60.0), np.full(size, 0.01)
    means, kick = np.full(round(1 / dt) + 1, -60.0), np.sqrt(2 * 20 * dt) / 20
    for step in range(steps):
        slot, total = (step + 1) % len(means), 0.0
        drive = 100 + 4 * means[slot]
        for i in range(size):
            v, w = voltage[i], gate[i]
            calcium = 2.2 * (1 + np.tanh((v + 1.2) / 18)) * (v - 120)
            current = drive - 4 * v - calcium - 8 * w * (v + 84) - 2 * (v + 60)
            voltage[i] = v + dt / 20 * current + kick * random.standard_normal()
            gate[i] = w + dt * 0.04 * np.cosh((v - 2) / 60) * ((1 + np.tanh((v - 2) / 30)) / 2 - w)
            total += voltage[i]
        means[slot] = total / size
    return float(voltage.mean())
