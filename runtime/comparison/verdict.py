"""Whether the closure holds, and the reasons in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from popc.runtime.abi import DENSITY, MOMENTS, REDUCED, SystemKind
from popc.runtime.comparison.departures import OF_SHAPE, Assumption, departures
from popc.runtime.comparison.errors import LARGE, SMALL, Error
from popc.runtime.comparison.nodes import node_errors
from popc.runtime.comparison.trials import Trial
from popc.runtime.measures.window import Window

VERDICTS = ("holds", "doubtful", "fails")
# With fewer units, the allowance for fluctuations would hide a failure.
FEWEST_UNITS = 30
_MOST_REASONS = 3
_MEASURES = {
    "density": "distribution in time",
    "observable": "distribution in time",
    "amplitude": "amplitude",
    "period": "period",
    "attractor": "class",
    "rotation": "rate of turning",
    "variance": "",
    "rate": "average",
    "modulus": "modulus of the mode",
    "synchrony": "synchrony",
}


@dataclass(frozen=True)
class Judgement:
    # None where the runs that are finished do not decide it.
    verdict: str | None
    reasons: list[str]
    # For each mean field on its own.
    verdicts: dict[SystemKind, str | None]
    # The closures that the model does not have.
    refused: tuple[SystemKind, ...] = ()
    density_reasons: list[str] = field(default_factory=list)


def judge(
    exact: Window,
    trials: Mapping[SystemKind, Trial],
    with_density: bool = False,
    refusals: Mapping[SystemKind, str] | None = None,
) -> Judgement:
    """`trials` are those that are finished, and `refusals` say why a closure could not be run."""
    final = {system: each for system, each in trials.items() if not each.is_provisional}
    found = replace(_of_closure(exact, final, refusals or {}), refused=tuple(refusals or ()))
    if not with_density:
        return found
    verdict, reasons = _of_density(exact, final.get(DENSITY))
    return replace(found, verdicts=found.verdicts | {DENSITY: verdict}, density_reasons=reasons)


def _of_density(exact: Window, trial: Trial | None) -> tuple[str | None, list[str]]:
    """A grid that gives out says nothing of the equation on it, and so gives no verdict."""
    if trial is None:
        return None, ["The comparison was interrupted before the density system could be judged."]
    if trial.failure:
        return None, [f"The density system could not be solved: {trial.failure}"]
    verdict, reasons = _grade(trial), _reasons(DENSITY, trial)
    return verdict, reasons + (too_few(exact) if verdict == "holds" else [])


def about_nodes(errors: list[Error], labels: Sequence[object]) -> list[str]:
    """On a network: how many nodes are off, and which is the worst."""
    if not (found := node_errors(errors)):
        return []
    node, worst = next(iter(found.items()))
    name = f"node {node}" + (f" ({labels[node]})" if labels[node] != node else "")
    off = sum(each.size > SMALL for each in found.values())
    said = [
        f"The error is over {SMALL:.0%} at {off or 'none'} of {len(found)} nodes. The worst is "
        f"{name}, with {worst.size:.1%}."
    ]
    if len(found) < len(labels):
        said.append(
            f"Of all {len(labels)} nodes, only those {len(found)} were judged whose means and "
            "standard deviations in time differ most."
        )
    return said


def too_few(exact: Window) -> list[str]:
    """The reason why agreement would show little, if there is one."""
    few = {name: n for name, n in exact.recording.sizes.items() if 1 < n < FEWEST_UNITS}
    if not (few and exact.fluctuates):
        return []
    name, size = next(iter(few.items()))
    return [
        f"{name} has only {size} units, whose fluctuations would hide an error. Compare with "
        f"{FEWEST_UNITS} or more."
    ]


def _of_closure(
    exact: Window, final: Mapping[SystemKind, Trial], refusals: Mapping[SystemKind, str]
) -> Judgement:
    """The closure's verdict, lowered where the adiabatic step does worse.

    Eliminated variances that are wrong while the means are right make it doubtful, and no more.
    """
    if MOMENTS not in final:
        unjudged = "The comparison was interrupted before any mean field could be judged."
        if MOMENTS in refusals:
            unjudged = f"There is no closure to judge: {refusals[MOMENTS]}."
        return Judgement(None, [unjudged], {MOMENTS: None, REDUCED: None})
    verdict, reasons = _grade(final[MOMENTS]), _reasons(MOMENTS, final[MOMENTS])
    if verdict != "holds":
        reasons += _departure(exact, final[MOMENTS].window)
    if (reduced := final.get(REDUCED)) is None:
        reasons.append(
            f"There is no reduced system to judge: {refusals[REDUCED]}."
            if REDUCED in refusals
            else "The comparison was interrupted before the reduced system could be judged."
        )
        # The reduced system could have lowered any other verdict.
        return Judgement(
            verdict if verdict == "fails" else None, reasons, {MOMENTS: verdict, REDUCED: None}
        )
    verdicts: dict[SystemKind, str | None] = {MOMENTS: verdict, REDUCED: _grade(reduced)}
    if VERDICTS.index(_grade(reduced)) > VERDICTS.index(verdict):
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
        if verdict != verdicts[REDUCED]:
            reasons.append(
                "Only variances are so far off, which makes the whole no worse than doubtful."
            )
    if verdict == "holds" and (few := too_few(exact)):
        verdict, reasons = "doubtful", reasons + few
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
            f"largest error is {trial.error:.1%}.{_excused(trial.errors)}"
        ]
    if list(worst) == ["variance"]:
        others = [each for each in trial.errors if each.kind != "variance"]
        reasons.append(
            f"The {system.name} system's means agree, with their amplitudes and periods."
            + _excused(others)
        )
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


def _excused(errors: list[Error]) -> str:
    """For differences that the table shows, and that the allowances keep from counting."""
    largest = max(errors, key=lambda each: each.measured, default=None)
    if largest is None or largest.measured <= SMALL:
        return ""
    example = _subject(largest).rstrip(",")
    return f" Larger differences, as in {example}, may come from finite N or the run's length."


def _subject(error: Error) -> str:
    measure = _MEASURES[error.kind]
    frame = ", in a frame that turns with Z," if error.is_in_turning_frame else ""
    return f"the {measure} of {error.quantity.name}{frame}" if measure else error.quantity.name


def _said(system: SystemKind, error: Error) -> str:
    exact, field = error.exact, error.field
    subject = _subject(error)
    subject = subject if error.kind == "variance" else subject.replace("the", "The", 1)
    if isinstance(exact, str) or isinstance(field, str):
        return f"{subject} is {exact} for the units, and {field} in the {system.name} system."
    values = f"{exact + 0.0:.4g} for the units, and {field + 0.0:.4g} in the {system.name} system"
    if error.kind in ("density", "observable"):
        said = f"{subject} is off by {error.measured:.0%} of its spread. Its average is {values}."
    else:
        ratio = max(exact, field) / min(exact, field) if min(exact, field) > 0 else 0
        off = f"{ratio:.3g}-fold" if ratio > 2 else f"by {error.measured:.0%}"
        said = f"{subject} is {values}: wrong {off}."
    if error.excess > error.size:
        return f"{said} That only raises a doubt, since {error.mitigation}."
    return said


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
