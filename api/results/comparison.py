"""The exact system beside its mean fields."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from popc.core.runs import Run, Summary, as_attributes
from popc.io.tables import Table, plain
from popc.results.result import Record, Result
from popc.runtime.abi import COMPARED, EXACT, MOMENTS, Kind, SystemKind
from popc.runtime.comparison.departures import departures
from popc.runtime.comparison.errors import LARGE, SMALL
from popc.runtime.comparison.trials import Trial
from popc.runtime.comparison.verdict import Judgement
from popc.runtime.measures.named import measured
from popc.runtime.measures.window import Window

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_NAMES = [each.name for each in (EXACT, *COMPARED)]
_ERROR_KEYS = ("kind", "quantity", "exact", "field", "measured", "allowance")
_IN_TABLES = ("density", "observable", "variance")
_MEASURES = ("class", "period", "amplitude", "mean")


@dataclass(frozen=True)
class ComparedRuns:
    # A mean field that broke down has no run.
    runs: dict[SystemKind, Run]
    exact: Window
    trials: dict[SystemKind, Trial]
    judgement: Judgement

    @property
    def windows(self) -> dict[SystemKind, Window]:
        return {EXACT: self.exact} | {key: x.window for key, x in self.trials.items() if x.window}


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    _found: ComparedRuns

    @property
    def verdict(self) -> str:
        return self._found.judgement.verdict

    @property
    def reasons(self) -> list[str]:
        return self._found.judgement.reasons

    @property
    def verdicts(self) -> dict[str, str]:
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
        found = departures(self._found.exact, self._found.trials[MOMENTS].window)
        return {each.name: each.size for each in found}

    @property
    def measures(self) -> dict[str, dict[str, dict[str, Any]]]:
        """By system, then quantity: the class, period, amplitude and mean."""
        windows, names = self._found.windows, self._found.exact.by_name
        shared = [x for x in names if all(x in each.by_name for each in windows.values())]
        return {system.name: measured(each, _MEASURES, shared) for system, each in windows.items()}

    def to_dict(self) -> dict[str, Any]:
        keys = ("verdict", "reasons", "verdicts", "systems", "measures", "errors", "departures")
        choices = {k: x for k, x in self._found.runs[EXACT].choices().items() if k != "system"}
        return dict(plain({key: getattr(self, key) for key in keys} | choices))

    def _rows(self) -> list[list[Any]]:
        measures, rows = self.measures, []
        pairs = ((system, x) for system, trial in self._found.trials.items() for x in trial.errors)
        errors = {(system, x.quantity): x for system, x in pairs if x.kind in _IN_TABLES}
        for name in measures[EXACT.name]:
            quantity = self._found.exact.by_name[name]
            if quantity.kind in (Kind.COVARIANCE, Kind.CUMULANT):
                continue
            own = [errors.get((system, quantity)) for system in COMPARED]
            judged = [each for each in own if each]
            for key in _MEASURES[-1:] if quantity.kind is Kind.VARIANCE else _MEASURES:
                cells = [measures.get(x, {}).get(name, {}).get(key) for x in _NAMES]
                if key == "mean" and all(own) and not any(x.is_in_turning_frame for x in judged):
                    # Over whole cycles, as the verdict has them.
                    cells = [judged[0].exact, *(each.field for each in judged)]
                rows += [[name, key, *cells]] if any(cells) or key == "mean" else []
            if judged and judged[0].kind != "variance":
                label = "distance, turning with Z" if judged[0].is_in_turning_frame else "distance"
                rows.append([name, label, None, *(each and each.measured for each in own)])
        return rows

    def tables(self) -> list[Table]:
        choices = self._found.runs[EXACT].choices()
        caption = (
            f"For t in [{choices['discard']:g}, {choices['time']:g}]; the exact system by "
            f"{choices['method']}, dt = {choices['dt']:g}, seed = {choices['seed']}"
        )
        errors = [each.error if each.window else None for each in self._found.trials.values()]
        rows = [*self._rows(), ["all", "largest error", None, *errors]]
        rows.append(["all", "verdict", None, *self.verdicts.values()])
        shapes = [[key, value] for key, value in self.departures.items()]
        limits = f"errors up to {SMALL:.0%} hold, and those over {LARGE:.0%} fail"
        return [
            Table(caption, ["", "", *_NAMES], rows, 4),
            *([Table("Departure from the closure's assumption", (), shapes, 3)] if shapes else []),
            Table(f"Verdict: {self.verdict} ({limits})", (), [[each] for each in self.reasons]),
        ]

    def draw(self, made: "Figure") -> None:
        from popc.plots.comparisons import draw_comparison

        verb = "is doubtful" if self.verdict == "doubtful" else self.verdict
        draw_comparison(made, self._found.windows, f"{self._bound.name}: the mean field {verb}")

    def _records(self) -> list[Record]:
        keys = ("quantity", "measure", *_NAMES)
        of_classes = (*keys[:2], *(f"{name}_class" for name in _NAMES))
        headed = ((of_classes if row[1] == "class" else keys, row) for row in self._rows())
        return [(dict(zip(header, row, strict=True)), {}) for header, row in headed]

    def _attributes(self) -> dict[str, Any]:
        choices = as_attributes(self._found.runs[EXACT].choices())
        return choices | {"verdict": self.verdict, "reasons": "\n".join(self.reasons)}
