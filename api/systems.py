"""The systems of a model, and what can be asked of each."""

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

from popc.core.bound_model import BoundModel
from popc.core.fluctuation_records import RunRequest
from popc.core.records import DEPTH
from popc.dsl.diagnostics import ModelError
from popc.io.files import PathLike, check_writable, write_text
from popc.io.progress import ProgressOption, reporting, showing
from popc.runtime.abi import SystemKind
from popc.runtime.errors import ArgumentError
from popc.runtime.runs.grid_options import GridOptions
from popc.runtime.runs.options import OPTIONS, XOSHIRO
from popc.runtime.runs.stages import stage
from popc.tasks.lyapunov import find_exponents
from popc.tasks.simulation import run_system

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from popc.results.cycle import Cycle
    from popc.results.diagram import Diagram
    from popc.results.exponents import Lyapunov
    from popc.results.fluctuations import Fluctuations
    from popc.results.response import Response
    from popc.results.stability import Stability
    from popc.tasks.analysis import Analysis


class System:
    """What every system can do."""

    def __init__(self, bound: BoundModel, kind: SystemKind) -> None:
        self.name, self._bound, self._kind = kind.name, bound, kind

    def __repr__(self) -> str:
        return f"<{self.name} system of {self._bound.name}>"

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
        cells: Any = None,
        domain: Any = None,
        generator: str = XOSHIRO,
        progress: ProgressOption = False,
    ) -> "xarray.Dataset":
        """A run from t = 0 to `time`, with one variable for each statistic and observable.

        Whatever is left as None is chosen, and recorded in the result's attributes. `discard` is
        the time that `popc.summary` leaves out. With `cumulants`, the exact system also records
        each variable's third and fourth cumulants, or a phase's second harmonic. `cells` and
        `domain` are for the density system, as in cells=200 or domain={"A.x": (-3, 3)}.
        """
        given = {name: value for name, value in locals().items() if name in OPTIONS}
        return run_system(self._bound, self._kind, time, discard, progress, **given).dataset()

    def lyapunov(
        self,
        time: float,
        count: int = 1,
        *,
        discard: float | None = None,
        dt: float | None = None,
        method: str | None = None,
        rtol: float | None = None,
        seed: int | None = None,
        history: str = "init",
        sampling: str = "quantile",
        cells: Any = None,
        domain: Any = None,
        progress: ProgressOption = False,
    ) -> "Lyapunov":
        """The `count` largest Lyapunov exponents of a mean field's run, with their error bars.

        They are measured from `discard` on, which is by default a fifth of the time. The other
        options are those of `simulate`. The exact system refuses.
        """
        given = {name: value for name, value in locals().items() if name in OPTIONS}
        with showing(progress):
            return find_exponents(self._bound, self._kind, time, count, discard, progress, **given)

    def sweep(self, vary: Mapping[str, Any], time: float, **options: Any) -> "xarray.Dataset":
        """Runs over a grid, reduced to measures.

        `vary` gives each parameter a tuple (low, high, count), or a list of values. The options are
        those of `simulate`, and `repeats`, `starts`, `measures`, `quantities`, `threshold`,
        `compare`, `density`, `output`, `overwrite`, `workers` and `scheduler` (an address or a
        Dask client).
        """
        from popc.sweeps.sweep import sweep

        with showing(options.get("progress", False)):
            return sweep(self._bound, self._kind, vary, time, **options)


