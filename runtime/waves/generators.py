"""The rotations that a system's equations may allow, and the one that they do allow.

The equations u′ = f(values) are symmetric under the flow of ξ(u) = Ju + b if ∂f/∂values · ξ(values)
= J f for all values. That is linear in J and b. So it is imposed at some unrelated states, on a
combination of simple moves, and what is left of those is the symmetry.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from enum import Enum, auto
from itertools import product
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Kind, Statistic, Variable
from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.waves.rotation import Rotation

# Up to so many variables, any two may span a plane. Among more, they have to follow each other or
# to read each other, and the second only while that makes no more than so many pairs.
_FEW_VARIABLES, _MOST_PAIRS = 16, 1000
# The sizes of the trial states, in turn.
_SIZES = (1.0, 0.5, 1.0, 0.03, 3.0, 0.7, 1e-3, 20.0)
NOT_THROUGHOUT = "the symmetry under rotation changes or ends within the range"


class NotSoughtError(Exception):
    """A system has a symmetry whose waves cannot be had. The message completes "since"."""


class Role(Enum):
    # A phase advances, or one variable moves in proportion to another.
    TURN = auto()
    # These serve only where the axes are skew, or the centre is not 0.
    STRETCH = auto()
    SHIFT = auto()


class Move(NamedTuple):
    role: Role
    # Its entries of [J, b]: the row, the column and the value. b is the last column.
    entries: list[tuple[int, int, float]]
    # The phase that it advances, if that is what it does.
    phase: Variable | None = None


class Moves:
    """Each is of order one in the unknowns divided by `units`, and so is what it gives."""

    def __init__(self, moves: Sequence[Move], units: Floats) -> None:
        self.moves, self.size, self.count = moves, len(units), len(moves)
        table = np.array([(i, *x) for i, each in enumerate(moves) for x in each.entries])
        table = table.reshape(-1, 4)
        self._owners, self._rows, self._columns = table[:, :3].T.astype(np.int64)
        values = table[:, 3] * np.append(units, 1.0)[self._columns] / units[self._rows]
        self.norms = np.full(self.count, 1e-300)
        np.maximum.at(self.norms, self._owners, np.abs(values))
        self._values = values / self.norms[self._owners]

    @property
    def trial_count(self) -> int:
        return len(_SIZES) + 3 * self.count // self.size

    def trial_states(self, trial: int, count: int) -> Floats:
        """Unrelated ones, for the present and for each delay."""
        shares = np.random.default_rng(trial).uniform(-1, 1, (count, self.size))
        return _SIZES[trial % len(_SIZES)] * shares

    def velocities(self, state: Floats, offset: float = 1.0) -> Floats:
        """Ju + offset · b, by unknown and move."""
        terms = self._values * np.append(state, offset)[self._columns]
        total = np.bincount(self._rows * self.count + self._owners, terms, self.size * self.count)
        return np.asarray(total, np.float64).reshape(self.size, self.count)

    def on_values(self, states: Floats, lags: Integers, sources: Integers) -> Floats:
        """By value and move. A value is the unknown of its source, in the state of its lag."""
        found = np.empty((len(sources), self.count))
        for index, state in enumerate(states):
            found[lags == index] = self.velocities(state)[sources[lags == index]]
        return found

    def combined(self, weights: Floats) -> Floats:
        """[J, b]."""
        total = np.zeros((self.size, self.size + 1))
        np.add.at(total, (self._rows, self._columns), self._values * weights[self._owners])
        return total


@np.errstate(all="ignore")
def condition(slopes: Floats, velocities: Floats, changes: Floats) -> Floats:
    """Rows, by move, of slopes · velocities − changes: each relative to the size of its terms."""
    sizes = np.abs(slopes) @ np.abs(velocities) + np.abs(changes)
    rows = (slopes @ velocities - changes) / (sizes.max(axis=1, keepdims=True) + 1e-300)
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])


def allowed(moves: Moves, conditions: Iterable[Floats], tolerance: float) -> Floats:
    """Columns of weights that span the combinations which meet all conditions.

    Where that leaves several, those that stretch or shift are taken out. They belong to linear
    variables that nothing reads, or to a free level, and make no waves.
    """
    table = np.concatenate([np.empty((0, moves.count)), *conditions])
    if len(table) < moves.count:
        return np.empty((moves.count, 0))
    squares, vectors = np.linalg.eigh(table.T @ table)
    found = _null_part(table, vectors[:, squares < 1e-8], tolerance)
    for role in (Role.STRETCH, Role.SHIFT):
        if found.shape[1] > 1:
            chosen = np.eye(moves.count)[[each.role is role for each in moves.moves]]
            found = _null_part(np.vstack([chosen, 0 * found.T]), found, 1e-6)
    return np.where(np.abs(found) > 10 * tolerance, found, 0.0)


def _null_part(rows: Floats, columns: Floats, tolerance: float) -> Floats:
    if not columns.size:
        return columns
    _, values, right = np.linalg.svd(rows @ columns, full_matrices=False)
    return np.asarray(columns @ right[values < tolerance].T)


def only_rotation(
    moves: Moves, weights: Floats, is_angle: Flags
) -> tuple[Rotation, dict[Variable, float]] | None:
    """From what is `allowed`: the rotation, and how fast each phase advances in it."""
    if not weights.shape[1]:
        return None
    mixed = weights @ np.cos(np.arange(weights.shape[1]) ** 2)
    whole = moves.combined(mixed)
    generator, offset = whole[:, :-1], whole[:, -1]
    if weights.shape[1] > 1:
        turns = np.abs(np.linalg.eigvals(generator).imag).max() > 1e-4
        if turns or offset[is_angle].any():
            raise NotSoughtError("parts of the system can turn independently of each other")
        return None
    if (rotation := Rotation.of(generator, offset, is_angle)) is None:
        return None
    own = np.column_stack([rotation.generator, rotation.velocity(np.zeros(moves.size))])
    speeds = np.round(mixed / moves.norms * (own * whole).sum() / (whole * whole).sum())
    return rotation, {x.phase: y for x, y in zip(moves.moves, speeds, strict=True) if x.phase}


def turns_anything(moves: Moves, weights: Floats) -> bool:
    """A test that takes no matrix, for a system too large for the others."""
    return bool(weights[[each.role is Role.TURN for each in moves.moves]].any())


def moves_of(
    unknowns: Sequence[Statistic | None], phases: Collection[Variable], reads: Flags | None = None
) -> list[Move]:
    """What the moves of a unit's variables do to these statistics, at all nodes alike.

    `reads` says, by two unknowns, whether the equation of the first holds the second.
    """
    places = {each: index for index, each in enumerate(unknowns) if each}
    holders: dict[Variable, list[Statistic]] = {}
    for statistic in places:
        for variable in dict.fromkeys(statistic.at(None).variables):
            holders.setdefault(variable, []).append(statistic)
    moves = [_advance(x, holders[x], places, len(unknowns)) for x in holders if x in phases]
    means = {
        x: [places[each] for each in own if each.order == 1]
        for x, own in holders.items()
        if x not in phases
    }
    groups: dict[object, list[Variable]] = {}
    for variable in (x for x in means if means[x]):
        is_spread = any(each.order > 1 for each in holders[variable])
        key = variable.population if is_spread else len(means[variable])
        groups.setdefault(key, []).append(variable)
    by_variables = {_sorted(each.variables): places[each] for each in places}
    for group in (each for each in groups.values() if len(each) > 1 or each[0].is_hidden):
        for x, y in _pairs(group, [means[each][0] for each in group], reads):
            entries = list(_tensor_entries(x, y, holders[x], places, by_variables))
            moves.append(Move(Role.STRETCH if x == y else Role.TURN, entries))
        moves += [Move(Role.SHIFT, [(i, len(unknowns), 1.0) for i in means[x]]) for x in group]
    return moves


def _advance(
    phase: Variable, holders: list[Statistic], places: dict[Statistic, int], size: int
) -> Move:
    """Zₖ turns k times as fast as the phase. Of its cumulants only the mean changes."""
    entries = []
    for each in holders:
        if each.kind in (Kind.COSINE, Kind.SINE):
            sign, kind = (1, Kind.COSINE) if each.kind is Kind.SINE else (-1, Kind.SINE)
            if (partner := places.get(each._replace(kind=kind))) is not None:
                entries.append((places[each], partner, float(sign * each.harmonic)))
        elif each.order == 1:
            entries.append((places[each], size, 1.0))
    return Move(Role.TURN, entries, phase)


def _pairs(
    group: list[Variable], indices: list[int], reads: Flags | None
) -> Iterable[tuple[Variable, Variable]]:
    if len(group) <= _FEW_VARIABLES or reads is None:
        return product(group, group)
    ranks, own = np.arange(len(group)), reads[np.ix_(indices, indices)]
    is_pair = np.abs(ranks[:, None] - ranks) == 1
    if (own & own.T).sum() <= _MOST_PAIRS:
        is_pair |= own & own.T
    return ((group[i], group[j]) for i, j in np.argwhere(is_pair).tolist())


def _sorted(variables: Iterable[Variable]) -> tuple[Variable, ...]:
    return tuple(sorted(variables, key=lambda each: each.label))


def _tensor_entries(
    moved: Variable,
    by: Variable,
    holders: list[Statistic],
    places: dict[Statistic, int],
    by_variables: dict[tuple[Variable, ...], int],
) -> Iterator[tuple[int, int, float]]:
    """Of δ moved = by. A cumulant is linear in each of its variables."""
    for each in holders:
        own, node = list(each.variables), each.variable.node
        count = own.count(moved._replace(node=node))
        own[own.index(moved._replace(node=node))] = by._replace(node=node)
        if (column := by_variables.get(_sorted(own))) is not None:
            yield places[each], column, float(count)
