"""How sweeps scale with workers, and their memory with the number of points."""

from collections.abc import Iterator
from functools import partial

from kernels import firing
from rows import Row, peak_bytes, race


def sweeps() -> Iterator[Row]:
    sweep = partial(firing(200).exact.sweep, {"tau_c": (0, 0.7, 120)}, 60, dt=0.002, seed=1)
    if not sweep(workers=1).equals(sweep(workers=2)):
        raise RuntimeError("the workers changed the result")
    times = race(partial(sweep, workers=1), partial(sweep, workers=2), rounds=2)
    shown = f"{times[0]:.2f} and {times[1]:.2f} s"
    yield Row(
        "A sweep on two workers: times as fast as on one", shown, times[0] / times[1], least=1.7
    )
    call = "popc.load('mackey_glass').reduced.sweep({{'tau': (0.5, 2, {})}}, 10, workers=2)"
    peak_bytes(call.format(10))
    small, large = (peak_bytes(call.format(count)) for count in (10**3, 10**4))
    shown = f"{large / 2**20:.0f} and {small / 2**20:.0f} MiB"
    yield Row("A sweep's peak memory, 10⁴ points over 10³", shown, large / small, most=1.1)
