"""The characteristic determinant of a network, as a product of smaller ones.

Parts that are not joined both ways have determinants of their own. So has each eigenvalue μ of the
matrix of weights, if all nodes are alike and every edge has the same delay: it is that of a single
node with a loop of weight μ. A pair of complex ones takes two nodes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from popc.runtime.arrays import Complexes, Flags
from popc.runtime.density.network.loop import SparseLoop
from popc.runtime.density.steady.reduction import Reduced
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.node_modes import separated
from popc.runtime.spectrum.sparse_terms import SparseTerms


class Piece(NamedTuple):
    loop: SparseLoop
    # By site.
    parts: list[Reduced]
    # By frequency and entry: the slopes beyond the reach of the parts, if there are firing rates.
    tail: Complexes | None
    # By site: a number that those share which have the same susceptibility.
    classes: list[int]


def factors_of(whole: Piece) -> list[Piece]:
    """A factor that occurs several times is listed so often, as the same object."""
    return [x for each in _components(whole) for x in _modes(each) or [each]]


def _components(whole: Piece) -> list[Piece]:
    """The strongly connected ones. A density is a vertex between what it reads and its averages."""
    loop, size = whole.loop, len(whole.loop.units)
    is_used = loop.direct != 0
    edges = [np.array([loop.rows[is_used], loop.columns[is_used]])]
    for hub, (part, places) in enumerate(zip(whole.parts, loop.blocks, strict=True), size):
        if (is_felt := part.inputs.any(axis=0)).any():
            rows, columns = loop.rows[places[:, 0]], loop.columns[places[0, is_felt]]
            edges += [np.array([rows, 0 * rows + hub]), np.array([0 * columns + hub, columns])]
    pairs, count = np.concatenate(edges, axis=1), size + len(whole.parts)
    graph = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    labels = connected_components(graph, connection="strong")[1]
    is_inside = labels[loop.rows] == labels[loop.columns]
    # Any other is an average, a sum or a delay variable that is on no loop, and has no root.
    moving = labels[:size][loop.is_differential]
    wanted = {*labels[size:], *moving, *labels[loop.rows[is_inside & is_used]]}
    return [_restricted(whole, labels[:size] == x, labels[size:] == x) for x in sorted(wanted)]


def _restricted(whole: Piece, is_kept: Flags, has_site: Flags) -> Piece:
    loop, parts, chosen = whole.loop, [], []
    for site in np.flatnonzero(has_site).tolist():
        part, places = whole.parts[site], loop.blocks[site]
        rows = is_kept[loop.rows[places]].any(axis=1)
        reads = is_kept[loop.columns[places]].any(axis=0)
        own = part.inputs[:, reads], part.outputs[rows], part.residues[:, rows][..., reads]
        parts.append(part._replace(inputs=own[0], outputs=own[1], residues=own[2]))
        chosen.append(places[rows][:, reads])
    is_other = is_kept[loop.rows] & is_kept[loop.columns] & (loop.direct != 0)
    for each in chosen:
        is_other[each] = False
    entries = np.concatenate([*(x.ravel() for x in chosen), np.flatnonzero(is_other)])
    numbers = np.cumsum(is_kept) - 1
    found = replace(
        loop,
        units=loop.units[is_kept],
        kinds=loop.kinds[is_kept],
        laws=loop.laws.among(is_kept),
        lags=loop.lags[entries],
        direct=loop.direct[entries],
        rows=numbers[loop.rows[entries]],
        columns=numbers[loop.columns[entries]],
        shapes=[each.shape for each in chosen],
    )
    tail = None if whole.tail is None or not found.firing else whole.tail[:, entries]
    return Piece(found, parts, tail, [whole.classes[x] for x in np.flatnonzero(has_site)])


def _alike_sites(piece: Piece, count: int) -> bool:
    """Whether each population has the same susceptibility at all nodes, to values there."""
    loop = piece.loop
    if len(piece.parts) % count:
        return False
    for index, places in enumerate(loop.blocks):
        node, first = index % count, index - index % count
        like = loop.blocks[first]
        if piece.classes[index] != piece.classes[first] or places.shape != like.shape:
            return False
        ends = (loop.rows, loop.columns)
        is_own = all(((x[places] - x[like] == node) & (x[like] % count == 0)).all() for x in ends)
        if not (is_own and (loop.lags[places] == loop.lags[like]).all()):
            return False
    return True


def _modes(piece: Piece) -> list[Piece] | None:
    loop = piece.loop
    counts = np.unique(loop.kinds, return_counts=True)[1]
    if not len(counts) or counts[0] < 2 or np.ptp(counts):
        return None
    if not _alike_sites(piece, count := int(counts[0])):
        return None
    terms = SparseTerms(len(loop.units), loop.rows, loop.columns, loop.lags, loop.direct, loop.rate)
    others = np.arange(sum(each.size for each in loop.blocks), len(loop.rows))
    modes = separated(terms.where(others).tidied(), count)
    return (
        [x for own, times in modes for x in [_mode(piece, count, own)] * times] if modes else None
    )


def _mode(piece: Piece, count: int, terms: DelayTerms) -> Piece:
    """The first one or two of the `count` nodes, with these terms beside their densities."""
    loop, kinds = piece.loop, len(piece.loop.units) // count
    size = terms.size // kinds
    sites = [x for x in range(len(piece.parts)) if x % count < size]
    own = np.array([x for site in sites for x in loop.blocks[site].flat], dtype=np.int64)
    unknowns = np.flatnonzero(np.arange(len(loop.units)) % count < size)
    places, values = terms.entries
    # The terms list one node after the other, and a loop each unknown for all nodes in a row.
    rows, columns = (places[:, 1:] % kinds * size + places[:, 1:] // kinds).T
    found = replace(
        loop,
        units=loop.units[unknowns // count * count],
        kinds=loop.kinds[unknowns],
        laws=loop.laws.among(unknowns),
        lags=np.append(loop.lags[own], terms.delays[places[:, 0]]),
        direct=np.append(loop.direct[own], values),
        rows=np.append(unknowns.searchsorted(loop.rows[own]), rows),
        columns=np.append(unknowns.searchsorted(loop.columns[own]), columns),
        shapes=[loop.shapes[each] for each in sites],
    )
    tail = None
    if piece.tail is not None:
        tail = np.tile(found.direct * found.scales + 0j, (len(piece.tail), 1))
        tail[:, : len(own)] = piece.tail[:, own] * found.scales[: len(own)] / loop.scales[own]
    return Piece(found, [piece.parts[x] for x in sites], tail, [piece.classes[x] for x in sites])
