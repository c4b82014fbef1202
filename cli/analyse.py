"""The commands that analyse a mean field."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from popc.cli import options as o
from popc.cli.output import Targets
from popc.core.compiled import system_named
from popc.core.plot_kinds import DIAGRAM, check_diagram_kind, check_kind
from popc.core.records import DEPTH
from popc.model import Model

Vary = Annotated[
    list[str],
    typer.Option(metavar="NAME=LOW:HIGH", help="A parameter and its range. Once or twice."),
]
Shown = Annotated[
    str | None, typer.Option(metavar="NAME", help="What a plot in one parameter shows.")
]
DiagramKind = Annotated[
    str, typer.Option(help="Of the plot: diagram, or mode for the critical modes of a network.")
]
Omega = Annotated[
    str | None,
    typer.Option(
        metavar="VALUES",
        help="LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or 1,2,5, in radians. Left out, they are chosen "
        "to resolve the peaks.",
    ),
]
Plotted = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Plot only this. Repeatable.")
]
_REDUCED = ["reduced"]


def _search(subject: o.Subject, systems: list[str], method: str, kind: str) -> Any:
    """The method of one system, or the model's for several."""
    bound = subject.bound()
    check_diagram_kind(kind, bool(bound.nodes))
    model = Model(bound)
    if len(systems) == 1:
        return getattr(model.mean_field(systems[0]), method)
    return partial(getattr(model, method), systems=systems)


def stability(
    subject: o.Subject,
    targets: Targets,
    grid: o.Grid,
    system: o.FieldSystem = "reduced",
    roots: Annotated[int, typer.Option(help="About this many stable roots are listed.")] = 10,
    resolution: o.Resolution = 1,
    kind: Annotated[
        str, typer.Option(help="Of the plot: roots, or distribution for the density system.")
    ] = "roots",
) -> None:
    """Find every equilibrium, its rightmost roots, and how many are unstable.

    Example: popc stability one_population --set tau=0.3
    """
    field = subject.load().mean_field(system)
    check_kind("stability", kind, system_named(system))
    found = field.stability(roots=roots, resolution=resolution, **vars(grid))
    targets.deliver(found, kind=kind)


def hopf(
    subject: o.Subject,
    targets: Targets,
    grid: o.Grid,
    vary: Vary,
    system: o.FieldSystems = _REDUCED,
    resolution: o.Resolution = 1,
    quantity: Shown = None,
    kind: DiagramKind = DIAGRAM,
) -> None:
    """Find Hopf points in one parameter, or Hopf curves and the stable region in two.

    Example: popc hopf two_populations --vary tau_c=0:0.7
    """
    search = _search(subject, system, "hopf", kind)
    with targets.keeping_partial_result(quantity=quantity):
        found = search(o.ranges_from(vary), resolution=resolution, **vars(grid))
    targets.deliver(found, quantity=quantity, kind=kind)


def bifurcations(
    subject: o.Subject,
    targets: Targets,
    grid: o.Grid,
    vary: Vary,
    cycles: Annotated[bool, typer.Option("--cycles", help="Follow periodic orbits too.")] = False,
    depth: Annotated[
        int,
        typer.Option(
            help="With --cycles: how many times in a row to switch branches at a period doubling "
            "or a branch point of cycles."
        ),
    ] = DEPTH,
    system: o.FieldSystems = _REDUCED,
    resolution: o.Resolution = 1,
    quantity: Shown = None,
    kind: DiagramKind = DIAGRAM,
) -> None:
    """Find every kind of bifurcation, in one parameter or two.

    Example: popc bifurcations rotators_broad --vary K=0:6 --vary gamma=0.01:0.3
    """
    search = _search(subject, system, "bifurcations", kind)
    with targets.keeping_partial_result(quantity=quantity):
        found = search(
            o.ranges_from(vary), cycles=cycles, depth=depth, resolution=resolution, **vars(grid)
        )
    targets.deliver(found, quantity=quantity, kind=kind)


