"""A bifurcation diagram in one or two parameters."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from popc.core.records import Branch, Curve, CycleBranch, Point, StabilityMap
from popc.io.files import PathLike
from popc.results.result import Record, Result, Table, plain, shown
from popc.runtime.continuation.arclength import CLOSED, LEFT_WINDOW

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Intervals = list[tuple[float, float]]
# Every fourth pixel of the map goes into JSON.
_THINNING = 4
_DETAILS = ("omega", "omegas", "direction", "l1", "criticality", "mode", "period")


@dataclass(frozen=True, repr=False)
class Diagram(Result):
    ranges: dict[str, tuple[float, float]]
    # Whether it holds Hopf bifurcations alone.
    only_hopf: bool
    # How finely it was searched, as a sentence.
    search: str
    points: list[Point]
    curves: list[Curve] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    cycles: list[CycleBranch] = field(default_factory=list)
    # In one parameter, by "stable", "multistable" and, with cycles, "stable_cycle", "coexistence".
    intervals: dict[str, Intervals] = field(default_factory=dict)
    stability_map: StabilityMap | None = None

    def to_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "system": self.system,
            "ranges": self.ranges,
            "search": self.search,
        }
        for key in ("points", "curves", "branches", "cycles"):
            found[key] = [each.to_dict() for each in getattr(self, key)]
        if (chart := self.stability_map) is None:
            found["intervals"] = self.intervals
        else:
            found["regions"] = [each.to_dict() for each in chart.regions]
            found["stability_map"] = {
                "params": {name: axis[::_THINNING] for name, axis in chart.params.items()},
                "stable_equilibria": chart.stable_equilibria[::_THINNING, ::_THINNING],
            }
        return dict(plain(found))

    def tables(self) -> list[Table]:
        tables = [self._points_table()]
        if self.stability_map is not None:
            tables = [
                self._curves_table(),
                *tables[: bool(self.points)],
                _regions_table(self.stability_map),
            ]
        else:
            tables += [*self._branch_tables(), self._intervals_table()]
        return [*tables, Table(self.search)]

    def plot(self, path: PathLike | None = None, *, quantity: str | None = None) -> "Figure":
        """In one parameter, `quantity` names the variable or observable to draw."""
        from popc.plots.diagrams import plot_diagram

        return plot_diagram(self, self._setting, path, quantity)

    @property
    def _where(self) -> str:
        spans = (f"{name} in [{low:g}, {high:g}]" for name, (low, high) in self.ranges.items())
        return f"of the {self.system} system for {' and '.join(spans)}"

    def _points_table(self) -> Table:
        points = self.points
        details = [key for key in _DETAILS if any(getattr(p, key) is not None for p in points)]
        quantity = (
            list(points[0].state)[:1]
            if points and len(self.branches) + len(self.curves) > 1
            else []
        )
        rows = [
            [p.kind + f" ×{p.multiplicity}" * ((p.multiplicity or 1) > 1), *p.params.values()]
            + [p.state[name] for name in quantity]
            + [_detail(key, getattr(p, key)) for key in details]
            for p in points
        ]
        what = "Hopf point" if self.only_hopf else "bifurcation"
        caption = (
            f"{_counted(len(rows), what)} {self._where}"
            if len(self.ranges) == 1
            else "Special points"
        )
        return Table(caption, ["kind", *self.ranges, *quantity, *details], rows)

    def _curves_table(self) -> Table:
        rows = []
        for each in self.curves:
            ends = [
                f"({', '.join(shown(float(values[end]), 5) for values in each.params.values())})"
                for end in (0, -1)
            ]
            labels = [
                ", ".join(filter(None, dict.fromkeys(x or ()))) or None
                for x in (each.criticality, each.mode)
            ]
            rows.append([each.kind, *ends, *labels, _unusual(each.ends)])
        caption = (
            f"{_counted(len(rows), 'Hopf curve' if self.only_hopf else 'curve')} {self._where}"
        )
        return _without_empty_columns(
            caption, ["kind", "from", "to", "criticality", "mode", "ends where"], rows
        )

    def _branch_tables(self) -> list[Table]:
        (name,) = self.ranges
        rows = [
            [
                kind,
                float(each.params[name].min()),
                float(each.params[name].max()),
                _unusual(each.ends),
            ]
            for kind, branches in (("equilibria", self.branches), ("cycles", self.cycles))
            for each in branches
        ]
        doubts = sum(each.stable.count(None) for each in self.cycles)
        doubt = (
            f"The stability of {doubts} of the orbits is left open: their trivial multiplier is "
            "too far from 1, as on canards and near homoclinic orbits. Period doublings and torus "
            "points among them would be missed."
        )
        is_plain = len(rows) == 1 and not rows[0][-1]
        table = _without_empty_columns("Branches", ["of", "from", "to", "ends where"], rows)
        return [table] * (not is_plain) + [Table(doubt)] * bool(doubts)

    def _intervals_table(self) -> Table:
        words = {
            "stable": "an equilibrium is stable",
            "multistable": "several equilibria are stable",
            "stable_cycle": "a cycle is stable",
            "coexistence": "a stable cycle coexists with a stable equilibrium",
        }
        rows = [
            [
                words[key],
                ", ".join(f"[{shown(low, 7)}, {shown(high, 7)}]" for low, high in spans)
                or "nowhere",
            ]
            for key, spans in self.intervals.items()
            if spans or key != "multistable"
        ]
        return Table(f"Intervals of {next(iter(self.ranges))} where", (), rows)

    def _records(self) -> list[Record]:
        records: list[Record] = []
        for point in self.points:
            own = {
                key: getattr(point, key)
                for key in _DETAILS
                if key != "omegas" and getattr(point, key) is not None
            }
            own |= dict(zip(("omega", "second_omega"), point.omegas or (), strict=False))
            records.append(
                (
                    {"part": "point", "kind": point.kind, **own},
                    point.params | point.state | point.observables,
                )
            )
        for number, curve in enumerate(self.curves, 1):
            columns = {
                key: getattr(curve, key) for key in ("omega", "l1", "criticality", "mode", "period")
            }
            columns |= {f"direction({name})": x for name, x in (curve.direction or {}).items()}
            records += _rows(
                {"part": "curve", "kind": curve.kind, "number": number},
                columns,
                curve.params | curve.state,
            )
        for number, branch in enumerate(self.branches, 1):
            columns = {
                key: getattr(branch, key) for key in ("stable", "unstable_roots", "growth_rate")
            }
            label = {"part": "branch", "kind": "equilibrium", "number": number}
            records += _rows(label, columns, branch.params | branch.state | branch.observables)
        for number, cycles in enumerate(self.cycles, 1):
            columns = {key: getattr(cycles, key) for key in ("stable", "period", "trivial_error")}
            extremes = {
                f"{key}({name})": x
                for key in ("min", "max")
                for name, x in getattr(cycles, key).items()
            }
            records += _rows(
                {"part": "branch", "kind": "cycle", "number": number},
                columns,
                cycles.params | extremes,
            )
        return records


def _rows(label: dict[str, Any], own: dict[str, Any], users: dict[str, Any]) -> list[Record]:
    lists = [
        {key: np.asarray(x).tolist() for key, x in part.items() if x is not None}
        for part in (own, users)
    ]
    return [
        (
            label | {key: x[row] for key, x in lists[0].items()},
            {key: x[row] for key, x in lists[1].items()},
        )
        for row in range(len(next(iter(users.values()))))
    ]


def _detail(key: str, value: Any) -> Any:
    if value is not None and key == "omegas":
        return ", ".join(map(shown, value))
    return f"{value:+d}" if value is not None and key == "direction" else value


def _counted(count: int, what: str) -> str:
    return f"{count or 'No'} {what}{'s' * (count != 1)}"


def _unusual(ends: tuple[str, str]) -> str | None:
    return "; ".join(dict.fromkeys(end for end in ends if end not in (LEFT_WINDOW, CLOSED))) or None


def _without_empty_columns(caption: str, header: list[str], rows: list[list[Any]]) -> Table:
    kept = [index for index in range(len(header)) if any(row[index] is not None for row in rows)]
    return Table(caption, [header[i] for i in kept], [[row[i] for i in kept] for row in rows], 7)


def _regions_table(chart: StabilityMap) -> Table:
    shares = Counter(chart.stable_equilibria.ravel().tolist())
    rows = []
    for count in sorted(shares.keys() & {each.stable_equilibria for each in chart.regions}):
        own = [each for each in chart.regions if each.stable_equilibria == count]
        inside = max(own, key=lambda each: each.share).params.values()
        rows.append([count, f"{shares[count] / chart.stable_equilibria.size:.1%}", *inside])
    return Table(
        "Stable equilibria",
        ["how many", "of the window", *(f"e.g. {x}" for x in chart.params)],
        rows,
        4,
    )
