"""The commands that run a model."""

import popc
from popc.cli import options as o
from popc.cli.output import check_targets, print_json, shows_progress
from popc.runs import summary_table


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
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Run the exact system or a mean field, and summarise every statistic.

    Example: popc simulate two_populations --time 50 --init A.x=0 --discard 20 --seed 1
    """
    chosen = o.model_from(model, set_, params, init).system(system)
    check_targets(output, plot)
    run = chosen._run(
        time,
        discard,
        shows_progress(),
        dt=dt,
        method=method,
        rtol=rtol,
        seed=seed,
        threads=threads,
        every=every,
        units=units,
        history=history,
        sampling=sampling,
    )
    if output:
        popc.save(run.dataset(), output)
    if as_json:
        print_json(run.choices() | {"summary": run.summary()})
    else:
        print(summary_table(run.choices(), run.summary()))
    if plot:
        popc.plot(run.dataset(), plot)
