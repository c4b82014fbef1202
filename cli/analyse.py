"""The commands that analyse a mean field."""

from pathlib import Path
from typing import Annotated

import typer

from popc.cli import options as o
from popc.cli.output import check_targets, deliver, shows_progress

Vary = Annotated[
    list[str],
    typer.Option(metavar="NAME=LOW:HIGH", help="A parameter and its range. Once or twice."),
]


def stability(
    model: o.ModelName,
    system: o.FieldSystem = "reduced",
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    roots: Annotated[int, typer.Option(help="About this many stable roots are listed.")] = 10,
    resolution: o.Resolution = 1,
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Find every equilibrium, its rightmost roots, and how many are unstable.

    Example: popc stability one_population --set tau=0.3
    """
    field = o.model_from(model, set_, params, init).mean_field(system)
    check_targets(output, plot)
    deliver(field.stability(roots=roots, resolution=resolution), output, plot, as_json)


def hopf(
    model: o.ModelName,
    vary: Vary,
    system: o.FieldSystem = "reduced",
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    resolution: o.Resolution = 1,
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Find Hopf points in one parameter, or Hopf curves and the stable region in two.

    Example: popc hopf two_populations --vary tau_c=0:0.7
    """
    field = o.model_from(model, set_, params, init).mean_field(system)
    check_targets(output, plot)
    found = field.hopf(o.ranges_from(vary), resolution=resolution, progress=shows_progress())
    deliver(found, output, plot, as_json)


def bifurcations(
    model: o.ModelName,
    vary: Vary,
    cycles: Annotated[bool, typer.Option("--cycles", help="Follow periodic orbits too.")] = False,
    system: o.FieldSystem = "reduced",
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    resolution: o.Resolution = 1,
    output: o.Output = None,
    plot: o.Plot = None,
    quantity: Annotated[
        str | None, typer.Option(metavar="NAME", help="What a plot in one parameter shows.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Find every kind of bifurcation, in one parameter or two.

    Example: popc bifurcations rotators_broad --vary K=0:6 --vary gamma=0.01:0.3
    """
    field = o.model_from(model, set_, params, init).mean_field(system)
    check_targets(output, plot)
    found = field.bifurcations(
        o.ranges_from(vary), cycles=cycles, resolution=resolution, progress=shows_progress()
    )
    deliver(found, output, None, as_json)
    if plot:
        found.plot(plot, quantity=quantity)


def cycle(
    model: o.ModelName,
    system: o.FieldSystem = "reduced",
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    multipliers: Annotated[int, typer.Option(help="At least this many are listed.")] = 6,
    resolution: Annotated[int, typer.Option(help="Run up to this many times longer.")] = 1,
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Find the periodic orbit that a run approaches: its period, profile and multipliers.

    Example: popc cycle mackey_glass --set tau=1
    """
    field = o.model_from(model, set_, params, init).mean_field(system)
    check_targets(output, plot)
    deliver(field.cycle(multipliers=multipliers, resolution=resolution), output, plot, as_json)


def portrait(
    model: o.ModelName,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="The figure: .png, .svg or .pdf.")],
    system: o.FieldSystem = "reduced",
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
) -> None:
    """Draw the phase plane of a mean field with two variables.

    Example: popc portrait rotators_broad --plot plane.png
    """
    field = o.model_from(model, set_, params, init).mean_field(system)
    check_targets(None, plot)
    field.portrait(plot)
