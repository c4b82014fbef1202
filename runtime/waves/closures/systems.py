"""A closure's waves as systems that the analyses take, if it has the symmetry for any."""

from functools import partial

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.steady.system import SteadyField, Units
from popc.runtime.waves.closures.distributed import DistributedField
from popc.runtime.waves.closures.frame import TurningField
from popc.runtime.waves.closures.symmetry import rotation_of
from popc.runtime.waves.frame import Section, sections_of
from popc.runtime.waves.generators import NOT_THROUGHOUT, NotSoughtError
from popc.runtime.waves.search import WaveSearch
from popc.runtime.waves.system import Frequencies, WaveSystem

# For each unit of resolution: the first starts, and those where each step is dear.
_STARTS, _COSTLY_STARTS = 120, 24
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
    count = resolution * (_COSTLY_STARTS if field.code.main.has_nested_quadrature else _STARTS)
    found = []
    for section in sections_of(rotation, frame.harmonics):
        frequencies = _frequencies(frame, section, samples)
        search = partial(_searched, frame, section, frequencies.spread, count)
        found.append(WaveSystem(frame, section, frequencies, search))
    return found


def _is_symmetric(field: SteadyField, parameters: Floats) -> bool:
    try:
        return rotation_of(field, parameters[None]) is not None
    except NotSoughtError:
        return False


@np.errstate(all="ignore")
def _starts(
    frame: TurningField,
    section: Section,
    parameters: Floats,
    first: int,
    count: int,
    is_mixed: bool = True,
) -> Floats:
    """Each state comes with the frequency at which it turns, if its past lags by chance angles."""
    field, rotation = frame.system, frame.rotation
    states, ranks = field.starts(parameters, first + count)[2 + first :], first + np.arange(count)
    shares = ranks * _GOLDEN % 1
    # Some are brought near the centre, where waves are born.
    shrinking = np.where(ranks % 4 == 3, 1 - 0.03**shares, 0.0)[:, None]
    states = states - shrinking * (states - rotation.centre) @ rotation.turning_part.T
    if section.has_angle:
        # Most stable waves have their phases close together.
        states[np.ix_(ranks % 5 == 0, field.phases)] *= 0.1
    states, lags = section.without_lower(states), field.lags(parameters)
    trials = (7 * shares + 0.5) * 2 * np.pi / lags[lags > 0].min(initial=np.inf)
    if field.delay_variables:
        # A distributed delay passes on only the low frequencies, so those get starts of their own.
        trials = np.sinh(7 * shares - 3.5) / max(
            frame.memory(parameters), 1e-6 / field.typical_rate
        )
    rows = frame.completed(np.column_stack([states, trials]), parameters)
    states, rates = rows[:, :-1], frame.residual(rows, parameters)
    velocities = frame.mass * rotation.velocity(states)
    if not section.has_angle:
        velocities = 2 * velocities @ rotation.projectors[section.harmonic].real.T
    weights = velocities * (rotation.drift != 0) if section.has_angle else velocities
    changes = (rates * weights).sum(axis=1) / (velocities * weights).sum(axis=1)
    if field.delay_variables and is_mixed:
        changes[ranks % 2 == 1] = 0.0
    return np.column_stack([states, trials + changes])


@np.errstate(all="ignore")
def _frequencies(frame: TurningField, section: Section, samples: Floats) -> Frequencies:
    """From the starts of moderate size. If those all turn alike, the other rates set the scale."""
    field, found, rates = frame.system, [np.empty(0)], [np.empty(0)]
    for parameters in samples:
        rows = _starts(
            frame, section, parameters, 0, _COSTLY_STARTS * (1 + (not field.is_costly)), False
        )
        sizes = np.abs(np.delete(rows[:, :-1], field.phases, 1)).max(axis=1, initial=0)
        rows = rows[np.isfinite(rows[:, -1]) & (sizes <= max(1.0, np.quantile(sizes, 0.3)))]
        slopes = frame.linearised(rows, parameters)[1][..., :-1]
        found.append(rows[:, -1])
        rates.append(np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).max(axis=(1, 2)))
    every, memory = np.concatenate(found), max(map(frame.memory, samples))
    if not every.size:
        return Frequencies(0.0, field.typical_rate, float(memory))
    low, high = np.quantile(every, [0.05, 0.95]).tolist()
    spread = max(high - low, 0.1 * float(np.median(np.concatenate(rates))), 1e-9 * abs(high))
    return Frequencies((low + high) / 2, spread or field.typical_rate, float(memory))


def _searched(
    frame: TurningField, section: Section, spread: float, count: int, parameters: Floats
) -> Floats:
    field = frame.system

    def is_physical(x: Floats) -> bool:
        if field.unphysical(quantities := frame.quantities_at(x, parameters)):
            field.note_left_out(quantities, parameters)
            return False
        return True

    linearised = partial(frame.linearised, parameters=parameters)
    starts, memory = partial(_starts, frame, section, parameters), frame.memory(parameters)
    given = section, linearised, starts, is_physical, memory, spread, field.phases
    return WaveSearch(*given, completed=partial(frame.completed, parameters=parameters)).run(count)
