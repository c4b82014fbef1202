"""The stages of the work under way, for whoever shows progress.

Work only names its stage. Another thread does the showing, so a stage needs no loop to report from.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from popc.runtime.runs.recording import Progress


@dataclass(eq=False)
class Stage:
    name: str
    # None unless the stage has said how much of it is done.
    fraction: float | None = None

    def tell(self, fraction: float) -> None:
        self.fraction = fraction


# The outermost first. None while nobody watches.
_under_way: ContextVar[list[Stage] | None] = ContextVar("stages", default=None)


@contextmanager
def stage(name: str) -> Iterator[Progress]:
    """Names the work in a block or a function, such as "searching for equilibria"."""
    own, stages = Stage(name), _under_way.get()
    if stages is None:
        yield own.tell
        return
    stages.append(own)
    try:
        yield own.tell
    finally:
        stages.remove(own)


def is_watched() -> bool:
    return _under_way.get() is not None


@contextmanager
def watching(stages: list[Stage]) -> Iterator[None]:
    """During the block, the list holds the stages that are under way in this thread."""
    token = _under_way.set(stages)
    try:
        yield
    finally:
        _under_way.reset(token)
