"""Models from files, from text, and from what a stored result keeps of them."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import popc.models
from popc.core.bound_model import BoundModel
from popc.core.compiled import Compiled
from popc.core.data import read_files
from popc.dsl.diagnostics import Diagnostic, Source, suggestion
from popc.io.files import PathLike, read_text
from popc.runtime.errors import ArgumentError, warn

BUNDLED = Path(popc.models.__path__[0])


def bundled_models() -> dict[str, str]:
    """The bundled models' names, each with the first line of its description."""
    paths = sorted(BUNDLED.glob("*.pop"))
    return {path.stem: read_text(path).split("\n")[0].lstrip("# ") for path in paths}


def read_model(model: PathLike, replaced: Collection[str] = ()) -> BoundModel:
    """The model in a file, or the bundled model of that name.

    The caller has to give the arrays and tables that are to be `replaced`, whose files stay unread.
    """
    path, shown = Path(model), str(model)
    if isinstance(model, str) and model in bundled_models() and not path.is_file():
        path, shown = BUNDLED / f"{model}.pop", f"{model}.pop"
    elif not path.exists():
        nearby = [*bundled_models(), *(str(each) for each in path.parent.glob("*.pop"))]
        remedy = suggestion(shown, nearby) or "popc models lists the bundled ones."
        raise ArgumentError(f"'{model}' is neither a file nor a bundled model. {remedy}")
    return from_source(path.stem, Source(shown, read_text(path)), path.parent, replaced)


def restored(name: str, text: str, inits: tuple[str, ...], params: Mapping[str, Any]) -> BoundModel:
    """A model from what a file or another process keeps of it. Its warnings have been given."""
    return BoundModel(name, Compiled(Source(name, text), inits, {}), {}).with_params(params)


def from_source(
    name: str, source: Source, folder: Path = Path(), replaced: Collection[str] = ()
) -> BoundModel:
    compiled = Compiled(source, (), {})
    for place, cause, remedy in compiled.outline.warnings:
        warn(str(Diagnostic(compiled.place(place), cause, remedy, "warning")), is_located=True)
    return BoundModel(
        name.strip(". ") or "model", compiled, {}, read_files(compiled, folder, replaced)
    )


def stored_model(dataset: Any) -> BoundModel:
    stored = getattr(dataset, "attrs", {})
    if not {"model", "parameters", "init"} <= stored.keys():
        raise ArgumentError("this dataset does not come from popc: it holds no model")
    inits, values = tuple(json.loads(stored["init"])), json.loads(stored["parameters"])
    return restored(Path(stored["model_name"]).name, stored["model"], inits, values)