class MeanField(System):
    """A system that can be linearised.

    The `grid` of an analysis is for the density system: `rtol`, `cells` and `domain`.
    """

    def _analysis(self, resolution: int, grid: Mapping[str, Any]) -> "Analysis":
        from popc.tasks.analysis import Analysis

        return Analysis(self._bound, self._kind, resolution, GridOptions.of(**grid))

    def stability(
        self, *, roots: int = 10, resolution: int = 1, progress: bool = False, **grid: Any
    ) -> "Stability":
        """Every equilibrium found, with its unstable roots and about `roots` stable ones."""
        from popc.tasks.stability import analyse_stability

        with reporting(progress, "analysing stability"):
            return analyse_stability(self._analysis(resolution, grid), roots)

    def hopf(
        self,
        vary: Mapping[str, Any],
        *,
        resolution: int = 1,
        progress: ProgressOption = False,
        **grid: Any,
    ) -> "Diagram":
        """Hopf points for `vary` = {name: (low, high)}, or Hopf curves for two such ranges."""
        from popc.tasks.diagrams import find_diagram

        with showing(progress):
            options = True, False, resolution, progress, DEPTH, GridOptions.of(**grid)
            return find_diagram(self._bound, self._kind, vary, *options)

    def bifurcations(
        self,
        vary: Mapping[str, Any],
        *,
        cycles: bool = False,
        depth: int = DEPTH,
        resolution: int = 1,
        progress: ProgressOption = False,
        **grid: Any,
    ) -> "Diagram":
        """The same with every kind of point and curve, and with `cycles` the periodic orbits.

        `depth` is how many times in a row to switch to the cycles that are born at a period
        doubling or a branch point of cycles.
        """
        from popc.tasks.diagrams import find_diagram

        with showing(progress):
            options = False, cycles, resolution, progress, depth, GridOptions.of(**grid)
            return find_diagram(self._bound, self._kind, vary, *options)

    def cycle(
        self, *, multipliers: int = 6, resolution: int = 1, progress: bool = False, **grid: Any
    ) -> "Cycle":
        """The periodic orbit that a run from the initial state approaches."""
        from popc.tasks.cycle import find_cycle

        with reporting(progress, "searching for a cycle"):
            return find_cycle(self._analysis(resolution, grid), multipliers)

    def response(
        self, to: str, omega: Any = None, resolution: int = 1, progress: bool = False, **grid: Any
    ) -> "Response":
        """How each quantity answers δ e^(iωt) added to the parameter `to`, at each equilibrium.

        `omega` is a tuple (low, high, count), the same with "log", or a list, in radians. Left
        out, it is chosen to resolve the peaks.
        """
        from popc.tasks.response import analyse_response

        with reporting(progress, "analysing the response"):
            return analyse_response(self._analysis(resolution, grid), to, omega)

    def fluctuations(
        self,
        omega: Any = None,
        *,
        bin: float | None = None,
        run: bool | None = None,
        time: float | None = None,
        dt: float | None = None,
        seed: int | None = None,
        resolution: int = 1,
        progress: bool = False,
        **grid: Any,
    ) -> "Fluctuations":
        """The standard deviation and the spectrum that finite N adds to each quantity, at each
        stable equilibrium.

        `omega` is as for `response`. A firing rate's deviation is that of its mean over a `bin`.
        `time`, `dt` and `seed` are those of a run of the exact system that checks the prediction.
        It is made if one of them is given, or if `run` is true, or else once a plot needs it.
        """
        from popc.tasks.fluctuations import analyse_fluctuations

        with reporting(progress, "analysing the fluctuations"):
            analysis, request = self._analysis(resolution, grid), RunRequest(time, dt, seed)
            return analyse_fluctuations(analysis, omega, bin, request, run)

    def portrait(self, plot: PathLike | None = None) -> "Figure":
        """The phase plane of two variables: nullclines, flow, equilibria and cycles."""
        from popc.plots.portraits import draw_portrait
        from popc.plots.style import drawn
        from popc.tasks.analysis import refuse_network

        refuse_portrait(self._kind)
        remedy = "Draw one node's, from a model without the network."
        refuse_network(self._bound, "there is no phase plane", remedy)
        self._analysis(1, {})
        return drawn(plot, draw_portrait, self._bound, self._kind)

    @stage("exporting")
    def export(self, to: str, output: PathLike | None = None, *, time: float = 100.0) -> str:
        """The text for "xpp", which runs for `time`, or "ddebiftool", saved if given a path."""
        from popc.tasks.exchange import exported

        if self._kind.has_grid:
            raise ArgumentError(
                "the density system cannot be exported, since it is a partial differential "
                "equation. Export a closure: for phases, closure fourier(n) tends to the density."
            )
        path = output and check_writable(output)
        self._bound.check(self._kind)
        text = exported(self._bound, self._kind, to, time)
        if path:
            write_text(path, text)
        return text

    @property
    @abstractmethod
    def equations(self) -> list[Any]: ...

    def _repr_latex_(self) -> str | None:
        """None leaves a notebook to the plain text, where there is no mean field."""
        with suppress(ModelError):
            return str(cast(Any, self.equations)._repr_latex_())
        return None


def refuse_portrait(system: SystemKind) -> None:
    if system.has_grid:
        raise ArgumentError(
            "the density system has no phase plane of two variables. To see a density with the "
            "unit's nullclines, plot a run with --kind distribution."
        )


class Density(MeanField):
    """The Fokker–Planck equation of each population."""

    @property
    def equations(self) -> list[Any]:
        """In sympy: those of the densities and the plain variables, and then the averages."""
        from popc.compiler.report import symbolic

        derivation = self._bound.compiled.derivation
        return symbolic.density_equations(derivation.densities(), derivation.network)


class Closure(MeanField):
    """A mean field in formulas."""

    @property
    def equations(self) -> list[Any]:
        """sympy equations in the functions of `variables`: differential ones, then any others."""
        from popc.compiler.report import symbolic

        derivation = self._bound.compiled.derivation
        return symbolic.equations(derivation.field(self._kind), derivation.network)

    @property
    def variables(self) -> dict[str, Any]:
        """The sympy function of t for each statistic, such as m_x(t) for "mean(A.x)".

        On a network it is m_x(i, t), with the node's index.
        """
        from popc.compiler.report import symbolic

        derivation = self._bound.compiled.derivation
        return symbolic.functions(derivation.field(self._kind), derivation.network)

    @property
    def equilibrium(self) -> dict[str, Any]:
        """The statistics whose physical equilibrium value has one closed form, in sympy."""
        from popc.compiler.report import symbolic

        derivation = self._bound.compiled.derivation
        return symbolic.equilibrium(derivation.field(self._kind), derivation.equilibria)

    @property
    def characteristic(self) -> Any:
        """The sympy expression in `root` and the parameters whose zeros decide stability.

        A variable with no closed form at the equilibrium stays in it as a symbol.
        """
        from popc.compiler.report import symbolic

        derivation = self._bound.compiled.derivation
        found = derivation.characteristic(self._kind)
        return symbolic.characteristic(derivation.field(self._kind), found, derivation.equilibria)

    @property
    def root(self) -> Any:
        """The symbol of the characteristic root: λ, unless the model uses that letter."""
        return self._bound.compiled.derivation.characteristic(self._kind).root

    @property
    def hopf_conditions(self) -> dict[str, dict[str, Any]]:
        """For each delay that allows it, in sympy: "frequency" is 0 at a Hopf point's "omega", and
        "delay" is the critical delay for a whole number "index".
        """
        from popc.compiler.report import symbolic

        derivation = self._bound.compiled.derivation
        found = derivation.characteristic(self._kind)
        return symbolic.hopf_formulas(derivation.field(self._kind), found, derivation.equilibria)
