"""The density of spiking units: its response beside NNMT's, and Brunel's diagram."""

import math
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from others import peer
from rows import Row, race, require_same
from scipy import integrate, special
from spikes import LEAKY

import popc

OMEGAS = 0.01, 6, 100


def against_nnmt() -> Iterator[Row]:
    """NNMT's response leaves out the refractory time, so neither side has one."""
    model = popc.loads(LEAKY.replace("refractory 2", ""))
    ours = partial(model.density.response, "mu", (*OMEGAS, "log"))
    (found,), theirs = ours().equilibria, peer("nnmt_response.py", *OMEGAS)
    require_same("the rate", 1000 * found.state["mean(A.spike)"], theirs["hertz"], 1e-5)
    gains = np.array(theirs["real"]) + 1j * np.array(theirs["imag"])
    for own, other in zip(1000 * found.response["mean(A.spike)"], gains, strict=True):
        require_same("the response", own, other, 1e-4)
    (seconds,) = race(ours)
    work = "Density: a leaky unit's rate, and its response at 100 frequencies: seconds"
    yield Row(work, f"NNMT takes {theirs['seconds']:.2f} s", seconds, most=1)


def _siegert(g: float, eta: float, rate: float) -> float:
    """What a neuron of the model `brunel` fires at, if all others fire at this rate."""
    mu, sigma = 20 * eta + 2000 * (1 - g / 4) * rate, math.sqrt(2 * eta + (200 + 50 * g * g) * rate)
    passage = integrate.quad(lambda u: special.erfcx(-u), (10 - mu) / sigma, (20 - mu) / sigma)[0]
    return 1 / (2 + 20 * math.sqrt(math.pi) * passage)


def brunels_diagram() -> Iterator[Row]:
    model = popc.load("brunel")
    model.density.stability(rtol=0.1)
    start = time.perf_counter()
    found = model.density.hopf({"g": (4, 8), "eta": (0.7, 4)})
    seconds = time.perf_counter() - start
    for curve in found.curves:
        rows = curve.params["g"], curve.params["eta"], curve.state["mean(E.spike)"]
        for g, eta, rate in zip(*rows, strict=True):
            require_same("the rate", rate, _siegert(g, eta, rate), 1e-4)
    said = f"{len(found.curves)} curves, error {found.discretisation.error:.0e}"
    yield Row("Density: Brunel's Hopf diagram in (g, η): seconds", said, seconds, most=120)


def firing_rates() -> Iterator[Row]:
    yield from against_nnmt()
    yield from brunels_diagram()
