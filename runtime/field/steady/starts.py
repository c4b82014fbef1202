"""Where the search for equilibria starts."""

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.system import FieldSystem


def furthest_reach(system: FieldSystem) -> float:
    """A quadrature over several variables gets very dear where the spread is wide."""
    return 1.0 if system.layout["has_nested_quadrature"] else np.inf


def initial_state(system: FieldSystem, parameters: Floats) -> Floats:
    draws = [0.0] * len(system.layout["draws"])
    return np.nan_to_num(system.code.table("history", (), 0.0, parameters, draws), posinf=0)


def search_starts(system: FieldSystem, parameters: Floats, count: int) -> Floats:
    """The initial state, and a Kronecker sequence around it at several scales."""
    centre, ratio = initial_state(system, parameters), 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (system.size + 2))
    slopes = ratio ** -np.arange(1.0, system.size + 2)
    uniform = (0.5 + np.arange(1, count + 1)[:, None] * slopes * (1 + np.arange(len(slopes)))) % 1
    reach = np.minimum(10 ** (3 * uniform[:, -1:] ** 2 - 0.5), 2 * furthest_reach(system))
    uniform = uniform[:, :-1]
    starts = centre * (np.arange(count) % 2)[:, None] + (2 * uniform - 1) * reach
    starts[:, np.array(system.layout["orders"]) > 1] = 0
    for index in system.variance_unknowns:
        starts[:, index] = reach[:, 0] ** 2 * 10 ** (-4 * uniform[:, index])
    phases = system.layout["phases"]
    starts[:, phases] = 2 * np.pi * uniform[:, phases]
    for pair in system.layout["order_parameters"]:
        if set(pair) <= set(system.unknowns):
            x, y = map(system.unknowns.index, pair)
            z = np.sqrt(uniform[:, x]) * np.exp(2j * np.pi * uniform[:, y])
            starts[:, x], starts[:, y] = z.real, z.imag
    return np.vstack([centre, centre, starts])


def far_starts(system: FieldSystem, parameters: Floats) -> Floats:
    """For variables in units that make them tiny or huge: all alike, at many powers of ten."""
    sizes = 10 ** np.concatenate([np.arange(-9, -1, 0.5), np.arange(3, 10, 0.5)])[:, None]
    starts = search_starts(system, parameters, 2 * len(sizes))[2:]
    is_plain = np.array(system.layout["orders"]) <= 1
    is_plain[system.layout["phases"]] = False
    for pair in system.layout["order_parameters"]:
        is_plain &= ~np.isin(system.unknowns, pair)
    starts[:, is_plain] = np.concatenate([sizes, -sizes])
    return starts
