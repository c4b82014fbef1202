"""The stages of the work under way, for whoever shows progress.

Work only names its stage. Another thread does the showing, so a stage needs no loop to report from.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from popc.runtime.runs.recording import Progress


@dataclass(eq=False)
class Stage:
    name: str
    # None unless the stage has said how much of it is done.
    fraction: float | None = None

    def tell(self, fraction: float) -> None:
        self.fraction = fraction


# The outermost first, and None while nobody watches. All threads share it, since a run's own
# threads may have to compile.
_under_way: list[Stage] | None = None


@contextmanager
def stage(name: str) -> Iterator[Progress]:
    """Names the work in a block or a function, such as "searching for equilibria"."""
    own, stages = Stage(name), _under_way
    if stages is None:
        yield own.tell
        return
    stages.append(own)
    try:
        yield own.tell
    finally:
        stages.remove(own)


def is_watched() -> bool:
    return _under_way is not None


@contextmanager
def watching(stages: list[Stage]) -> Iterator[None]:
    """During the block, the list holds the stages that are under way."""
    global _under_way
    _under_way = stages
    try:
        yield
    finally:
        _under_way = None
