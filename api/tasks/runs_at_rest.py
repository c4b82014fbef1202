"""A run of the exact system from an equilibrium, with the fluctuations that it shows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from popc.core.bound_model import BoundModel
from popc.core.fluctuation_records import EquilibriumFluctuations, RunRequest, UnitsRun
from popc.io.stored_names import read_statistic
from popc.runtime.abi import EXACT, Kind, Statistic
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, collecting_warnings, warn
from popc.runtime.runs.recording import Recording
from popc.tasks.simulation import run_system

# In times of the slowest relaxation: the default length, the transient, a window of the spectrum,
# and the length below which the run shows little.
_LENGTH, _TRANSIENT, _WINDOW, _SHORT = 2000.0, 20.0, 40.0, 100.0
# Of a run whose length is not given: the steps times the units, and as how many units a step counts
# at the least.
_MOST_WORK, _LEAST_UNITS = 4e9, 200
_MOST_VALUES, _FEWEST_SAMPLES, _BANDS = 2**23, 18, 400
# Of the spread over the units.
_STRAYED = 0.3
# Relative to its peak: the part of a spectrum that the samples have to resolve.
_RESOLVED = 1e-3


def with_run(
    bound: BoundModel, request: RunRequest, found: EquilibriumFluctuations
) -> EquilibriumFluctuations:
    # A neutral mode may be a total that only the model's own start has right.
    start = (
        bound
        if found.neutral_roots and not _turns(found)
        else bound.with_init(*_start(bound, found))
    )
    slow, top = 1 / found.damping, _highest_frequency(found)
    time, dt, every = _timing(start, request, found, top)
    discard = min(_TRANSIENT * slow, time / 4)
    if time < _SHORT * slow:
        warn(
            f"the run lasts only {time / slow:.2g} relaxation times, so its spectrum and its "
            "standard deviations are rough. Raise time."
        )
    run = run_system(start, EXACT, time, discard, dt=dt, every=every, seed=request.seed)
    signals = _signals(run.recording, discard, found)
    window = min(_WINDOW * slow, (time - discard) / 4)
    spectra = {name: _spectrum(x, every, round(window / every)) for name, x in signals.items()}
    measured = UnitsRun(
        seed=int(run.options.seed),
        time=time,
        discard=discard,
        dt=dt,
        settled=_has_stayed(signals, found),
        std={x: y.std(axis=0).tolist() for x, y in signals.items() if x not in found.binned_std},
        binned_std={x: _binned(signals[x], every, found.bin) for x in found.binned_std},
        omega=next(iter(spectra.values()))[0],
        spectrum={name: each for name, (_, each) in spectra.items()},
    )
    return replace(found, run=measured)


def _turns(found: EquilibriumFluctuations) -> bool:
    return any(read_statistic(name).kind is Kind.COSINE for name in found.diffusion)


def _start(bound: BoundModel, found: EquilibriumFluctuations) -> Iterator[str]:
    """`init` lines with the equilibrium's means and about its spreads, averaged over any nodes."""
    state = {read_statistic(name): float(np.mean(x)) for name, x in found.state.items()}
    for statistic, value in state.items():
        variable = statistic.variable
        if statistic.kind is Kind.COSINE and statistic.harmonic == 1:
            order = complex(value, state[statistic._replace(kind=Kind.SINE)])
            width = math.sqrt(-2 * math.log(min(max(abs(order), 1e-6), 1)))
            yield f"{variable.name} ~ Normal({float(np.angle(order))!r}, {width!r})"
        elif (
            statistic.kind in (Kind.MEAN, Kind.GLOBAL)
            and variable not in bound.compiled.outline.events
        ):
            half = math.sqrt(3 * max(state.get(Statistic.cumulant(variable, variable), 0.0), 0.0))
            # A variable that is mostly of one sign may be undefined with the other.
            half = min(half, abs(value)) if abs(value) > half / 4 else half
            law = f"~ Uniform({value - half!r}, {value + half!r})" if half else f"= {value!r}"
            yield f"{variable.name} {law}"


def _highest_frequency(found: EquilibriumFluctuations) -> float:
    """Beyond it every spectrum has all but reached its floor."""
    top = found.damping
    for name, spectrum in found.spectrum.items():
        values = np.nan_to_num(spectrum.reshape(len(spectrum), -1)).mean(axis=1)
        if name not in found.binned_std and name not in found.diffusion:
            top = max(top, np.abs(found.omega[values > _RESOLVED * values.max()]).max(initial=0))
    return float(max(top, np.pi / found.bin if found.bin else 0.0))


