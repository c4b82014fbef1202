"""Bifurcation diagrams in one and two parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, cycle, groupby, pairwise
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from popc.core.bound_model import BoundModel
from popc.core.node_views import NodeView
from popc.core.records import Curve, DiagramParts, Point
from popc.plots import style
from popc.plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION
from popc.runtime.abi import SystemKind
from popc.runtime.errors import ArgumentError

_ONE_STABLE, _SEVERAL_STABLE, _COEXISTING = "#DCEBF5", "#F8E2B4", "#D2EEE3"
# The label beside a point, its marker, and its name in the legend.
_POINTS = {
    "hopf": ("H", "o", "Hopf"),
    "fold": ("F", "s", "fold"),
    "branch_point": ("BP", "D", "branch point"),
    "cusp": ("CP", "^", "cusp"),
    "bogdanov_takens": ("BT", "s", "Bogdanov–Takens"),
    "generalized_hopf": ("GH", "D", "generalized Hopf"),
    "double_hopf": ("HH", "x", "double Hopf"),
    "zero_hopf": ("ZH", "P", "zero-Hopf"),
    "fold_of_cycles": ("FC", "v", "fold of cycles"),
    "period_doubling": ("PD", "^", "period doubling"),
    "torus": ("T", "p", "torus"),
    "homoclinic": ("HC", "*", "homoclinic"),
    "branch_point_of_cycles": ("BPC", "d", "branch point of cycles"),
}
_ON_CYCLES = ("fold_of_cycles", "period_doubling", "torus", "branch_point_of_cycles")
# In points: the corners around a marker, which close neighbours take in turn.
_LABEL_OFFSETS = ((4, 5), (4, -12), (-17, 5), (-17, -12))
# Past this many of a kind, the legend alone names them.
_MOST_LABELS, _MOST_LARGE = 8, 24
_CURVES = {"fold": BLACK, "branch_point": GREY, "fold_of_cycles": GREEN, "homoclinic": ORANGE}
_MODES = {"anti-phase": VERMILION, "out-of-phase": PURPLE}
_WAVES = "#8C4A0F"
_STYLES = {True: "-", False: "--", None: ":"}
_STABILITIES = {True: "stable", False: "unstable", None: "undecided"}
# For the systems that are laid over a diagram: colours that it does not use itself.
_OTHER_SYSTEMS, _THIN = ("#B0176B", "#7A7A12"), 0.8
_OTHER_CURVES: dict[str, Any] = {
    "fold": "-.",
    "branch_point": ":",
    "fold_of_cycles": (0, (6, 2, 1, 2, 1, 2)),
    "homoclinic": (0, (10, 3)),
}


def draw_diagram(
    made: Figure,
    diagram: DiagramParts,
    bound: BoundModel,
    system: SystemKind,
    quantity: str | None,
    others: Mapping[str, DiagramParts],
    is_partial: bool,
) -> None:
    """`others` are the diagrams of further systems, which are laid over this one."""
    diagram = _with_images(diagram)
    view = NodeView(bound, [quantity] if quantity and diagram.branches else [])
    if diagram.branches:
        view.require_among(_quantities(diagram))
    diagram, others = view.diagram(diagram), {x: view.diagram(y) for x, y in others.items()}
    quantity = quantity and view.name(quantity)
    if len(diagram.ranges) == 2:
        made.set_size_inches(8, 5)
        axis = made.subplots()
        _shade_regions(axis, diagram)
        draw_curves(axis, diagram, bound)
        for (name, other), colour in zip(others.items(), cycle(_OTHER_SYSTEMS)):
            _overlay_curves(axis, other, name, colour)
    else:
        axis = _draw_line(made, diagram, bound, quantity, others)
    _show_whole_ranges(made, diagram, others, system)
    title = f"{bound.name} (interrupted)" if is_partial else bound.name
    style.legend(made, axis)
    style.titled(made, title, system)
    if others:
        made.suptitle(f"{made.get_suptitle()}, with {' and '.join(others)} in thin lines")


def _with_images(diagram: DiagramParts) -> DiagramParts:
    """In one parameter, a point's images lie on other branches, and are marked there too."""
    images = [x for each in diagram.points for x in each.images]
    return replace(diagram, points=diagram.points + images) if diagram.branches else diagram


