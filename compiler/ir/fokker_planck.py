"""The FokkerPlanck system: an equation for each population's density, joined by averages."""

from dataclasses import dataclass

from popc.compiler.ir.atoms import Average, Expr, Local
from popc.compiler.ir.delay_system import FieldVariable
from popc.compiler.ir.network import Event, Population, SpreadArgument
from popc.runtime.abi import Statistic


@dataclass(frozen=True)
class Threshold:
    """Of the first variable. Its place and the reset are in parameters and spread arguments."""

    event: Event
    place: Expr
    reset: Expr
    # The second variable just after the event, in itself and parameters; None if there is none.
    landing: Expr | None
    # Whether the second variable too is held for the refractory time.
    holds_second: bool


@dataclass(frozen=True)
class DensityEquation:
    """∂p/∂t = −Σᵢ ∂ᵢ(driftᵢ p) + Σᵢⱼ ∂ᵢ∂ⱼ(diffusionᵢⱼ p), for each value of the spread arguments.

    The drift is Itô's, and the diffusion is half the sum of the products of the noises' strengths.
    Both have been divided by the factors on the left of the unit's equations.
    """

    population: Population
    drift: tuple[Expr, ...]
    # The entries with i ≤ j that are not 0.
    diffusion: dict[tuple[int, int], Expr]
    # The spread arguments that are averaged by quadrature.
    spreads: tuple[SpreadArgument, ...]
    # The Lorentzian ones that have moved to their pole. The drift holds their centres, and
    # harmonic n of ∂p/∂t loses |n| times harmonic n of damping · p.
    poles: tuple[SpreadArgument, ...]
    damping: Expr
    # The part of each drift that Stratonovich noises add: ½ Σⱼ gⱼ ∂ⱼgᵢ for each.
    noise_drift: tuple[Expr, ...]
    threshold: Threshold | None

    @property
    def variables(self) -> list[Local]:
        return [each.symbol for each in self.population.variables]

    @property
    def coefficients(self) -> list[Expr]:
        return [*self.drift, *self.diffusion.values(), *([self.damping] if self.poles else [])]


@dataclass(frozen=True)
class FokkerPlanck:
    """Its expressions read Averages over the densities, and the States of the plain variables.

    An input is multiplied by COUPLED.
    """

    densities: tuple[DensityEquation, ...]
    # The global variables, and those of single units with no noise.
    plain: tuple[FieldVariable, ...]
    # The top level's events that have jumps.
    events: tuple[Event, ...]
    # The firing rates, and the averages at the present time that the equations read, delayed or
    # not. Each comes after those that it reads itself. Links and Pools are among them.
    averages: tuple[Average, ...]
    quantities: dict[Statistic, Expr]
