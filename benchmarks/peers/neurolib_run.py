"""Wilson–Cowan nodes in neurolib, with the arrays of a .npz file. Prints one JSON document."""

import json
import sys
import time

import numpy as np
from neurolib.models.wc import WCModel

arrays, duration, dt = np.load(sys.argv[1]), *map(float, sys.argv[2:4])
model = WCModel(Cmat=arrays["W"], Dmat=arrays["L"])
start = arrays["first"][:, None]
model.params.update(duration=duration, dt=dt, exc_ext=1.0, exc_init=start, inh_init=start)
model.run()
times = []
for _ in range(3):
    begun = time.perf_counter()
    model.run()
    times.append(time.perf_counter() - begun)
print(json.dumps({"seconds": min(times), "early": model.exc[:, round(100 / dt) - 1].tolist()}))
