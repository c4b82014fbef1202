"""The periodic orbit that a run approaches."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.bound_model import Setting
from popc.io.files import PathLike
from popc.results.result import Record, Result, Table, plain, shown
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.cycles.attractor import Fate, fate, resolved
from popc.runtime.equilibria.search import refuse_drives
from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.steady.conserved import pinned
from popc.runtime.field.system import FieldSystem
from popc.runtime.spectrum.delay_matrix import linearise
from popc.runtime.spectrum.roots import spectrum
from popc.tasks.orbits import fine_positions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 400_000
_TOLERANCE = 3e-6


@dataclass(frozen=True, repr=False)
class Cycle(Result):
    period: float
    stable: bool
    # Largest first, with the trivial one.
    multipliers: Complexes
    trivial_error: float
    # The mesh's, and one period of every variable and observable.
    intervals: int
    t: Floats
    profile: dict[str, Floats]

    def to_dict(self) -> dict[str, Any]:
        keys = (
            "system",
            "period",
            "stable",
            "multipliers",
            "trivial_error",
            "intervals",
            "t",
            "profile",
        )
        return dict(plain({key: getattr(self, key) for key in keys}))

    def tables(self) -> list[Table]:
        caption = (
            f"A{' ' if self.stable else 'n un'}stable cycle of the {self.system} system, with the "
            f"period {shown(self.period)}"
        )
        rows = [
            [name, float(np.trapezoid(x, self.t) / self.period), float(x.min()), float(x.max())]
            for name, x in self.profile.items()
        ]
        multipliers = [
            [shown(each.real, 7) + f" ± {shown(each.imag, 7)}i" * (each.imag > 0), abs(each)]
            for each in self.multipliers.tolist()
            if each.imag >= 0
        ]
        said = (
            f"Floquet multipliers (the trivial one is off by {self.trivial_error:.1e}, on "
            f"{self.intervals} intervals)"
        )
        return [
            Table(caption, ["", "mean", "min", "max"], rows, 5),
            Table(said, ["value", "modulus"], multipliers, 7),
        ]

    def plot(self, path: PathLike | None = None) -> "Figure":
        from popc.plots.cycles import plot_cycle

        return plot_cycle(self, self._setting, path)

    def _records(self) -> list[Record]:
        columns = {name: x.tolist() for name, x in self.profile.items()}
        return [
            ({"t": t}, {name: x[row] for name, x in columns.items()})
            for row, t in enumerate(self.t.tolist())
        ]

    def _attributes(self) -> dict[str, Any]:
        parts = {
            "multipliers_real": self.multipliers.real,
            "multipliers_imag": self.multipliers.imag,
        }
        return {"period": self.period, "stable": int(self.stable), **parts}


def find_cycle(setting: Setting, system: str, multipliers: int, resolution: int) -> Cycle:
    field, parameters = pinned(setting.compiled.field(system), setting.values), setting.values
    refuse_drives(field, "free periodic orbits")
    outcome = fate(field, parameters, None, _MOST_STEPS * resolution)
    if (
        outcome.rest is not None
        and spectrum(linearise(field, outcome.rest, parameters), 1).unstable
    ):
        warn("the run rests on an unstable equilibrium, held by its symmetry, so it was nudged off")
        start = outcome.rest + 1e-3 * (np.abs(outcome.rest) + 1e-3) * np.cos(np.arange(field.size))
        start -= field.conserved.T @ field.conserved @ (start - outcome.rest)
        outcome = fate(
            field, parameters, lambda t: np.outer(start, np.ones(len(t))), _MOST_STEPS * resolution
        )
    if outcome.orbit is None:
        raise _no_cycle(field, outcome)
    orbit, found, error = resolved(outcome.orbit, multipliers, _TOLERANCE)
    if not error < 1e-4:
        warn(
            f"the multipliers are uncertain by about {error:.1g}: the orbit is close to a canard, "
            "a fold or a homoclinic orbit"
        )
    if reason := orbit.why_inadmissible():
        warn(f"along this cycle {reason}")
    positions = fine_positions(orbit, max(2, 1000 // len(orbit.mesh.widths)))
    profile = dict(zip(field.quantities, orbit.quantities_at(positions).T, strict=True))
    # The run came here, so multipliers that are lost in their error do not make it unstable.
    is_stable = found.unstable is None or not (np.abs(found.others) > 1 + error).any()
    return Cycle(
        setting,
        system,
        orbit.period,
        bool(is_stable),
        found.multipliers,
        found.trivial_error,
        len(orbit.mesh.widths),
        positions * orbit.period,
        profile,
    )


def _no_cycle(field: FieldSystem, outcome: Fate) -> ComputationError:
    if outcome.rest is not None:
        return ComputationError(
            f"no cycle: the run comes to rest, at {field.unknowns[0]} = {outcome.rest[0]:.6g}. "
            "Start it elsewhere with init, or look for cycles with bifurcations --cycles."
        )
    return ComputationError(
        f"no cycle: by t = {outcome.time:.6g} the run has approached no isolated periodic orbit. "
        "It may be chaotic or quasiperiodic, or settle very slowly: simulate it to see, or raise "
        "the resolution to run longer."
    )
