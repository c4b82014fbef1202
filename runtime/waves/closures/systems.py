"""A closure's waves as systems that the analyses take, if it has the symmetry for any."""

from dataclasses import replace
from functools import partial

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.steady.system import SteadyField, Units
from popc.runtime.waves.closures.distributed import DistributedField
from popc.runtime.waves.closures.frame import TurningField
from popc.runtime.waves.closures.symmetry import rotation_of
from popc.runtime.waves.frame import Section, sections_of
from popc.runtime.waves.generators import NOT_THROUGHOUT, NotSoughtError
from popc.runtime.waves.search import WaveSearch, twins_among
from popc.runtime.waves.system import Frequencies, WaveSystem

# For each unit of resolution: the first starts, and those where each step is dear.
_STARTS, _COSTLY_STARTS = 120, 24
# The same for the waves that are listed: at least and at most, and for a network times its size².
_MOST_WAVES, _WORK = (12, 1000), 4000
_GOLDEN = (np.sqrt(5) - 1) / 2


def wave_systems(
    field: SteadyField, samples: Floats, parameters: Floats, resolution: int
) -> list[WaveSystem]:
    """One for each harmonic that can be a wave's lowest. The `samples` are rows from across the
    ranges, and `parameters` the model's own values.
    """
    rotation = rotation_of(field, samples)
    if rotation and field.conserved_totals and (field.network or field.delay_variables):
        raise NotSoughtError("a total is conserved, on a network or beside a distributed delay")
    if rotation and field.network:
        units = Units(field.units, field.quantity_units, field.typical_rate)
        field = SteadyField(field.code._replace(is_steady=False), units)
        rotation = rotation_of(field, samples)
    if rotation is None:
        if len(samples) > 1 and _is_symmetric(field, parameters):
            raise NotSoughtError(NOT_THROUGHOUT)
        return []
    frame = (DistributedField if field.delay_variables else TurningField)(field, rotation)
    found = []
    for section in sections_of(rotation, frame.harmonics):
        frequencies = _frequencies(frame, section, samples)
        search = partial(_searched, frame, section, frequencies.spread, resolution)
        found.append(WaveSystem(frame, section, frequencies, search))
    return found


def _is_symmetric(field: SteadyField, parameters: Floats) -> bool:
    try:
        return rotation_of(field, parameters[None]) is not None
    except NotSoughtError:
        return False


def _search(frame: TurningField, section: Section, spread: float, parameters: Floats) -> WaveSearch:
    field, memory = frame.system, frame.memory(parameters)

    def linearised(rows: Floats, lagging: Floats | None = None) -> tuple[Floats, Floats]:
        return frame.linearised(rows, parameters, lagging)

    def starts(first: int, count: int) -> Floats:
        rows, lagging = _rough_starts(frame, section, parameters, first, count)
        if not memory:
            return rows
        # Waves of small amplitude have few angles at which a start would settle.
        settled, has_settled = search.settled(rows[: count // 2], lagging[: count // 2])
        if field.delay_variables:
            # A distributed delay passes on only the low frequencies, so some starts take those.
            rows[::3, -1] = lagging[::3]
        return np.vstack([settled[has_settled], rows])

    def is_physical(x: Floats) -> bool:
        if field.unphysical(quantities := frame.quantities_at(x, parameters)):
            field.unresolved.note_left_out(quantities, parameters, "waves")
            return False
        return True

    given = section, linearised, starts, is_physical, memory, spread, field.phases
    search = WaveSearch(
        *given,
        twins_among(field.unknowns),
        completed=partial(frame.completed, parameters=parameters),
    )
    return search


def _searched(
    frame: TurningField, section: Section, spread: float, resolution: int, parameters: Floats
) -> Floats:
    field, search = frame.system, _search(frame, section, spread, parameters)
    most = np.clip(_WORK // field.size**2, *_MOST_WAVES) if field.network else _MOST_WAVES[1]
    count = _COSTLY_STARTS if field.code.main.has_nested_quadrature else _STARTS
    return replace(search, most_waves=int(most * resolution)).run(count * resolution)


@np.errstate(all="ignore")
def _rough_starts(
    frame: TurningField, section: Section, parameters: Floats, first: int, count: int
) -> tuple[Floats, Floats]:
    """Each state has the frequency at which it turns if its past lags by chance angles. The second
    result holds the frequencies that make those angles.
    """
    field, rotation = frame.system, frame.rotation
    states, ranks = field.starts(parameters, first + count)[2 + first :], first + np.arange(count)
    shares, lags = ranks * _GOLDEN % 1, field.lags(parameters)
    # Some are brought near the centre, where waves are born.
    shrinking = np.where(ranks % 4 == 3, 1 - 0.03**shares, 0.0)[:, None]
    states = states - shrinking * (states - rotation.centre) @ rotation.turning_part.T
    # Most stable waves have their phases close together, or their populations in step.
    states[np.ix_(ranks % 5 == 0, field.phases)] *= 0.1
    for first_twin, second_twin in twins_among(field.unknowns):
        states[np.ix_(ranks % 7 == 2, second_twin)] = states[np.ix_(ranks % 7 == 2, first_twin)]
    lagging = (7 * shares - 3.5) * 2 * np.pi / lags[lags > 0].min(initial=np.inf)
    if field.delay_variables:
        lagging = np.sinh(7 * shares - 3.5) / max(
            frame.memory(parameters), 1e-6 / field.typical_rate
        )
    rows = frame.completed(np.column_stack([section.without_lower(states), lagging]), parameters)
    velocities = frame.mass * rotation.velocity(rows[:, :-1])
    if section.has_angle:
        weights = velocities * (rotation.drift != 0)
    else:
        weights = velocities @ rotation.projectors[section.harmonic].real.T
    rates = frame.residual(rows, parameters)
    rows[:, -1] += (rates * weights).sum(axis=1) / (velocities * weights).sum(axis=1)
    return rows, lagging


@np.errstate(all="ignore")
def _frequencies(frame: TurningField, section: Section, samples: Floats) -> Frequencies:
    """From the starts that settle, or else from those of moderate size. If they all turn alike, the
    other rates set the scale.
    """
    field, pairs = frame.system, []
    for parameters in samples:
        rows, lagging = _rough_starts(frame, section, parameters, 0, _COSTLY_STARTS)
        search = _search(frame, section, field.typical_rate, parameters)
        rows, has_settled = search.settled(rows, lagging)
        sizes = np.abs(np.delete(rows[:, :-1], field.phases, 1)).max(axis=1, initial=0)
        slopes = np.abs(frame.linearised(rows, parameters, lagging)[1][..., :-1]).max(axis=(1, 2))
        reports = (frame.quantities_at(x, parameters) for x in rows[has_settled])
        has_settled[has_settled] = [not field.unphysical(each) for each in reports]
        pairs.append(np.column_stack([rows[:, -1], slopes, np.where(has_settled, -1, sizes)]))
    table, memory = np.concatenate(pairs), max(map(frame.memory, samples))
    table = table[np.isfinite(table).all(axis=1)]
    if not table.size:
        return Frequencies(0.0, field.typical_rate, memory)
    most = -1 if (table[:, 2] < 0).any() else max(1.0, np.quantile(table[:, 2], 0.3))
    found, rates, _ = table[table[:, 2] <= most].T
    low, high = np.quantile(found, [0.05, 0.95]).tolist()
    spread = max(high - low, 0.1 * float(np.median(rates)), 1e-9 * abs(high))
    return Frequencies((low + high) / 2, spread or field.typical_rate, memory)
