"""Every equilibrium with its roots."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from popc.core.records import Equilibrium, Unphysical
from popc.results.stability import Stability
from popc.runtime.equilibria.search import Equilibria
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import check_whole
from popc.runtime.runs.stages import stage
from popc.runtime.spectrum.roots import spectrum
from popc.tasks.analysis import Analysis, Ranges, named

if TYPE_CHECKING:
    from popc.runtime.density.steady.errors import Check

_Found = tuple[Stability, Equilibria]
# Times the delay: no list of roots reaches so far to the left, whatever lies there.
_FAR = 25.0


def analyse_stability(analysis: Analysis, roots: int) -> Stability:
    check_whole("roots", roots, 1, 1000)
    parameters = analysis.bound.values

    def work(field: SteadySystem, _: Ranges) -> _Found:
        found, equilibria = analysis.equilibria(field), []
        for each in found.physical:
            field.warn_if_doubtful(each.state, parameters)
            with field.checking_accuracy(), stage("finding the roots"):
                matrix = field.characteristic(each.state, parameters)
                result = spectrum(matrix, roots)
            is_stable = result.is_stable(each.freedom)
            state, observables = named(field, each.quantities.tolist())
            neutral = each.freedom + field.conserved_totals
            listed = np.insert(result.roots, result.unstable, np.zeros(field.conserved_totals))
            count = result.unstable
            is_near = matrix.abscissa > -np.inf and matrix.abscissa * matrix.memory_time > -_FAR
            is_cut = is_near and len(result.roots) < count + roots
            spectral = count, neutral, listed, matrix.abscissa if is_cut else None
            equilibria.append(Equilibrium(state, observables, is_stable, *spectral))
        rest = ((named(field, each.quantities.tolist()), each.unphysical) for each in found.found)
        unphysical = [Unphysical(*values, reason) for values, reason in rest if reason]
        lists = equilibria, unphysical, found.is_complete
        return Stability(analysis.bound, analysis.system, *lists), found

    def checked(first: _Found, check: "Check") -> tuple[_Found, float]:
        (result, found), equilibria, errors = first, [], []
        for own, each in zip(result.equilibria, found.physical, strict=True):
            confirmed, error = check.of_equilibrium(each, parameters, own.roots)
            equilibria.append(replace(own, roots=confirmed))
            errors.append(error)
        densities = check.system.distributions([x.state for x in found.physical], parameters)
        return (replace(result, equilibria=equilibria, _densities=densities), found), max(errors)

    (result, _), grid = analysis.solved(work, checked, roots=roots)
    return replace(result, discretisation=grid)
