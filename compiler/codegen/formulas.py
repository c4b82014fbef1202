"""Expressions of the language on their own, as a numpy function."""

from collections.abc import Sequence

from popc.compiler.codegen.python import SETUP_IMPORTS, Inputs, list_function
from popc.compiler.lowering.lower import lower
from popc.dsl.checking.check import read_program
from popc.dsl.diagnostics import Source


def generate_formulas(names: Sequence[str], lets: Sequence[str], formulas: Sequence[str]) -> str:
    """A module with `formulas(p)`, where p holds the values of the names."""
    lines = [
        *(f"param {name} = 1" for name in names),
        *(f"let {each}" for each in lets),
        *(f"observe formula__{index} = {each}" for index, each in enumerate(formulas)),
        "formula__' = 0",
    ]
    text = "\n".join(" ".join(line.split()) for line in lines)
    network = lower(read_program(Source("formula", text)))
    values = [each.value for each in network.observables.values()]
    inputs = Inputs.of_parameters(network.parameters)
    return SETUP_IMPORTS + list_function("formulas(p, t=0.0)", "Their values.", inputs, values)
