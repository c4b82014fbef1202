"""A model for runs, in which each delay variable has given way to a filter of ordinary variables.

The filter's equations are those of `runtime/filters/cascade.py`. Its coefficients are further
entries of `p`, which the runtime fits to the law, so the law's arguments compile nothing.
"""

from dataclasses import replace

import sympy

from popc.compiler.ir.atoms import GLOBAL, ONE, ZERO, Average, Expr, Local
from popc.compiler.ir.delay_laws import NODE_DELAYS, DelayLaw, Filter, as_read
from popc.compiler.ir.functions import Maximum
from popc.compiler.ir.network import Network, UnitVariable, with_variables
from popc.compiler.ir.nodes import Link, Pool, Remote, Sent
from popc.compiler.ir.queries import atoms_of, reachable, shifted, substituted
from popc.dsl.diagnostics import error


def with_filters(network: Network) -> Network:
    return _Filters(network).network() if network.delay_variables else network


class _Filters:
    def __init__(self, network: Network) -> None:
        self._network, self._filters = network, list[Filter]()
        self._variables = {each.symbol: each for each in network.delay_variables}
        self._stages: list[UnitVariable] = []
        self._made: dict[Local, Filter] = {}

    def network(self) -> Network:
        old, homes = self._network, []
        for each in old.populations:
            kept = replace(each, variables=tuple(x for x in each.variables if not x.law))
            homes.append(kept.rewritten(self._rewritten))
        observed = {
            x: replace(y, value=self._rewritten(y.value)) for x, y in old.observables.items()
        }
        ordered = with_variables(homes, self._stages)
        populations, topology = tuple(each for each in ordered if each.variables), old.topology
        has_own = any(each.name == NODE_DELAYS for each in ordered)
        if topology and has_own and NODE_DELAYS not in topology.populations:
            topology = replace(topology, populations=(*topology.populations, NODE_DELAYS))
        new = replace(old, populations=populations, observables=observed)
        return replace(new, topology=topology, filters=tuple(self._filters))

    def _rewritten(self, value: Expr) -> Expr:
        own = (each for each in atoms_of(Local, value) if each.now in self._variables)
        outputs = {each.now: sympy.Add(*self._output(each.now)) for each in own}
        averages = {each: self._average(each) for each in atoms_of(Average, value)}
        return substituted(value.xreplace(averages), outputs)

    def _average(self, average: Average) -> Expr:
        body = average.body
        if body in self._variables and body.population in (GLOBAL, NODE_DELAYS):
            return shifted(sympy.Add(*self._output(body, average.delay != 0)), average.delay)
        weight, sent = (isinstance(average, Link) and average.linear) or (ONE, None)
        if sent and isinstance(sent.body, Average) and sent.body.body in self._variables:
            staged, *tapped = self._output(sent.body.body)
            # Spikes travel by themselves, and so cannot be sent within a sum.
            if any(each.is_rate for each in reachable(tapped)):
                links = (self._along(average, weight, each, sent.delay) for each in tapped)
                return average.changed(body=weight * sent.changed(body=staged)) + sympy.Add(*links)
        return average.changed(body=self._rewritten(body))

    def _along(self, link: Average, weight: Expr, tap: Expr, delay: Expr) -> Expr:
        factor, signal = tap.as_independent(*atoms_of(Average, tap), as_Add=False)
        late = signal.delay if isinstance(signal, Average) else ZERO
        return factor * link.changed(body=weight * Sent(shifted(signal, -late), delay + late))

    def _output(self, symbol: Local, is_delayed: bool = False) -> list[Expr]:
        """What the stages add to it, and then what each tap does."""
        own = self._filter(symbol)
        home, weights = own.states[0].population, own.coefficients("weights")
        is_shared = home in (GLOBAL, NODE_DELAYS)
        read = [as_read(x, by_others=is_shared) if not is_delayed else x for x in own.states]
        staged = sympy.Add(*(weight * x for weight, x in zip(weights, read, strict=True)))
        if own.body.is_nonnegative or getattr(own.body, "is_rate", False):
            # A filter that is not exact may dip below 0, where a square root may be taken of it.
            staged = staged if own.law.chain else Maximum(staged, ZERO)
        # Then only the sum needs a history, and not each stage.
        staged = Average(home, staged) if is_delayed else staged
        taps = zip(own.coefficients("tap_weights"), own.coefficients("delays"), strict=True)
        body = self._body(symbol)
        if isinstance(body, Pool):
            staged = Pool(staged, body.node)
        return [staged, *(weight * shifted(body, delay) for weight, delay in taps)]

    def _body(self, symbol: Local) -> Expr:
        return self._rewritten(self._variables[symbol].drift + as_read(symbol))

    def _filter(self, symbol: Local) -> Filter:
        if symbol not in self._made:
            variable, body, home = self._variables[symbol], self._body(symbol), symbol.population
            law = variable.law
            assert law
            if isinstance(body, Pool):
                # Only the nodes know their own history, so each has a filter.
                body, home = shifted(body.body, body.delay), NODE_DELAYS
            _refuse_other_nodes(body, variable, law)
            count, label = Filter.stages_for(law), symbol.label.removesuffix(")")
            states = tuple(Local(home, f"{label} stage {j + 1})") for j in range(count))
            laws = list(dict.fromkeys([*(each.law for each in self._filters), law]))
            self._made[symbol] = made = Filter(law, laws.index(law), states, body, variable.place)
            self._filters.append(made)
            self._stages += _equations(made)
        return self._made[symbol]


def _equations(own: Filter) -> list[UnitVariable]:
    a, c, e = map(own.coefficients, ("rates", "returns", "removals"))
    first, second = (shifted(own.body, each) for each in own.coefficients("delays")[:2])
    z = [first, *map(as_read, own.states), ZERO]
    drifts = (
        a[j] * (z[j] - z[j + 1]) + c[j] * (z[j + 1] - z[j + 2]) - e[j] * second
        for j in range(len(own.states))
    )
    pairs = zip(own.states, drifts, strict=True)
    return [UnitVariable(x, ONE, drift, {}, ZERO, False, own.place) for x, drift in pairs]


def _refuse_other_nodes(body: Expr, variable: UnitVariable, law: DelayLaw) -> None:
    if any(isinstance(each, Remote) for each in reachable([body])):
        raise error(
            variable.place,
            f"a run cannot apply the distributed delay {law.name} to what comes from other nodes",
            f"Delay it at its source, as in mean(pre.x(t - {law.name})), or let a variable follow "
            "it and delay that.",
        )
