"""A model with values for its parameters."""

from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import popc.models
from popc.core.bound_model import Setting
from popc.core.compiled import Compiled
from popc.core.parameters import check_name, check_values, number
from popc.dsl.diagnostics import Diagnostic, ModelError, Source, suggestion
from popc.io.files import PathLike, plain_lines, read_text
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.runs.options import check_choice
from popc.systems import MeanField, System

if TYPE_CHECKING:
    from popc.results.comparison import Comparison

_BUNDLED = Path(popc.models.__path__[0])


class Model:
    """Made by `load` or `loads`. It never changes: `with_params` and `with_init` give new ones."""

    def __init__(self, name: str, compiled: Compiled, changed: Mapping[str, float]) -> None:
        self.name = name
        self._compiled, self._changed = compiled, dict(changed)
        defaults = zip(compiled.parameter_names, compiled.defaults(), strict=True)
        values = np.array([changed.get(key, value) for key, value in defaults])
        self._setting = Setting(name, compiled, values)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.params.items())
        return f"<popc model {self.name}: {values}>"

    def _repr_html_(self) -> str:
        from popc.io.highlighting import as_html
        from popc.results.result import Table

        values = Table(
            self.name, list(self.params), [list(self.params.values())] * bool(self.params)
        )
        return values.as_html() + as_html(
            "\n".join([self.text.rstrip(), *(f"init {x}" for x in self._compiled.inits)])
        )

    @property
    def text(self) -> str:
        return self._compiled.source.text

    @property
    def params(self) -> dict[str, float]:
        """The value of every `param` and `const`."""
        return self._setting.params

    def with_params(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> "Model":
        """With other values. A `param` compiles nothing, and a `const` derives again."""
        compiled, changed = self._compiled, dict(self._changed)
        constants = dict(compiled.constants)
        for name, given in {**(values or {}), **more}.items():
            check_name(name, self.params)
            if name not in compiled.outline["constants"]:
                changed[name] = number(name, given)
            elif number(name, given) != self.params[name]:
                constants[name] = str(Fraction(repr(number(name, given))))
        if constants != compiled.constants:
            compiled = Compiled(compiled.source, compiled.inits, constants)
        model = Model(self.name, compiled, changed)
        check_values(compiled, model._setting.values)
        return model

    def with_init(self, *lines: str) -> "Model":
        """With other initial states, each the text of an `init` line, such as "A.x = 1.5"."""
        if not all(isinstance(line, str) for line in lines):
            raise ArgumentError("an initial state is text, such as 'A.x = 1.5'")
        old = self._compiled
        compiled = Compiled(old.source, (*old.inits, *lines), old.constants) if lines else old
        return Model(self.name, compiled, self._changed)

    @property
    def exact(self) -> System:
        """All units, as stochastic delay equations."""
        return System(self._setting, "exact")

    @property
    def moments(self) -> MeanField:
        """The closure, as N → ∞."""
        return MeanField(self._setting, "moments")

    @property
    def reduced(self) -> MeanField:
        """The closure after the adiabatic reduction, if the model has one."""
        return MeanField(self._setting, "reduced")

    def system(self, name: str) -> System:
        check_choice("system", name, ("exact", "moments", "reduced"))
        return self.exact if name == "exact" else self.mean_field(name)

    def mean_field(self, name: str) -> MeanField:
        check_choice("for this analysis, system", name, ("moments", "reduced"))
        return MeanField(self._setting, name)

    def compare(self, time: float, **options: Any) -> "Comparison":
        """The exact system beside both mean fields, and whether the closure holds.

        The options are those of `simulate`. `discard` is half the time unless given.
        """
        from popc.results.comparison import compare

        return compare(self._setting, time, **options)

    def check(self) -> None:
        """Raise what deriving the mean field would.

        A default closure that does not fit only warns.
        """
        check_values(self._compiled, self._setting.values)
        derivation = self._compiled.derivation
        try:
            _ = derivation.reduced
        except ModelError as failure:
            network = derivation.network
            if network.adiabatic or any(each.closure.is_stated for each in network.populations):
                raise
            for found in failure.diagnostics:
                cause = f"there is no mean field: {found.cause}"
                warn(str(Diagnostic(found.place, cause, found.remedy, "warning")))

    def compile(self, output: PathLike | None = None) -> str:
        """Derive and compile everything, write it to a folder, and return the main results."""
        from popc.tasks.build import build

        return build(self._setting, Path("build", self.name) if output is None else Path(output))


def bundled_models() -> dict[str, str]:
    """The bundled models' names, each with the first line of its description."""
    paths = sorted(_BUNDLED.glob("*.pop"))
    return {path.stem: read_text(path).split("\n")[0].lstrip("# ") for path in paths}


def load(model: PathLike) -> Model:
    """The model in a file, or the bundled model of that name."""
    path, shown = Path(model), str(model)
    if isinstance(model, str) and model in bundled_models() and not path.is_file():
        path, shown = _BUNDLED / f"{model}.pop", f"{model}.pop"
    elif not path.exists():
        nearby = [*bundled_models(), *(str(each) for each in path.parent.glob("*.pop"))]
        remedy = suggestion(shown, nearby) or "popc models lists the bundled ones."
        raise ArgumentError(f"'{model}' is neither a file nor a bundled model. {remedy}")
    return _from_source(path.stem.strip(". ") or "model", Source(shown, read_text(path)))


def loads(text: str, name: str = "model") -> Model:
    """The model in a string."""
    return _from_source(Path(name).name.strip(". ") or "model", Source(name, plain_lines(text)))


def restored(name: str, text: str, inits: tuple[str, ...], params: Mapping[str, float]) -> Model:
    """A model from what a file or another process keeps of it. Its warnings have been given."""
    return Model(name, Compiled(Source(name, text), inits, {}), {}).with_params(params)


def _from_source(name: str, source: Source) -> Model:
    compiled = Compiled(source, (), {})
    for place, cause, remedy in compiled.outline["warnings"]:
        warn(str(Diagnostic(compiled.place(place), cause, remedy, "warning")))
    return Model(name, compiled, {})