def _show_whole_ranges(
    made: Figure, diagram: DiagramParts, others: Mapping[str, DiagramParts], system: SystemKind
) -> None:
    """The density system gives up the end of a range with too little noise, and a closure not."""
    look: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.8", "hatch": "///", "linewidth": 0}
    look["label"] = f"noise too weak for\nthe {system.name} system"
    for (name, (low, high)), side in zip(diagram.ranges.items(), "xy", strict=False):
        ends = [low, high, *(end for each in others.values() for end in each.ranges[name])]
        for axis in made.axes:
            for gap in ((min(ends), low), (high, max(ends))):
                if gap[0] < gap[1]:
                    (axis.axvspan if side == "x" else axis.axhspan)(*gap, **look)
            axis.set(**{f"{side}lim": (min(ends), max(ends))})


def _draw_line(
    made: Figure,
    diagram: DiagramParts,
    bound: BoundModel,
    quantity: str | None,
    others: Mapping[str, DiagramParts],
) -> Axes:
    ((name, span),) = diagram.ranges.items()
    every = [diagram, *others.values()]
    quantity = _chosen(every, quantity)
    has_cycles = any(each.cycles for each in every)
    has_waves = any(x.frequency is not None for each in every for x in each.branches)
    is_alone = not (has_cycles or has_waves) and all(len(each.branches) == 1 for each in every)
    is_flat = is_alone and not any(_changes(each, quantity) for each in every)
    ratios = [2] + [1] * (has_cycles + has_waves)
    made.set_size_inches(8, 2.8 + 1.4 * len(ratios))
    axes = made.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    _draw_branches(axes[0], diagram, name, None if is_flat else quantity, bool(bound.nodes))
    if has_cycles:
        _draw_cycles(axes[0], axes[1], diagram, name, quantity)
        periods = np.concatenate([x.period for each in every for x in each.cycles])
        is_wide = periods.max() > 12 * periods.min()
        axes[1].set(ylabel="period", yscale="log" if is_wide else "linear")
    if has_waves:
        _draw_frequencies(axes[-1], diagram, color=_WAVES)
        axes[-1].set_ylabel(r"frequency $\Omega$")
    for (system, other), colour in zip(others.items(), cycle(_OTHER_SYSTEMS)):
        _overlay_branches(list(axes), other, None if is_flat else quantity, system, colour)
        _draw_frequencies(axes[-1], other, color=colour, linewidth=_THIN, zorder=3)
    axes[-1].set(xlabel=style.symbol(bound, name), xlim=span)
    return cast(Axes, axes[0])


def _quantities(diagram: DiagramParts) -> list[str]:
    if diagram.branches:
        return [*diagram.branches[0].state, *diagram.branches[0].observables]
    return list(diagram.cycles[0].min) if diagram.cycles else []


def _changes(diagram: DiagramParts, quantity: str) -> bool:
    if quantity not in _quantities(diagram):
        return False
    values = [(each.state | each.observables)[quantity] for each in diagram.branches]
    values += [x[quantity] for each in diagram.cycles for x in (each.min, each.max)]
    return bool(np.ptp(np.concatenate(values)) > 1e-9 * diagram.sizes[quantity])


def _chosen(diagrams: list[DiagramParts], quantity: str | None) -> str:
    """One of the first diagram's. By default the first that changes, and if possible all have."""
    names = _quantities(diagrams[0]) or list(diagrams[0].sizes)
    if quantity is None:
        names = [x for x in names if all(x in _quantities(each) for each in diagrams)] or names
        return next((x for x in names if any(_changes(each, x) for each in diagrams)), names[0])
    if quantity not in names:
        raise ArgumentError(f"there is no quantity '{quantity}'. There are: {', '.join(names)}.")
    return quantity


def _runs(labels: Sequence[Any]) -> Iterator[tuple[Any, slice]]:
    """From a label for each segment: the stretches of points that share one."""
    start = 0
    for label, group in groupby(labels):
        end = start + len(list(group))
        yield label, slice(start, end + 1)
        start = end


def _by_stability(stable: Sequence[bool | None]) -> Iterator[tuple[bool | None, slice]]:
    pairs = pairwise(stable)
    return _runs([None if None in pair else all(pair) for pair in pairs])


