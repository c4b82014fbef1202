"""Progress of long work: to the caller's function, or on standard error.

A thread shows the stages under way and the time elapsed: as a bar on a terminal, and else as lines.
It runs beside compiled code too, since popc's drivers and LLVM release the interpreter's lock.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from popc.runtime.runs.recording import Progress
from popc.runtime.runs.stages import Stage, is_watched, watching
from popc.runtime.runs.stages import stage as stage

# True to show it, or a function that is told the fraction done.
ProgressOption = bool | Callable[[float], None]

# In seconds. Quicker work shows nothing.
_BEFORE_THE_BAR, _BEFORE_THE_FIRST_LINE = 1.0, 4.0
_BETWEEN_REDRAWS = 0.2
# Lines are a tenth of the elapsed time apart, within these bounds, so that a log stays short.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 4.0, 60.0


class Clock:
    """The time that some work has taken, and a way to wait for its end."""

    def __init__(self) -> None:
        self._started, self._ended = time.monotonic(), threading.Event()

    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def stop(self) -> None:
        self._ended.set()

    def stops_within(self, seconds: float) -> bool:
        return self._ended.wait(seconds)


@contextmanager
def showing(progress: ProgressOption) -> Iterator[None]:
    """Shows all stages of the block if asked to, unless an outer block already does."""
    if not progress or callable(progress) or is_watched() or sys.stderr is None:
        yield
        return
    stages: list[Stage] = []
    clock = Clock()
    can_redraw = sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")
    show = _draw_bar if can_redraw else _print_lines
    thread = threading.Thread(target=show, args=(stages, clock), daemon=True)
    thread.start()
    try:
        with watching(stages):
            yield
    finally:
        clock.stop()
        thread.join()


@contextmanager
def reporting(progress: ProgressOption, description: str) -> Iterator[Progress]:
    """A stage whose fraction also goes to the caller's function."""
    with showing(progress), stage(description) as tell:

        def report(fraction: float) -> None:
            tell(fraction)
            if callable(progress):
                progress(fraction)

        yield report


def _described(stages: Sequence[Stage]) -> str:
    # Rounding up would claim 100% of what is not finished.
    parts = (
        each.name if each.fraction is None else f"{each.name} ({int(100 * each.fraction)}%)"
        for each in stages
    )
    return " > ".join(parts) or "working"


def _as_time(elapsed: float) -> str:
    minutes, seconds = divmod(int(elapsed), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}"


def _print_lines(stages: list[Stage], clock: Clock) -> None:
    pause = _BEFORE_THE_FIRST_LINE
    while not clock.stops_within(pause):
        elapsed = clock.elapsed()
        # A log that has been closed is no reason to disturb the work.
        with suppress(OSError, ValueError):
            sys.stderr.write(f"progress: {_as_time(elapsed)} {_described(stages.copy())}\n")
            sys.stderr.flush()
        pause = min(max(elapsed / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)


def _draw_bar(stages: list[Stage], clock: Clock) -> None:
    """The bar is that of the outermost stage with a fraction, and pulses if there is none."""
    if clock.stops_within(_BEFORE_THE_BAR):
        return
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def line() -> Table:
        present = stages.copy()
        known = [each.fraction for each in present if each.fraction is not None]
        bar = ProgressBar(1.0, known[0], width=20) if known else ProgressBar(None, width=20)
        grid = Table.grid(padding=(0, 1))
        grid.add_row(_as_time(clock.elapsed()), bar, Text(_described(present)))
        return grid

    # What is printed to the same screen meanwhile has to go above the bar.
    shares_screen = sys.stdout is not None and sys.stdout.isatty()
    console = Console(stderr=True, soft_wrap=True)
    with Live(
        line(), console=console, auto_refresh=False, transient=True, redirect_stdout=shares_screen
    ) as live:
        live.refresh()
        while not clock.stops_within(_BETWEEN_REDRAWS):
            live.update(line(), refresh=True)
