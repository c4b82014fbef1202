"""Whether the closure holds, and the reasons in words."""

from dataclasses import dataclass

from popc.runtime.abi import MOMENTS, REDUCED, SystemKind
from popc.runtime.comparison.departures import OF_SHAPE, Assumption, departures
from popc.runtime.comparison.errors import LARGE, SMALL, Error
from popc.runtime.comparison.trials import Trial
from popc.runtime.measures.window import Window

VERDICTS = ("holds", "doubtful", "fails")
# With fewer units, the allowance for fluctuations would hide a failure.
FEWEST_UNITS = 30
_MOST_REASONS = 3


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reasons: list[str]
    # For each mean field on its own.
    verdicts: dict[SystemKind, str]


def judge(exact: Window, moments: Trial, reduced: Trial) -> Judgement:
    """The closure's verdict, lowered where the adiabatic step does worse.

    Eliminated variances that are wrong while the means are right make it doubtful, and no more.
    """
    verdicts = {MOMENTS: _grade(moments), REDUCED: _grade(reduced)}
    verdict, reasons = verdicts[MOMENTS], _reasons(MOMENTS, moments)
    if verdict != "holds":
        reasons += _departure(exact, moments.window)
    if VERDICTS.index(verdicts[REDUCED]) > VERDICTS.index(verdict):
        of_means = [each.size for each in reduced.errors if each.kind != "variance"]
        is_mild = reduced.has_their_attractor or (reduced.window and max(of_means) <= LARGE)
        verdict = max(verdict, "doubtful" if is_mild else "fails", key=VERDICTS.index)
        reasons.append(
            "The adiabatic step goes wrong here, rather than the closure: the eliminated variables "
            "do not keep up with the means. Use the moments system."
            if verdicts[MOMENTS] == "holds"
            else "The adiabatic step adds to the error."
        )
        reasons += _reasons(REDUCED, reduced)
    few = {name: n for name, n in exact.recording.sizes.items() if 1 < n < FEWEST_UNITS}
    if verdict == "holds" and few and exact.fluctuates:
        verdict = "doubtful"
        name, size = next(iter(few.items()))
        reasons.append(
            f"{name} has only {size} units, whose fluctuations would hide an error. Compare with "
            f"{FEWEST_UNITS} or more."
        )
    return Judgement(verdict, reasons, verdicts)


def _grade(trial: Trial) -> str:
    is_unphysical = trial.window and trial.window.recording.is_unphysical
    if trial.error <= SMALL and not is_unphysical:
        return "holds"
    return "doubtful" if trial.error <= LARGE or trial.has_their_attractor else "fails"


def _reasons(system: SystemKind, trial: Trial) -> list[str]:
    if trial.window is None:
        return [f"The {system.name} system breaks down where the units go on: {trial.failure}"]
    worst: dict[str, Error] = {}
    for each in trial.errors:
        if each.size > SMALL:
            worst.setdefault(each.kind, each)
    reasons = [_said(system, each) for each in list(worst.values())[:_MOST_REASONS]]
    if not reasons:
        reasons = [
            f"The {system.name} system agrees with the units: beyond finite-N fluctuation, its "
            f"largest error is {trial.error:.1%}."
        ]
    if list(worst) == ["variance"]:
        reasons.append("The means, and their periods, agree.")
    if trial.is_chance:
        reasons.append(
            "The start lies between attractors, and chance chooses among them. The mean field is "
            "compared on the one that the units took."
        )
    if trial.has_their_attractor:
        reasons.append(
            f"The {system.name} system has the units' attractor too, but does not reach it from "
            "this start. Fluctuations may have carried the units there: raise N to see."
        )
    return reasons + [f"In the {system.name} system, {each}" for each in trial.warnings]


def _said(system: SystemKind, error: Error) -> str:
    name, exact, field = error.quantity.name, error.exact, error.field
    if isinstance(exact, str) or isinstance(field, str):
        classes = f"{exact} for the units, and {field} in the {system.name} system"
        return f"{name} is of the class {classes}."
    values = f"{exact:.4g} for the units, and {field:.4g} in the {system.name} system"
    if error.kind in ("density", "observable"):
        frame = ", in a frame that turns with Z" if error.is_in_turning_frame else ""
        return (
            f"The distribution of {name} in time is off by {error.measured:.0%} of its spread. Its "
            f"average is {values}{frame}."
        )
    subject = {"variance": "", "period": "The period of ", "rotation": "The rate of turning of "}
    ratio = max(exact, field) / min(exact, field) if min(exact, field) > 0 else 0
    off = f"{ratio:.3g}-fold" if ratio > 2 else f"by {error.measured:.0%}"
    return f"{subject[error.kind]}{name} is {values}: wrong {off}."


def _departure(exact: Window, field: Window | None) -> list[str]:
    found = list(departures(exact, field))
    if found and all(x.assumption is Assumption.OTT_ANTONSEN and x.size < SMALL / 2 for x in found):
        return [
            "The units do keep to the Ott–Antonsen ansatz, for which the reduction is exact as N "
            "grows. So the difference comes from finite N, or from the step: raise N to see."
        ]
    shapes = [each for each in found if each.assumption in OF_SHAPE and abs(each.size) > 0.5]
    listed = ", ".join(f"{each.name} is {each.size:.2g}" for each in shapes[:4])
    return [f"The units are not distributed normally: the {listed}."] if shapes else []
