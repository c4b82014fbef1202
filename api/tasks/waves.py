"""What the analyses of waves share: their systems, on grids if they need them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ComputationError, NoneFoundError, warn
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.runs.blas import blas_threads_for
from popc.runtime.runs.grid_options import Discretisation
from popc.runtime.runs.stages import stage
from popc.runtime.waves.closures.systems import wave_systems
from popc.runtime.waves.generators import NotSoughtError
from popc.runtime.waves.system import WaveSystem
from popc.tasks.analysis import Analysis, Ranges

if TYPE_CHECKING:
    from popc.runtime.density.steady.errors import Check

T = TypeVar("T")


class OnWaves(NamedTuple, Generic[T]):
    # None if no waves were sought: there is no symmetry, or `omission` says why not.
    found: list[T] | None
    omission: str | None = None
    grid: Discretisation | None = None


def on_waves(
    analysis: Analysis,
    field: SteadySystem | None,
    work: Callable[[WaveSystem, Ranges], list[T]],
    checked: "Callable[[T, Check], tuple[T, float]]",
    ranges: Ranges,
    roots: int = 0,
) -> OnWaves[T]:
    """As `Analysis.solved`, for each system of waves. A closure comes with its prepared `field`.

    A failure here must not take the equilibria away.
    """
    try:
        if not isinstance(field, SteadyField):
            return _on_grids(analysis, work, checked, ranges, roots)
        with blas_threads_for(field.size):
            where = analysis.samples(ranges), analysis.bound.values
            if not (systems := wave_systems(field, *where, analysis.resolution)):
                return OnWaves(None)
            with stage("searching for waves"):
                return OnWaves([x for each in systems for x in work(each, ranges)])
    except NotSoughtError as cause:
        return OnWaves(None, f"Waves were not sought, since {cause}.")
    except NoneFoundError:
        return OnWaves([])
    except ComputationError as failure:
        warn(f"the waves are left out: {failure}")
        return OnWaves(None, "The waves are left out, since their analysis has failed.")


def _on_grids(
    analysis: Analysis,
    work: Callable[[WaveSystem, Ranges], list[T]],
    checked: "Callable[[T, Check], tuple[T, float]]",
    ranges: Ranges,
    roots: int,
) -> OnWaves[T]:
    from popc.runtime.density.steady.ranges import Request
    from popc.runtime.waves.densities.symmetry import symmetry_over
    from popc.runtime.waves.densities.systems import solved_on_waves

    bound, samples = analysis.bound, analysis.samples(ranges)
    layout = bound.compiled.density()
    if (symmetry := symmetry_over(layout, samples, bound.values)) is None:
        return OnWaves(None)

    def on_each(systems: Sequence[WaveSystem], narrowed: Ranges) -> list[list[T]]:
        return [work(each, narrowed) for each in systems]

    def all_checked(found: list[list[T]], checks: "list[Check]") -> tuple[list[list[T]], float]:
        pairs = [[checked(x, y) for x in own] for own, y in zip(found, checks, strict=True)]
        errors = (error for own in pairs for _, error in own)
        return [[x for x, _ in own] for own in pairs], max(errors, default=0.0)

    request = Request(bound.values, ranges, (), analysis.grid, analysis.resolution, roots)
    with blas_threads_for(len(layout.unknowns)), stage("searching for waves"):
        found, grid = solved_on_waves(layout, symmetry, samples, request, on_each, all_checked)
    return OnWaves([x for own in found for x in own], None, grid if any(found) else None)


def finer_of(first: Discretisation | None, second: Discretisation | None) -> Discretisation | None:
    """The equilibria and the waves have grids of their own. This covers both."""
    if first is None or second is None:
        return first or second
    cells = {name: max(count, second.cells[name]) for name, count in first.cells.items()}
    spans = ((name, *span, *second.domain[name]) for name, span in first.domain.items())
    domain = {name: (min(ends), max(ends)) for name, *ends in spans}
    return Discretisation(cells, domain, max(first.error, second.error))


def nothing_found(failure: NoneFoundError, waves: OnWaves[T]) -> NoneFoundError:
    """For a search that has found no equilibrium, and no wave either."""
    more = waves.omission or ("" if waves.found is None else "No wave was found either.")
    return NoneFoundError(f"{failure} {more}".strip())
