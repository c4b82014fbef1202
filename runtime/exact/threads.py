"""Which thread takes which blocks, and how threads wait for each other."""

import ctypes
import sys
from typing import Any

import numpy as np

from popc.runtime.arrays import Integers
from popc.runtime.exact import workspace as at
from popc.runtime.exact.ensemble import Ensemble
from popc.runtime.native import intrinsics
from popc.runtime.native.intrinsics import address
from popc.runtime.native.jit import inlined
from popc.runtime.runs.cores import available_cores

# With fewer units, or fewer updates of each of those between two meetings, a thread's share is not
# worth waiting for.
UNITS_PER_THREAD, _UPDATES_PER_MEETING = 8192, 8
_SPINS_BEFORE_YIELDING = 2000


def thread_count(ensemble: Ensemble, steps_in_a_batch: float) -> int:
    """An update is that of one variable in one step. A normal number takes as long as two."""
    kinds = zip(ensemble.sizes, ensemble.populations, strict=True)
    updates = sum(size * (kind.moving_rows + 2 * kind.private_noises) for size, kind in kinds)
    units = min(sum(ensemble.sizes), updates * max(steps_in_a_batch, 1) / _UPDATES_PER_MEETING)
    return int(max(1, min(ensemble.options.threads or available_cores(), units / UNITS_PER_THREAD)))


def deal(blocks: list[int], counts: Integers, threads: int) -> list[Integers]:
    """Each thread's blocks, from the number in each population and the units in each block.

    Every population is shared, since its units may cost more than others. The largest share goes to
    the thread that has the least so far.
    """
    dealt: list[list[Integers]] = [[] for _ in range(threads)]
    loads = np.zeros(threads, dtype=np.int64)
    for own in np.split(np.arange(sum(blocks)), np.cumsum(blocks[:-1])):
        for thread, share in zip(np.argsort(loads), np.array_split(own, threads), strict=True):
            dealt[thread].append(share)
            loads[thread] += counts[share].sum()
    return [np.concatenate(each) for each in dealt]


def yield_address() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@inlined
def barrier(control: Any, threads: int, yield_processor: int) -> None:
    if threads > 1:
        arrivals = address(control, at.ARRIVALS)
        everyone = (intrinsics.atomic_add(arrivals, 1) // threads + 1) * threads
        spins = 0
        while intrinsics.atomic_read(arrivals) < everyone:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                if intrinsics.atomic_read(address(control, at.ABANDONED)):
                    break
                intrinsics.call_plain(yield_processor)


@inlined
def claimed(share: Any, threads: int) -> int:
    """The place of a share's next block, which no other thread gets."""
    if threads > 1:
        return int(intrinsics.atomic_add(address(share, at.NEXT), 1))
    share[at.NEXT] += 1
    return int(share[at.NEXT] - 1)