def _draw_branches(
    axis: Axes, diagram: DiagramParts, name: str, quantity: str | None, may_miss: bool
) -> None:
    """An equilibrium that does not move is shown by its growth rate."""
    shades = (
        ("stable", _ONE_STABLE, f"{'at least one' if may_miss else 'a'} stable equilibrium"),
        ("multistable", _SEVERAL_STABLE, "several stable equilibria"),
        ("coexistence", _COEXISTING, "a stable cycle as well"),
    )
    for key, colour, label in shades:
        label = _with_waves(label) if "stable_wave" in diagram.intervals else label
        for low, high in diagram.intervals.get(key, ()):
            axis.axvspan(low, high, color=colour, linewidth=0, label=label, zorder=0)
    for each in diagram.branches:
        values = each.growth_rate if quantity is None else (each.state | each.observables)[quantity]
        for stable, part in _by_stability(each.stable.tolist()):
            what, colour = ("equilibrium", BLACK) if each.frequency is None else ("wave", _WAVES)
            look: dict[str, Any] = {"color": colour, "label": f"{_STABILITIES[stable]} {what}"}
            axis.plot(each.params[name][part], values[part], _STYLES[stable], **look)
    if quantity is None:
        axis.axhline(0, color=GREY, linewidth=0.6)
    axis.set_ylabel(quantity or r"largest Re $\lambda$")

    def height(point: Point) -> float:
        if quantity is None:
            return 0.0
        own = float((point.state | point.observables)[quantity])
        if point.kind not in _ON_CYCLES:
            return own
        # Mirror images share their parameter.
        tops = (x.max[quantity][x.params[name] == point.params[name]] for x in diagram.cycles)
        return float(min(chain(*tops), key=lambda top: abs(top - own), default=own))

    _mark(axis, diagram.points, [(point.params[name], height(point)) for point in diagram.points])


def _with_waves(label: str) -> str:
    return label.replace("equilibrium", "equilibrium or wave").replace("equilibria", "states")


def _draw_frequencies(axis: Axes, diagram: DiagramParts, **look: Any) -> None:
    (name,) = diagram.ranges
    for each in diagram.branches:
        if each.frequency is not None:
            for stable, part in _by_stability(each.stable.tolist()):
                axis.plot(each.params[name][part], each.frequency[part], _STYLES[stable], **look)


def _draw_cycles(
    axis: Axes, periods: Axes, diagram: DiagramParts, name: str, quantity: str
) -> None:
    for each in diagram.cycles:
        for stable, part in _by_stability(each.stable):
            colour = BLUE if stable else VERMILION if stable is False else GREY
            look: dict[str, Any] = {"linestyle": _STYLES[stable], "color": colour}
            label = f"{_STABILITIES[stable]} cycle, min and max"
            for values in (each.min[quantity], each.max[quantity]):
                axis.plot(each.params[name][part], values[part], label=label, **look)
            periods.plot(each.params[name][part], each.period[part], **look)
        if each.born == "period_doubling":
            birth = int((each.params[name] == each.born_at).argmax())
            value, doubled = each.params[name][birth], each.period[birth]
            periods.plot([value, value], [doubled / 2, doubled], color=GREY, linewidth=0.6)


def _mark(axis: Axes, points: list[Point], places: list[tuple[float, ...]]) -> None:
    kinds, labelled = [point.kind for point in points], np.empty((0, 2))
    room = np.maximum(axis.dataLim.size, 1e-300) * (0.06, 0.05)
    for point, place in sorted(zip(points, places, strict=True), key=lambda x: -x[1][1]):
        short, marker, name = _POINTS[point.kind]
        label = f"{short}: {point.criticality + ' ' if point.criticality else ''}{name}"
        face = "white" if point.criticality == "subcritical" else BLACK
        # A Hopf point with no l1 must not pass for a supercritical one.
        face = "0.65" if point.kind == "hopf" and not point.criticality else face
        size = 5.5 if kinds.count(point.kind) <= _MOST_LARGE else 2.5
        look: dict[str, Any] = {"color": BLACK, "markerfacecolor": face, "markersize": size}
        axis.plot(*place, marker, label=label, zorder=5, clip_on=False, **look)
        if kinds.count(point.kind) <= _MOST_LABELS:
            neighbours = int((np.abs(labelled - place[:2]) < room).all(axis=1).sum())
            labelled = np.vstack([labelled, place[:2]])
            offset = _LABEL_OFFSETS[neighbours % len(_LABEL_OFFSETS)]
            at = place[0], place[1]
            axis.annotate(short, at, offset, textcoords="offset points", fontsize=8.5, zorder=6)


def _shade_regions(axis: Axes, diagram: DiagramParts) -> None:
    if diagram.stability_map is None:
        return
    counts, waves = diagram.stability_map.stable_equilibria, diagram.stability_map.stable_waves
    counts = np.clip(
        counts if waves is None else np.maximum(counts, 0) + np.maximum(waves, 0), 0, 2
    )
    (left, right), (bottom, top) = diagram.ranges.values()
    colours = ListedColormap(["white", _ONE_STABLE, _SEVERAL_STABLE])
    look: dict[str, Any] = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    axis.imshow(counts.T, colours, extent=(left, right, bottom, top), vmin=0, vmax=2, **look)
    for count, label in ((1, "one stable equilibrium"), (2, "several stable equilibria")):
        if (counts == count).any():
            axis.fill(
                [], [], color=colours(count), label=label if waves is None else _with_waves(label)
            )


