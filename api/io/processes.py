"""Work in other processes of this machine."""

import atexit
import gc
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from popc.io import cache
from popc.runtime.runs.cores import available_cores

# In seconds: how long an idle process waits, also for a killed client.
_IDLE = 15
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


@dataclass(frozen=True)
class Workers:
    submit: Callable[..., "Future[Any]"]
    # How many tasks they can run at once, by now.
    count: Callable[[], int]


def _at_once(task: Callable[..., Any], *arguments: Any) -> "Future[Any]":
    future: Future[Any] = Future()
    future.set_result(task(*arguments))
    return future


def default_workers() -> int:
    """One for each core. In a worker of the user's own pool, that pool has the other cores."""
    return 1 if multiprocessing.parent_process() else available_cores()


@contextmanager
def local_workers(count: int, prepare: Callable[[], None] | None = None) -> Iterator[Workers]:
    """So many other processes. For 0, and in a worker that may start none, it is this one.

    Each other process calls `prepare` as it starts. loky's processes need no
    `if __name__ == "__main__"` in the user's script.
    """
    if count == 0 or multiprocessing.current_process().daemon:
        yield Workers(_at_once, lambda: 1)
        return
    import loky

    # The reusable pool stays for the next call. A child process cannot use it: it may have
    # inherited its parent's, without the threads that serve it, and could not end until it is idle.
    is_reused = multiprocessing.parent_process() is None
    start = loky.get_reusable_executor if is_reused else loky.ProcessPoolExecutor
    environment = _ONE_THREAD | {"POPC_CACHE_DIR": str(cache.folder())}
    settings = {"timeout": _IDLE, "env": environment, "initializer": _prepare_worker}
    settings["initargs"] = (prepare,)
    pool = start(count, **settings)

    def submit(*arguments: Any) -> Any:
        nonlocal pool
        try:
            return pool.submit(*arguments)
        except (BrokenExecutor, loky.process_executor.ShutdownExecutorError):
            pool = start(count, **settings)
            return pool.submit(*arguments)

    try:
        yield Workers(submit, lambda: count)
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    if not is_reused:
        pool.shutdown()


def skip_last_collection() -> None:
    """At exit, Python would spend half a second on collecting numba's and sympy's objects."""
    atexit.register(gc.freeze)


def _prepare_worker(prepare: Callable[[], None] | None) -> None:
    # An interrupt is for the client to act on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    skip_last_collection()
    cache.leave_reports_to_client()
    if prepare:
        prepare()
