"""The commands that run a model."""

from typing import Annotated

import typer

import popc
from popc.cli import options as o
from popc.cli.output import check_targets, deliver, keeping_partial, print_json, shows_progress
from popc.core.runs import measures_table, summary_table


def simulate(
    model: o.ModelName,
    time: o.Time,
    system: o.AnySystem = "exact",
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    dt: o.Dt = None,
    method: o.Method = None,
    rtol: o.Rtol = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
    every: o.Every = None,
    discard: o.Discard = 0.0,
    units: o.Units = 0,
    history: o.History = "init",
    sampling: o.Sampling = "quantile",
    cumulants: o.Cumulants = False,
    measure: o.Measure = None,
    quantity: o.Quantity = None,
    threshold: o.Threshold = None,
    kind: Annotated[
        str,
        typer.Option(
            help="Of the plot: series, phase, density, autocorrelation, spectrum or frequencies."
        ),
    ] = "series",
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Run the exact system or a mean field, and summarise every statistic.

    Example: popc simulate two_populations --time 50 --init A.x=0 --discard 20 --seed 1
    """
    chosen = o.model_from(model, set_, params, init).system(system)
    check_targets(output, plot)
    popc.measures.require_among("measure", measure or (), popc.measures.NAMES)
    cumulants |= popc.measures.need_cumulants(measure or ())
    if quantity and kind != "frequencies":
        recorded = chosen._code(cumulants).layout["quantities"]
        popc.measures.require_among("quantity", quantity, recorded)
    options = o.run_options(locals())
    with keeping_partial(output):
        run = chosen._run(time, discard, shows_progress(), cumulants=cumulants, **options)
    if output:
        popc.save(run.dataset(), output)
    found = (
        popc.measures.measure(run.dataset(), measure, quantity or (), threshold=threshold)
        if measure
        else {}
    )
    if as_json:
        print_json(
            run.choices() | {"summary": run.summary()} | ({"measures": found} if found else {})
        )
    else:
        print(summary_table(run.choices(), run.summary()))
        print(f"\n{measures_table(found)}\n" if found else "", end="")
    if plot:
        popc.plot(run.dataset(), plot, kind=kind, quantities=quantity or ())


def compare(
    model: o.ModelName,
    time: o.Time,
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    dt: o.Dt = None,
    method: o.Method = None,
    rtol: o.Rtol = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
    every: o.Every = None,
    discard: o.LateDiscard = None,
    units: o.Units = 0,
    history: o.History = "init",
    sampling: o.Sampling = "quantile",
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Run the exact system beside its mean fields, and say whether the closure holds.

    Example: popc compare one_population --set c=0.08 --set tau=0.27 --time 100
    """
    loaded = o.model_from(model, set_, params, init)
    check_targets(output, plot)
    found = loaded.compare(
        time, discard=discard, progress=shows_progress(), **o.run_options(locals())
    )
    deliver(found, output, plot, as_json)


def sweep(
    model: o.ModelName,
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
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another sweep's file.")
    ] = False,
    cumulants: o.Cumulants = False,
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    dt: o.Dt = None,
    method: o.Method = None,
    rtol: o.Rtol = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
    every: o.Every = None,
    discard: o.LateDiscard = None,
    units: o.Units = 0,
    history: o.History = "init",
    sampling: o.Sampling = "quantile",
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Run over a grid of parameters, and keep measures. The same command resumes.

    The plot shows the first measure named, or else the verdict or the amplitude.

    Example: popc sweep one_population --vary tau=0:3:7 --time 40 --discard 20 -o delays.nc
    """
    from popc.sweeps.gathered import sweep_tables, sweep_to_dict

    chosen = o.model_from(model, set_, params, init).system(system)
    check_targets(output, plot)
    found = chosen.sweep(
        o.axes_from(vary or [], "NAME=LOW:HIGH:COUNT"),
        time,
        repeats=repeats,
        starts=start or (),
        measures=measure or (),
        quantities=quantity or (),
        threshold=threshold,
        compare=compare,
        workers=workers,
        scheduler=scheduler,
        output=output,
        overwrite=overwrite,
        cumulants=cumulants,
        discard=discard,
        progress=shows_progress(),
        **o.run_options(locals()),
    )
    if as_json:
        print_json(sweep_to_dict(found))
    else:
        print(*sweep_tables(found), sep="\n\n")
    if plot:
        plain = [name for name in measure or () if found[name].dims[-1] == "quantity"]
        popc.plot(found, plot, measure=next(iter(plain), None))
