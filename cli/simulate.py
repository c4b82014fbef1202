"""The commands that run a model."""

from functools import partial
from typing import Annotated, Any

import typer

import popc
from popc.cli import options as o
from popc.cli.output import Targets, keeping_partial_run, save_run
from popc.core.compiled import system_named
from popc.core.firings import check_firings
from popc.core.plot_kinds import DISTRIBUTION, RASTER, check_kind, check_network
from popc.core.quantities import Quantities
from popc.core.sweep_data import scalar_measures, sweep_tables, sweep_to_dict
from popc.results.measured_run import MeasuredRun
from popc.tasks.simulation import run_system


def simulate(
    subject: o.Subject,
    targets: Targets,
    time: o.Time,
    system: o.AnySystem = "exact",
    discard: o.Discard = 0.0,
    measure: o.Measure = None,
    quantity: o.Quantity = None,
    threshold: o.Threshold = None,
    kind: o.RunKind = "series",
    **options: Any,
) -> None:
    """Run the exact system or a mean field, and summarise every statistic.

    Example: popc simulate two_populations --time 50 --init A.x=0 --discard 20 --seed 1
    """
    bound, chosen = subject.bound(), system_named(system)
    if targets.plot or kind in (DISTRIBUTION, RASTER):
        check_kind("simulate", kind, chosen)
    check_network(kind, bound.nodes is not None)
    popc.measures.require_among("measure", measure or (), popc.measures.NAMES)
    options = popc.measures.with_needs(options, measure or (), bound.compiled, chosen)
    if kind == RASTER:
        check_firings(
            bool(bound.compiled.outline.events), chosen.has_units and options["units"] > 0
        )
    if quantity and kind != "frequencies":
        Quantities.of_model(bound, chosen, options["cumulants"]).require(quantity)
    with keeping_partial_run(targets.output):
        run = run_system(bound, chosen, time, discard, **options)
    if targets.output:
        save_run(run.dataset(), targets.output)
    found = MeasuredRun.of(run, measure or (), quantity or (), threshold)
    targets.show(found.to_dict, found.tables)
    if targets.plot:
        popc.plot(run.dataset(), targets.plot, kind=kind, quantities=quantity or ())


def compare(
    subject: o.Subject,
    targets: Targets,
    time: o.Time,
    discard: o.LateDiscard = None,
    density: Annotated[
        bool, typer.Option("--density", help="Judge the density system too. It needs no closure.")
    ] = False,
    **options: Any,
) -> None:
    """Run the exact system beside its mean fields, and say whether the closure holds.

    Example: popc compare one_population --set c=0.08 --set tau=0.27 --time 100
    """
    with targets.keeping_partial_result():
        found = subject.load().compare(time, density=density, discard=discard, **options)
    targets.deliver(found)


def sweep(
    subject: o.Subject,
    targets: Targets,
    time: o.Time,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH:COUNT", help="Also with :log, or as NAME=1,2,5. Repeatable."
        ),
    ] = None,
    system: o.AnySystem = "exact",
    repeats: Annotated[int, typer.Option(help="Runs at each point, with different seeds.")] = 1,
    start: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LINE", help="An init line to run every point from, or default. Repeatable."
        ),
    ] = None,
    measure: o.Measure = None,
    quantity: o.Quantity = None,
    threshold: o.Threshold = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Add the verdict: a validity map.")
    ] = False,
    density: Annotated[
        bool, typer.Option("--density", help="With --compare, judge the density system too.")
    ] = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another sweep's file.")
    ] = False,
    discard: o.LateDiscard = None,
    **options: Any,
) -> None:
    """Run over a grid of parameters, and keep measures. The same command resumes.

    The plot shows the first measure named, or else the verdict or the amplitude.

    Example: popc sweep one_population --vary tau=0:3:7 --time 40 --discard 20 -o delays.nc
    """
    chosen = subject.load().system(system)
    found = chosen.sweep(
        o.axes_from(vary or [], "NAME=LOW:HIGH:COUNT"),
        time,
        repeats=repeats,
        starts=start or (),
        measures=measure or (),
        quantities=quantity or (),
        threshold=threshold,
        compare=compare,
        density=density,
        workers=workers,
        scheduler=scheduler,
        output=targets.output,
        overwrite=overwrite,
        discard=discard,
        **options,
    )
    targets.show(partial(sweep_to_dict, found), partial(sweep_tables, found))
    if targets.plot:
        plain = [name for name in measure or () if name in scalar_measures(found)]
        popc.plot(found, targets.plot, measure=next(iter(plain), None))
