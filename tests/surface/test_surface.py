"""What programs may rely on. `released.txt` has one fact a line, and may only grow.

At a release, `python tests/surface/test_surface.py` adds the facts that are new.
"""

import contextlib
import inspect
import io
import json
import os
import shutil
import tempfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import typer
import xarray
import yaml

import popc
from popc.cli.main import app, run

RELEASED = Path(__file__).with_name("released.txt")
STORED = Path(__file__).parent.parent / "formats" / "1"

UNITS = "one_population --set N=40"
COMMANDS = [
    "models",
    "models mackey_glass",
    "cache",
    f"check {UNITS}",
    f"compile {UNITS} -o built",
    f"simulate {UNITS} --time 4 --seed 1 --units 2 --cumulants --measure class -o run.nc",
    f"simulate {UNITS} --time 4 --seed 1 --system reduced -o field.nc",
    "repeat run.nc",
    "resume run.nc --time 5 -o longer.nc",
    f"compare {UNITS} --time 20 --seed 1 -o compare.nc",
    f"sweep {UNITS} --vary tau=0,1 --time 8 --seed 1 --workers 1 --compare -o sweep.nc",
    f"stability {UNITS} --system moments -o stability.nc",
    f"hopf {UNITS} --vary tau=0:1 -o hopf.nc",
    "bifurcations plane.pop --vary a=-0.5:0.5 --set b=1 --cycles -o line.nc",
    "bifurcations plane.pop --vary a=-0.5:0.5 --vary b=-1:1 -o plane.nc",
    "cycle plane.pop -o cycle.nc",
    "stability desai_zwanzig --system density --cells 150 -o density.nc",
    "simulate desai_zwanzig --system density --time 1 --rtol 1e-3 -o densities.nc",
    "run study.yaml --quick --workers 1 -o study",
]
# The normal form of a generalized Hopf point, which has a fold of cycles for b > 0.
PLANE = """
param a = 0.2, b = -1
let r = x^2 + y^2
x' = (a + b*r - r^2)*x - y
y' = (a + b*r - r^2)*y + x
init x = 0.5
"""


def command_facts():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        needed = sorted(each.opts[0] for each in command.params if each.required)
        yield f"command {name} requires {needed}"
        for place, each in enumerate(arguments):
            yield f"command {name} argument {place} default={each.default!r}"
        for each in (each for each in command.params if each not in arguments):
            form = "flag" if each.is_flag else f"repeatable={each.multiple}"
            for flag in each.opts:
                yield f"command {name} {flag} {form} default={each.default!r}"
                # An option that has become repeatable can still be given once, or left out.
                if each.multiple and len(each.default or ()) == 1:
                    yield f"command {name} {flag} repeatable=False default={each.default[0]!r}"


def signature_facts(label, function):
    parameters = inspect.signature(function).parameters.values()
    named = [x for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    yield f"python {label} requires {[x.name for x in named if x.default is x.empty]}"
    for place, each in enumerate(parameters):
        default = "" if each.default is each.empty else f" default={each.default!r}"
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD, each.VAR_POSITIONAL):
            yield f"python {label} position {place} {each.name}{default}"
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY, each.VAR_KEYWORD):
            yield f"python {label} keyword {each.name}{default}"


def member_facts(label, instance):
    own = [x.name for x in fields(instance)] if is_dataclass(instance) else vars(instance)
    for name in {*own, *dir(type(instance))}:
        if not name.startswith("_"):
            yield f"python {label}.{name}"
            if inspect.isfunction(getattr(type(instance), name, None)):
                yield from signature_facts(f"{label}.{name}", getattr(instance, name))


def python_facts():
    for module in (popc, popc.measures):
        for name in module.__all__:
            label, value = f"{module.__name__}.{name}", getattr(module, name)
            yield f"python {label}"
            if inspect.isfunction(value):
                yield from signature_facts(label, value)
            elif inspect.isclass(value):
                built_in = (x.__name__ for x in value.__mro__ if x.__module__ == "builtins")
                yield from (f"python {label} is a {base}" for base in built_in)
    yield from (f"measure {name}" for name in popc.measures.NAMES)
    yield from (f"bundled {name}" for name in (*popc.bundled_models(), *popc.bundled_studies()))
    model, plane = popc.load("one_population").with_params(N=40), popc.load("plane.pop").reduced
    stability = model.moments.stability()
    line = plane.bifurcations({"a": (-0.5, 0.5)}, cycles=True)
    window = plane.hopf({"a": (-0.5, 0.5), "b": (-1, 1)})
    report = popc.run("study.yaml", "study", quick=True, workers=1)
    instances = {
        "model": model,
        "exact": model.exact,
        "moments": model.moments,
        "reduced": model.reduced,
        "density": model.density,
        "stability": stability,
        "equilibrium": stability.equilibria[0],
        "unphysical": stability.unphysical[0],
        "diagram": line,
        "point": line.points[0],
        "branch": line.branches[0],
        "cycle branch": line.cycles[0],
        "curve": window.curves[0],
        "stability map": window.stability_map,
        "region": window.stability_map.regions[0],
        "cycle": plane.cycle(),
        "comparison": model.compare(20, seed=1),
        "report": report,
        "claim": report.claims[0],
        "cache usage": popc.cache_usage(),
    }
    for label, instance in instances.items():
        yield from member_facts(label, instance)


def key_paths(data, path=""):
    if isinstance(data, dict):
        kind = f"({data['kind']})" if "kind" in data and "params" in data else ""
        for key, value in data.items():
            yield f"{path}{kind}/{key}"
            yield from key_paths(value, f"{path}{kind}/{key}")
    elif isinstance(data, list):
        for each in data:
            yield from key_paths(each, f"{path}[]")


def output_facts():
    for line in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert run([*line.split(), "--json"]) == 0, line
        label = line.split()[0]
        yield from (f"json {label} {path}" for path in key_paths(json.loads(printed.getvalue())))
    for path in Path().glob("*.nc"):
        stored = xarray.load_dataset(path)
        yield from (f"file {path} attribute {name}" for name in stored.attrs)
        yield from (f"file {path} variable {name} {x.dims}" for name, x in stored.variables.items())
    for path in (*Path("built").iterdir(), *Path("study").iterdir()):
        yield f"file {path.as_posix()}"
    manifest = yaml.safe_load(Path("built/manifest.yaml").read_text(encoding="utf-8"))
    yield from (f"manifest {path}" for path in key_paths(manifest))


def current_facts():
    """Writes its files into the present folder."""
    Path("plane.pop").write_text(PLANE)
    for name in ("model.pop", "study.yaml"):
        shutil.copy(STORED / name, name)
    return {*command_facts(), *python_facts(), *output_facts()}


def released_facts():
    return set(RELEASED.read_text(encoding="utf-8").splitlines())


def test_all_that_was_released_is_still_there(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released = released_facts()
    assert len(released) > 1000
    assert sorted(released - current_facts()) == []


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        facts = released_facts() | current_facts()
        os.chdir(RELEASED.parent)
    RELEASED.write_text("".join(f"{each}\n" for each in sorted(facts)), encoding="utf-8")
