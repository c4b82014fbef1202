"""The options of a run.

This is their one list: the command line, studies, sweeps and stored files all read it from here.
"""

import secrets
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from popc.runtime.errors import ArgumentError, check_choice, check_whole, is_real
from popc.runtime.runs.grid_options import GridOptions

MOST_STEPS = 10**12
XOSHIRO, PHILOX = "xoshiro", "philox"


def _option(default: Any, kind: Any, meaning: str, metavar: str | None = None) -> Any:
    return field(default=default, metadata={"kind": kind, "meaning": meaning, "metavar": metavar})


@dataclass(frozen=True)
class RunOptions:
    """None stands for a choice that is left to popc.

    Their order goes into the identity of a stored sweep, so new ones come last.
    """

    time: float
    seed: int = _option(None, int, "Drawn and reported if left out.")
    method: str | None = _option(
        None,
        str,
        "heun or euler; for a mean field also dopri5, radau (for stiff equations), "
        "or dopri5+radau, its default.",
        "NAME",
    )
    dt: float | None = _option(
        None, float, "The step, or an adaptive method's largest. Chosen if left out."
    )
    rtol: float | None = _option(
        None, float, "An adaptive method's tolerance, 1e-8 if left out; or a density's accuracy."
    )
    every: float | None = _option(None, float, "The recording interval.", "DT")
    threads: int | None = _option(None, int, "At most this many. It changes no result.")
    units: int = _option(0, int, "Also record K units of each population.", "K")
    history: str = _option(
        "init", str, "init, or uncoupled: run with no inputs for the longest delay first.", "KIND"
    )
    sampling: str = _option(
        "quantile", str, "How spread arguments are dealt: quantile or random.", "KIND"
    )
    cumulants: bool = _option(False, bool, "Also record third and fourth cumulants.")
    # These two are kept as text, in whatever form they are given.
    cells: str | None = _option(
        None, list[str], "A density's cells, or A.x=COUNT. Repeatable.", "COUNT"
    )
    domain: str | None = _option(
        None, list[str], "A density's domain. Repeatable.", "NAME=LOW:HIGH"
    )
    generator: str = _option(
        XOSHIRO, str, "The units' private noise: xoshiro, or the slower philox.", "NAME"
    )

    def __post_init__(self) -> None:
        if self.seed is None:
            object.__setattr__(self, "seed", secrets.randbits(32))
        for name in ("time", "dt", "rtol", "every"):
            value = getattr(self, name)
            if (value is not None or name == "time") and not (is_real(value) and value > 0):
                raise ArgumentError(f"{name} must be a positive number, and is {value!r}")
            object.__setattr__(self, name, None if value is None else float(value))
        if self.rtol is not None and not 1e-14 <= self.rtol <= 0.1:
            raise ArgumentError(f"rtol must lie between 1e-14 and 0.1, and is {self.rtol:g}")
        if self.dt is not None and self.time / self.dt > MOST_STEPS:
            raise ArgumentError(
                f"time / dt is {self.time / self.dt:.3g} steps, and the limit is {MOST_STEPS:.0e}"
            )
        check_whole("seed", self.seed, 0, 2**63 - 1)
        check_whole("units", self.units, 0)
        if self.threads is not None:
            check_whole("threads", self.threads, 1)
        check_choice("history", self.history, ("init", "uncoupled"))
        check_choice("sampling", self.sampling, ("quantile", "random"))
        check_choice("generator", self.generator, (XOSHIRO, PHILOX))
        cells, domain = GridOptions.of(None, self.cells, self.domain).as_text()
        object.__setattr__(self, "cells", cells)
        object.__setattr__(self, "domain", domain)


class Option(NamedTuple):
    name: str
    default: Any
    kind: Any
    meaning: str
    metavar: str | None


# All but `time`, which has no default.
OPTIONS = {x.name: Option(x.name, x.default, **x.metadata) for x in fields(RunOptions)[1:]}
# Those on which the numbers depend, and which a file therefore keeps.
DECIDING = tuple(name for name in OPTIONS if name != "threads")
