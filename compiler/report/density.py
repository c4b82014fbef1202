"""The Fokker–Planck equations of a model and their self-consistency, with their assumptions."""

from popc.compiler.derivation import Derivation
from popc.compiler.ir.atoms import COUPLED, ONE, Expr
from popc.compiler.ir.fokker_planck import DensityEquation
from popc.compiler.ir.network import SpreadArgument
from popc.compiler.notation.calculus import HarmonicDecay
from popc.compiler.report.density_equations import DensityEquations, support
from popc.compiler.report.density_indices import DensityIndexing
from popc.compiler.report.document import Equation, Item, Section, Sentence
from popc.compiler.report.events import describe_event

_LIMIT = (
    "As the number of units grows without bound, population averages stop fluctuating, and given "
    "them the units become independent. Finite-size effects are dropped, and nothing else."
)


def describe_densities(derivation: Derivation) -> list[Section]:
    """The sections that follow the `preliminaries`."""
    system, network = derivation.densities(), derivation.network
    written = DensityEquations(system, network)
    parts: dict[str, list[Item]] = {}
    for each in system.densities:
        whose = f" of {each.population.name}" if len(system.densities) > 1 else ""
        parts[f"Fokker–Planck equation{whose}"] = _population(each, written)
    next(iter(parts.values())).insert(0, _LIMIT)
    if system.plain:
        single = dict.fromkeys(x.population for x in system.plain if x.population and not x.law)
        said = [f"{x} is one unit with no noise of its own, so it stays as it is." for x in single]
        events = [describe_event(each, True, in_mean_field=True) for each in system.events]
        kernels = written.convolutions.explanations
        parts["Variables without a density"] = [*said, written.plain, *kernels, *events]
    parts["Self-consistency"] = (
        ["The averages above are integrals over the densities:", written.conditions]
        if written.conditions
        else ["No equation reads an average, so there is no condition to meet."]
    )
    if written.observables:
        parts["Observables"] = [written.observables]
    sections = [Section(title, items, written.labels) for title, items in parts.items()]
    if not network.topology:
        return sections
    return [DensityIndexing(network, written).section(each) for each in sections]


def _listed(symbols: list[Expr]) -> str:
    return " and ".join("@" for _ in symbols)


def _population(equation: DensityEquation, written: DensityEquations) -> list[Item]:
    population = equation.population
    given = [each.symbol for each in equation.spreads]
    phases = [each.symbol for each in population.variables if each.is_phase]
    whose = "the unit" if population.is_single else "the units of"
    said = f"The density @ of {whose} {population.name}"
    said += f" with given {_listed(given)}" if given else ""
    if equation.threshold:
        said += " ends at the threshold,"
    elif phases:
        said += f" is periodic in {_listed(phases)}, integrates to 1,"
    else:
        said += " integrates to 1"
    density = written.applied(written.density(equation))
    evolution, *named = written.evolution(equation)
    items: list[Item] = [Sentence(f"{said} and obeys", (density, *given, *phases)), [evolution]]
    items += ["with", named] if named else []
    items += _threshold(equation, written) if equation.threshold else []
    for x, added in zip(equation.variables, equation.noise_drift, strict=True):
        if added != 0:
            said = "The drift of @ is Itô's. It includes the term @, which Stratonovich noise adds."
            items.append(Sentence(said, (x, added.xreplace({COUPLED: ONE}))))
    if any(i != j for i, j in equation.diffusion):
        said = "The mixed derivative comes from noise that drives both @ and @."
        items.append(Sentence(said, tuple(equation.variables)))
    for spread in population.spreads:
        items += _spread(spread, written.law(spread))
        if spread in equation.poles and equation.damping != 0:
            items.append(_pole(spread, density))
    if equation.damping != 0:
        said = "The operator @ multiplies the n-th Fourier harmonic by the modulus of n."
        items.append(Sentence(said, (HarmonicDecay(ONE, ONE, ONE, phases[0]),)))
    return items


def _threshold(equation: DensityEquation, written: DensityEquations) -> list[Item]:
    assert equation.threshold
    (flux, held, returning), threshold = (
        written.boundaries[equation.population.name],
        equation.threshold,
    )
    others = equation.variables[1:]
    said = "The threshold absorbs. The flux @ through it is the firing rate, and comes back at @."
    items: list[Item] = [Sentence(said, (flux, threshold.reset)), written.boundary(equation)]
    if returning:
        said = "Here @ is that flux after each unit has gone from @ to @"
        if held:
            moving = "with both variables held" if threshold.holds_second else "while @ moves on"
            said += f", and has then waited for the refractory time {moving}"
        formulas = returning, *others, threshold.landing, *others * said.endswith("on")
        items.append(Sentence(f"{said}.", formulas))
    if held:
        said = "The units that are held at the reset make up @, which with @ integrates to 1."
        items.append(Sentence(said, (held, written.density(equation))))
    return items


def _spread(spread: SpreadArgument, law: Equation) -> list[Item]:
    ends = support(spread) if spread.kind == "Uniform" else ()
    said = f"The argument @ has the {spread.kind} distribution{', from @ to @,' if ends else ''}"
    return [Sentence(said, (spread.symbol, *ends)), [law]]


def _pole(spread: SpreadArgument, density: Expr) -> Sentence:
    said = (
        "Each harmonic of the density is analytic in @ on one side of the real axis, so its "
        "average over @ is exactly its value at the pole on that side. Thus @ is already averaged "
        "over @: the drift holds the centre @, and the half-width @ gives the last term."
    )
    own = spread.symbol
    return Sentence(said, (own, own, density, own, spread.centre, spread.width))
