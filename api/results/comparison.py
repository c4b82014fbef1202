"""The exact system beside its mean fields."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from popc.core.bound_model import Setting
from popc.core.parameters import check_values
from popc.core.runs import Run, Summary
from popc.io.files import PathLike
from popc.io.progress import ProgressOption
from popc.results.result import Record, Result, Table, plain
from popc.runtime.comparison.errors import LARGE, SMALL, departures
from popc.runtime.comparison.trials import Trial, try_field
from popc.runtime.comparison.verdict import judge
from popc.runtime.measures.named import measured
from popc.runtime.measures.window import Window
from popc.runtime.runs.options import is_real
from popc.systems import System

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

FIELDS = ("moments", "reduced")
_ERROR_KEYS = ("kind", "quantity", "exact", "field", "measured", "allowance")
_MEASURES = ("class", "period", "amplitude", "mean")


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    verdict: str
    reasons: list[str]
    verdicts: dict[str, str]
    _runs: dict[str, Run]
    _exact: Window
    _trials: dict[str, Trial]

    @property
    def runs(self) -> "dict[str, xarray.Dataset]":
        """Each system's run. A mean field that broke down has none."""
        return {name: run.dataset() for name, run in self._runs.items()}

    @property
    def systems(self) -> dict[str, Summary]:
        return {
            name: self._runs[name].summary() if name in self._runs else {}
            for name in ("exact", *FIELDS)
        }

    @property
    def errors(self) -> dict[str, list[dict[str, Any]]]:
        """For each mean field, the largest first."""
        return {
            name: [
                {**{key: getattr(each, key) for key in _ERROR_KEYS}, "error": each.size}
                for each in trial.errors
            ]
            for name, trial in self._trials.items()
        }

    @property
    def departures(self) -> dict[str, float]:
        return departures(self._exact, self._trials["moments"].window)

    @property
    def _windows(self) -> dict[str, Window]:
        fields = {name: trial.window for name, trial in self._trials.items() if trial.window}
        return {"exact": self._exact, **fields}

    @property
    def measures(self) -> dict[str, dict[str, dict[str, Any]]]:
        """By system, then quantity: the class, period, amplitude and mean."""
        windows = self._windows
        shared = [x for x in self._exact.signals if all(x in w.signals for w in windows.values())]
        return {name: measured(window, _MEASURES, shared) for name, window in windows.items()}

    def to_dict(self) -> dict[str, Any]:
        keys = ("verdict", "reasons", "verdicts", "systems", "measures", "errors", "departures")
        choices = {key: x for key, x in self._runs["exact"].choices().items() if key != "system"}
        return dict(plain({key: getattr(self, key) for key in keys} | choices))

    def _rows(self) -> list[list[Any]]:
        measures, rows = self.measures, []
        errors = {
            (system, each.quantity): each
            for system, trial in self._trials.items()
            for each in trial.errors
            if each.kind in ("density", "observable", "variance")
        }
        for name in measures["exact"]:
            if name.startswith(("cov(", "cumulant(")):
                continue
            own = [errors.get((system, name)) for system in FIELDS]
            judged = [each for each in own if each]
            for key in _MEASURES[-1:] if name.startswith("var(") else _MEASURES:
                cells = [measures.get(x, {}).get(name, {}).get(key) for x in ("exact", *FIELDS)]
                if key == "mean" and all(own) and not any(x.is_in_turning_frame for x in judged):
                    # Over whole cycles, as the verdict has them.
                    cells = [judged[0].exact, *(each.field for each in judged)]
                rows += [[name, key, *cells]] if any(cells) or key == "mean" else []
            if judged and judged[0].kind != "variance":
                label = "distance" + ", turning with Z" * judged[0].is_in_turning_frame
                rows.append([name, label, None, *(each and each.measured for each in own)])
        return rows

    def tables(self) -> list[Table]:
        choices = self._runs["exact"].choices()
        caption = (
            f"For t in [{choices['discard']:g}, {choices['time']:g}]; the exact system by "
            f"{choices['method']}, dt = {choices['dt']:g}, seed = {choices['seed']}"
        )
        errors = [
            self._trials[name].error if self._trials[name].window else None for name in FIELDS
        ]
        rows = [
            *self._rows(),
            ["all", "largest error", None, *errors],
            ["all", "verdict", None, *(self.verdicts[name] for name in FIELDS)],
        ]
        shapes = [[key, value] for key, value in self.departures.items()]
        limits = f"errors up to {SMALL:.0%} hold, and those over {LARGE:.0%} fail"
        return [
            Table(caption, ["", "", "exact", *FIELDS], rows, 4),
            *[Table("Departure from the closure's assumption", (), shapes, 3)] * bool(shapes),
            Table(f"Verdict: {self.verdict} ({limits})", (), [[each] for each in self.reasons]),
        ]

    def plot(self, path: PathLike | None = None) -> "Figure":
        from popc.plots.comparisons import plot_comparison

        title = f"{self._setting.name}: the mean field {'is ' * (self.verdict == 'doubtful')}"
        return plot_comparison(self._windows, title + self.verdict, path)

    def _records(self) -> list[Record]:
        keys = ("quantity", "measure", "exact", *FIELDS)
        return [
            (
                {
                    f"{k}_class" if row[1] == "class" and k in keys[2:] else k: x
                    for k, x in zip(keys, row, strict=True)
                },
                {},
            )
            for row in self._rows()
        ]

    def _attributes(self) -> dict[str, Any]:
        choices = {k: x for k, x in self._runs["exact"].choices().items() if x is not None}
        return choices | {"verdict": self.verdict, "reasons": "\n".join(self.reasons)}


def compare(
    setting: Setting,
    time: float,
    *,
    discard: float | None = None,
    rtol: float | None = None,
    progress: ProgressOption = False,
    **options: Any,
) -> Comparison:
    """`method` and `dt` are the exact system's, and `rtol` the mean fields'."""
    compiled = setting.compiled
    for name in FIELDS:
        check_values(compiled, setting.values, name)
    if discard is None:
        discard = time / 2 if is_real(time) else 0.0
    options["cumulants"] = True
    exact = System(setting, "exact")._run(time, discard, progress, **options)
    window, recording = Window(exact.recording, discard), exact.recording
    settings = replace(
        exact.settings, every=recording.every, units=0, rtol=rtol, method=None, dt=None
    )
    if compiled.field("moments").layout["stratonovich"]:
        settings = replace(settings, method=recording.method, dt=recording.dt)
    trials = {"moments": try_field(compiled.field("moments"), setting.values, settings, window)}
    trials["reduced"] = (
        try_field(compiled.field("reduced"), setting.values, settings, window)
        if compiled.outline["has_adiabatic"]
        else trials["moments"]
    )
    runs = {"exact": exact} | {
        name: Run(setting, name, settings, discard, trial.window.recording)
        for name, trial in trials.items()
        if trial.window
    }
    found = judge(window, trials["moments"], trials["reduced"])
    return Comparison(
        setting, "exact", found.verdict, found.reasons, found.verdicts, runs, window, trials
    )
