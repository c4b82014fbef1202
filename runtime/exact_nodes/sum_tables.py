"""The operations of a network as tables, with the history in the rings of their sources."""

from typing import Any, NamedTuple

import numpy as np

from popc.runtime.abi import Row, Sum
from popc.runtime.abi.exact_nodes import NODES
from popc.runtime.arrays import Floats, Integers
from popc.runtime.exact.ensemble import NUDGE, all_in_steps
from popc.runtime.exact.history import require_room
from popc.runtime.exact_nodes import workspace as at
from popc.runtime.exact_nodes.ensemble import NodeEnsemble
from popc.runtime.exact_nodes.history import History
from popc.runtime.exact_nodes.terms import TermList
from popc.runtime.exact_nodes.workspace import FAR_STEPS, MIDDLE_STEPS, Sums, place
from popc.runtime.native.scalar import BLOCK_SIZE, ROW


class Tables:
    """Where the rows lie in the `values`. The nodes' come first."""

    def __init__(self, ensemble: NodeEnsemble) -> None:
        self._ensemble, self._starts, self.length = ensemble, {}, 0
        for table in sorted(ensemble.network.tables):
            self._starts[table] = self.length
            self.length += self.tile(table) * -(-ensemble.width(table) // BLOCK_SIZE)

    def tile(self, table: str = NODES) -> int:
        return self._ensemble.network.tables[table] * ROW

    def places(self, row: Row, entries: Any = None) -> Any:
        """Of some entries, or of all."""
        entries = np.arange(self._ensemble.width(row.table)) if entries is None else entries
        return self._starts[row.table] + row.number * ROW + place(entries, self.tile(row.table))


class Packed:
    """Arrays that are laid end to end."""

    def __init__(self, kind: type) -> None:
        self._parts: list[Any] = [np.empty(0, dtype=kind)]
        self.length = 0

    def add(self, part: Any) -> int:
        """Returns where it begins."""
        self._parts.append(np.ravel(part))
        self.length += np.size(part)
        return self.length - np.size(part)

    def whole(self) -> Any:
        """A single part is not copied."""
        return self._parts[1] if len(self._parts) == 2 else np.concatenate(self._parts)


class _Ring(NamedTuple):
    width: int
    start: int
    length: int
    pitch: int


class SumTables:
    """For so many `steps` from the step `origin` on, after a history that has some `jumps`."""

    def __init__(
        self, ensemble: NodeEnsemble, dt: float, origin: int, steps: int, jumps: Floats
    ) -> None:
        self._ensemble, self._dt, self._origin, self._steps = ensemble, dt, origin, steps
        self.history, self.tables, self._jumps = History(ensemble), Tables(ensemble), jumps
        self._starts, self._places, self._terms = (Packed(np.int64) for _ in range(3))
        self._factors, self._weights, self._lagged, self._corrections = (
            Packed(np.float64) for _ in range(4)
        )
        self._ahead, self._rings, self._past = 0, dict[Row, _Ring](), np.empty(0)
        self._lay_out_rings()
        operations = np.zeros((len(ensemble.operations), at.RING_LENGTH + 1), dtype=np.int64)
        for job, each in zip(operations, ensemble.operations, strict=True):
            row = each.target if isinstance(each, Sum) else Row(each.table, 0)
            job[: at.KERNEL] = *self._position(row), ensemble.width(row.table)
            if isinstance(each, Sum):
                self._add_sum(job, each)
            else:
                job[at.KERNEL] = each.kernel.address
        rings = [(*self._position(row), *ring) for row, ring in self._rings.items()]
        self.sums = Sums(
            operations=operations,
            starts=self._starts.whole(),
            places=self._places.whole(),
            factors=self._factors.whole(),
            terms=self._terms.whole(),
            weights=self._weights.whole(),
            totals=np.zeros(self._weights.length // 2 + 1),
            rings=np.array(rings, dtype=np.int64).reshape(-1, at.PITCH + 1),
            past=self._past,
            lagged=np.stack([self._lagged.whole(), np.zeros(self._lagged.length)]),
            ahead=np.zeros(self._ahead),
            corrections=self._corrections.whole(),
        )

    def _position(self, row: Row) -> tuple[int, int]:
        return self.tables.places(row, 0), self.tables.tile(row.table)

    def _in_steps(self, total: Sum) -> tuple[Integers, Floats]:
        """What a constant history gives for a whole run, it gives after any longer delay."""
        delays = self._ensemble.terms[total.target].delays
        if not self.history.is_timed(total.source):
            delays = np.minimum(delays, (self._steps + 1) * self._dt)
        require_room(8 * (longest := delays.max(initial=0)) / self._dt, longest, self._dt)
        return all_in_steps(delays, self._dt)

    def _lay_out_rings(self) -> None:
        lags, widths = dict[Row, int](), dict[Row, int]()
        for each in self._ensemble.operations:
            if isinstance(each, Sum) and self._ensemble.terms[each.target].delays.any():
                row, sources = each.source, self._ensemble.terms[each.target].sources
                lags[row] = max(lags.get(row, 1), int(self._in_steps(each)[0].max()))
                widths[row] = max(widths.get(row, 1), int(sources.max()) + 1)
        end = 0
        for row, lag in lags.items():
            length = 1 << lag.bit_length()
            pitch = length + next(x for x in (FAR_STEPS, MIDDLE_STEPS, 1) if lag >= x)
            self._rings[row] = _Ring(widths[row], end, length, pitch)
            end += widths[row] * pitch
            require_room(8 * end, lag * self._dt, self._dt)
        self._past = np.zeros(end)
        for row, ring in self._rings.items():
            slots = self._past[ring.start :][: ring.width * ring.pitch].reshape(ring.width, -1)
            steps = np.arange(-lags[row] - 1, 0) if self.history.is_timed(row) else np.array([-1])
            times = np.tile(self._history_times(steps, 0.0), ring.width)
            values = self.history.at(row, times, np.arange(ring.width).repeat(len(steps)))
            slots[:, ring.length - lags[row] - 1 : ring.length] = values.reshape(ring.width, -1)
            slots[:, ring.length :] = slots[:, : ring.pitch - ring.length]

    def _history_times(self, steps: Any, delays: Any) -> Floats:
        """Those that some steps read after a delay. A jump on the grid has happened by then."""
        lead, dt = self._ensemble.lead, self._dt
        times = (steps + self._origin) * dt + lead
        times = np.where(steps >= 0, np.maximum(times, 0.0), times)
        return np.asarray(np.minimum(times + NUDGE * dt - delays, 0.0))

    def _add_sum(self, job: Integers, total: Sum) -> None:
        terms, (lags, fractions) = self._ensemble.terms[total.target], self._in_steps(total)
        job[at.IS_SHARED], job[at.INSTANT : at.FAR + 1] = total.terms.is_shared, -1
        width = job[at.WIDTH] = 1 if total.terms.is_shared else job[at.WIDTH]
        late, early = terms.weights * (1 - fractions), terms.weights * fractions
        # The first step reads the history itself.
        is_delayed, is_instant = terms.delays > 0, lags == 0
        delayed, first_step = terms.where(is_delayed), np.zeros(is_delayed.sum(), dtype=np.int64)
        values = self._exact(total, delayed, first_step)
        now = self.history.at(total.source, np.zeros(len(values)), delayed.sources)
        values -= np.where(is_instant[is_delayed], (1 - fractions[is_delayed]) * now, 0.0)
        job[at.LAGGED], job[at.AHEAD] = self._lagged.add(delayed.totals(values, width)), -1
        if is_instant.any():
            first = self._factors.add(late[is_instant])
            self._places.add(self.tables.places(total.source, terms.sources[is_instant]))
            job[at.INSTANT] = self._add_starts(first, terms.targets[is_instant], width)
        if is_delayed.any():
            # Of a term with no lag, the part that reads the past is one with a lag of a whole step.
            weights = np.column_stack([np.where(is_instant, early, late), early * ~is_instant])
            self._add_past(
                job, total, delayed, np.maximum(lags, 1)[is_delayed], weights[is_delayed]
            )

    def _add_past(
        self, job: Integers, total: Sum, terms: TermList, lags: Integers, weights: Floats
    ) -> None:
        ring, width = self._rings[total.source], job[at.WIDTH]
        table = np.column_stack([ring.start + ring.pitch * terms.sources, lags])
        kinds = at.NEAR + np.searchsorted([MIDDLE_STEPS, FAR_STEPS], lags, side="right")
        for kind in np.unique(kinds):
            chosen = kinds == kind
            targets = terms.targets[chosen]
            self._weights.add(weights[chosen])
            first = self._terms.add(np.column_stack([table[chosen], np.diff(targets, prepend=-1)]))
            job[kind] = self._add_starts(first // at.TERM_ENTRIES, targets, width)
        if kinds.max() > at.NEAR:
            job[at.AHEAD], self._ahead = self._ahead, self._ahead + FAR_STEPS * width
        corrections = self._corrected(total, width)
        job[at.CORRECTIONS] = self._corrections.add(corrections)
        job[at.CORRECTED], job[at.RING_LENGTH] = len(corrections), ring.length

    def _add_starts(self, first: int, targets: Integers, width: int) -> int:
        return self._starts.add(first + np.searchsorted(targets, np.arange(width + 1)))

    def _exact(self, total: Sum, terms: TermList, steps: Integers) -> Floats:
        times = self._history_times(steps, terms.delays)
        return self.history.at(total.source, times, terms.sources)

    def _corrected(self, total: Sum, width: int) -> Floats:
        """By step from the first on, and target: what makes the terms exact around each jump."""
        if not (self._jumps.size and self.history.is_timed(total.source)):
            return np.empty((0, width))
        terms, (lags, fractions) = self._ensemble.terms[total.target], self._in_steps(total)
        steps, ring = min(int(lags.max()), self._steps + 1), self._rings[total.source]
        require_room(8 * steps * width, terms.delays.max(), self._dt)
        corrections = np.zeros((steps, width))
        # The first steps after the jumps.
        after = np.ceil((self._jumps - self._ensemble.lead) / self._dt - self._origin).astype(int)
        for later in np.unique(np.minimum(np.add.outer(after, [-1, 0, 1]), 0)):
            chosen = (lags + later > 0) & (lags + later <= steps)
            own, readers, shares = terms.where(chosen), lags[chosen] + later, fractions[chosen]
            rings = ring.start + ring.pitch * own.sources
            early, late = (self._past[rings + (later - x) % ring.length] for x in (1, 0))
            if later == 0:
                late = self.history.at(total.source, np.zeros(len(rings)), own.sources)
            missed = self._exact(total, own, readers) - (shares * early + (1 - shares) * late)
            np.add.at(corrections, (readers - 1, own.targets), own.weights * missed)
        return corrections
