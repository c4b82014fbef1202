"""Where a sweep's points run: in this process, in a pool of processes, or on a Dask cluster."""

import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from popc.io import cache
from popc.runtime.errors import ArgumentError, ComputationError
from popc.sweeps.grid import Grid
from popc.sweeps.job import Job, Outcome, run_points

# In seconds: the work in one task, and how long an idle process waits, also for a killed client.
_TASK, _IDLE = 0.2, 15
_MOST_LOSSES = 3
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


@dataclass(frozen=True)
class Workers:
    submit: Callable[..., "Future[Any]"]
    # How many tasks they can run at once, by now.
    count: Callable[[], int]


def outcomes(
    job: Job, grid: Grid, indices: Sequence[int], workers: Workers, threads: int
) -> Iterator[list[Outcome]]:
    """As they finish. Few tasks are under way at once, so memory does not grow with the grid."""
    task = partial(run_points, job, cache.code_digest(), threads)
    running: dict[Future[Any], Sequence[int]] = {}
    again: list[Sequence[int]] = []
    sent, batch, losses = 0, 1, 0
    while running or again or sent < len(indices):
        count = workers.count()
        while (again or sent < len(indices)) and len(running) < 2 * count - (count == 1):
            size = max(1, min(batch, (len(indices) - sent) // (4 * count)))
            own, sent = (again.pop(), sent) if again else (indices[sent : sent + size], sent + size)
            running[workers.submit(task, [(int(i), grid.point(i)) for i in own])] = own
        for future in wait(running, 1.0, FIRST_COMPLETED).done:
            own = running.pop(future)
            try:
                found, seconds = future.result()
            except (BrokenExecutor, CancelledError, OSError):
                again.append(own)
                losses += 1
                if losses > _MOST_LOSSES * 2 * count:
                    raise ComputationError(
                        "the workers keep being lost, perhaps for lack of memory. The same command "
                        "resumes the sweep; try fewer workers."
                    ) from None
                continue
            batch, losses = int(min(_TASK / (seconds + 1e-9), 2 * batch + 1, 500)), 0
            yield found


def _at_once(task: Callable[..., Any], *arguments: Any) -> "Future[Any]":
    future: Future[Any] = Future()
    future.set_result(task(*arguments))
    return future


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """loky's processes need no `if __name__ == "__main__"` in the user's script."""
    if count == 1:
        yield Workers(_at_once, lambda: 1)
        return
    from loky import get_reusable_executor

    # A pool that has lost a process is replaced by this call.
    pool = partial(
        get_reusable_executor,
        count,
        timeout=_IDLE,
        env=_ONE_THREAD | {"POPC_CACHE_DIR": str(cache.folder())},
        initializer=_leave_interrupts_to_the_client,
    )

    def submit(*arguments: Any) -> Any:
        try:
            return pool().submit(*arguments)
        except BrokenExecutor:
            return pool().submit(*arguments)

    try:
        yield Workers(submit, lambda: count)
    except BaseException:
        pool().shutdown(kill_workers=True)
        raise


def _leave_interrupts_to_the_client() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def cluster_workers(scheduler: Any) -> Iterator[Workers]:
    """The scheduler gives a lost worker's tasks to another."""
    try:
        import distributed
    except ImportError:
        raise ArgumentError(
            'a scheduler needs Dask: pip install ".[cluster]" in popc\'s folder'
        ) from None
    dask: Any = distributed
    try:
        client = (
            dask.Client(scheduler, timeout=10, set_as_default=False)
            if isinstance(scheduler, str)
            else scheduler
        )
        executor = client.get_executor(pure=False)
    except (OSError, ValueError, AttributeError) as failure:
        raise ArgumentError(
            f"no Dask scheduler answers at {scheduler}: {failure}. Start one with dask scheduler."
        ) from None
    try:
        yield Workers(executor.submit, lambda: max(2, sum(client.nthreads().values())))
    except (dask.KilledWorker, OSError, dask.client.ClosedClientError) as failure:
        raise ComputationError(
            f"the cluster failed: {failure}. The same command resumes the sweep."
        ) from None
    finally:
        executor.shutdown(wait=False)
        if client is not scheduler:
            client.close()
