"""What the tangent equations of a mean field need beside its Jacobian."""

from typing import NamedTuple

from popc.runtime.abi.common import CompiledFunction
from popc.runtime.abi.outline import Span


class JumpingRate(NamedTuple):
    """An equation whose right side may jump as the state moves."""

    name: str
    place: Span
    # Whether it jumps only where a variance is 0, and is smooth otherwise.
    needs_point_mass: bool = False


class TangentLayout(NamedTuple):
    """A network has none of these kernels. All but the first write a row for each formula: its
    value, and then its derivatives by the values and by the time.
    """

    jumping: tuple[JumpingRate, ...] = ()
    # The Jacobian of the rates with their common noise, if they have any.
    noisy_jacobian: CompiledFunction | None = None
    # Functions that change their sign wherever a rate may jump.
    switches: CompiledFunction | None = None
    switch_count: int = 0
    # The events' levels, and for each event the values that it gives its variables.
    levels: CompiledFunction | None = None
    jumps: tuple[CompiledFunction, ...] = ()
