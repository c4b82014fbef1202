"""What is known of a model before any of its systems is derived."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from popc.runtime.abi.common import Function
from popc.runtime.abi.statistics import Variable

# The name that messages give to an `init` line from outside the model's file.
INIT = "--init"
Bound = Literal["whole", "nonnegative", "positive", "nonzero"]


class Span(NamedTuple):
    """A place in the model's text, or in the text of an `init` line from outside it.

    It has no file name, which may differ the next time that the same text is loaded.
    """

    init: str | None
    start: int
    end: int


class Remark(NamedTuple):
    place: Span
    cause: str
    remedy: str


class ValueRule(NamedTuple):
    """A condition on an expression in the parameters."""

    condition: Bound
    # The subject of the message, such as "the delay".
    what: str
    place: Span
    parameters: tuple[str, ...]
    is_for_units_only: bool


class Requirements(NamedTuple):
    rules: tuple[ValueRule, ...]
    # (p): the value that each rule is about.
    values: Function


class Outline(NamedTuple):
    parameters: Mapping[str, float]
    constants: Mapping[str, float]
    latex: Mapping[str, str]
    has_adiabatic: bool
    # The parameters that set the size of a population.
    sizes: tuple[str, ...]
    # The events of the populations, whose means are firing rates.
    events: tuple[Variable, ...]
    warnings: tuple[Remark, ...]
    requirements: Requirements
