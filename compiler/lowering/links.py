"""A coupling over a matrix, as Links.

As far as it can be, the coupling is written as Σ outer · weight · signal(t − delay). The outer
factor is the target's, the weight is a constant of the edge, and the signal is the source node's.
An edge then costs one product. Any other term is evaluated on each edge as it stands.
"""

from contextlib import suppress

import sympy

from popc.compiler.ir.atoms import (
    COUPLED,
    ONE,
    TIME,
    Atom,
    Average,
    Delayable,
    Expr,
    Local,
    PerUnit,
)
from popc.compiler.ir.nodes import Link, Remote, Sent, Topology, is_degree
from popc.compiler.ir.queries import (
    atoms_of,
    has_any,
    is_constant,
    outer_expansion,
    reachable,
    shifted,
)
from popc.compiler.lowering.averages import (
    MOST_SEPARATED,
    InseparableError,
    Terms,
    TooManyTermsError,
)
from popc.compiler.lowering.separation import inverse, separated
from popc.compiler.notation.text import in_model_terms
from popc.dsl import syntax
from popc.dsl.diagnostics import Place, error

_FAILURES = InseparableError, TooManyTermsError


def summed_over_edges(
    topology: Topology, couple: syntax.Couple, value: Expr, is_single_target: bool
) -> Expr:
    assert couple.over is not None
    place = couple.value.place
    # What all nodes share is the same at the source, from where it may take an edge's delay.
    shared = (x for x in topology.by_edge(value) if isinstance(x, Average))
    shared = (x for x in shared if not (isinstance(x, Sent) or topology.is_at_node(x)))
    value = value.xreplace({each: Sent(each.now, each.delay) for each in shared})
    _refuse_relays(value, place)
    terms = _linear(topology, value)
    if terms is None:
        terms = []
        for term in sympy.Add.make_args(outer_expansion(value)):
            terms += _linear(topology, term) or _general(topology, term, is_single_target, place)
    return sympy.Add(*(outer * Link(couple.over.text, body) for outer, body in terms))


def as_divisor(value: Expr) -> Expr:
    """A degree divides as it is also while the inputs are off, so that I/degree is then 0."""
    atoms = atoms_of(Atom, value) if value.has(COUPLED) else []
    return value.xreplace({COUPLED: ONE}) if atoms and all(map(is_degree, atoms)) else value


def _refuse_relays(value: Expr, place: Place) -> None:
    for each in reachable([sent.body for sent in atoms_of(Sent, value)]):
        if isinstance(each, Remote) and not is_degree(each):
            raise error(
                place,
                "what this sends along the edges has itself just come from other nodes",
                "Let a variable follow it, as in tau * ds/dt = -s + I, and send that variable.",
            )


def _linear(topology: Topology, value: Expr) -> Terms | None:
    sent, of_source = atoms_of(Sent, value), inverse(topology.at_source)
    others = (*topology.by_node(value), *topology.by_edge(value), *atoms_of(Remote, value))
    targets = [x for x in others if not (x in sent or x in of_source or isinstance(x, PerUnit))]
    with suppress(*_FAILURES):
        return [
            (factor, weight * _as_one_signal(topology, inner))
            for outer, inner in separated(value, sent, targets, by_delay=True)
            for factor, weight in _weighted(topology, outer)
        ]
    return None


def _as_one_signal(topology: Topology, inner: Expr) -> Expr:
    """A function of what is Sent, as the function's value Sent."""
    sent = atoms_of(Sent, inner)
    if not sent:
        return inner
    delay = sent[0].delay
    others = [x for x in atoms_of(Delayable, inner) if x not in sent]
    if any(each.delay != delay for each in (*sent, *others)):
        raise InseparableError(inner)
    early = shifted(inner, -delay)
    if TIME in early.free_symbols and has_any(early, topology.slot_symbols & delay.free_symbols):
        raise InseparableError(inner)
    return Sent(early.xreplace({x.now: x.body for x in sent} | inverse(topology.at_source)), delay)


def _weighted(topology: Topology, outer: Expr) -> Terms:
    """As factors of the target, times constants of the edge."""
    on_edge = topology.by_edge(outer)
    if any(isinstance(each, Atom) for each in on_edge):
        raise InseparableError(outer)
    factor, weight = outer.as_independent(*on_edge, as_Add=False)
    if is_constant(weight):
        return [(factor, weight)]
    return separated(outer, on_edge, [*atoms_of(Average, outer), TIME])


def _general(topology: Topology, term: Expr, is_single_target: bool, place: Place) -> Terms:
    if is_single_target:
        own = atoms_of(Local, term)
        term = term.xreplace({x: Average(x.population, x.now, x.delay) for x in own})
    on_edge = topology.by_edge(term)
    for each in (x for x in on_edge if isinstance(x, PerUnit | Link)):
        raise error(
            place,
            f"this reads {in_model_terms(each)}, with a delay that differs between the edges",
            "Only a mean, or the variable of a single unit, can take an edge's delay.",
        )
    try:
        return separated(term, on_edge, [])
    except TooManyTermsError:
        cause = f"this separates into more than {MOST_SEPARATED} sums over the edges"
        raise error(place, cause, "Lower the power, or apply it to the mean.") from None
    except InseparableError as failure:
        raise error(
            place,
            f"the term {in_model_terms(failure.term)} ties each unit to each edge into its node",
            "Sums, products, whole powers, and sin, cos or exp of a difference separate. "
            "Or apply the function to the target's mean instead.",
        ) from None
