"""The linear response of a network's equilibrium to a parameter p + δ e^(iωt).

The unknowns move by δ v e^(iωt) with Δ(iω) v = ∂f/∂p, as in `response.py`. A quantity moves by its
derivatives along v, each delayed as it is read, and along p.
"""

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers, summed
from popc.runtime.errors import ArgumentError
from popc.runtime.field.network.assembly import SparseSlopes
from popc.runtime.field.system import FieldSystem
from popc.runtime.spectrum.law_factors import bodies_of
from popc.runtime.spectrum.law_matrix import LawMatrix
from popc.runtime.spectrum.sparse_matrix import SparseDelayMatrix
from popc.runtime.spectrum.sparse_terms import SparseTerms

# Relative: how far on either side the derivatives are compared, and by how much they may differ.
_BESIDE, _KINK = 1e-12, 1e-3


@np.errstate(all="ignore")
def network_response(
    system: FieldSystem,
    state: Floats,
    units: Floats,
    parameters: Floats,
    varied: int,
    omegas: Floats,
) -> Complexes:
    """By frequency and quantity. The `system` has its delays, and `state` the model's units."""
    network, layout, width = system.network, system.layout, len(system.sources)
    assert network
    _refuse_unfit(system, parameters, varied)
    at = state[system.sources], units[system.sources], parameters, varied
    rows, columns, slopes = _smooth_slopes(network.rate_slopes, *at)
    lags, is_value = np.append(system.lags(parameters), 0.0), columns < width
    read = columns[is_value]
    entries = rows[is_value], system.sources[read], lags[read], slopes[is_value]
    terms, algebraic = SparseTerms(system.size, *entries, 1.0), system.size - system.differential
    # A factor's derivative multiplies a rate that is 0 but for rounding.
    drive = summed(rows, np.where(is_value, 0, slopes), system.size) * layout.on_right_sides[varied]
    # What p adds to the delay variables while the state rests, which no law filters.
    matrix, unfiltered = SparseDelayMatrix(terms, algebraic), np.zeros(system.size)
    if laws := system.delay_variables.at(parameters):
        bodies = bodies_of(terms, laws)
        matrix, static = LawMatrix(bodies, laws, 1.0, algebraic), bodies.sparse()
        for _ in laws.laws:
            unfiltered = laws.has_law * (drive + static @ unfiltered)
        drive = ~laws.has_law * (drive + static @ unfiltered)
    rows, columns, slopes = _smooth_slopes(network.report_slopes, *at)
    found = np.full((len(omegas), len(system.quantities)), complex(np.nan, np.nan))
    for index, exponent in enumerate(1j * omegas):
        if factors := matrix.factorised(exponent):
            moves = np.append(factors.solve(drive + 0j)[system.sources], 1)
            moves = moves * np.exp(-exponent * lags) + np.append(unfiltered[system.sources], 0)
            found[index] = summed(rows, slopes * moves[columns], len(system.quantities))
    is_driven = [each.at(None).name in layout.driven_observables for each in system.quantities]
    return np.where(np.isfinite(found) & ~np.array(is_driven), found, complex(np.nan, np.nan))


def _smooth_slopes(
    slopes: SparseSlopes, values: Floats, units: Floats, parameters: Floats, varied: int
) -> tuple[Integers, Integers, Floats]:
    """By the values and then by the one parameter. At a kink, with its two slopes, they are NaN."""
    rows, columns, found = slopes.at(values, parameters)
    step = _BESIDE * units * np.cos(1.0 + np.arange(len(values)))
    nudge = (np.arange(len(parameters)) == varied) * (_BESIDE * abs(parameters[varied]) + 1e-100)
    above, below = (slopes.at(values + x * step, parameters + x * nudge)[2] for x in (1, -1))
    kept = (columns < len(values)) | (columns == len(values) + varied)
    rows, columns, found, above, below = (x[kept] for x in (rows, columns, found, above, below))
    columns = np.minimum(columns, len(values))
    sizes = np.append(units, abs(parameters[varied]) or 1.0)[columns]
    usual = np.bincount(rows, np.abs(found) * sizes)[rows] / sizes
    is_kink = np.abs(above - below) > _KINK * np.abs(above + below) + 1e-6 * usual
    return rows, columns, np.where(is_kink, np.nan, found)


def _refuse_unfit(system: FieldSystem, parameters: Floats, varied: int) -> None:
    node, name = system.code.main, system.parameter_names[varied]
    assert system.code.nodes
    if set(node.eliminated) - set(node.unknowns):
        raise ArgumentError(
            "on a network there is no response of a reduced system with closed forms, which would "
            "read a past parameter at the present time. Use the moments system."
        )
    widths, step = node.spread_widths(system.code.nodes.on_nodes(parameters)), 1 + len(parameters)
    for (spread, _), slope in zip(node.spreads, widths[1 + varied :: step], strict=True):
        if np.any(slope) and any(spread in each.variables for each in node.unknowns):
            raise ArgumentError(
                f"{name} sets the width of {spread.name}, and on a network there is no response to "
                "that. Drive another parameter, or simulate with the drive written out."
            )