def cycle(
    subject: o.Subject,
    targets: Targets,
    grid: o.Grid,
    system: o.FieldSystem = "reduced",
    multipliers: Annotated[int, typer.Option(help="At least this many are listed.")] = 6,
    resolution: Annotated[int, typer.Option(help="Run up to this many times longer.")] = 1,
    kind: Annotated[
        str, typer.Option(help="Of the plot: orbit, or distribution for the density system.")
    ] = "orbit",
) -> None:
    """Find the periodic orbit that a run approaches: its period, profile and multipliers.

    Example: popc cycle mackey_glass --set tau=1
    """
    field = subject.load().mean_field(system)
    check_kind("cycle", kind, system_named(system))
    found = field.cycle(multipliers=multipliers, resolution=resolution, **vars(grid))
    targets.deliver(found, kind=kind)


def response(
    subject: o.Subject,
    targets: Targets,
    grid: o.Grid,
    to: Annotated[str, typer.Option(metavar="PARAM", help="The parameter that oscillates.")],
    omega: Omega = None,
    system: o.FieldSystem = "reduced",
    resolution: o.Resolution = 1,
    quantity: Plotted = None,
) -> None:
    """Find how each statistic answers a small oscillation of a parameter, at each equilibrium.

    Example: popc response one_population --set tau=0.3 --to b --plot response.png
    """
    field = subject.load().mean_field(system)
    targets.deliver(field.response(to, omega, resolution, **vars(grid)), quantities=quantity or ())


def fluctuations(
    subject: o.Subject,
    targets: Targets,
    grid: o.Grid,
    omega: Omega = None,
    system: o.FieldSystem = "reduced",
    bin: Annotated[
        float | None,
        typer.Option(metavar="DT", help="A firing rate's deviation is that of its mean over this."),
    ] = None,
    run: Annotated[
        bool | None,
        typer.Option(
            help="Check with a run of the exact system. Left out, --plot, --time, --dt or --seed "
            "asks for one."
        ),
    ] = None,
    time: Annotated[
        float | None, typer.Option(metavar="T", help="That run's length; chosen if left out.")
    ] = None,
    dt: Annotated[float | None, typer.Option(help="Its step; chosen if left out.")] = None,
    seed: Annotated[int | None, typer.Option(help="Its seed; drawn if left out.")] = None,
    resolution: o.Resolution = 1,
    quantity: Plotted = None,
) -> None:
    """Find the standard deviation and the spectrum that finite N adds at each stable equilibrium.

    Example: popc fluctuations desai_zwanzig --system density --plot spectra.png
    """
    field = subject.load().mean_field(system)
    run = True if run is None and targets.plot else run
    found = field.fluctuations(
        omega, bin=bin, run=run, time=time, dt=dt, seed=seed, resolution=resolution, **vars(grid)
    )
    targets.deliver(found, quantities=quantity or ())


def lyapunov(
    subject: o.Subject,
    targets: Targets,
    time: o.Time,
    count: Annotated[int, typer.Option(metavar="K", help="The number of exponents.")] = 1,
    system: o.FieldSystem = "reduced",
    discard: Annotated[
        float | None, typer.Option(metavar="T", help="Time left out; a fifth by default.")
    ] = None,
    **options: Any,
) -> None:
    """Find the largest Lyapunov exponents of a mean field's run, with their error bars.

    Example: popc lyapunov mackey_glass --time 2000 --count 3 --plot exponents.png
    """
    with targets.keeping_partial_result():
        found = subject.load().system(system).lyapunov(time, count, discard=discard, **options)
    targets.deliver(found)


def portrait(
    subject: o.Subject,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="The figure: .png, .svg or .pdf.")],
    system: o.FieldSystem = "reduced",
) -> None:
    """Draw the phase plane of a mean field with two variables.

    Example: popc portrait rotators_broad --plot plane.png
    """
    subject.load().mean_field(system).portrait(plot)
