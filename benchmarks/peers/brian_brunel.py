"""Brunel's sparse network in Brian2's C++ standalone mode, on the edges of a .npz file.

Prints one JSON document.
"""

import json
import sys
import tempfile

import brian2 as b
import numpy as np

edges, time, dt = np.load(sys.argv[1]), *map(float, sys.argv[2:4])
sources, targets = edges["sources"], edges["targets"]
with tempfile.TemporaryDirectory() as folder:
    b.set_device("cpp_standalone", directory=folder)
    b.defaultclock.dt = dt * b.ms
    units = b.NeuronGroup(
        12500,
        "dv/dt = (40 - v)/(20*ms) + 2*xi/sqrt(20*ms) : 1 (unless refractory)",
        threshold="v >= 20",
        reset="v = 10",
        refractory=2 * b.ms,
        method="euler",
    )
    units.v = "10 + 10*rand()"
    # With one weight and one delay for all its synapses, each group takes Brian2's fastest path.
    excitation = b.Synapses(units[:10000], units, on_pre="v += 0.1", delay=1.5 * b.ms)
    inhibition = b.Synapses(units[10000:], units, on_pre="v -= 0.5", delay=1.5 * b.ms)
    excitation.connect(i=sources[sources < 10000], j=targets[sources < 10000])
    inhibition.connect(i=sources[sources >= 10000] - 10000, j=targets[sources >= 10000])
    monitor = b.PopulationRateMonitor(units)
    b.Network(units, excitation, inhibition, monitor).run(time * b.ms)
    hertz = float(monitor.rate_[len(monitor.t) // 5 :].mean())
    print(json.dumps({"seconds": b.device._last_run_time, "hertz": hertz}))
