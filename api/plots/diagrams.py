"""Bifurcation diagrams."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from popc.files import PathLike
from popc.plots.style import BLACK, figure
from popc.setting import Setting

if TYPE_CHECKING:
    from popc.diagrams import Diagram


def plot_diagram(diagram: "Diagram", setting: Setting, path: PathLike | None) -> Figure:
    (name,) = diagram.ranges
    with figure(path, 7, 4) as made:
        axis = made.subplots()
        for branch in diagram.branches:
            axis.plot(branch.params[name], branch.growth_rate, color=BLACK)
        axis.plot([p.params[name] for p in diagram.points], [0] * len(diagram.points), "o")
        axis.set(xlabel=f"${setting.compiled.outline['latex'][name]}$", ylabel=r"max Re $\lambda$")
    return made
