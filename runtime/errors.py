"""What the runtime raises and warns of."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class ArgumentError(ValueError):
    """An option or a parameter value that makes no sense. The command line exits with 2."""


class ComputationError(RuntimeError):
    """A computation that diverged or did not converge. The command line exits with 1."""


class PopcWarning(UserWarning):
    """A result was produced, but something about it should be known before it is used."""


def warn(message: str) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(message, PopcWarning, stacklevel=2)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """popc's warnings in this thread go into a list. Python's own capture is not thread-safe."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
