"""The higher derivatives of a DelaySystem, for normal forms and curves of bifurcations.

They are a module of their own, so that a simulation does not wait for them.
"""

from popc.compiler.codegen.field import field_inputs, field_values
from popc.compiler.codegen.integrals import KernelWriter
from popc.compiler.codegen.python import Generated, Inputs, list_function, module, table
from popc.compiler.ir.atoms import Expr, parameter
from popc.compiler.ir.delay_system import DelaySystem

# By (row, column, …), with columns that do not decrease.
Derivatives = dict[tuple[int, ...], Expr]


def generate_curvature(name: str, system: DelaySystem) -> Generated:
    """Columns count the values, and then the parameters."""
    values, delays = field_values(system)
    symbols = [parameter(each) for each in system.parameters]
    parameters = Inputs.of_parameters(system.parameters)
    pairs = enumerate(zip(system.rates, system.unknowns, strict=True))
    first = _raised({(row,): rate / each.factor for row, (rate, each) in pairs}, values)
    second = _raised(first, values + symbols)
    third = _raised(second, values)

    kernels = KernelWriter(name, field_inputs(system, values) | parameters)
    kernels.add(
        "second",
        "The nonzero second derivatives of the rates, as the layout lists them.",
        dict(enumerate(second.values())),
    )
    kernels.add(
        "third",
        "The nonzero third derivatives of the rates by the values.",
        dict(enumerate(third.values())),
    )
    setup = [
        table(f"{name}_layout", {"second": list(second), "third": list(third)}),
        list_function(
            f"{name}_delay_slopes(p)",
            "The derivatives of the delays by the parameters, row after row.",
            parameters,
            [delay.diff(symbol) for delay in delays for symbol in symbols],
        ),
    ]
    return Generated(module(*kernels.source()), module(*setup))


def _raised(derivatives: Derivatives, symbols: list[Expr]) -> Derivatives:
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    return {
        (*key, column): slope
        for key, value in derivatives.items()
        for column in sorted(columns[each] for each in value.free_symbols if each in columns)
        if column >= max(key[1:], default=0) and (slope := value.diff(symbols[column])) != 0
    }
