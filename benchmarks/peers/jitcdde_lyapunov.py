"""Lyapunov exponents of the Mackey–Glass equation in JiTCDDE. Prints one JSON document."""

import json
import sys
import time

import numpy as np
from jitcdde import jitcdde_lyap, t, y

# It orthonormalises at each call, and calls this far apart cost nothing that shows.
INTERVAL = 50

tau, count, end, rtol = float(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:])
rate = 0.2 * y(0, t - tau) / (1 + y(0, t - tau) ** 10) - 0.1 * y(0)
system = jitcdde_lyap([rate], n_lyap=count, verbose=False)
system.compile_C()
system.constant_past([1.2])
system.set_integration_parameters(rtol=rtol)
system.step_on_discontinuities()
# popc too spares itself the tangent vectors for a tenth of the time, so that much is left out here.
times = system.t + np.arange(INTERVAL, 0.9 * end, INTERVAL)
started = time.perf_counter()
_, local, weights = zip(*map(system.integrate, times), strict=True)
seconds, first = time.perf_counter() - started, len(times) // 9
exponents = np.average(local[first:], axis=0, weights=weights[first:])
print(json.dumps({"seconds": seconds, "exponents": exponents.tolist()}))
