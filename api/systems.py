"""The three systems of a model, and what can be asked of each."""

import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from popc.core.bound_model import Setting
from popc.core.parameters import check_values, checked_ranges
from popc.core.runs import Run
from popc.dsl.diagnostics import ModelError
from popc.io.files import PathLike, check_writable, write_text
from popc.io.progress import ProgressOption, reporting
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import Recording, Settings, check_run, check_whole

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from popc.results.cycle import Cycle
    from popc.results.diagram import Diagram
    from popc.results.stability import Stability
    from popc.runtime.field.system import FieldSystem
    from popc.runtime.generated import Code


class System:
    def __init__(self, setting: Setting, name: str) -> None:
        self.name = name
        self._setting, self._compiled = setting, setting.compiled

    def __repr__(self) -> str:
        return f"<{self.name} system of {self._setting.name}>"

    def simulate(
        self,
        time: float,
        *,
        dt: float | None = None,
        method: str | None = None,
        rtol: float | None = None,
        seed: int | None = None,
        threads: int | None = None,
        every: float | None = None,
        discard: float = 0.0,
        units: int = 0,
        history: str = "init",
        sampling: str = "quantile",
        cumulants: bool = False,
        progress: ProgressOption = False,
    ) -> "xarray.Dataset":
        """A run from t = 0 to `time`, with one variable for each statistic and observable.

        Whatever is left as None is chosen, and recorded in the result's attributes. `discard` is
        the time that `popc.summary` leaves out. With `cumulants`, the exact system also records
        each variable's third and fourth cumulants, or a phase's second harmonic.
        """
        options: dict[str, Any] = {
            "dt": dt,
            "method": method,
            "rtol": rtol,
            "threads": threads,
            "every": every,
        }
        options |= {"seed": seed, "units": units, "history": history, "sampling": sampling}
        return self._run(time, discard, progress, cumulants=cumulants, **options).dataset()

    def sweep(self, vary: Mapping[str, Any], time: float, **options: Any) -> "xarray.Dataset":
        """Runs over a grid, reduced to measures.

        `vary` gives each parameter a tuple (low, high, count), or a list of values. The options are
        those of `simulate`, and `repeats`, `starts`, `measures`, `quantities`, `threshold`,
        `compare`, `output`, `overwrite`, `workers` and `scheduler` (an address or a Dask client).
        """
        from popc.sweeps.sweep import sweep

        return sweep(self._setting, self.name, vary, time, **options)

    def _run(
        self,
        time: float,
        discard: float,
        progress: ProgressOption,
        earlier: Recording | None = None,
        **options: Any,
    ) -> Run:
        if options.get("seed") is None:
            options["seed"] = secrets.randbits(32)
        settings = Settings(time, **options)
        check_run(settings, self.name, discard)
        check_values(self._compiled, self._setting.values, self.name)
        run = partial(Run, self._setting, self.name, settings, float(discard))
        try:
            with reporting(progress, f"simulating the {self.name} system") as report:
                return run(self._record(settings, report, earlier))
        except Interrupted as stop:
            stop.run = run(stop.recording).dataset()
            raise

    def _code(self, cumulants: bool) -> "Code":
        is_extended = cumulants and self.name == "exact"
        return self._compiled.code("exact_cumulants" if is_extended else self.name)

    def _record(
        self, settings: Settings, report: Callable[[float], None], earlier: Recording | None
    ) -> Recording:
        compiled, values = self._compiled, self._setting.values
        if self.name == "exact":
            from popc.runtime.exact.simulate import simulate_exact

            return simulate_exact(self._code(settings.cumulants), values, settings, report, earlier)
        from popc.runtime.field.runs.simulate import simulate_field

        return simulate_field(compiled.field(self.name), values, settings, report)


