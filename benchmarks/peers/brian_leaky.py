"""Noisy leaky units in Brian2's C++ standalone mode. Prints one JSON document."""

import json
import sys
import tempfile

import brian2 as b

size, time, dt, mu, threshold = int(sys.argv[1]), *map(float, sys.argv[2:6])
with tempfile.TemporaryDirectory() as folder:
    b.set_device("cpp_standalone", directory=folder)
    b.defaultclock.dt = dt * b.ms
    units = b.NeuronGroup(
        size,
        f"dv/dt = ({mu} - v)/(20*ms) + 4*xi/sqrt(20*ms) : 1 (unless refractory)",
        threshold=f"v >= {threshold}",
        reset="v = 10",
        refractory=2 * b.ms,
        method="euler",
    )
    units.v = "10 + 10*rand()"
    monitor = b.PopulationRateMonitor(units)
    b.Network(units, monitor).run(time * b.ms)
    hertz = float(monitor.rate_[len(monitor.t) // 5 :].mean())
    print(json.dumps({"seconds": b.device._last_run_time, "hertz": hertz}))
