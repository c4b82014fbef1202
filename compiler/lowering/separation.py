"""Any symbols in the parts of sources and targets, so that averages' rules separate them too."""

from collections.abc import Iterable

from popc.compiler.ir.atoms import GLOBAL, Delayable, Expr, Local, Spread
from popc.compiler.lowering import averages
from popc.compiler.notation.text import Notation

_SOURCE = "stand-in"


def as_targets(symbols: Iterable[Expr]) -> dict[Expr, Expr]:
    """A stand-in for each, which a message shows as it would the symbol."""
    return {each: Spread(GLOBAL, Notation()(each)) for each in symbols}


def inverse(stand_ins: dict[Expr, Expr]) -> dict[Expr, Expr]:
    return {stand_in: symbol for symbol, stand_in in stand_ins.items()}


def separated(
    value: Expr, sources: Iterable[Expr], targets: Iterable[Expr], by_delay: bool = False
) -> averages.Terms:
    """Σ outer · inner, where only `inner` holds sources, and only `outer` holds targets.

    A unit's own values and noises are always targets. If it goes `by_delay`, sources with different
    delays are parted too, as far as they can be. It raises what `averages.separate` does.
    """
    stand_ins = as_targets(targets)
    for each in sources:
        delay = each.delay if by_delay and isinstance(each, Delayable) else None
        label = Notation()(each)
        source = Local(GLOBAL, label, delay) if delay is not None else Spread(GLOBAL, label)
        stand_ins[each] = source.changed(source=_SOURCE)
    back = inverse(stand_ins)
    try:
        terms = averages.separate(value.xreplace(stand_ins))
    except averages.InseparableError as failure:
        raise averages.InseparableError(failure.term.xreplace(back)) from None
    return [(outer.xreplace(back), inner.xreplace(back)) for outer, inner in terms]
