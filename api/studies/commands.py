"""The commands that a study can list: their options, a check of them, and their execution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from popc import measures
from popc.core import runs
from popc.core.parameters import check_values, checked_ranges
from popc.io.files import PathLike
from popc.model import Model
from popc.plots.measures import KINDS
from popc.results.result import Table, plain
from popc.runtime.errors import ArgumentError
from popc.runtime.runs.options import Settings, check_choice, check_run, check_whole
from popc.studies import values as v
from popc.sweeps.gathered import sweep_tables, sweep_to_dict
from popc.sweeps.sweep import plan

_TEXTS = v.list_of(v.text)
_RUN: dict[str, v.Reader] = {
    **dict.fromkeys(("time", "dt", "rtol", "every", "discard"), v.real),
    **dict.fromkeys(("seed", "threads", "units"), v.whole),
    **dict.fromkeys(("method", "history", "sampling"), v.text),
}
_MEASURED = _RUN | {
    "system": v.text,
    "cumulants": v.flag,
    "measures": _TEXTS,
    "quantities": _TEXTS,
    "threshold": v.real,
}
_FIELD = {"system": v.text, "resolution": v.whole}
_RANGES = v.mapping_of(lambda x, key: x.split(":") if isinstance(x, str) else _TEXTS(x, key))
_AXES = v.mapping_of(lambda x, key: str(x) if isinstance(x, str) else v.list_of(v.real)(x, key))


@dataclass(frozen=True)
class Command:
    options: dict[str, v.Reader]
    plot: dict[str, v.Reader] = field(default_factory=dict)


COMMANDS = {
    "simulate": Command(_MEASURED, {"kind": v.text, "quantities": _TEXTS, "discard": v.real}),
    "compare": Command(_RUN),
    "sweep": Command(
        _MEASURED | {"vary": _AXES, "repeats": v.whole, "starts": _TEXTS, "compare": v.flag},
        {"measure": v.text, "quantity": v.text, "below": v.mapping_of(v.real)},
    ),
    "stability": Command(_FIELD | {"roots": v.whole}),
    "hopf": Command(_FIELD | {"vary": _RANGES}, {"quantity": v.text}),
    "bifurcations": Command(_FIELD | {"vary": _RANGES, "cycles": v.flag}, {"quantity": v.text}),
    "cycle": Command(_FIELD | {"multipliers": v.whole}),
    "portrait": Command({"system": v.text}),
}


@dataclass(frozen=True)
class Product:
    tables: list[Table]
    # What the command prints with --json.
    data: Callable[[], dict[str, Any]]
    # Takes a path, and a figure's options.
    plot: Callable[..., object]


def check_case(
    command: str, model: Model, options: dict[str, Any], plots: list[dict[str, Any]]
) -> None:
    options, own = dict(options), COMMANDS[command].options
    for name in ("time", "vary"):
        if name in own and name not in options and (command, name) != ("sweep", "vary"):
            raise ArgumentError(f"{command} needs '{name}'")
    name = options.pop("system", "exact" if "time" in own else "reduced")
    (model.system if "time" in own else model.mean_field)(name)
    compiled, values = model._compiled, model._setting.values
    check_values(compiled, values, "reduced" if command == "compare" else name)
    is_shaped = options.get("cumulants") or measures.need_cumulants(options.get("measures", ()))
    known = compiled.code(name + "_cumulants" * bool(name == "exact" and is_shaped)).layout[
        "quantities"
    ]
    for plot in plots:
        check_choice("kind", plot.get("kind", "series"), ("series", *KINDS))
        named = plot.get("quantities", [plot["quantity"]] if "quantity" in plot else [])
        measures.require_among(
            "quantity", () if plot.get("kind") == "frequencies" else named, known
        )
    if command == "sweep":
        options.pop("threads", None)
        plan(model._setting, name, options.pop("vary", {}), **options)
    elif "time" in own:
        measures.require_among("measure", options.pop("measures", ()), measures.NAMES)
        measures.require_among("quantity", options.pop("quantities", ()), known)
        discard, _ = options.pop("discard", 0.0), options.pop("threshold", None)
        settings = Settings(**options)
        check_run(replace(settings, rtol=None) if command == "compare" else settings, name, discard)
    else:
        check_whole("resolution", options.get("resolution", 1), 1, 100)
        if "vary" in options and len(options["vary"]) not in (1, 2):
            raise ArgumentError("vary takes one or two parameters with their ranges")
        if "vary" in options:
            checked_ranges(compiled, values, options["vary"], name)


def execute(
    command: str, model: Model, options: dict[str, Any], output: Path, workers: dict[str, Any]
) -> Product:
    """Runs a case, and saves its data."""
    options = dict(options)
    if command == "sweep":
        system = model.system(options.pop("system", "exact"))
        swept = system.sweep(
            options.pop("vary", {}), output=output, overwrite=True, **options, **workers
        )
        return Product(
            sweep_tables(swept),
            lambda: sweep_to_dict(swept),
            lambda path, **x: runs.plot(swept, path, **x),
        )
    if command == "simulate":
        return _simulate(model, options, output)
    field = model.mean_field(options.pop("system", "reduced"))
    if command == "portrait":
        return Product([], dict, field.portrait)
    result = getattr(model if command == "compare" else field, command)(**options)
    result.save(output)
    return Product(result.tables(), result.to_dict, result.plot)


def _simulate(model: Model, options: dict[str, Any], output: Path) -> Product:
    names, quantities = options.pop("measures", ()), options.pop("quantities", ())
    threshold, system = options.pop("threshold", None), model.system(options.pop("system", "exact"))
    options["cumulants"] = options.get("cumulants") or measures.need_cumulants(names)
    run = system._run(options.pop("time"), options.pop("discard", 0.0), False, **options)
    dataset = run.dataset()
    runs.save(dataset, output)
    found = measures.measure(dataset, names, quantities, threshold=threshold) if names else {}
    tables = [runs.summary_table(run.choices(), run.summary())]
    tables += [runs.measures_table(found)] if found else []

    def plot(path: PathLike, **look: Any) -> object:
        return runs.plot(dataset, path, **look)

    return Product(
        tables, lambda: plain(run.choices() | {"summary": run.summary(), "measures": found}), plot
    )
