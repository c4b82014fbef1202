"""Waves, distributed delays and fluctuations on the models of the papers, warm."""

from collections.abc import Callable, Iterator
from functools import partial

from rows import Row, race, require_same

import popc

LAGGING = """
param T = 0.5, p = 2.5
delay tau ~ Gamma(T, p)
x' = -x/2 - 5*x(t - tau)
"""
SCATTERED = """
param N = 10000, K = 7, T = 1, p = 2.5
delay tau ~ Gamma(T, p)
unit Oscillator(omega) {
    phase theta
    input I
    theta' = omega + I
}
population P[N] = Oscillator(omega ~ Lorentzian(3, 1))
couple P -> P: I += K * mean(sin(pre.theta(t - tau) - theta))
closure ott_antonsen
"""
BISTABLE = """
param N = 200, D = 0.7, tau = 2
unit Well {
    input I
    noise xi
    x' = x - x^3 + I + sqrt(2*D)*xi
}
population A[N] = Well
couple A -> A: I += mean(pre.x(t - tau) - x)
"""


def analyses() -> Iterator[Row]:
    kuramoto, chimera = (popc.load(name).reduced for name in ("delayed_kuramoto", "chimera"))
    lagging, scattered = (popc.loads(text).reduced for text in (LAGGING, SCATTERED))
    wells = popc.loads(BISTABLE).density
    require_same("the frequency", kuramoto.stability().waves[0].frequency, 0.361170, 2e-6)
    require_same("the mean", lagging.hopf({"T": (0, 60)}).points[0].params["T"], 0.870002, 1e-6)
    variance = wells.fluctuations().equilibria[0].std["mean(A.x)"] ** 2
    require_same("N times the variance", 200 * variance, 1.245713, 1e-3)
    works: dict[str, Callable[[], object]] = {
        "The waves of `delayed_kuramoto`, with their roots": kuramoto.stability,
        "The bifurcations of `chimera` in A": partial(chimera.bifurcations, {"A": (0.1, 0.35)}),
        "The same in A and β": partial(
            chimera.bifurcations, {"A": (0.01, 0.5), "beta": (0.01, 0.25)}
        ),
        "The waves' curves of `delayed_kuramoto` in K and τ": partial(
            kuramoto.bifurcations, {"K": (0, 4), "tau": (0, 3)}
        ),
        "One equation with a gamma delay, Hopf points in its mean": partial(
            lagging.hopf, {"T": (0, 60)}
        ),
        "Kuramoto with gamma delays, Hopf points and waves in K": partial(
            scattered.hopf, {"K": (0, 10)}
        ),
        "Density: the fluctuations of the delayed double well": wells.fluctuations,
    }
    for name, seconds in zip(works, race(*works.values(), rounds=2), strict=True):
        yield Row(f"{name}: seconds", "", seconds, most=10)


def distributed_runs() -> Iterator[Row]:
    model, steps = popc.loads(SCATTERED), {"dt": 0.01, "seed": 1, "threads": 1}
    fixed = popc.loads(SCATTERED.replace("delay tau ~ Gamma(T, p)", "let tau = T + 0*p"))
    runs = (model.with_params(T=300), model, fixed)
    long, short, plain = race(*(partial(x.exact.simulate, 300, **steps) for x in runs), rounds=3)
    name = "10⁴ phases with gamma delays"
    yield Row(
        f"{name}, over a fixed delay", f"{short:.2f} and {plain:.2f} s", short / plain, most=2
    )
    shown = f"{long:.2f} and {short:.2f} s"
    yield Row(f"{name}, a mean of 30,000 steps over one of 100", shown, long / short, most=1.2)
