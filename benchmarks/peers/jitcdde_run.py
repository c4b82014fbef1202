"""The reduced two-population system in JiTCDDE. Prints one JSON document."""

import json
import sys
import time

import numpy as np
import symengine
from jitcdde import jitcdde, t, y

eps, b, noise, g_in, tau_in, g_c, tau_c = 0.01, 1.05, 1e-4, 0.1, 0.3, 0.16, 0.14


def equations():
    for own, other in ((0, 2), (2, 0)):
        m, k = y(own), g_in - 1 + y(own) ** 2
        variance = (symengine.sqrt(k**2 + 4 * noise) - k) / 2
        drive = g_in * (y(own, t - tau_in) - m) + g_c * symengine.atan(y(other, t - tau_c) + b)
        yield (m - m**3 / 3 - variance * m - y(own + 1) + drive) / eps
        yield m + b


started = time.perf_counter()
system = jitcdde(list(equations()), verbose=False)
system.compile_C()
compiled, rtol = time.perf_counter() - started, float(sys.argv[1])
system.constant_past([0, -b + b**3 / 3] * 2)
system.set_integration_parameters(rtol=rtol, atol=rtol / 100, first_step=1e-4)
system.adjust_diff()
started = time.perf_counter()
samples = [system.integrate(each)[1] for each in np.arange(1, 20001) * 0.05]
print(
    json.dumps({"compile": compiled, "seconds": time.perf_counter() - started, "samples": samples})
)
