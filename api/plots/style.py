"""The look of all figures, and how they are made and saved."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popc.core.bound_model import BoundModel
from popc.io.files import PLOT_SUFFIXES, PathLike, check_writable, well_formed, writing
from popc.runtime.abi import SystemKind
from popc.runtime.arrays import Floats
from popc.runtime.runs.stages import stage

# Okabe and Ito's palette, which all kinds of colour vision tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK = "#E69F00", "#56B4E9", "#000000"
GREY = "#808080"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)

_STYLE: Any = {
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=list(COLOURS)),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "figure.titlesize": 11,
    "font.size": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "savefig.dpi": 160,
    "agg.path.chunksize": 20000,
    # Text stays text in files that a journal may want to edit.
    "pdf.fonttype": 42,
}


@contextmanager
def figure(path: PathLike | None) -> Iterator[Figure]:
    """A figure that is saved at the end, or handed to pyplot to show if there is no path."""
    with stage("drawing"), matplotlib.rc_context(_STYLE):
        if path is None:
            from matplotlib import pyplot

            made = pyplot.figure(layout="constrained")
            try:
                yield made
            except BaseException:
                pyplot.close(made)
                raise
            return
        kind = check_writable(path, PLOT_SUFFIXES).suffix.lower()[1:]
        made = Figure(layout="constrained")
        yield made
        with writing(path) as temporary:
            made.savefig(temporary, format=kind, bbox_inches="tight")


def drawn(path: PathLike | None, draw: Callable[..., None], *data: Any, **look: Any) -> Figure:
    with figure(path) as made:
        draw(made, *data, **look)
    return made


def literal(text: str) -> str:
    """Text that matplotlib will not take for mathematics, with a space for a control character."""
    return re.sub("[\x01-\x09\x0b-\x1f\x7f-\x9f]", " ", well_formed(text)).replace("$", r"\$")


def symbol(bound: BoundModel, name: str) -> str:
    """A parameter, as a paper would set it."""
    latex = bound.compiled.outline.latex.get(name)
    return f"${latex}$" if latex else literal(name)


def titled(made: Figure, model: str, system: SystemKind) -> None:
    made.suptitle(literal(f"{model}: {system.name} system"))


def legend(made: Figure, *axes: Axes) -> None:
    """Beside the figure, with each label once."""
    entries: dict[str, Any] = {}
    for axis in axes:
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        made.legend(entries.values(), entries.keys(), loc="outside right center")


def broken_at_wraps(x: Floats, angles: Floats) -> tuple[Floats, Floats]:
    """A line of angles, with a gap wherever they wrap around."""
    wraps = np.flatnonzero(np.abs(np.diff(angles)) > np.pi) + 1
    return np.insert(x, wraps, np.nan), np.insert(angles, wraps, np.nan)
