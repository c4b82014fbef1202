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

from popc.runtime.arrays import Complexes, Flags, Floats, Integers
from popc.runtime.density.network.loop import SparseLoop
from popc.runtime.density.steady.reduction import Reduced

# Relative: numbers that differ by less are the same.
_SAME = 1e-11
# The condition number of the weights' eigenvectors up to which their eigenvalues can be trusted.
_WELL_CONDITIONED = 1e4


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
    # Any other is an average or a sum that is on no loop, and has no root.
    wanted = {*labels[size:], *labels[: loop.plain], *labels[loop.rows[is_inside & is_used]]}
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
        lags=loop.lags[entries],
        direct=loop.direct[entries],
        rows=numbers[loop.rows[entries]],
        columns=numbers[loop.columns[entries]],
        reads=loop.reads[entries],
        shapes=[each.shape for each in chosen],
    )
    tail = None if whole.tail is None or not found.firing else whole.tail[:, entries]
    return Piece(found, parts, tail, [whole.classes[x] for x in np.flatnonzero(has_site)])


def _are_same(first: Floats, second: Floats) -> bool:
    return bool(np.abs(first - second).max(initial=0) <= _SAME * np.abs(first).max(initial=0))


def _alike_sites(piece: Piece, count: int, nodes: Integers) -> bool:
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
        is_own = all(((x[places] - x[like] == node) & (nodes[x[like]] == 0)).all() for x in ends)
        if not (is_own and (loop.lags[places] == loop.lags[like]).all()):
            return False
    return True


def _couplings(loop: SparseLoop, count: int) -> tuple[Integers, Floats, Floats, Floats] | None:
    """The other entries, as matrices α + β W between the nodes for each two kinds of unknowns and
    each delay: one entry of each, the α, the β, and W. None if they do not have that form.
    """
    entries = np.arange(sum(each.size for each in loop.blocks), len(loop.rows))
    rows, columns = loop.rows[entries], loop.columns[entries]
    keys = np.column_stack([rows // count, columns // count, loop.lags[entries]])
    _, firsts, groups = np.unique(keys, True, True, axis=0)
    if not 0 < len(firsts) <= 4 * (len(loop.units) // count) ** 2:
        return None
    tables = np.zeros((len(firsts), count, count))
    np.add.at(tables, (groups.ravel(), rows % count, columns % count), loop.direct[entries])
    own = tables[:, 0, 0].copy()
    between = (tables - own[:, None, None] * np.eye(count)).reshape(len(tables), -1)
    shares = np.abs(between).max(axis=1) / (np.abs(tables).max(axis=(1, 2)) + 1e-300)
    weights = between[shares.argmax()] / (np.abs(between[shares.argmax()]).max() + 1e-300)
    factors = between @ weights / (weights @ weights + 1e-300)
    weights = weights.reshape(count, count)
    for table, alpha, beta in zip(tables, own, factors, strict=True):
        if not _are_same(table, alpha * np.eye(count) + beta * weights):
            return None
    return entries[firsts], own, factors, weights


def _eigenvalues(weights: Floats) -> Complexes | None:
    """Of a pair, the upper one. Those that are the same but for rounding are made equal."""
    values, vectors = (np.linalg.eigh if _are_same(weights, weights.T) else np.linalg.eig)(weights)
    if not np.linalg.cond(vectors) < _WELL_CONDITIONED:
        return None
    least = _SAME * np.abs(values).max()
    values = values.real + 1j * np.where(np.abs(values.imag) > least, values.imag, 0)
    values = values[values.imag >= 0]
    return np.asarray(values[(np.abs(values[:, None] - values) <= least).argmax(axis=1)])


def _modes(piece: Piece) -> list[Piece] | None:
    loop = piece.loop
    counts = np.unique(loop.kinds, return_counts=True)[1]
    if not len(counts) or counts[0] < 2 or np.ptp(counts):
        return None
    count = int(counts[0])
    if not _alike_sites(piece, count, np.arange(len(loop.units)) % count):
        return None
    if not (couplings := _couplings(loop, count)) or (values := _eigenvalues(couplings[3])) is None:
        return None
    made = {x: _mode(piece, count, couplings[:3], x) for x in set(values.tolist())}
    return [made[each] for each in values.tolist()]


def _mode(
    piece: Piece, count: int, couplings: tuple[Integers, Floats, Floats], value: complex
) -> Piece:
    loop, (others, own, factors) = piece.loop, couplings
    weights = np.array([[value.real, value.imag], [-value.imag, value.real]])
    size = 1 + bool(value.imag)
    sites = np.repeat(np.arange(0, len(piece.parts), count), size)
    blocks = [loop.blocks[each] for each in sites]
    nodes = np.repeat(np.arange(len(sites)) % size, [each.size for each in blocks]).astype(int)
    targets, sources = (np.tile(x.ravel(), len(others)) for x in np.indices((size, size)))
    entries = np.concatenate([*(x.ravel() for x in blocks), np.repeat(others, size * size)])
    tables = own[:, None, None] * np.eye(size) + factors[:, None, None] * weights[:size, :size]
    unknowns = np.repeat(np.arange(0, len(loop.units), count), size)
    found = replace(
        loop,
        units=loop.units[unknowns],
        kinds=loop.kinds[unknowns],
        lags=loop.lags[entries],
        direct=np.append(loop.direct[entries[: len(nodes)]], tables),
        rows=loop.rows[entries] // count * size + np.append(nodes, targets),
        columns=loop.columns[entries] // count * size + np.append(nodes, sources),
        reads=loop.reads[entries],
        shapes=[each.shape for each in blocks],
    )
    tail = None
    if piece.tail is not None:
        tail = np.tile(found.direct * found.scales + 0j, (len(piece.tail), 1))
        tail[:, : len(nodes)] = piece.tail[:, entries[: len(nodes)]]
    return Piece(found, [piece.parts[x] for x in sites], tail, [piece.classes[x] for x in sites])
