"""A study file, read and checked in full before anything runs."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from popc.core.bound_model import BoundModel
from popc.core.loading import BUNDLED, bundled_models, read_model
from popc.dsl.diagnostics import Findings, Place, Source, error, suggestion
from popc.io.files import PathLike
from popc.io.yaml_files import Text, read_yaml
from popc.runtime.errors import ArgumentError
from popc.studies import values as v
from popc.studies.commands import COMMANDS, check_case
from popc.studies.overlays import read_overlay

MOST_CASES = 1000
_COMMON: dict[str, v.Reader] = {"model": v.located, "set": v.mapping_of(v.setting)}
_COMMON |= {"init": v.list_of(v.text), "label": v.text}
_CLAIM = dict.fromkeys(("what", "paper", "note", "case"), v.text)
_PAPER = v.record({**_CLAIM, "popc": v.located, "within": v.real}, ("what", "paper", "popc"))


@dataclass(frozen=True)
class Case:
    label: str
    model: BoundModel
    options: dict[str, Any]


@dataclass(frozen=True)
class Analysis:
    # Safe in a file's name.
    name: str
    title: str
    text: str
    command: str
    cases: list[Case]
    # The options of each figure of each case.
    plots: list[dict[str, Any]]
    # The published figures to set beside the results.
    paper: list[dict[str, Any]]
    # Whether the quick setting leaves it out.
    is_slow: bool


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    text: str
    analyses: list[Analysis]
    is_quick: bool
    # What the report calls the origin of the figures under `paper`.
    source: str


def study_path(study: PathLike) -> Path:
    names = [path.stem for path in BUNDLED.glob("*.yaml")]
    if Path(study).is_file():
        return Path(study)
    if (name := str(study).removesuffix(".yaml")) in names:
        return BUNDLED / f"{name}.yaml"
    remedy = suggestion(name, names) or f"The bundled ones are {', '.join(sorted(names))}."
    raise ArgumentError(f"'{study}' is neither a file nor a bundled study. {remedy}")


def read_study(study: PathLike, quick: bool) -> Study:
    path = study_path(study)
    content, whole = read_yaml(path), Text("a study")
    whole.place = Place(Source(str(path), ""), 0, 0)
    readers: dict[str, v.Reader] = {"title": v.text, "text": v.text, "seed": v.whole, **_COMMON}
    readers |= {"source": v.text, "analyses": lambda value, _: value}
    findings, top = Findings(), v.record(readers, ["analyses"])(content or "", whole)
    key, entries = next(each for each in content if each == "analyses"), top["analyses"]
    if not (isinstance(entries, list) and 0 < len(entries) <= MOST_CASES):
        raise error(
            key.place, f"analyses must be a list of 1 to {MOST_CASES} items, each after a '-'"
        )
    reader, analyses = _Reader(path.parent, top, quick), []
    for number, entry in enumerate(entries, 1):
        with findings.gathering():
            analyses.append(reader.analysis(number, v.mapping(entry, key), key))
    findings.raise_any()
    name = path.stem.strip(". ") or "study"
    kept = [each for each in analyses if not (quick and each.is_slow)]
    title, text = top.get("title", name), top.get("text", "")
    return Study(name, title, text, kept, quick, top.get("source", "paper"))


class _Reader:
    def __init__(self, folder: Path, top: dict[str, Any], quick: bool) -> None:
        self._folder, self._top, self._quick = folder, top, quick
        self._models: dict[tuple[str, frozenset[str]], BoundModel] = {}
        self._count = 0

    def analysis(self, number: int, entry: dict[Text, Any], key: Text) -> Analysis:
        named = [each for each in entry if each in COMMANDS]
        if len(named) != 1:
            near = next(filter(None, (suggestion(each, COMMANDS) for each in entry)), "")
            raise error(
                next(iter(entry), key).place,
                "an analysis names exactly one command",
                near if near and not named else f"The commands are {', '.join(COMMANDS)}.",
            )
        (name,), command = named, COMMANDS[named[0]]
        options = v.record(_COMMON | command.options)
        plot = v.record(command.plot | {"overlay": v.list_of(read_overlay)})
        readers = {
            **dict.fromkeys(("name", "title", "text"), v.text),
            name: options,
            "quick": lambda value, key: None if value == "skip" else options(value, key),
            "cases": v.list_of(options),
            "plot": v.list_of(plot),
            "paper": v.list_of(_PAPER),
        }
        own = Text("an analysis")
        own.place = name.place
        found = v.record(readers)(entry, own)
        cases, findings, quick = [], Findings(), found.get("quick", {})
        for case in found.get("cases") or [{}]:
            layers = [self._top, found[name], case, quick if quick and self._quick else {}]
            with findings.gathering(), v.at(name.place):
                cases.append(self._case(str(name), layers, found.get("plot", [{}])))
        findings.raise_any()
        for row in found.get("paper", ()):
            if row.get("case", cases[0].label) not in (labels := [each.label for each in cases]):
                cause = f"there is no case '{row['case']}'"
                raise error(row["popc"].place, cause, suggestion(row["case"], labels))
        named_cases = {cases[0].label, *(row.get("case") for row in found.get("paper", ()))}
        cases = [each for each in cases if each.label in named_cases or not self._quick]
        title = found.get("title", found.get("name", str(name)))
        stem = "-".join(re.findall("[a-z0-9]+", found.get("name", name).lower()))[:40]
        text, plots, paper = found.get("text", ""), found.get("plot", [{}]), found.get("paper", [])
        stem = f"{number:02}-{stem}"
        return Analysis(stem, title, text, str(name), cases, plots, paper, is_slow=quick is None)

    def _case(
        self, command: str, layers: list[dict[str, Any]], plots: list[dict[str, Any]]
    ) -> Case:
        """Later layers override earlier ones: parameters and ranges one by one."""
        self._count += 1
        if self._count > MOST_CASES:
            raise ArgumentError(f"a study has at most {MOST_CASES} cases")
        merged: dict[str, Any] = {}
        for layer in layers:
            for key in layer.keys() & {*_COMMON, *COMMANDS[command].options}:
                is_joined = key in ("set", "vary")
                merged[key] = merged.get(key, {}) | layer[key] if is_joined else layer[key]
        if "model" not in merged:
            raise ArgumentError("no model is named, here or at the top of the study")
        values = merged.pop("set", {})
        model = self._model(merged.pop("model"), values).with_init(*merged.pop("init", ()))
        model = model.with_params(values)
        changes = ", ".join(f"{k} = {self._shown(x)}" for k, x in layers[2].get("set", {}).items())
        label = merged.pop("label", changes)
        if "seed" in COMMANDS[command].options:
            merged.setdefault("seed", 0)
        if "runs" in merged:
            merged["runs"] = {"seed": self._top.get("seed", 0)} | merged["runs"]
        check_case(command, model, merged, plots)
        return Case(label, model, merged)

    def _shown(self, value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(self._shown, value))}]"
        if isinstance(value, str):
            return value.removeprefix(os.path.join(self._folder, ""))
        return f"{value:g}"

    def _model(self, name: Text, values: dict[str, Any]) -> BoundModel:
        """Without the files that `values` replace."""
        replaced = frozenset(key for key, x in values.items() if not isinstance(x, float))
        if (name, replaced) not in self._models:
            is_bundled = name in bundled_models() and not (self._folder / name).is_file()
            with v.at(name.place):
                path = BUNDLED / f"{name}.pop" if is_bundled else self._folder / name
                self._models[name, replaced] = read_model(path, replaced)
        return self._models[name, replaced]
