"""The linear-noise approximation at an equilibrium of any mean field."""

from popc.core.bound_model import BoundModel
from popc.dsl.diagnostics import error
from popc.runtime.abi import NoiseLayout, SystemKind
from popc.runtime.arrays import Floats
from popc.runtime.equilibria.search import Equilibrium
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ArgumentError
from popc.runtime.field.noise.closure import ClosureNoise
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.fluctuations.linear import LinearNoise
from popc.runtime.fluctuations.prediction import Prediction
from popc.runtime.spectrum.roots import spectrum

# Each frequency takes a full matrix.
_MOST_UNKNOWNS = 700


def noise_layout(bound: BoundModel, system: SystemKind) -> NoiseLayout:
    layout = bound.compiled.noise(system)
    if refusal := layout.refusal:
        raise error(bound.compiled.place(refusal.place), refusal.cause, refusal.remedy)
    return layout


def sizes_of(bound: BoundModel, system: SystemKind) -> dict[str, int]:
    layout = noise_layout(bound, system)
    return dict(zip(layout.populations, map(round, layout.sizes(bound.values)), strict=True))


def refuse_large(field: SteadySystem) -> None:
    if field.size > _MOST_UNKNOWNS:
        raise ArgumentError(
            f"this mean field has {field.size} unknowns, and fluctuations takes up to "
            f"{_MOST_UNKNOWNS}. Take fewer nodes or a lower closure, or simulate the exact system."
        )


def linear_noise(
    bound: BoundModel, system: SystemKind, field: SteadySystem, state: Floats
) -> LinearNoise:
    if isinstance(field, SteadyField):
        return ClosureNoise(field, state, bound.values, noise_layout(bound, system))
    from popc.runtime.density.steady.noise import DensityNoise
    from popc.runtime.density.steady.system import DensitySystem

    assert isinstance(field, DensitySystem)
    return DensityNoise(field, state, bound.values, sizes_of(bound, system))


def predicted(
    bound: BoundModel, system: SystemKind, field: SteadySystem, equilibrium: Equilibrium
) -> Prediction | None:
    """None unless the equilibrium is stable."""
    matrix = field.characteristic(equilibrium.state, bound.values)
    found = spectrum(matrix)
    if not found.is_stable(equilibrium.freedom):
        return None
    noise = linear_noise(bound, system, field, equilibrium.state)
    return Prediction(field, equilibrium, matrix, found, noise)
