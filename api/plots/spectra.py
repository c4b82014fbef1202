"""Characteristic roots in the complex plane."""

from matplotlib.figure import Figure

from popc.core.records import Equilibrium, Wave
from popc.plots.style import BLUE, GREY, VERMILION, titled
from popc.runtime.abi import SystemKind

_MOST_PANELS, _COLUMNS = 9, 3


def draw_spectra(
    made: Figure, equilibria: list[Equilibrium], name: str, system: SystemKind
) -> None:
    """Where there are too many, a stable wave is shown before an unstable one."""
    ranked = sorted(equilibria, key=lambda each: isinstance(each, Wave) and not each.stable)
    shown = [x for x in equilibria if any(x is y for y in ranked[:_MOST_PANELS])]
    columns, rows = min(len(shown), _COLUMNS), -(-len(shown) // _COLUMNS)
    made.set_size_inches(1.6 + 3.2 * columns, 0.6 + 3.4 * rows)
    for number, each in enumerate(shown, 1):
        axis = made.add_subplot(rows, columns, number)
        axis.axvline(0, color=GREY, linewidth=0.8)
        unstable, rest = each.roots[: each.unstable_roots], each.roots[each.unstable_roots :]
        axis.plot(rest.real, rest.imag, "o", color=BLUE, markersize=5)
        axis.plot(unstable.real, unstable.imag, "D", color=VERMILION, markersize=5)
        if each.singularity is not None:
            axis.axvline(each.singularity, color=GREY, linewidth=0.8, linestyle="--")
            place, along = (each.singularity, 0.02), axis.get_xaxis_transform()
            axis.text(*place, "the delay's singularity", color=GREY, rotation=90, transform=along)
        elif not len(each.roots):
            said = "No root is listed:\nthe rightmost ones\ndepend on the grid."
            axis.text(0.45, 0.5, said, transform=axis.transAxes, ha="center", va="center")
            axis.set(xlim=(-1, 0.1), xticks=[0], yticks=[])
        first, value = next(iter(each.state.items()))
        verdict = "stable" if each.stable else f"{each.unstable_roots} unstable roots"
        axis.set(xlabel=r"Re $\lambda$", ylabel=r"Im $\lambda$")
        wave = f"wave with $\\Omega$ = {each.frequency:.4g}\n" if isinstance(each, Wave) else ""
        axis.set_title(
            f"{wave}{first} = {value:.4g}: {verdict}", fontsize="medium" if wave else None
        )
    titled(
        made,
        name + f" ({len(shown)} of {len(equilibria)})" * (len(shown) < len(equilibria)),
        system,
    )
