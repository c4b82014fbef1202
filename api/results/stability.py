"""Equilibria with their characteristic roots."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.bound_model import Setting
from popc.io.files import PathLike
from popc.results.result import Record, Result, Table, plain, shown
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.equilibria.search import Equilibria, find_equilibria
from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.steady.conserved import pinned
from popc.runtime.field.system import FieldSystem
from popc.runtime.spectrum.delay_matrix import linearise
from popc.runtime.spectrum.roots import spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Equilibrium:
    state: dict[str, float]
    observables: dict[str, float]
    stable: bool
    unstable_roots: int
    # The roots at 0 that a whole family of equilibria has. They do not count against `stable`.
    neutral_roots: int
    # Rightmost first, both members of a pair, with multiplicity.
    roots: Complexes


@dataclass(frozen=True)
class Unphysical:
    state: dict[str, float]
    observables: dict[str, float]
    reason: str


@dataclass(frozen=True, repr=False)
class Stability(Result):
    equilibria: list[Equilibrium]
    unphysical: list[Unphysical]
    # Whether algebra shows that there are no others. If not, they come from a search.
    complete: bool

    def to_dict(self) -> dict[str, Any]:
        found = {key: list(map(asdict, getattr(self, key))) for key in ("equilibria", "unphysical")}
        return dict(plain({"system": self.system, **found, "complete": self.complete}))

    def tables(self) -> list[Table]:
        tables = []
        for number, each in enumerate(self.equilibria, 1):
            caption = f"Equilibrium {number} of the {self.system} system: {_verdict(each)}"
            tables.append(Table(caption, (), list((each.state | each.observables).items())))
            roots = [
                [shown(root.real) + f" ± {shown(root.imag)}i" * (root.imag > 0)]
                for root in each.roots.tolist()
                if root.imag >= 0
            ]
            tables.append(Table("Rightmost roots", (), roots))
        if self.unphysical:
            names = list(self.unphysical[0].state)
            rows = [[each.reason, *each.state.values()] for each in self.unphysical]
            tables.append(Table("Unphysical, and left out", ["because", *names], rows, digits=4))
        if not self.complete:
            tables.append(Table("These come from a search, which a higher resolution widens."))
        return tables

    def plot(self, path: PathLike | None = None) -> "Figure":
        from popc.plots.spectra import plot_spectra

        return plot_spectra(self, self._setting.name, path)

    def _records(self) -> list[Record]:
        return [
            (
                {
                    "equilibrium": number,
                    "stable": each.stable,
                    "unstable_roots": each.unstable_roots,
                }
                | {"root_real": root.real, "root_imag": root.imag},
                each.state | each.observables,
            )
            for number, each in enumerate(self.equilibria, 1)
            for root in each.roots.tolist()
        ]


def _verdict(equilibrium: Equilibrium) -> str:
    count = equilibrium.unstable_roots
    verdict = "stable" if equilibrium.stable else "marginal, with a root on the imaginary axis"
    if count:
        verdict = f"unstable, with {count} root{'s' * (count > 1)} in the right half-plane"
    return verdict + " (it stands for a whole family of equilibria)" * bool(
        equilibrium.neutral_roots
    )


def named(field: FieldSystem, quantities: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state and the observables."""
    values = dict(zip(field.quantities, quantities, strict=True))
    observables = {name: values.pop(name) for name in field.layout["observables"]}
    return values, observables


def no_equilibrium(found: Equilibria, where: str) -> ComputationError:
    cause = "there is no" if found.is_complete else "the search found no"
    remedy = "Simulate to see where the state goes, or try other parameters"
    if not found.is_complete:
        remedy += ", an initial state near the equilibrium that you expect, or a higher resolution"
    reasons = [each.unphysical for each in found.found if each.unphysical]
    others = f" ({reasons[0]} at another)" if reasons else ""
    kind = "physical equilibrium" if reasons else "equilibrium"
    return ComputationError(f"none found: {cause} {kind} {where}{others}. {remedy}.")


def analyse_stability(
    setting: Setting, name: str, field: FieldSystem, roots: int, resolution: int
) -> Stability:
    parameters = setting.values
    field = pinned(field, parameters)
    found = find_equilibria(field, parameters, resolution)
    if not found.physical:
        raise no_equilibrium(found, "at these parameters")
    equilibria = []
    for each in found.physical:
        warn_if_held_unstable(field, each.state, parameters)
        with field.watching():
            result = spectrum(linearise(field, each.state, parameters), roots)
        is_stable = not result.unstable and result.on_axis <= each.freedom
        state, observables = named(field, each.quantities.tolist())
        neutral = each.freedom + len(field.conserved)
        listed = np.insert(result.roots, result.unstable, np.zeros(len(field.conserved)))
        equilibria.append(
            Equilibrium(state, observables, is_stable, result.unstable, neutral, listed)
        )
    unphysical = [
        Unphysical(*named(field, each.quantities.tolist()), each.unphysical)
        for each in found.found
        if each.unphysical
    ]
    return Stability(setting, name, equilibria, unphysical, found.is_complete)


def warn_if_held_unstable(field: FieldSystem, state: Floats, parameters: Floats) -> None:
    if field.held and field.held_growth(state[field.sources], parameters) > 1e-7:
        warn(
            "at an equilibrium the held variables' own stationary values are unstable, so the "
            "adiabatic reduction does not hold there. Use the moments system."
        )
