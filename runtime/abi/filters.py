"""The filters that stand for distributed delays in a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

TAPS = 4
# The stages for a law of each kind. A gamma law whose shape is a smaller whole number by the
# model's text has just so many.
STAGES = {"Gamma": 24, "Uniform": 12}
# After all else that the model's `p` holds comes each filter's handle, and then these in turn.
BY_TAP = ("delays", "tap_weights")
BY_STAGE = ("rates", "returns", "removals", "weights", "levels")


class FilterLayout(NamedTuple):
    name: str
    kind: str
    stages: int
    # (p): the two arguments of the law.
    arguments: Callable[[Any], list[Any]]
