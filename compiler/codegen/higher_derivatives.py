"""The higher derivatives of a DelaySystem, for normal forms and curves of bifurcations.

They are a module of their own, so that a simulation does not wait for them.
"""

from functools import partial

from popc.compiler.algebra.derivatives import Differentiator, numbered
from popc.compiler.codegen.field import field_inputs, field_values
from popc.compiler.codegen.integrals import KernelWriter
from popc.compiler.codegen.modules import Generated, SetupWriter, module
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import Expr, parameter
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.queries import symbols_in
from popc.runtime.abi import DerivativeLayout, SparseDerivatives

# By (row, column, …), with columns that do not decrease.
Derivatives = dict[tuple[int, ...], Expr]


def generate_higher_derivatives(name: str, system: DelaySystem) -> Generated:
    """Columns count the values, and then the parameters."""
    values, delays = field_values(system)
    symbols = [parameter(each) for each in system.parameters]
    parameters = Inputs.of_parameters(system.parameters)
    pairs = enumerate(zip(system.rates, system.unknowns, strict=True))
    raised = partial(_raised, Differentiator())
    first = raised({(row,): rate / each.factor for row, (rate, each) in pairs}, values)
    second = raised(first, values + symbols)
    third = raised(second, values)

    kernels = KernelWriter(name, field_inputs(system, values) | parameters)
    setup = SetupWriter(name)

    def sparse(order: str, derivatives: Derivatives) -> SparseDerivatives:
        said = f"The nonzero {order} derivatives of the rates, as the layout lists them."
        kernel = kernels.add(order, said, dict(enumerate(derivatives.values())))
        return SparseDerivatives(kernel, tuple(derivatives))

    slopes = [delay.diff(symbol) for delay in delays for symbol in symbols]
    said = "The derivatives of the delays by the parameters, row after row."
    delay_slopes = setup.list_function("delay_slopes", "p", said, parameters, slopes)
    layout = DerivativeLayout(sparse("second", second), sparse("third", third), delay_slopes)
    return Generated(module(*kernels.source()), setup.source(layout))


def _raised(
    differentiator: Differentiator, derivatives: Derivatives, symbols: list[Expr]
) -> Derivatives:
    columns = numbered(symbols)
    return {
        (*key, column): slope
        for key, value in derivatives.items()
        for column in sorted(columns[each] for each in symbols_in(value) if each in columns)
        if column >= max(key[1:], default=0)
        and (slope := differentiator(value, symbols[column])) != 0
    }