def _timing(
    bound: BoundModel, request: RunRequest, found: EquilibriumFluctuations, top: float
) -> tuple[float, float, float]:
    """The length, the step and the recording interval. Samples fall on steps, since one between two
    would lack some of its variance.
    """
    with collecting_warnings():
        trial = min(5 / found.damping, 2000 / top, request.time or math.inf)
        pilot = run_system(bound, EXACT, trial, dt=request.dt, seed=0).recording
    assert pilot.dt
    dt, nodes = request.dt or pilot.dt, bound.nodes.count if bound.nodes else 1
    work = max(nodes * (sum(pilot.sizes.values()) + nodes - 1), _LEAST_UNITS)
    time = request.time or float(f"{min(_LENGTH / found.damping, _MOST_WORK * dt / work):.1e}")
    columns = sum(each[0].size for each in pilot.quantities.values())
    every = max(min(np.pi / (2 * top), time / 64), time * columns / _MOST_VALUES)
    if found.bin:
        every = found.bin / max(round(found.bin / every), 1)
    if request.dt or every < dt:
        steps, in_bin = max(round(every / dt), 1), round((found.bin or 0.0) / dt)
        return time, dt, dt * next(x for x in range(steps, 0, -1) if in_bin % x == 0)
    return time, every / math.ceil(every / dt), every


def _signals(run: Recording, discard: float, found: EquilibriumFluctuations) -> dict[str, Floats]:
    """The last sample may come early."""
    first = max(int(np.searchsorted(run.times, discard)), 1)
    if len(run.times) - first < _FEWEST_SAMPLES:
        raise ArgumentError("the run has too few steps for a spectrum. Raise time, or lower dt.")
    return {x.name: y[first:-1] for x, y in run.quantities.items() if x.name in found.std}


def _spectrum(signal: Floats, every: float, window: int) -> tuple[Floats, Floats]:
    """Welch's, two-sided and in radians, and averaged over bands that widen with the frequency.

    It ends well below the highest frequency of the samples, onto which all higher ones fold.
    """
    from scipy.signal import welch

    centred, window = signal - signal.mean(axis=0), max(window, _FEWEST_SAMPLES - 1)
    cycles, density = welch(centred, 1 / every, nperseg=window, detrend=False, axis=0)
    end = max(len(cycles) // 3, 4)
    firsts = np.unique(np.geomspace(2, end, _BANDS).astype(int))
    counts = np.diff(firsts)
    omegas, sums = (np.add.reduceat(x, firsts)[:-1] for x in (2 * np.pi * cycles, density / 2))
    return omegas / counts, (sums.T / counts).T


def _binned(signal: Floats, every: float, width: float | None) -> Any:
    """NaN unless the bins are made of whole samples."""
    count = round((width or 0.0) / every)
    if not (width and math.isclose(count * every, width) and len(signal) > 2 * count):
        return np.full(signal.shape[1:], np.nan).tolist()
    bins = signal[: len(signal) // count * count].reshape(-1, count, *signal.shape[1:])
    return bins.mean(axis=1).std(axis=0).tolist()


def _has_stayed(signals: dict[str, Floats], found: EquilibriumFluctuations) -> bool:
    """A mean may be off by a few fluctuations, and by a part of the units' own spread."""
    for name, value in found.state.items():
        statistic = read_statistic(name)
        if name not in signals or name in found.diffusion or not statistic.is_mean:
            continue
        variance = found.state.get(Statistic.cumulant(*statistic.variables * 2).name, 0.0)
        spread = 0.5 if statistic.kind is not Kind.MEAN else np.sqrt(np.abs(variance))
        allowed = 3 * np.nan_to_num(found.std[name]) + _STRAYED * (
            np.abs(value) if name in found.binned_std else spread + 1e-6 * np.abs(value)
        )
        if (np.abs(signals[name].mean(axis=0) - value) > allowed).any():
            warn(
                f"in the run, {name} does not stay at the equilibrium: its average is "
                f"{signals[name].mean():.4g} instead of {np.mean(value):.4g}. See popc compare."
            )
            return False
    return True