class MeanField(System):
    @property
    def equations(self) -> list[Any]:
        """sympy equations in the functions of `variables`: differential ones, then any others."""
        from popc.compiler.report import symbolic

        return symbolic.equations(self._compiled.derivation.field(self.name))

    @property
    def variables(self) -> dict[str, Any]:
        """The sympy function of t for each statistic, such as m_x(t) for "mean(A.x)"."""
        from popc.compiler.report import symbolic

        return symbolic.functions(self._compiled.derivation.field(self.name))

    @property
    def equilibrium(self) -> dict[str, Any]:
        """The statistics whose physical equilibrium value has one closed form, in sympy."""
        from popc.compiler.report import symbolic

        derivation = self._compiled.derivation
        return symbolic.equilibrium(derivation.field(self.name), derivation.equilibria)

    @property
    def characteristic(self) -> Any:
        """The sympy expression in `root` and the parameters whose zeros decide stability.

        A variable with no closed form at the equilibrium stays in it as a symbol.
        """
        from popc.compiler.report import symbolic

        derivation = self._compiled.derivation
        found = derivation.characteristic(self.name)
        return symbolic.characteristic(derivation.field(self.name), found, derivation.equilibria)

    @property
    def root(self) -> Any:
        """The symbol of the characteristic root: λ, unless the model uses that letter."""
        return self._compiled.derivation.characteristic(self.name).root

    @property
    def hopf_conditions(self) -> dict[str, dict[str, Any]]:
        """For each delay that allows it, in sympy: "frequency" is 0 at a Hopf point's "omega", and
        "delay" is the critical delay for a whole number "index".
        """
        from popc.compiler.report import symbolic

        derivation = self._compiled.derivation
        found = derivation.characteristic(self.name)
        return symbolic.hopf_formulas(derivation.field(self.name), found, derivation.equilibria)

    def stability(self, *, roots: int = 10, resolution: int = 1) -> "Stability":
        """Every equilibrium found, with its unstable roots and about `roots` stable ones."""
        from popc.results.stability import analyse_stability

        check_whole("roots", roots, 1, 1000)
        field = self._for_analysis(resolution)
        return analyse_stability(self._setting, self.name, field, roots, resolution)

    def hopf(
        self, vary: Mapping[str, Any], *, resolution: int = 1, progress: ProgressOption = False
    ) -> "Diagram":
        """Hopf points for `vary` = {name: (low, high)}, or Hopf curves for two such ranges."""
        return self._diagram(vary, True, False, resolution, progress)

    def bifurcations(
        self,
        vary: Mapping[str, Any],
        *,
        cycles: bool = False,
        resolution: int = 1,
        progress: ProgressOption = False,
    ) -> "Diagram":
        """The same with every kind of point and curve, and with `cycles` the periodic orbits."""
        return self._diagram(vary, False, cycles, resolution, progress)

    def cycle(self, *, multipliers: int = 6, resolution: int = 1) -> "Cycle":
        """The periodic orbit that a run from the initial state approaches."""
        from popc.results.cycle import find_cycle

        check_whole("multipliers", multipliers, 1, 100)
        with self._for_analysis(resolution).watching():
            return find_cycle(self._setting, self.name, multipliers, resolution)

    def portrait(self, plot: PathLike | None = None) -> "Figure":
        """The phase plane of two variables: nullclines, flow, equilibria and cycles."""
        from popc.plots.portraits import plot_portrait

        self._for_analysis(1)
        return plot_portrait(self._setting, self.name, plot)

    def export(self, to: str, output: PathLike | None = None, *, time: float = 100.0) -> str:
        """The text for "xpp", which runs for `time`, or "ddebiftool", saved if given a path."""
        from popc.tasks.exchange import exported

        path = output and check_writable(output)
        check_values(self._compiled, self._setting.values, self.name)
        text = exported(self._setting, self.name, to, time)
        if path:
            write_text(path, text)
        return text

    def _repr_latex_(self) -> str | None:
        """None leaves a notebook to the plain text, where there is no mean field."""
        with suppress(ModelError):
            return str(cast(Any, self.equations)._repr_latex_())
        return None

    def _diagram(
        self,
        vary: Mapping[str, Any],
        only_hopf: bool,
        cycles: bool,
        resolution: int,
        progress: ProgressOption,
    ) -> "Diagram":
        from popc.tasks.along_line import along_line
        from popc.tasks.over_plane import over_plane

        field = self._for_analysis(resolution)
        if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
            raise ArgumentError(
                "vary takes one or two parameters with their ranges, as in {'tau': (0, 1)}"
            )
        ranges = checked_ranges(self._compiled, self._setting.values, vary, self.name)
        build = along_line if len(ranges) == 1 else over_plane
        with reporting(progress, "following the bifurcations") as report, field.watching():
            return build(self._setting, self.name, ranges, only_hopf, cycles, resolution, report)

    def _for_analysis(self, resolution: int) -> "FieldSystem":
        check_whole("resolution", resolution, 1, 100)
        check_values(self._compiled, self._setting.values, self.name)
        field = self._compiled.field(self.name)
        if field.layout["stratonovich"]:
            warn("this analysis leaves the common noise out")
        return field
