"""Where the search for a mean field's equilibria starts."""

import numpy as np

from popc.runtime.abi import Kind, Truncation
from popc.runtime.arrays import Floats, stacked
from popc.runtime.equilibria.polynomials import real_solutions
from popc.runtime.equilibria.system import kronecker_sequence
from popc.runtime.field.system import FieldSystem

_MOST_CANDIDATES = 4096
# In a variance's own unit: far beyond rounding.
_CLEARLY_NEGATIVE = 1e-6


def furthest_reach(system: FieldSystem) -> float:
    """A quadrature over several variables gets very dear where the spread is wide."""
    return 1.0 if system.layout.has_nested_quadrature else np.inf


def initial_state(system: FieldSystem, parameters: Floats) -> Floats:
    draws = [0.0] * len(system.layout.draws)
    return np.nan_to_num(stacked(system.layout.history(0.0, parameters, draws)), posinf=0)


def search_starts(system: FieldSystem, centre: Floats, count: int) -> Floats:
    """The initial state, and a Kronecker sequence around it at several scales."""
    uniform = kronecker_sequence(count, system.size + 1)
    reach = np.minimum(10 ** (3 * uniform[:, -1:] ** 2 - 0.5), 2 * furthest_reach(system))
    uniform = uniform[:, :-1]
    if system.network:
        # Most start with all nodes alike.
        firsts, is_alike = system.network.plan.starts, np.arange(count) % 5 < 3
        uniform[is_alike] = uniform[is_alike][:, np.repeat(firsts[:-1], np.diff(firsts))]
    starts = centre * (np.arange(count) % 2)[:, None] + (2 * uniform - 1) * reach
    starts[:, [each.order > 1 for each in system.unknowns]] = 0
    for index in system.variances:
        starts[:, index] = reach[:, 0] ** 2 * 10 ** (-4 * uniform[:, index])
    starts[:, system.phases] = 2 * np.pi * uniform[:, system.phases]
    for x, y in system.order_parameters:
        z = np.sqrt(uniform[:, x]) * np.exp(2j * np.pi * uniform[:, y])
        starts[:, x], starts[:, y] = z.real, z.imag
    for each in system.layout.truncations:
        by_node: dict[int | None, list[int]] = {}
        for index, unknown in enumerate(system.unknowns):
            if unknown.at(None).variable == each.phase:
                by_node.setdefault(unknown.variable.node, []).append(index)
        for columns in by_node.values():
            _spread_over_densities(system, each, columns, starts, uniform)
    return np.vstack([centre, centre, starts])


def _spread_over_densities(
    system: FieldSystem, truncation: Truncation, columns: list[int], starts: Floats, uniform: Floats
) -> None:
    """Modes drawn one by one belong to no density, and lead to solutions that belong to none.

    So each start gets those of a wrapped normal density. Where the equation has higher harmonics,
    some have as many equal peaks, and some two unequal ones.
    """
    numbers = uniform[:, np.resize(columns, 5)].T
    height, angle, other_height, other_angle, weight = numbers
    turn = np.arange(len(starts)) // 3
    peaks = 1 + turn % truncation.reach
    weight = weight * (turn // truncation.reach % 2) * (truncation.reach > 1)
    for column in columns:
        k = system.unknowns[column].harmonic
        mode = (k % peaks == 0) * height ** ((k / peaks) ** 2 / 2) * np.exp(2j * np.pi * k * angle)
        other = other_height ** (k**2 / 8) * np.exp(2j * np.pi * k * other_angle)
        mode = (1 - weight) * mode + weight * other
        starts[:, column] = mode.real if system.unknowns[column].kind is Kind.COSINE else mode.imag


def far_starts(system: FieldSystem, centre: Floats) -> Floats:
    """For equilibria far from the typical sizes: all unknowns alike at many powers of ten, and then
    each positive at a power of its own, as concentrations are.
    """
    sizes = 10 ** np.concatenate([np.arange(-9, -1, 0.5), np.arange(3, 10, 0.5)])[:, None]
    starts = search_starts(system, centre, 4 * len(sizes))[2:]
    is_plain = np.array([each.kind in (Kind.MEAN, Kind.GLOBAL) for each in system.unknowns])
    is_plain[system.phases] = False
    if system.layout.truncations and not is_plain.any():
        return starts[:0]
    apart = 10 ** np.random.default_rng(0).uniform(-5, 3, (2 * len(sizes), is_plain.sum()))
    starts[: 2 * len(sizes), is_plain] = np.concatenate([sizes, -sizes])
    starts[2 * len(sizes) :, is_plain] = apart
    return starts


def from_polynomials(
    system: FieldSystem, parameters: Floats, quantity_units: Floats
) -> tuple[Floats, bool]:
    """Candidates, and whether they are all. Special parameter values can void an elimination.

    Each population's variance may double their number by a negative root. Where that makes too
    many, those are left out, and "all" means all that are physical.
    """
    algebra = system.layout.algebra
    if algebra is None:
        return np.empty((0, system.size)), False
    variances = np.array(system.inequalities.variances, dtype=np.int64)
    floors = -_CLEARLY_NEGATIVE * quantity_units[variances]
    partial, is_complete, are_many = [np.zeros(len(system.quantities))], True, False
    # Candidates that differ only in other populations have the same polynomials.
    solved: dict[object, tuple[Floats, bool]] = {}
    for step, indices in enumerate(algebra.steps):
        extended = []
        for known in partial:
            polynomials = algebra.polynomials(step, known, parameters)
            key = tuple(tuple((x, float(c)) for x, c in each.items()) for each in polynomials)
            if key not in solved:
                solved[key] = real_solutions(polynomials)
            solutions, is_regular = solved[key]
            is_complete &= is_regular
            for solution in solutions:
                extended.append(known.copy())
                extended[-1][list(indices)] = solution
        are_many |= len(extended) > _MOST_CANDIDATES
        partial = [x for x in extended if not (are_many and (x[variances] < floors).any())]
        if len(partial) > _MOST_CANDIDATES:
            return np.empty((0, system.size)), False
    states = [stacked(algebra.state(known, parameters)) for known in partial]
    table = np.array(states).reshape(-1, system.size)
    return table, is_complete and bool(np.isfinite(table).all())
