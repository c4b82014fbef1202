"""The options that commands share, and how their text becomes arguments."""

from glob import escape, glob
from pathlib import Path
from typing import Annotated, Any

import typer

import popc


def _models_and_files(incomplete: str) -> list[str]:
    paths = (
        each
        for each in glob(f"{escape(incomplete)}*")
        if each.endswith(".pop") or Path(each).is_dir()
    )
    return [name for name in (*popc.bundled_models(), *paths) if name.startswith(incomplete)]


ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A .pop file, or the name of a bundled model.",
        autocompletion=_models_and_files,
    ),
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A parameter. Repeatable.")
]
Params = Annotated[Path | None, typer.Option(metavar="FILE.yaml", help="Parameters from a file.")]
Init = Annotated[
    list[str] | None,
    typer.Option(metavar="LINE", help="The text of an init line, such as 'A.x=1.5'. Repeatable."),
]
AnySystem = Annotated[str, typer.Option(metavar="NAME", help="exact, moments or reduced.")]
FieldSystem = Annotated[str, typer.Option(metavar="NAME", help="moments or reduced.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save as .nc or .csv.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Plot as .png, .svg or .pdf.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Resolution = Annotated[int, typer.Option(help="Search this many times more finely.")]

Time = Annotated[float, typer.Option(metavar="T", help="The length of the run.")]
Dt = Annotated[
    float | None,
    typer.Option(help="The step, or an adaptive method's largest. Chosen if left out."),
]
Method = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="heun or euler; for a mean field also dopri5, its default."),
]
Rtol = Annotated[float | None, typer.Option(help="The tolerance of dopri5; 1e-8 if left out.")]
Seed = Annotated[int | None, typer.Option(help="Drawn and reported if left out.")]
Threads = Annotated[int | None, typer.Option(help="At most this many. It changes no result.")]
Every = Annotated[float | None, typer.Option(metavar="DT", help="The recording interval.")]
Discard = Annotated[float, typer.Option(metavar="T", help="Time left out of the summary.")]
Units = Annotated[int, typer.Option(metavar="K", help="Also record K units of each population.")]
History = Annotated[
    str,
    typer.Option(
        metavar="KIND", help="init, or uncoupled: run with no inputs for the longest delay first."
    ),
]
Sampling = Annotated[
    str, typer.Option(metavar="KIND", help="How spread arguments are dealt: quantile or random.")
]


Folder = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="DIR", help="The folder; build/NAME if left out."),
]
Workers = Annotated[int | None, typer.Option(help="Processes; one for each core if left out.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run sweeps on Dask.")]
Cumulants = Annotated[
    bool, typer.Option("--cumulants", help="Also record third and fourth cumulants.")
]
Measure = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="A further measure, such as interval_mean. Repeatable."),
]
Quantity = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Measure or plot only this. Repeatable.")
]
Threshold = Annotated[float | None, typer.Option(help="A spike's level; mid-range if left out.")]
LateDiscard = Annotated[
    float | None, typer.Option(metavar="T", help="Time left out; in a comparison, half by default.")
]


def run_options(given: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that go to every run."""
    names = ("dt", "method", "rtol", "seed", "threads", "every", "units", "history", "sampling")
    return {name: given[name] for name in names}


def model_from(
    name: str, settings: list[str] | None, params: Path | None, inits: list[str] | None
) -> popc.Model:
    model = popc.load(name)
    values: dict[str, object] = dict(popc.read_params(params)) if params else {}
    values |= dict(assignment("--set", each, "NAME=VALUE") for each in settings or ())
    return model.with_init(*inits or ()).with_params(values)


def assignment(option: str, text: str, form: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (sign and name.strip() and value.strip()):
        raise popc.ArgumentError(f"{option} takes {form}, and got '{text}'")
    return name.strip(), value


def axes_from(items: list[str], form: str) -> dict[str, str]:
    axes = {}
    for item in items:
        name, span = assignment("--vary", item, form)
        if name in axes:
            raise popc.ArgumentError(f"--vary names {name} twice")
        axes[name] = span
    return axes


def ranges_from(items: list[str]) -> dict[str, list[str]]:
    ranges = {name: span.split(":") for name, span in axes_from(items, "NAME=LOW:HIGH").items()}
    for name, span in ranges.items():
        if len(span) != 2:
            raise popc.ArgumentError(
                f"--vary takes NAME=LOW:HIGH, and got '{name}={':'.join(span)}'"
            )
    return ranges
