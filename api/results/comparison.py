"""The exact system beside its mean fields."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from popc.core.formats import as_attributes
from popc.core.runs import Run, Summary
from popc.io.tables import Table, plain
from popc.results.result import Record, Result
from popc.runtime.abi import COMPARED, EXACT, MOMENTS, Kind, Statistic, SystemKind
from popc.runtime.comparison.departures import departures
from popc.runtime.comparison.errors import LARGE, SMALL, whole_cycles
from popc.runtime.comparison.frames import Structure, as_compared
from popc.runtime.comparison.trials import Trial
from popc.runtime.comparison.verdict import Judgement
from popc.runtime.measures.named import BY_NAME, measured
from popc.runtime.measures.window import Window

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_NAMES = [each.name for each in (EXACT, *COMPARED)]
_ERRORS = [f"{each.name}_error" for each in COMPARED]
_ERROR_KEYS = ("kind", "quantity", "exact", "field", "measured", "allowance")
# The row of the table in which each kind of error stands, where that has another name.
_ROWS = {
    "density": "distance",
    "observable": "distance",
    "attractor": "class",
    "variance": "mean",
    "rotation": "rate of turning",
}
_MEASURES = ("class", "period", "amplitude", "mean")


@dataclass(frozen=True)
class ComparedRuns:
    # A mean field that broke down has no run, and one that was not finished has no trial either.
    runs: dict[SystemKind, Run]
    exact: Window
    structure: Structure
    trials: dict[SystemKind, Trial]
    judgement: Judgement

    @property
    def windows(self) -> dict[SystemKind, Window]:
        return {EXACT: self.exact} | {key: x.window for key, x in self.trials.items() if x.window}


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    _found: ComparedRuns

    @property
    def verdict(self) -> str | None:
        """None if the comparison is `partial`, and what is finished does not decide it."""
        return self._found.judgement.verdict

    @property
    def reasons(self) -> list[str]:
        return self._found.judgement.reasons

    @property
    def verdicts(self) -> dict[str, str | None]:
        return {system.name: each for system, each in self._found.judgement.verdicts.items()}

    @property
    def runs(self) -> "dict[str, xarray.Dataset]":
        """Each system's run. A mean field that broke down has none."""
        return {system.name: run.dataset() for system, run in self._found.runs.items()}

    @property
    def systems(self) -> dict[str, Summary]:
        found = {system.name: run.summary() for system, run in self._found.runs.items()}
        return {name: found.get(name, {}) for name in _NAMES}

    @property
    def errors(self) -> dict[str, list[dict[str, Any]]]:
        """For each mean field, the largest first."""
        return {
            system.name: [
                {key: getattr(each, key) for key in _ERROR_KEYS}
                | {"quantity": each.quantity.name, "error": each.size}
                for each in trial.errors
            ]
            for system, trial in self._found.trials.items()
        }

    @property
    def departures(self) -> dict[str, float]:
        found = departures(self._found.exact, self._found.windows.get(MOMENTS))
        return {each.name: each.size for each in found}

    @property
    def measures(self) -> dict[str, dict[str, dict[str, Any]]]:
        """By system, then quantity: the class, period, amplitude and mean."""
        windows, names = self._found.windows, self._found.exact.by_name
        shared = [x for x in names if all(x in each.by_name for each in windows.values())]
        return {system.name: measured(each, _MEASURES, shared) for system, each in windows.items()}

    @property
    def _choices(self) -> dict[str, Any]:
        """The time is that which the exact system has reached."""
        return self._found.runs[EXACT].choices() | {"time": float(self._found.exact.times[-1])}

    def to_dict(self) -> dict[str, Any]:
        keys = ("verdict", "reasons", "verdicts", "systems", "measures", "errors", "departures")
        choices = {key: x for key, x in self._choices.items() if key != "system"}
        return dict(plain({key: getattr(self, key) for key in (*keys, "partial")} | choices))

    @cached_property
    def _rows(self) -> list[list[Any]]:
        """A quantity and a measure, each system's value, and each mean field's error."""
        found = self._found
        windows = {key: as_compared(x, found.structure) for key, x in found.windows.items()}
        rows: dict[tuple[Statistic, str], dict[str, Any]] = {}
        for quantity in windows[EXACT].signals:
            is_shared = all(quantity in each.signals for each in windows.values())
            for key in _shown_of(quantity) if is_shared else ():
                cells = {x.name: _cell(each, quantity, key) for x, each in windows.items()}
                rows[quantity, key] = cells
        for system, trial in found.trials.items():
            for error in trial.errors:
                key = _ROWS.get(error.kind, error.kind)
                cells = rows.setdefault((error.quantity, key), {})
                cells[f"{system.name}_error"] = error.size
                if key == "distance":
                    cells[system.name] = error.measured
                else:
                    cells |= {EXACT.name: error.exact, system.name: error.field}
        return [
            [quantity.name, self._label(quantity, key), *map(cells.get, (*_NAMES, *_ERRORS))]
            for (quantity, key), cells in rows.items()
            if self._is_shown(quantity, key, cells)
        ]

    def _is_shown(self, quantity: Statistic, key: str, cells: dict[str, Any]) -> bool:
        """A variance that the verdict cannot judge would seem to contradict it."""
        has_error = any(each in cells for each in _ERRORS)
        if quantity.kind is Kind.VARIANCE and len(self._found.windows) > 1:
            return has_error
        return has_error or key == "mean" or any(cells.values())

    def _label(self, quantity: Statistic, key: str) -> str:
        is_harmonic = quantity.kind in (Kind.COSINE, Kind.SINE)
        is_turned = is_harmonic and self._found.structure.free_rotation
        return f"{key}, turning with Z" if is_turned else key

    def tables(self) -> list[Table]:
        found, choices = self._found, self._choices
        caption = (
            f"For t in [{choices['discard']:g}, {choices['time']:g}]; the exact system by "
            f"{choices['method']}, dt = {choices['dt']:g}, seed = {choices['seed']}.\n"
            "Each error is what is left beyond the allowance for finite N and the run's length."
        )
        if any(x.excess > x.size for each in found.trials.values() for x in each.errors):
            caption += f"\nWhere it reads {LARGE:.1%}, it is larger, but can only raise a doubt."
        trials = (found.trials.get(system) for system in COMPARED)
        largest = [each.error if each and each.window else None for each in trials]
        rows = [*self._rows, ["all", "largest error", None, None, None, *largest]]
        rows = [[*row[:5], *(None if x is None else f"{x:.1%}" for x in row[5:])] for row in rows]
        rows.append(["all", "verdict", None, None, None, *self.verdicts.values()])
        header = ["", "", *_NAMES, *(each.replace("_", " ") for each in _ERRORS)]
        shapes = [[key, value] for key, value in self.departures.items()]
        limits = f"errors up to {SMALL:.0%} hold, and those over {LARGE:.0%} fail"
        verdict = f"Verdict: {self.verdict} ({limits})" if self.verdict else "No verdict"
        return [
            Table(f"Incomplete. {caption}" if self.partial else caption, header, rows, 4),
            *([Table("Departure from the closure's assumption", (), shapes, 3)] if shapes else []),
            Table(verdict, (), [[each] for each in self.reasons]),
        ]

    def draw(self, made: "Figure") -> None:
        from popc.plots.comparisons import draw_comparison

        verb = {"doubtful": "is doubtful", None: "is not judged"}.get(self.verdict, self.verdict)
        title = f"{self._bound.name}: the mean field {verb}"
        draw_comparison(made, self._found.windows, title + " (incomplete)" * self.partial)

    def _records(self) -> list[Record]:
        keys = ("quantity", "measure", *_NAMES, *_ERRORS)
        of_classes = (*keys[:2], *(f"{name}_class" for name in _NAMES), *_ERRORS)
        headed = ((of_classes if row[1].startswith("class") else keys, row) for row in self._rows)
        return [(dict(zip(header, row, strict=True)), {}) for header, row in headed]

    def _attributes(self) -> dict[str, Any]:
        said = {"verdict": self.verdict, "reasons": "\n".join(self.reasons)}
        return as_attributes(self._choices | said)


def _shown_of(quantity: Statistic) -> tuple[str, ...]:
    """What the verdict leaves out, the table does too."""
    if quantity.is_mean or quantity.is_plain:
        return (*_MEASURES, "distance")
    return ("mean",) if quantity.kind is Kind.VARIANCE else ()


def _cell(window: Window, quantity: Statistic, key: str) -> Any:
    if key == "mean":
        return float(whole_cycles(window, quantity).mean())
    return None if key == "distance" else BY_NAME[key].of(window, quantity)
