"""The density system, warm, each in a fresh process with one thread."""

import json
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np
from rows import Row, python, race, require_same

import popc

WELL = """
    param N = 1000, D = 0.2, k = -0.3, tau = 10
    unit Well {
        input I
        noise xi
        dx/dt = x - x^3 + I + sqrt(2*D)*xi
        init x = 0.5
    }
    population A[N] = Well
    couple A -> A: I += k*mean(pre.x(t - tau))
"""
KURAMOTO = """
    param N = 1000, D = 0.5, K = 2.5
    unit Phase(omega) {
        phase theta
        input I
        noise xi
        dtheta/dt = omega + I + sqrt(2*D)*xi
    }
    population P[N] = Phase(omega ~ Normal(0, 1))
    couple P -> P: I += K*mean(sin(pre.theta - theta))
"""
# As it stands its units are linear, so its Hopf point is that of their means' equations.
NETWORK = """
    array W = [[0, 0.8, -1.2, 0], [-1, 0, 0.5, 0.3], [0.6, -0.4, 0, -0.9], [0, 1.1, 0.7, 0]]
    array L = [[0, 1, 2, 0], [0.5, 0, 1.5, 2.5], [1.2, 0.8, 0, 0.3], [0, 1.7, 0.9, 0]]
    param N = 1000, D = 0.1, G = 0.5, cubic = 0, bias = 0
    unit U {
        input I
        noise xi
        dx/dt = -x - cubic*x^3 + bias*sin(node) + I + sqrt(2*D)*xi
        init x ~ Normal(0.5*cos(node), 0.2)
    }
    population A[N] on W = U
    couple A -> A over W: I += G*tanh(mean(pre.x(t - L)))
"""
_TIMED = """
import json, time, popc
model = {model}
model.density.stability(rtol=0.1)
start = time.perf_counter()
found = model.density.{call}
seconds = time.perf_counter() - start
peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024
print(json.dumps([seconds, peak, found.to_dict()]))
"""
# The work, its model and call, and the most seconds.
_ANALYSES = [
    ("Delayed double well, `stability`", WELL, "stability()", 3),
    ("Its bifurcations in k", WELL, "bifurcations({'k': (-1.5, 0.5)})", 10),
    ("Its bifurcations in (k, τ)", WELL, "bifurcations({'k': (-1, 0.5), 'tau': (1, 12)})", 60),
    ("Noisy Kuramoto with a normal spread, `stability`", KURAMOTO, "stability()", 3),
    ("Its bifurcations in K", KURAMOTO, "bifurcations({'K': (0, 4)})", 10),
    ("4 nodes with a delay for each edge, Hopf points", NETWORK, "hopf({'G': (0.5, 1)})", 10),
    ("`one_population`, Hopf points in τ up to 3", None, "hopf({'tau': (0, 3)})", 30),
    ("Its Hopf diagram in (c, τ)", None, "hopf({'c': (0, 0.2), 'tau': (0, 1.5)})", 300),
]
# Values from outside popc: the Hopf point of the well, K_c, and the neurons' first delay.
_KNOWN = {"k": (1, -0.455266, 1e-5), "K": (0, 2.282156, 1e-5), "tau": (0, 0.289, 0.01)}
_KNOWN["G"] = 0, 0.938822, 1e-5


def _check(found: dict[str, Any]) -> None:
    if len(ranges := found.get("ranges", {})) == 1:
        (name,) = ranges
        index, value, tolerance = _KNOWN[name]
        require_same(name, found["points"][index]["params"][name], value, tolerance)


def analyses() -> Iterator[Row]:
    for work, text, call, most in _ANALYSES:
        model = f"popc.loads({text!r})" if text else "popc.load('one_population')"
        printed = python("-c", _TIMED.format(model=model, call=call), OPENBLAS_NUM_THREADS="1")
        seconds, peak, found = json.loads(printed)
        _check(found)
        said = f"error {found['discretisation']['error']:.0e}, {peak:.0f} MiB"
        yield Row(f"Density: {work}: seconds", said, seconds, most=most)


def against_units() -> Iterator[Row]:
    """The units are as few as keep the root mean square of their mean's error to 1e-3."""
    model, time = popc.loads(WELL), 40
    reference = model.density.simulate(time, every=0.1)["mean(A.x)"].values

    def error(run: Any) -> float:
        return float(np.sqrt(np.mean((run["mean(A.x)"].values - reference) ** 2)))

    def units(size: int, seed: int = 1) -> Any:
        return model.with_params(N=size).exact.simulate(time, every=0.1, seed=seed, threads=1)

    def density() -> Any:
        return model.density.simulate(time, every=0.1, rtol=1e-3)

    size = int(1e4 * np.mean([error(units(10_000, seed)) ** 2 for seed in range(8)]) / 1e-6)
    # One run holds few independent values of that error.
    require_same("the units' mean", 1 + error(units(size)), 1, 3e-3)
    require_same("the density's mean", 1 + error(density()), 1, 1e-3)
    times = race(density, lambda: units(size), rounds=2)
    work = f"Density: a run of the double well to 1e-3, times as fast as {size:,} units"
    yield Row(work, f"{times[0]:.2f} and {times[1]:.2f} s", times[1] / times[0], least=10)


def many_nodes() -> Iterator[Row]:
    """All 80 differ, and each of the 6400 edges has a delay of its own."""
    random, shape = np.random.default_rng(1), (80, 80)
    arrays = {"W": random.normal(0, 80**-0.5, shape), "L": random.uniform(0.2, 3, shape)}
    system = popc.loads(NETWORK).with_params(arrays, G=1.1, cubic=0.3, bias=0.3).density
    start = perf_counter()
    found = system.stability()
    middle = perf_counter()
    run = system.simulate(20, rtol=1e-3)
    times = middle - start, perf_counter() - middle
    # The run is on its way to the stationary state.
    final, (rest, *_) = run["var(A.x)"].values[-1], found.equilibria
    require_same("the variances", final.mean(), np.mean(rest.state["var(A.x)"]), 0.05)
    for work, seconds in zip(("`stability`", "a run to t = 20 at 1e-3"), times, strict=True):
        yield Row(f"Density: 80 dense nodes, {work}: seconds", "", seconds, most=30)


def densities() -> Iterator[Row]:
    yield from against_units()
    yield from analyses()
    yield from many_nodes()
