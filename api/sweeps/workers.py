"""How a sweep's points are dealt out to workers, and a Dask cluster as such workers."""

import secrets
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from popc.io import cache
from popc.io.processes import Workers, local_workers
from popc.runtime.errors import ArgumentError, ComputationError
from popc.sweeps.grid import Grid
from popc.sweeps.job import Job, Outcome, run_points
from popc.sweeps.shipments import Shipment

# In seconds: the work in one task.
_TASK = 0.2
_MOST_LOSSES = 3


@contextmanager
def workers_for(job: Job, count: int, scheduler: Any) -> Iterator[Workers]:
    """A cluster's, or so many on this machine. They take a job without its arrays and tables."""
    shipment = Shipment(job.data_digest, job.data) if job.data_digest else None
    with ExitStack() as stack:
        if shipment:
            # This process may be the only worker.
            shipment()
            stack.callback(shipment.release)
        if scheduler is None:
            yield stack.enter_context(local_workers(count if count > 1 else 0, shipment))
        else:
            yield stack.enter_context(cluster_workers(scheduler, shipment))


def outcomes(
    job: Job, grid: Grid, indices: Sequence[int], workers: Workers, threads: int
) -> Iterator[list[Outcome]]:
    """As they finish. Few tasks are under way at once, so memory does not grow with the grid."""
    task = partial(run_points, replace(job, data={}), cache.code_digest(), threads)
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
            except (BrokenExecutor, CancelledError):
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


@contextmanager
def cluster_workers(scheduler: Any, shipment: Shipment | None = None) -> Iterator[Workers]:
    """The scheduler gives a lost worker's tasks to another."""
    try:
        import distributed
    except ImportError:
        raise ArgumentError(
            'a scheduler needs Dask: pip install ".[cluster]" in popc\'s folder'
        ) from None
    dask: Any = distributed
    try:
        client = scheduler
        if isinstance(scheduler, str):
            client = dask.Client(scheduler, timeout=10, set_as_default=False)
        executor = client.get_executor(pure=False)
    except (OSError, ValueError, AttributeError) as failure:
        raise ArgumentError(
            f"no Dask scheduler answers at {scheduler}: {failure}. Start one with dask scheduler."
        ) from None

    def count() -> int:
        if client.scheduler is None:
            raise ConnectionError("the client has lost its scheduler, or was closed")
        return max(2, sum(client.nthreads().values()))

    try:
        with _shipped(dask, client, shipment) if shipment else nullcontext():
            yield Workers(executor.submit, count)
    except (dask.KilledWorker, OSError, dask.client.ClosedClientError) as failure:
        raise ComputationError(
            f"the cluster failed: {failure}. The same command resumes the sweep."
        ) from None
    finally:
        with suppress(dask.client.ClosedClientError):
            executor.shutdown(wait=False)
        if client is not scheduler:
            client.close()


@contextmanager
def _shipped(dask: Any, client: Any, shipment: Shipment) -> Iterator[None]:
    """The scheduler hands a plugin to each worker, and also to any that joins or restarts later."""

    class Plugin(dask.WorkerPlugin):  # type: ignore[misc]
        def setup(self, worker: Any) -> None:
            shipment()

        def teardown(self, worker: Any) -> None:
            shipment.release()

    name = f"popc-{secrets.token_hex(8)}"
    try:
        client.register_plugin(Plugin(), name=name)
        yield
    finally:
        with suppress(OSError, ValueError, dask.client.ClosedClientError):
            if client.scheduler is not None:
                client.unregister_worker_plugin(name)
