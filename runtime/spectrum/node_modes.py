"""The modes of a network whose nodes are alike.

If the terms of each delay are I ⊗ P_k + W ⊗ Q_k with one matrix W, then

    det Δ(λ) = Π det(λ − Σ_k (P_k + μ Q_k) e^(−λτ_k)),

over the eigenvalues μ of W. That follows from W's Schur form, so W need not be symmetric or
diagonalisable. The form is read off the terms themselves, and so holds at the equilibrium at hand.
"""

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.eigenvalues import Eigenvalues, eigenvalues
from popc.runtime.spectrum.sparse_terms import SparseTerms

_MOST_DELAYS = 8
# Relative: what counts as the same in all nodes, as one eigenvalue, and as its value for sure.
_ALIKE, _SAME, _SURE = 1e-12, 1e-11, 1e-7


def separated(terms: SparseTerms, nodes: int) -> list[tuple[DelayTerms, int]] | None:
    """Each mode with its multiplicity, or None. A variable's copies have to be consecutive.

    A complex pair of modes is one real system of twice the size.
    """
    delays, which = np.unique(np.append(0.0, terms.delays), return_inverse=True)
    size, (row, target), (column, source) = (
        terms.size // nodes,
        np.divmod(terms.rows, nodes),
        np.divmod(terms.columns, nodes),
    )
    if len(delays) > _MOST_DELAYS or not len(terms.values):
        return None
    # A table by pair of nodes, with the diagonal first, and by place in a node's matrices.
    every = np.append(np.arange(nodes) - nodes, np.where(target == source, target - nodes, 0))
    every[nodes:][target != source] = (target * nodes + source)[target != source]
    pairs, pair = np.unique(every, return_inverse=True)
    places, place = np.unique((which[1:] * size + row) * size + column, return_inverse=True)
    table = np.zeros((len(pairs), len(places)))
    table[pair[nodes:], place] = terms.values
    sizes, own = np.abs(table).max(axis=0), table[0].copy()
    # An edge is judged by its own size, since the nodes at its ends may have other units.
    of_nodes = np.maximum(np.abs(table[:nodes]).max(axis=0), np.minimum(sizes, terms.rate))
    table[:nodes] -= own
    table[:nodes] *= np.abs(table[:nodes]) > _ALIKE * of_nodes
    table /= sizes
    largest = np.abs(table).max(axis=1, keepdims=True)
    coupling = table[largest.argmax()]
    weights = table @ coupling / (coupling @ coupling or 1.0)
    misses = np.abs(table - np.outer(weights, coupling)) / (10 * _ALIKE)
    if (misses[:nodes] > of_nodes / sizes).any() or (misses > largest)[nodes:].any():
        return None
    matrix = np.diag(weights[:nodes])
    matrix.flat[pairs[nodes:]] = weights[nodes:]
    found = eigenvalues(matrix)
    if found.errors.max() > _SURE * found.reach:
        return None
    parts = np.zeros((2, len(delays), size, size))
    parts.reshape(2, -1)[:, places] = own, coupling * sizes
    return [
        (DelayTerms.of(delays, _real_form(parts[0] + mu * parts[1]), terms.typical_rate), count)
        for mu, count in _distinct(found)
    ]


def _distinct(found: Eigenvalues) -> list[tuple[complex, int]]:
    """Those with Im μ ≥ 0, each with its multiplicity."""
    values, errors, reach = found
    values = np.where(np.abs(values.imag) <= _SAME * reach + 3 * errors, values.real, values)
    values = values[values.imag >= 0]
    firsts = (np.abs(values[:, None] - values) <= _SAME * reach).argmax(axis=1)
    chosen, counts = np.unique(firsts, return_counts=True)
    return list(zip(values[chosen].tolist(), counts.tolist(), strict=True))


def _real_form(matrices: Complexes) -> Floats:
    real, imaginary = matrices.real, matrices.imag
    return np.block([[real, -imaginary], [imaginary, real]]) if imaginary.any() else real
