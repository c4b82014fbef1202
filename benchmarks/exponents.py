"""The largest Lyapunov exponent of the Mackey–Glass equation, beside JiTCDDE's `jitcdde_lyap`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from others import best_of_turns, peer
from rows import Row, require_same

import popc

SCRIPT, TIME = "jitcdde_lyapunov.py", 1e6
# JiTCDDE's default.
RTOL = 1e-5
# By Runge and Kutta's method of order 4 with two fixed steps, over 4e7 time units each.
EXPONENT = 0.00514


def against_jitcdde() -> Iterator[Row]:
    """Chaos hides the error of the steps. So popc gets the loosest tolerance, up to JiTCDDE's, at
    which it is as close to the Floquet exponents of the cycle at τ = 7.
    """
    model = popc.load("mackey_glass").with_params(beta=0.2, gamma=0.1).with_init("x = 1.2")
    periodic, chaotic = (model.with_params(tau=tau).reduced for tau in (7, 17))
    cycle = periodic.cycle()
    floquet = np.log(np.abs(cycle.multipliers[:2])) / cycle.period
    allowed = np.abs(peer(SCRIPT, 7, 2, TIME, RTOL)["exponents"] - floquet).max()
    for rtol in RTOL / 2 ** np.arange(12):
        if np.abs(periodic.lyapunov(TIME, 2, rtol=rtol).exponents - floquet).max() <= allowed:
            break
    ours, arguments = partial(chaotic.lyapunov, TIME, rtol=rtol), (17, 1, TIME, RTOL)
    require_same("the exponent", ours().exponents[0], EXPONENT, 0.03)
    require_same("the exponent", peer(SCRIPT, *arguments)["exponents"][0], EXPONENT, 0.03)
    seconds, their_seconds = best_of_turns(ours, SCRIPT, *arguments)
    yield Row(
        "Mackey–Glass, the largest Lyapunov exponent over 10⁶ time units, with steps that are good "
        f"to {allowed:.0e}: times as fast as JiTCDDE",
        f"{seconds:.2f} and {their_seconds:.1f} s",
        their_seconds / seconds,
        least=5,
    )