def draw_curves(axis: Axes, diagram: DiagramParts, bound: BoundModel, marks: bool = True) -> None:
    for curve in diagram.curves:
        x, y = curve.params.values()
        for (colour, dashes, label), part in _runs(_styles(curve)):
            axis.plot(x[part], y[part], color=colour, linestyle=dashes, label=label)
    if marks:
        _mark(axis, diagram.points, [tuple(point.params.values()) for point in diagram.points])
    (first, across), (second, up) = diagram.ranges.items()
    axis.set(
        xlabel=style.symbol(bound, first), xlim=across, ylabel=style.symbol(bound, second), ylim=up
    )


def _styles(curve: Curve) -> list[tuple[str, str, str]]:
    of_waves = "" if curve.frequency is None else " of waves"
    if curve.criticality is None or curve.mode is None:
        count = len(next(iter(curve.params.values()))) - 1
        return [(_CURVES[curve.kind], "-", _POINTS[curve.kind][2] + of_waves)] * count
    # A point where l1 or the mode is undefined takes after its neighbour.
    kinds, modes = ([a or b for a, b in pairwise(x)] for x in (curve.criticality, curve.mode))
    modes = [None] * len(modes) if of_waves else modes
    colours = [_MODES.get(mode or "", _WAVES if of_waves else BLUE) for mode in modes]
    dashes = ["--" if kind == "subcritical" else "-" for kind in kinds]
    labels = [
        ", ".join(filter(None, [f"Hopf{of_waves}", *each]))
        for each in zip(kinds, modes, strict=True)
    ]
    return list(zip(colours, dashes, labels, strict=True))


def _overlay_curves(axis: Axes, diagram: DiagramParts, system: str, colour: str) -> None:
    """The colour tells the system, so the dashes have to tell the kind."""
    look: dict[str, Any] = {"color": colour, "linewidth": _THIN, "zorder": 3}
    for curve in diagram.curves:
        x, y = curve.params.values()
        kind = _POINTS[curve.kind][2]
        for dashes, part in _runs([each[1] for each in _styles(curve)]):
            label = f"{system}: {kind}{', subcritical' if dashes == '--' else ''}"
            dashes = _OTHER_CURVES.get(curve.kind, dashes)
            axis.plot(x[part], y[part], linestyle=dashes, label=label, **look)
    if not diagram.curves:
        axis.plot([], [], label=f"{system}: no curve", **look)
    for point in diagram.points:
        _mark_other(axis, point, tuple(point.params.values()), system, colour)


def _overlay_branches(
    axes: list[Axes], diagram: DiagramParts, quantity: str | None, system: str, colour: str
) -> None:
    """Its points stand on the parameter's axis, so they show even if it lacks the quantity."""
    (name,), axis = diagram.ranges, axes[0]
    look: dict[str, Any] = {"color": colour, "linewidth": _THIN, "zorder": 3}
    is_drawn = quantity is None or quantity in _quantities(diagram)
    if not is_drawn:
        axis.plot([], [], " ", label=f"{system} has no {quantity}")
    for each in diagram.branches if is_drawn else ():
        values = each.growth_rate if quantity is None else (each.state | each.observables)[quantity]
        for stable, part in _by_stability(each.stable.tolist()):
            label = f"{system}: {_STABILITIES[stable]}"
            axis.plot(each.params[name][part], values[part], _STYLES[stable], label=label, **look)
    for orbits in diagram.cycles:
        for stable, part in _by_stability(orbits.stable):
            along, label = orbits.params[name][part], f"{system}: {_STABILITIES[stable]}"
            axes[1].plot(along, orbits.period[part], _STYLES[stable], **look)
            for extreme in (orbits.min, orbits.max):
                if quantity in extreme:
                    axis.plot(along, extreme[quantity][part], _STYLES[stable], label=label, **look)
    for point in diagram.points:
        axis.axvline(point.params[name], color=colour, linewidth=0.4, alpha=0.6, zorder=1)
        edge = axis.get_xaxis_transform()
        _mark_other(axis, point, (point.params[name], 0.0), system, colour, transform=edge)


def _mark_other(
    axis: Axes, point: Point, place: tuple[float, ...], system: str, colour: str, **look: Any
) -> None:
    _, marker, name = _POINTS[point.kind]
    look |= {"color": colour, "markersize": 4, "clip_on": False, "zorder": 5.5}
    axis.plot(*place, marker, label=f"{system}: {name}{' point' * (' point' not in name)}", **look)
