"""What the control of the step has to know of a method."""

from typing import NamedTuple


class Method(NamedTuple):
    name: str
    # The power of the step as which its error estimate falls; 0 if it takes fixed steps.
    error_order: int = 0
    # For fixed steps: by how much the rates may change within one, relative to their size.
    target_change: float = 0.0
    # Whether it converges to Stratonovich's integral of a noise, rather than to Itô's.
    is_stratonovich: bool = False
    # Whether it calls the Jacobian's kernel, which is not compiled otherwise.
    needs_jacobian: bool = False

    @property
    def is_adaptive(self) -> bool:
        return self.error_order > 0


# For a change c, Heun's relative error in a frequency is c²/6, and Euler's in an amplitude is c/2
# for each radian.
HEUN = Method("heun", target_change=0.05, is_stratonovich=True)
EULER = Method("euler", target_change=0.01)
