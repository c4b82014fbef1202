"""Delay variables on paper: each is an integral over the past, with the density of its law."""

import sympy

from popc.compiler.closures.delay_labels import free_stem
from popc.compiler.ir.atoms import ONE, ZERO, Average, Expr, Local
from popc.compiler.ir.delay_laws import DelayLaw
from popc.compiler.ir.network import Network
from popc.compiler.ir.queries import shifted
from popc.compiler.notation.calculus import Applied, Integrated
from popc.compiler.notation.text import Kept
from popc.compiler.report.document import Equation, Item, Sentence


class Convolutions:
    """With `in_full`, an integral holds its density's formula instead of a name."""

    def __init__(self, network: Network, in_full: bool = False) -> None:
        self._in_full, self._lag = in_full, sympy.Symbol(free_stem(network, "sa"), real=True)
        self._names: dict[DelayLaw, Expr] = {}
        stem = free_stem(network, "gk")
        for law in dict.fromkeys(x.law for x in network.delay_variables if x.law):
            # A multiple of a delay has a law of its own.
            number = 1 + sum(each.name == law.name for each in self._names)
            self._names[law] = sympy.Symbol(f"{stem}_{law.name}" + f"_{number}" * (number > 1))

    def equation(self, symbol: Expr, rate: Expr, law: DelayLaw) -> Equation:
        """From the rate b − y."""
        own = (
            [symbol, Average(symbol.population, symbol)] if isinstance(symbol, Local) else [symbol]
        )
        body = shifted(rate.xreplace(dict.fromkeys(own, ZERO)), self._lag)
        density = self._density(law) if self._in_full else Applied(self._names[law], self._lag)
        ends = law.arguments if law.kind == "Uniform" else (ZERO, sympy.oo)
        return Equation(symbol, Integrated((density, body), (self._lag, *ends)))

    def _density(self, law: DelayLaw) -> Expr:
        kept = (lambda each: each) if self._in_full else Kept
        if law.kind == "Uniform":
            low, high = law.arguments
            return 1 / min(high - low, sympy.factor(high - low), key=sympy.count_ops)
        (mean, shape), lag = law.arguments, self._lag
        if shape == ONE:
            return sympy.exp(-lag / mean) / mean
        growth = kept(shape / mean) ** shape * lag ** (shape - 1) / sympy.gamma(shape)
        return growth * sympy.exp(-shape * lag / mean)

    @property
    def explanations(self) -> list[Item]:
        items: list[Item] = []
        for law, name in self._names.items():
            is_alone = sum(each.name == law.name for each in self._names) == 1
            whose = f"the delay {law.name}" if is_alone else f"a multiple of the delay {law.name}"
            said = f"@ is the density of {whose}, and its integrals run over all @ "
            formulas: tuple[Expr, ...] = law.arguments
            if law.kind == "Uniform":
                said += "from @ to @. There it is"
            elif law.arguments[1] == ONE:
                said, formulas = f"{said}from 0. It is exponential, with the mean @:", formulas[:1]
            else:
                said += "from 0. It is a gamma distribution, with the mean @ and the shape @:"
            items.append(Sentence(said, (name, self._lag, *formulas)))
            items.append([Equation(Applied(name, self._lag), self._density(law))])
        return items
