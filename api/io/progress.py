"""Progress of long work: to the caller's function, or as a bar on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# True for a bar, or a function that is told the fraction done.
ProgressOption = bool | Callable[[float], None]

# In seconds. Quicker work shows no bar.
_PATIENCE = 1.0


@contextmanager
def reporting(progress: ProgressOption, description: str) -> Iterator[Callable[[float], None]]:
    if callable(progress):
        yield progress
        return
    started = time.monotonic()
    show: list[Callable[[float], None]] = []
    with ExitStack() as stack:

        def report(fraction: float) -> None:
            if progress and not show and time.monotonic() - started > _PATIENCE:
                show.append(stack.enter_context(_bar(description)))
            for each in show:
                each(fraction)

        yield report


@contextmanager
def _bar(description: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)
