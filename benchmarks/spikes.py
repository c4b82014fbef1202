"""Noisy leaky integrate-and-fire units: their speed beside Brian2's, and their memory."""

import math
from collections.abc import Iterator
from functools import partial

from kernels import nanoseconds
from others import best_of_turns, peer
from rows import Row, peak_bytes, python, require_same
from scipy import integrate, special

import popc

# In ms and mV.
LEAKY = """
param N = 10000, mu = 25, J = 0

unit Leaky {
    input I
    noise xi
    20 * dv/dt = -v + mu + I + 4 * sqrt(20) * xi
    event spike when v >= 20: v = 10
    refractory 2
    init v ~ Uniform(10, 20)
}

population A[N] = Leaky
couple A -> A: I += J * 20 * mean(pre.spike(t - 3))
"""
SIZE, TIME, DT = 10**4, 1000, 0.1


def siegert(mu: float, threshold: float) -> float:
    """The rate in Hz."""
    passage = integrate.quad(lambda u: special.erfcx(-u), (10 - mu) / 4, (threshold - mu) / 4)[0]
    return 1000 / (2 + 20 * math.sqrt(math.pi) * passage)


def against_brian() -> Iterator[Row]:
    """Brian2 looks for crossings only at the ends of steps. To first order that raises a threshold
    by −ζ(½)/√(2π) standard deviations of a step's noise, so Brian2 gets one that much lower.
    """
    lowered = 20 - 0.5826 * 4 * math.sqrt(DT / 20)
    for mu in (25, 16):
        model = popc.loads(LEAKY).with_params(mu=mu)
        ours = partial(model.exact.simulate, TIME, dt=DT, every=1, discard=TIME / 5, threads=1)
        hertz = 1000 * popc.measures.measure(ours(), "rate")["mean(A.spike)"]["rate"]
        arguments = "brian_leaky.py", SIZE, TIME, DT, mu, lowered
        require_same("the rate", hertz, siegert(mu, 20), 0.01)
        require_same("the rate", peer(*arguments)["hertz"], hertz, 0.015)
        times = best_of_turns(ours, *arguments)
        work = f"10⁴ noisy leaky units at {hertz:.0f} Hz: times as fast as Brian2 standalone"
        yield Row(work, nanoseconds(times, SIZE * round(TIME / DT)), times[1] / times[0], least=15)


def memory() -> Iterator[Row]:
    call = "popc.loads({!r}).with_params(N={}, J=-10).exact.simulate(10, dt=0.1, every=1, seed=1)"
    rate = "import popc; print(float({}['mean(A.spike)'].mean()))"
    rates = [float(python("-c", rate.format(call.format(LEAKY, size)))) for size in (10**6, 10**7)]
    require_same("the rate", *rates, 0.01)
    small, large = (peak_bytes(call.format(LEAKY, size)) for size in (10, 10**7))
    yield Row("Bytes for each leaky unit at N = 10⁷", "", (large - small) / 1e7, most=40)


def spikes() -> Iterator[Row]:
    yield from against_brian()
    yield from memory()
