"""The leaky unit's rate and response by NNMT, with no refractory time. NNMT counts in V and s.

The arguments are the least and the highest angular frequency in 1/ms, and their number.
"""

import json
import sys
import time

import numpy as np
from nnmt.lif import delta, exp

low, high, count = map(float, sys.argv[1:])
omegas = 1000 * np.geomspace(low, high, int(count))
unit = {"mu": 25e-3, "sigma": 4e-3, "V_0_rel": 10e-3, "V_th_rel": 20e-3, "tau_m": 20e-3, "tau_r": 0}

times = []
for _ in range(3):
    start = time.perf_counter()
    rate = delta._firing_rates_for_given_input(**unit)
    response = exp._transfer_function_shift(**unit, tau_s=0, omegas=omegas, synaptic_filter=False)
    times.append(time.perf_counter() - start)
gains = np.ravel(response) / 1000
parts = {"real": gains.real.tolist(), "imag": gains.imag.tolist()}
print(json.dumps({"seconds": min(times), "hertz": float(np.ravel(rate)[0]), **parts}))
