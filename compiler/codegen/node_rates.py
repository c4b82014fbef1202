"""Firing rates on a network, where a Link or a Pool of rates is itself a train of spikes."""

from collections.abc import Mapping
from typing import Any, Self

import sympy

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs, VectorCode
from popc.compiler.codegen.rates import RateWriter, rates_in
from popc.compiler.ir.atoms import ONE, ZERO, Average, Expr
from popc.compiler.ir.network import Network
from popc.compiler.ir.nodes import Link, Pool, Sent, Topology
from popc.compiler.ir.queries import atoms_of, is_constant, is_linear, reachable, shifted
from popc.runtime.abi import Statistic


class Arriving(Average):
    """Σ weight · (factor · rate)(t − delay) over the edges or the nodes of a Link or a Pool.

    The weight is a constant of the term, and the factor a value at its source.
    """

    through: Link | Pool
    weight: Expr
    factor: Expr

    def __new__(
        cls, body: Expr, through: Link | Pool, weight: Expr, factor: Expr, delay: Expr
    ) -> Self:
        fields = {"body": body, "through": through, "weight": weight, "factor": factor}
        return cls._make(f"({body} in {through})", **fields, delay=delay)

    @property
    def population(self) -> str:  # type: ignore[override]
        return str(self.body.population)


def as_arrivals(value: Expr, topology: Topology, is_observed: bool = False) -> Expr:
    """With each Link and Pool that is linear in its rates as the spikes that arrive through it.

    What `is_observed` keeps its Pools, which are taken of the recorded rates.
    """

    def of_link(link: Link) -> Expr:
        weight, sent = link.linear or (ONE, None)
        if sent is None or (parts := _split(sent.body)) is None:
            return link
        total, (terms, rest) = ZERO, parts
        for rate, constant, factor in terms:
            own, delay = (x.xreplace(topology.at_source) for x in (constant, rate.delay))
            delay += sent.delay + link.delay
            total += Arriving(rate.body, link, weight * own, factor, delay)
        return total + (link.changed(body=weight * Sent(rest, sent.delay)) if rest != 0 else ZERO)

    def of_pool(pool: Pool) -> Expr:
        if is_observed and _holds_rate(pool):
            return Pool(as_arrivals(shifted(pool.body, pool.delay), topology, True), pool.node)
        if (parts := _split(pool.body)) is None:
            return pool
        terms, rest = parts
        arrivals = (
            Arriving(x.body, pool, w, factor, x.delay + pool.delay) for x, w, factor in terms
        )
        return sympy.Add(*arrivals) + (pool.changed(body=rest) if rest != 0 else ZERO)

    links = {each: of_link(each) for each in atoms_of(Link, value)}
    return value.xreplace(links | {each: of_pool(each) for each in atoms_of(Pool, value)})


def _split(body: Expr) -> tuple[list[tuple[Average, Expr, Expr]], Expr] | None:
    """Each rate with its constant and its changing factor, and the part without a rate."""
    rates = rates_in(body)
    if not (rates and is_linear(body, rates)):
        return None
    terms = [
        (x, whole, ONE) if is_constant(whole := body.diff(x)) else (x, ONE, whole) for x in rates
    ]
    rest = body.xreplace(dict.fromkeys(rates, ZERO))
    is_unfit = any(factor != 1 and (x.delay != 0 or _holds_rate(factor)) for x, _, factor in terms)
    return None if is_unfit or _holds_rate(rest) else (terms, rest)


def _holds_rate(value: Expr) -> bool:
    return any(each.is_rate for each in reachable([value]))


def _counting_pools(*values: Expr) -> list[Pool]:
    return [each for each in reachable(values) if isinstance(each, Pool) and _holds_rate(each)]


def unpooled(value: Expr) -> Expr:
    """As it is for a single node, as far as its Pools hold rates."""
    pools = set(_counting_pools(value)) & set(atoms_of(Pool, value))
    return value.xreplace({each: unpooled(each.body) for each in pools})


class NodeRateWriter(RateWriter):
    def __init__(self, network: Network, recorded: Mapping[Statistic, Expr]) -> None:
        self._recorded = recorded
        super().__init__(network, {key: _opened(value) for key, value in recorded.items()})

    @property
    def further_reported(self) -> list[Expr]:
        """What a report has after the quantities."""
        return [*self._rates, *self._averages]

    def _travels(self, rate: Average) -> bool:
        return isinstance(rate, Arriving) or super()._travels(rate)

    def _is_linear(self, quantity: Statistic) -> bool:
        value = self._recorded[quantity]
        pools = _counting_pools(value)
        return all(is_linear(x, [*self._rates, *pools]) for x in (value, *(x.body for x in pools)))

    def _counted(self, setup: SetupWriter, arguments: str, said: str, inputs: Inputs) -> Any:
        """Time runs along an array's first axis, and the nodes along its last."""
        values = [self._recorded[key] for key in self._counting]
        pools, code = _counting_pools(*values), VectorCode(inputs.names)
        body = inputs.reads([*values, *(each.body for each in pools)])
        for index, each in enumerate(pools):
            whole, code.names[each] = code(each.body), f"pool{index}"
            at_node = f"({whole})[:, [{each.node}]]"
            taken = f"np.mean_over_units({whole})" if each.node is None else at_node
            body.append(f"pool{index} = {taken}")
        body.append(f"return [{', '.join(map(code, values))}]")
        return setup.function("counted", arguments, said, body)


def _opened(value: Expr) -> Expr:
    """A stand-in that holds all which the value reads, in its Pools of rates too."""
    pools = _counting_pools(value)
    if not pools:
        return value
    read = atoms_of(Average, value, *(each.body for each in pools))
    return sympy.Add(*(each for each in read if each not in pools))
