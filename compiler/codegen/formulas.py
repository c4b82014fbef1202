"""Expressions of the language on their own, as a numpy function."""

from collections.abc import Sequence

from popc.compiler.codegen.modules import SETUP_IMPORTS, SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.lowering.lower import lower
from popc.dsl.checking.check import read_program
from popc.dsl.diagnostics import Source


def generate_formulas(names: Sequence[str], lets: Sequence[str], formulas: Sequence[str]) -> str:
    """A module whose `formulas_layout` is a function of the list of the names' values."""
    lines = [
        *(f"param {name} = 1" for name in names),
        *(f"let {each}" for each in lets),
        *(f"observe formula__{index} = {each}" for index, each in enumerate(formulas)),
        "formula__' = 0",
    ]
    text = "\n".join(" ".join(line.split()) for line in lines)
    network = lower(read_program(Source("formula", text)))
    values = [each.value for each in network.observables.values()]
    inputs = Inputs.of_parameters(network.inputs)
    setup = SetupWriter("formulas")
    function = setup.list_function("values", "p, t=0.0", "Their values.", inputs, values)
    return SETUP_IMPORTS + setup.source(function)
