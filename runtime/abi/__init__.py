"""All that generated code tells the runtime.

The compiler fills these records and prints them into each generated module, where they also hold
that module's functions. This is the only part of the runtime that the compiler imports, so it needs
nothing but the standard library. In the signatures below, `p` is the array of parameter values.
"""

from popc.runtime.abi.common import (
    CompiledFunction,
    Delayed,
    DrawLayout,
    Function,
    TimeFunctions,
    Timing,
)
from popc.runtime.abi.density import DensityLayout, PlainEvent, ThresholdLayout, UnitLayout
from popc.runtime.abi.events import EventLayout, NoiseTerm, RateLayout, StepLayout
from popc.runtime.abi.exact import (
    COMMON_NOISES,
    DRIFT,
    KEPT_DRIFT,
    KEPT_NOISE,
    KEPT_TRAPEZOID,
    LATE_DRIFT,
    NOISE,
    ExactLayout,
    MeanPhase,
    Pass,
    PopulationLayout,
)
from popc.runtime.abi.field import (
    FURTHER_OUT,
    POINTS,
    DerivativeLayout,
    EquilibriumAlgebra,
    ExpressionGraph,
    FieldEvent,
    FieldEvents,
    FieldLayout,
    SparseDerivatives,
    Truncation,
)
from popc.runtime.abi.outline import INIT, Bound, Outline, Remark, Requirements, Span, ValueRule
from popc.runtime.abi.statistics import Kind, Statistic, Variable
from popc.runtime.abi.systems import (
    CLOSURES,
    COMPARED,
    DENSITY,
    EXACT,
    MOMENTS,
    REDUCED,
    SYSTEMS,
    Part,
    SystemKey,
    SystemKind,
)

__all__ = [
    "CLOSURES",
    "COMMON_NOISES",
    "COMPARED",
    "DENSITY",
    "DRIFT",
    "EXACT",
    "FURTHER_OUT",
    "INIT",
    "KEPT_DRIFT",
    "KEPT_NOISE",
    "KEPT_TRAPEZOID",
    "LATE_DRIFT",
    "MOMENTS",
    "NOISE",
    "POINTS",
    "REDUCED",
    "SYSTEMS",
    "Bound",
    "CompiledFunction",
    "Delayed",
    "DensityLayout",
    "DerivativeLayout",
    "DrawLayout",
    "EquilibriumAlgebra",
    "EventLayout",
    "ExactLayout",
    "ExpressionGraph",
    "FieldEvent",
    "FieldEvents",
    "FieldLayout",
    "Function",
    "Kind",
    "MeanPhase",
    "NoiseTerm",
    "Outline",
    "Part",
    "Pass",
    "PlainEvent",
    "PopulationLayout",
    "RateLayout",
    "Remark",
    "Requirements",
    "Span",
    "SparseDerivatives",
    "Statistic",
    "StepLayout",
    "SystemKey",
    "SystemKind",
    "ThresholdLayout",
    "TimeFunctions",
    "Timing",
    "Truncation",
    "UnitLayout",
    "ValueRule",
    "Variable",
]
