"""Two populations without delays in Brian2's C++ standalone mode. Prints one JSON document."""

import json
import sys
import tempfile

import brian2 as b

size, steps, dt = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
with tempfile.TemporaryDirectory() as folder:
    b.set_device("cpp_standalone", directory=folder)
    b.defaultclock.dt = dt * b.second
    equations = """
    dx/dt = (x - x*x*x/3 - y + 0.1*(own - x) + across) / (0.01*second) : 1
    dy/dt = (x + 1.05)/second + sqrt(2e-4/second)*xi : 1
    own : 1 (linked)
    across : 1 (linked)
    """
    units = [b.NeuronGroup(size, equations, method="euler") for _ in range(2)]
    # Means go through one collecting neuron, which is Brian's way to all-to-all coupling in O(N).
    means = [b.NeuronGroup(1, "m : 1\ndrive : 1") for _ in range(2)]
    sums = [
        b.Synapses(group, mean, "m_post = x_pre/N_pre : 1 (summed)")
        for group, mean in zip(units, means, strict=True)
    ]
    for k in range(2):
        sums[k].connect()
        sums[k].summed_updaters["m_post"].when = "start"
        means[k].run_regularly("drive = 0.16*arctan(m + 1.05)", when="before_groups")
        units[k].own = b.linked_var(means[k], "m")
        units[k].across = b.linked_var(means[1 - k], "drive")
        units[k].y = -1.05 + 1.05**3 / 3
    b.Network(units, means, sums).run(steps * dt * b.second)
    mean = float(units[0].x[:].mean())
    print(json.dumps({"seconds": b.device._last_run_time, "mean": mean}))
