"""Matrices that have, between them, the roots of linear equations with delay variables.

The roots are the zeros of det Δ, and the delay variables add none. One that is on no loop drops
out. A law of no width is a fixed delay. A gamma law with a small whole shape has a rational
transform, and so is a linear chain, of which only the states that the loop can move and feel are
kept. Any other law stays as its transform.

Here the terms in a delay variable's row are those of its body.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.delay_laws import Gamma, RowLaws
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.law_matrix import LawMatrix
from popc.runtime.spectrum.matrix import CharacteristicMatrix
from popc.runtime.spectrum.node_modes import separated
from popc.runtime.spectrum.sparse_matrix import factors_of
from popc.runtime.spectrum.sparse_terms import SparseTerms

# Relative to the other rates: what is rounding, and how fast a chain's stages may be. Faster ones
# would blur which roots lie on the imaginary axis.
_ROUNDING, _FASTEST_STAGE = 1e-14, 1e4
# Of one chain, and of all those of one pole.
_MOST_STAGES, _MOST_STATES = 24, 600
# The entries of full matrices, up to which needless states are projected out.
_MOST_ENTRIES = 10**6
_RANK = 1e-11


def law_factors(terms: SparseTerms, laws: RowLaws, nodes: int = 0) -> list[CharacteristicMatrix]:
    """For tidy terms in which a delay variable has its generated rate. `nodes` is 0 off a network,
    and otherwise the number of copies that each unknown has, or 1 if that differs.
    """
    terms = bodies_of(terms, laws)
    rate = _substituted(terms, laws.has_law, np.zeros(terms.size)).rate
    if nodes > 1 and (modes := separated(terms, nodes)):
        own = laws.indices[::nodes]
        pairs = ((SparseTerms.of(x), np.resize(own, x.size), count) for x, count in modes)
        return [y for x, i, n in pairs for y in _factors(x, RowLaws(laws.laws, i), rate, False) * n]
    return _factors(terms, laws, rate, bool(nodes))


def bodies_of(terms: SparseTerms, laws: RowLaws) -> SparseTerms:
    """Without the −y in each rate b − y."""
    return terms.where(~laws.has_law[terms.rows] | (terms.rows != terms.columns))


def _factors(
    terms: SparseTerms, laws: RowLaws, rate: float, is_network: bool
) -> list[CharacteristicMatrix]:
    terms, laws = _with_fixed_delays(terms, laws, rate)
    if not laws:
        return list(_ordinary(terms, is_network))
    found: list[CharacteristicMatrix] = []
    for block, members in terms.blocks_with_members():
        if not (own := laws.among(members)).has_law.all():
            block, own = _with_chains(block, own, rate)
            if own:
                undelayed = _substituted(block, own.has_law, np.zeros(block.size))
                found.append(LawMatrix(block, own, undelayed.rate))
            else:
                found += _ordinary(block, is_network)
    return found


def as_ordinary(terms: SparseTerms, laws: RowLaws, rate: float) -> SparseTerms | None:
    """Equations with the same roots and no law, if there are such. If the delay variables come
    last, the other unknowns keep their places.
    """
    terms, laws = _with_chains(*_with_fixed_delays(terms, laws, rate), rate)
    return None if laws else terms


def _with_fixed_delays(
    terms: SparseTerms, laws: RowLaws, rate: float
) -> tuple[SparseTerms, RowLaws]:
    """Without the delay variables that are idle, or whose laws have no width."""
    is_fixed, delays = _is_idle(terms, laws, rate), np.zeros(terms.size)
    terms = terms.where(~is_fixed[terms.rows])
    for law, rows in laws:
        if not law.deviation * rate > _ROUNDING:
            is_fixed[rows], delays[rows] = True, law.mean * (law.mean * rate > _ROUNDING)
    if not is_fixed.any():
        return terms, laws
    return _substituted(terms, is_fixed, delays).tidied(), laws.among(~is_fixed)


def _ordinary(terms: SparseTerms, is_network: bool) -> Sequence[CharacteristicMatrix]:
    if is_network:
        return factors_of(terms)
    full = terms.by_delay()
    return DelayMatrix(full.delays, full.matrices, 0, full.typical_rate).factors


def _is_idle(terms: SparseTerms, laws: RowLaws, rate: float) -> Flags:
    """The delay variables that pass on only rounding. They would put roots beside their poles."""
    moduli, (taken, given) = np.abs(terms.values), np.zeros((2, terms.size))
    np.maximum.at(taken, terms.rows, moduli)
    np.maximum.at(given, terms.columns, moduli / np.where(laws.has_law[terms.rows], 1.0, rate))
    return np.asarray(laws.has_law & (taken * given < _ROUNDING))


def _substituted(terms: SparseTerms, is_gone: Flags, delays: Floats) -> SparseTerms:
    """With these delay variables replaced by their bodies, each after a fixed delay."""
    while is_gone.any():
        is_ready = is_gone.copy()
        is_ready[terms.rows[is_gone[terms.columns]]] = False
        assert is_ready.any(), "no delay variable reads itself"
        bodies = terms.where(is_ready[terms.rows])
        bodies = replace(bodies, delays=bodies.delays + delays[bodies.rows])
        terms = terms.without(np.flatnonzero(is_ready), bodies)
        is_gone, delays = is_gone[~is_ready], delays[~is_ready]
    return terms


def _with_chains(terms: SparseTerms, laws: RowLaws, rate: float) -> tuple[SparseTerms, RowLaws]:
    """With ordinary equations for the laws that have a short linear chain."""
    whole = [x for x, _ in laws if isinstance(x, Gamma) and 0 < x.stages <= _MOST_STAGES]
    while whole:
        speed = -whole[0].abscissa
        alike = [x for x in whole if abs(x.abscissa + speed) <= _ROUNDING * speed]
        whole = [each for each in whole if each not in alike]
        stages = np.array([*(x.stages * (x in alike) for x in laws.laws), 0])[laws.indices]
        if speed > _FASTEST_STAGE * rate or stages.sum() > _MOST_STATES:
            continue
        chained, states = _chained(terms, stages, speed)
        if found := _minimal(chained, states, speed):
            terms, kept = found
            laws = RowLaws(laws.laws, np.where(stages > 0, -1, laws.indices)).padded(chained.size)
            laws = laws.among(kept)
    return terms, laws


def _chained(terms: SparseTerms, stages: Integers, speed: float) -> tuple[SparseTerms, Integers]:
    """Each unknown with stages is the last of its chain. The others are added at the end."""
    lasts, size, inlets = np.flatnonzero(stages), terms.size, np.arange(terms.size)
    links = []
    for last in lasts.tolist():
        own = [*range(size, size := size + int(stages[last]) - 1), last]
        inlets[last] = own[0]
        links += [(x, x, -speed) for x in own]
        links += [(x, y, speed) for x, y in zip(own[1:], own, strict=False)]
    rows, columns, values = map(np.array, zip(*links, strict=True))
    inner = SparseTerms(size, rows, columns, np.zeros(len(rows)), values, terms.typical_rate)
    fed = terms.values * np.where(stages[terms.rows] > 0, speed, 1.0)
    outer = replace(terms, size=size, rows=inlets[terms.rows], values=fed)
    return outer.joined(inner).tidied(), np.append(lasts, np.arange(terms.size, size))


def _minimal(
    terms: SparseTerms, states: Integers, speed: float
) -> tuple[SparseTerms, Integers] | None:
    """Kalman's reduction of the chains of one pole, and the unknowns that it keeps.

    A state that nothing moves, or that nothing feels, would make the pole a root. The reduced
    states take the places of the first ones. None if they would fill too many entries.
    """
    number = np.full(terms.size, -1)
    number[states] = np.arange(len(states))
    into, out_of = number[terms.rows] >= 0, number[terms.columns] >= 0
    is_inner = into & out_of & (terms.delays == 0)
    inner = terms.where(is_inner).among(states).by_delay().matrices[0] / speed + np.eye(len(states))

    def directions(chosen: Flags, own: Integers, others: Integers) -> Floats:
        """A column for each other unknown and delay."""
        which = np.unique((others + 1j * terms.delays)[chosen], return_inverse=True)[1]
        table = np.zeros((len(states), which.max(initial=0) + 1))
        table[number[own[chosen]], which] = terms.values[chosen]
        return np.asarray(table / (np.abs(table).max(axis=0) + 1e-300))

    moved = _reached(inner, directions(into & ~is_inner, terms.rows, terms.columns))
    felt = directions(out_of & ~is_inner, terms.columns, terms.rows)
    basis = moved @ _reached(moved.T @ inner.T @ moved, moved.T @ felt)
    if basis.shape[1] == len(states):
        return terms, np.arange(terms.size)
    if len(np.unique(terms.delays)) * terms.size**2 > _MOST_ENTRIES:
        return None
    kept = np.setdiff1d(np.arange(terms.size), states[basis.shape[1] :])
    turn, full = np.eye(terms.size), terms.by_delay()
    turn[states[:, None], states[: basis.shape[1]]] = basis
    reduced = turn[:, kept].T @ full.matrices @ turn[:, kept]
    return SparseTerms.of(DelayTerms.of(full.delays, reduced, terms.typical_rate)), kept


def _reached(matrix: Floats, columns: Floats) -> Floats:
    """An orthonormal basis of the least space that holds the columns, and that the matrix keeps."""
    basis = np.empty((len(matrix), 0))
    while columns.size and basis.shape[1] < len(matrix):
        for _ in range(2):
            columns = columns - basis @ (basis.T @ columns)
        vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
        new = vectors[:, values > _RANK]
        basis, columns = np.hstack([basis, new]), matrix @ new
    return basis
