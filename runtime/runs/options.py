"""The options of a run, and what it hands back."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, warn

MOST_DEFAULT_SAMPLES = 10**6
MOST_RECORDED_BYTES = 4 * 2**30
MOST_STEPS = 10**12


@dataclass(frozen=True)
class Settings:
    """None stands for a choice that is left to the integrator."""

    time: float
    seed: int
    method: str | None = None
    dt: float | None = None
    rtol: float | None = None
    every: float | None = None
    threads: int | None = None
    units: int = 0
    history: str = "init"
    sampling: str = "quantile"
    cumulants: bool = False

    def __post_init__(self) -> None:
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


@dataclass(frozen=True)
class Recording:
    times: Floats
    quantities: dict[str, Floats]
    method: str
    # The fixed step; for an adaptive method, the bound that the user put on it.
    dt: float | None
    every: float
    rtol: float | None = None
    # For each variable: the indices of the units recorded, and their values by time and unit.
    units: dict[str, tuple[list[int], Floats]] = field(default_factory=dict)
    # The recorded units' spread arguments.
    spreads: dict[str, Floats] = field(default_factory=dict)
    # By population. A mean field has none.
    sizes: dict[str, int] = field(default_factory=dict)
    phases: tuple[str, ...] = ()
    is_noisy: bool = False
    # The arrays from which the exact system can go on.
    checkpoint: dict[str, Floats] = field(default_factory=dict)


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, int | np.integer) and least <= value <= most):
        limits = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise ArgumentError(f"{name} must be a whole number, {limits}, and is {value!r}")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ArgumentError(f"{name} must be {' or '.join(choices)}, and is {value!r}")


def round_down(value: float) -> float:
    """The largest of …, 0.1, 0.2, 0.5, 1, … that does not exceed `value`."""
    exponent = math.floor(math.log10(value))
    ladder = (float(f"{digit}e{exponent + shift}") for shift in (1, 0, -1) for digit in (5, 2, 1))
    return next(rung for rung in ladder if rung <= value * (1 + 1e-12))


def thinned(time: float, every: float) -> float:
    """A default recording interval, or the multiple of it that keeps the recording small."""
    return every * math.ceil(time / every / MOST_DEFAULT_SAMPLES * (1 - 1e-12))


def warn_if_thinned(time: float, every: float) -> None:
    if thinned(time, every) > every:
        warn(
            f"samples are {thinned(time, every):g} apart instead of {every:g}, to keep to a "
            "million. Set every to choose the interval yourself."
        )


def sample_times(time: float, every: float, columns: int) -> Floats:
    """0, every, 2·every, …, and `time` itself."""
    size = 8 * (time / every + 2) * (columns + 1)
    if size > MOST_RECORDED_BYTES:
        raise ArgumentError(
            f"the recording would take {size / 2**30:.3g} GiB, and the limit is "
            f"{MOST_RECORDED_BYTES // 2**30} GiB. Raise every, or record fewer units."
        )
    intervals = max(1, math.ceil(time / every - 1e-9))
    times = np.arange(intervals + 1) * every
    times[-1] = time
    return times


def check_run(settings: Settings, system: str, discard: float) -> None:
    """What can be told of the options without the model."""
    if not (is_real(discard) and 0 <= discard < settings.time):
        raise ArgumentError(f"discard must be at least 0 and less than time, and is {discard}")
    if system == "exact":
        check_choice("for the exact system, method", settings.method or "heun", ("heun", "euler"))
    else:
        check_choice(
            "for a mean field, method", settings.method or "heun", ("dopri5", "heun", "euler")
        )
    if settings.rtol is not None and (system == "exact" or settings.method in ("heun", "euler")):
        what = "the exact system" if system == "exact" else settings.method
        raise ArgumentError(f"{what} takes fixed steps, so it has no rtol: set dt instead")
    if settings.units and system != "exact":
        raise ArgumentError("a mean field has no single units: units needs the exact system")
