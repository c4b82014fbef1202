"""The drivers' machine code, made ahead of need. All models share it, so the smallest serves."""

from popc.core.bound_model import BoundModel
from popc.core.loading import from_source
from popc.dsl.diagnostics import Source
from popc.runtime.abi import EXACT, MOMENTS
from popc.runtime.errors import collecting_warnings
from popc.runtime.runs.garbage import collecting_seldom
from popc.tasks.analysis import Analysis
from popc.tasks.simulation import run_system
from popc.tasks.stability import analyse_stability


def smallest_model(start: str = "= 1") -> BoundModel:
    return from_source("decay", Source("decay", f"x' = -x(t - 1)\ninit x {start}"))


@collecting_seldom()
def compile_field_runs() -> None:
    with collecting_warnings():
        run_system(smallest_model(), MOMENTS, 1.0)


@collecting_seldom()
def compile_analyses() -> None:
    with collecting_warnings():
        analyse_stability(Analysis(smallest_model(), MOMENTS), 10)


@collecting_seldom()
def compile_exact_runs() -> None:
    """With a start that is drawn, which takes a driver too."""
    with collecting_warnings():
        run_system(smallest_model("~ Normal(0, 1)"), EXACT, 1.0)
