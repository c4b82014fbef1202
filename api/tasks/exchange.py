"""Exports to XPPAUT and DDE-BifTool, and imports from XPPAUT."""

from contextlib import suppress

import numpy as np

from popc._version import __version__
from popc.compiler.codegen.field import field_values
from popc.compiler.derivation import Derivation
from popc.compiler.export.common import Numbers
from popc.compiler.export.ddebiftool import export_ddebiftool
from popc.compiler.export.xpp import export_xpp
from popc.core.bound_model import Setting
from popc.dsl.diagnostics import Diagnostic, ModelError, Source
from popc.dsl.xpp.translate import translate
from popc.io.files import PathLike, read_text
from popc.results.stability import no_equilibrium
from popc.runtime.equilibria.search import find_equilibria
from popc.runtime.errors import ArgumentError, ComputationError, warn
from popc.runtime.field.runs.simulate import solve_freely
from popc.runtime.field.system import FieldSystem
from popc.runtime.runs.options import check_choice, is_real, round_down

_MOST_PILOT_STEPS = 20_000


def exported(setting: Setting, system: str, to: str, time: float) -> str:
    check_choice("to", to, ("xpp", "ddebiftool"))
    if not (is_real(time) and time > 0):
        raise ArgumentError(f"time must be a positive number, and is {time!r}")
    compiled, values = setting.compiled, setting.values
    field, equations = compiled.field(system), compiled.derivation.field(system)
    title = f"The {system} system of {setting.name}, from popc {__version__}."
    parameters = dict(zip(compiled.parameter_names, values.tolist(), strict=True))
    delays = field.delays(values).tolist()
    if to == "xpp":
        start, dt = _pilot(field, setting, float(time))
        places = {
            name: each.place for name, each in compiled.derivation.network.observables.items()
        }
        return export_xpp(
            equations, places, Numbers(title, parameters, [start], delays, float(time), dt)
        )
    found = find_equilibria(field, values)
    if not found.physical:
        raise no_equilibrium(found, "to start DDE-BifTool from")
    states = [
        dict(zip(field.unknowns, each.state.tolist(), strict=True)) for each in found.physical
    ]
    text, warnings = export_ddebiftool(
        equations, field_values(equations)[1], Numbers(title, parameters, states, delays)
    )
    for warning in warnings + ["this export leaves the common noise out"] * bool(
        field.layout["stratonovich"]
    ):
        warn(warning)
    return text


def _pilot(field: FieldSystem, setting: Setting, time: float) -> tuple[dict[str, float], float]:
    """The initial state, and a fixed step as fine as the finest that an adaptive run keeps up."""
    solution = None
    try:
        for solution in solve_freely(field, setting.values, None, time, 1e-8):
            if solution.steps > _MOST_PILOT_STEPS:
                break
    except ComputationError:
        with suppress(ComputationError):
            *_, solution = solve_freely(field, setting.values, None, 1e-6 * time, 1e-8)
        if solution is None:
            raise
    assert solution is not None
    steps = np.diff(np.append(solution.step_times[solution.step_times >= 0], solution.now))
    shortest = float(solution.delays[solution.delays > 0].min(initial=np.inf))
    # XPPAUT is of first order with noise, and with delays: its stages all read the same past.
    finer = 50 if field.layout["stratonovich"] else 20 if shortest < np.inf else 2
    ordered = np.sort(steps[len(steps) // 20 :])
    # The many tiny steps at a jump take next to no time, and must not set the step.
    lasting = np.searchsorted(np.cumsum(ordered), 1e-3 * ordered.sum())
    fine = float(ordered[max(len(ordered) // 20, int(lasting))]) / finer
    dt = round_down(max(min(fine, time / 1000, shortest / 20), time / 1e7))
    state = solution.sample(np.zeros(1))[0][0, : field.size].tolist()
    return dict(zip(field.unknowns, state, strict=True)), dt


def imported(path: PathLike, as_unit: bool) -> str:
    """What the language refuses in the translation is reported at the line that it came from."""
    translation = translate(Source(str(path), read_text(path)), as_unit)
    try:
        Derivation(Source("model", translation.text), [], {})
    except ModelError as failure:
        places = translation.origins
        raise ModelError(
            *(Diagnostic(places[x.place.line - 1], x.cause, x.remedy) for x in failure.diagnostics)
        ) from None
    for each in translation.warnings:
        warn(str(each))
    return translation.text
