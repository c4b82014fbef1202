"""Every equilibrium with its roots, and what the other analyses share with that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popc.core.bound_model import BoundModel
from popc.core.records import Equilibrium, Unphysical
from popc.results.stability import Stability
from popc.runtime.abi import Kind, SystemKind
from popc.runtime.arrays import Floats
from popc.runtime.continuation.modes import mode_name, relative_phases
from popc.runtime.equilibria.search import Equilibria, find_equilibria
from popc.runtime.equilibria.system import SteadySystem, wrapped
from popc.runtime.errors import ComputationError, check_whole, warn
from popc.runtime.field.steady.units import prepared
from popc.runtime.runs.stages import stage
from popc.runtime.spectrum.matrix import CharacteristicMatrix
from popc.runtime.spectrum.roots import spectrum

# Shares of the ranges at which the model's units are judged. None is a round, special value.
_SAMPLE_PLACES = np.array([[0.53, 0.43], [0.11, 0.17], [0.89, 0.83]])


def check_analysis(bound: BoundModel, system: SystemKind, resolution: int) -> None:
    check_whole("resolution", resolution, 1, 100)
    bound.check(system)
    if system.has_formulas and bound.compiled.field_layout(system).common_noises:
        warn("this analysis leaves the common noise out")


def steady_system(
    bound: BoundModel, system: SystemKind, ranges: Mapping[str, tuple[float, float]] | None = None
) -> SteadySystem:
    """What every analysis takes. `ranges` are those of the parameters that it will change."""
    samples = np.tile(bound.values, (len(_SAMPLE_PLACES) if ranges else 1, 1))
    for axis, (name, (low, high)) in enumerate((ranges or {}).items()):
        samples[:, list(bound.params).index(name)] = low + (high - low) * _SAMPLE_PLACES[:, axis]
    return prepared(bound.compiled.field(system), samples)


def named(system: SteadySystem, quantities: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state and the observables."""
    state: dict[str, Any] = {}
    observables: dict[str, Any] = {}
    for each, value in zip(system.quantities, quantities, strict=True):
        (observables if each.kind is Kind.OBSERVABLE else state)[each.name] = value
    return state, observables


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
    bound: BoundModel, system: SystemKind, roots: int, resolution: int
) -> Stability:
    check_whole("roots", roots, 1, 1000)
    check_analysis(bound, system, resolution)
    field, parameters = steady_system(bound, system), bound.values
    with stage("searching for equilibria"):
        found = find_equilibria(field, parameters, resolution, is_thorough=True)
    if not found.physical:
        raise no_equilibrium(found, "at these parameters")
    equilibria = []
    for each in found.physical:
        field.warn_if_doubtful(each.state, parameters)
        with field.checking_accuracy(), stage("finding the roots"):
            result = spectrum(field.characteristic(each.state, parameters), roots)
        is_stable = result.is_stable(each.freedom)
        state, observables = named(field, each.quantities.tolist())
        neutral = each.freedom + field.conserved_totals
        listed = np.insert(result.roots, result.unstable, np.zeros(field.conserved_totals))
        count = result.unstable
        equilibria.append(Equilibrium(state, observables, is_stable, count, neutral, listed))
    rest = ((named(field, each.quantities.tolist()), each.unphysical) for each in found.found)
    unphysical = [Unphysical(*values, reason) for values, reason in rest if reason]
    return Stability(bound, system, equilibria, unphysical, found.is_complete)


def state_at(
    field: SteadySystem, states: Floats, parameters: Floats
) -> tuple[dict[str, Any], dict[str, Any]]:
    """An equilibrium's named state and observables."""
    # Newton's method leaves such a remnant of a value that is exactly 0.
    states = np.where(np.abs(states) < 1e-100, 0.0, states)
    return named(field, field.quantities_at(wrapped(field, states), parameters).tolist())


def oscillation(field: SteadySystem, matrix: CharacteristicMatrix, omega: float) -> dict[str, Any]:
    phases = relative_phases(field, matrix.null_vectors(1j * omega)[1])
    return {"omega": omega, "phases": phases, "mode": mode_name(phases)}
