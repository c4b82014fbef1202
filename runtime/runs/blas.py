"""The threads of the linear algebra libraries, which slow the work on a closure's matrices."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# With more unknowns, one factorisation is long enough to be shared.
_MOST_UNKNOWNS = 1000

_lock, _limits, _users = threading.Lock(), ExitStack(), 0


@cache
def _libraries() -> Any:
    # Only a library that is loaded can be found, and the search takes some milliseconds.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def blas_threads_for(unknowns: int) -> Iterator[None]:
    """numpy and scipy each bring a BLAS, whose threads spin after every call, and so take the cores
    from each other's. With 200 unknowns, two threads took twice as long as one.

    The limit holds for the whole process, so it is lifted by the last analysis that ends.
    """
    global _users
    if unknowns > _MOST_UNKNOWNS:
        yield
        return
    with _lock:
        if not _users:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
