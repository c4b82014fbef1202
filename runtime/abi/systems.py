"""The systems of a model, and the parts of their code."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


@dataclass(frozen=True)
class SystemKind:
    """A way to describe a model's dynamics. Code asks for its abilities, and never for its name."""

    name: str
    # Whether it follows single units, which a run can record and go on from.
    has_units: bool = False
    # Whether it is a set of delay equations in formulas, which can be printed and exported.
    has_formulas: bool = False
    # Whether it has equilibria with a characteristic matrix, which the analyses need.
    can_be_linearised: bool = False
    # Whether the model's `adiabatic` line applies to it.
    is_adiabatic: bool = False
    # Whether it is solved on a grid, which popc has to choose.
    has_grid: bool = False


EXACT = SystemKind("exact", has_units=True)
MOMENTS = SystemKind("moments", has_formulas=True, can_be_linearised=True)
REDUCED = SystemKind("reduced", has_formulas=True, can_be_linearised=True, is_adiabatic=True)
DENSITY = SystemKind("density", can_be_linearised=True, has_grid=True)
SYSTEMS = {each.name: each for each in (EXACT, MOMENTS, REDUCED, DENSITY)}
CLOSURES = (MOMENTS, REDUCED)
# The mean fields that a comparison runs beside the exact system.
COMPARED = CLOSURES


class Part(StrEnum):
    """A system's code comes in parts, so that no command waits for one that it does not use."""

    MAIN = "main"
    # The exact system that records third and fourth cumulants too.
    CUMULANTS = "cumulants"
    # The exact system with the thresholds and resets of closure lorentzian moved out.
    FAR_THRESHOLDS = "far"
    # A mean field with all inputs at 0, which builds a history.
    UNCOUPLED = "uncoupled"
    HIGHER_DERIVATIVES = "higher"
    # What the linear-noise approximation adds to a mean field.
    NOISE = "noise"


class SystemKey(NamedTuple):
    system: SystemKind
    part: Part = Part.MAIN
    # Whether a mean field's distributed delays have given way to filters, as a run needs.
    has_filters: bool = False

    @property
    def prefix(self) -> str:
        """What the names in its generated code start with."""
        name = f"{self.system.name}_run" if self.has_filters else self.system.name
        return name if self.part is Part.MAIN else f"{name}_{self.part}"
