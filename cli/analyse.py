"""The commands that analyse a mean field."""

from typing import Annotated

import typer

from popc.cli import options as o
from popc.cli.output import check_targets, deliver, shows_progress

Vary = Annotated[
    list[str], typer.Option(metavar="NAME=LOW:HIGH", help="A parameter and its range.")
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
    """Find the Hopf points in one parameter.

    Example: popc hopf two_populations --vary tau_c=0:0.7
    """
    field = o.model_from(model, set_, params, init).mean_field(system)
    check_targets(output, plot)
    found = field.hopf(o.ranges_from(vary), resolution=resolution, progress=shows_progress())
    deliver(found, output, plot, as_json)
