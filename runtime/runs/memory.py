"""Python's memory while sympy and numba work, which make many objects and recurse deeply."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

R = TypeVar("R")

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Python would go through numba's and sympy's many objects again and again."""
    young, *older = gc.get_threshold()
    # 0 means that the user has turned collection off.
    if not 0 < young < _OBJECTS_BETWEEN_COLLECTIONS:
        yield
        return
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)


def on_roomy_stack(work: Callable[..., R], *arguments: Any) -> R:
    """Python keeps its frames in pieces of 16 KiB, and asks the system for a new one each time that
    a call crosses the end of one. This frame is so large that its piece has room for all above it.
    """
    return work(*arguments)


on_roomy_stack.__code__ = on_roomy_stack.__code__.replace(co_stacksize=2**16)
