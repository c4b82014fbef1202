"""Equilibria with their characteristic roots."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from popc.core.densities import as_entry
from popc.core.node_views import NodeView
from popc.core.plot_kinds import DISTRIBUTION, check_kind
from popc.core.records import Equilibrium, JudgedState, Unphysical
from popc.io.files import PathLike
from popc.io.tables import Table, plain, shown_pair
from popc.results.result import Record, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPLETE = "The list is complete: there is no other equilibrium."
_INCOMPLETE = (
    "The list may not be complete: these come from a search, which a higher resolution widens."
)
_NO_ROOTS = "No root is listed: the rightmost ones depend on the grid, as in a continuous spectrum."
_SINGULARITY = (
    "Roots are sought only right of {0:.6g}, where the transform of a distributed delay is "
    "singular.\nIf its shape is not whole, its tail lets perturbations decay no faster than "
    "exp({0:.6g} t)."
)


@dataclass(frozen=True, repr=False)
class Stability(Result):
    equilibria: list[Equilibrium]
    unphysical: list[Unphysical]
    # Whether algebra or bounds show that there are no others. If not, they come from a search.
    complete: bool

    def to_dict(self) -> dict[str, Any]:
        found = {key: list(map(asdict, getattr(self, key))) for key in ("equilibria", "unphysical")}
        for each in (x for x in found["equilibria"] if x["singularity"] is None):
            del each["singularity"]
        own = {"system": self.system, **found, "complete": self.complete}
        return dict(plain(own | as_entry(self.discretisation)))

    def tables(self) -> list[Table]:
        tables, view = [], NodeView(self._bound)
        none = _NO_ROOTS if self._kind.has_grid else "No stable root is near enough to be listed."
        for number, each in enumerate(self.equilibria, 1):
            caption = f"Equilibrium {number} of the {self.system} system: {verdict(each)}"
            tables.append(Table(caption, (), view.rows(each.state | each.observables)))
            roots = [[shown_pair(root)] for root in each.roots.tolist() if root.imag >= 0]
            if roots or each.singularity is None:
                tables.append(Table("Rightmost roots" if roots else none, (), roots))
            if each.singularity is not None:
                tables.append(Table(_SINGULARITY.format(each.singularity)))
        if self.unphysical:
            names = list(view.values(self.unphysical[0].state))
            rows = [[each.reason, *view.values(each.state).values()] for each in self.unphysical]
            tables.append(Table("Equilibria left out", ["because", *names], rows, digits=4))
        return [*tables, completeness(self.complete), *self._footnote()]

    def plot(self, path: PathLike | None = None, *, kind: str = "roots") -> "Figure":
        """The `roots`, or for the density system the stationary `distribution`."""
        from popc.plots.style import drawn

        return drawn(path, self.draw, kind)

    def draw(self, made: "Figure", kind: str = "roots") -> None:
        from popc.plots.distributions import draw_distribution
        from popc.plots.spectra import draw_spectra

        check_kind("stability", kind, self._kind)
        if kind == DISTRIBUTION:
            draw_distribution(made, self.to_xarray())
        else:
            draw_spectra(
                made,
                list(map(NodeView(self._bound).of, self.equilibria)),
                self._bound.name,
                self._kind,
            )

    def _records(self) -> list[Record]:
        records = []
        for number, each in enumerate(self.equilibria, 1):
            own: dict[str, Any] = {"equilibrium": number, "stable": each.stable}
            own["unstable_roots"] = each.unstable_roots
            parts = [{"root_real": x.real, "root_imag": x.imag} for x in each.roots.tolist()]
            records += [(own | root, each.state | each.observables) for root in parts or [{}]]
        return records


def completeness(is_complete: bool) -> Table:
    return Table(_COMPLETE if is_complete else _INCOMPLETE)


def verdict(equilibrium: JudgedState) -> str:
    count = equilibrium.unstable_roots
    said = "stable" if equilibrium.stable else "marginal, with a root on the imaginary axis"
    if count:
        said = f"unstable, with {count} root{'s' if count > 1 else ''} in the right half-plane"
    family = " (it stands for a whole family of equilibria)"
    return said + family if equilibrium.neutral_roots else said
