"""How a layout lists its delay variables."""

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import parameter
from popc.compiler.ir.network import Network
from popc.runtime.abi import DelayVariable, Statistic


def write_delay_variables(setup: SetupWriter, network: Network) -> tuple[DelayVariable, ...]:
    parameters = Inputs.of_parameters(network.inputs)
    symbols = list(map(parameter, network.inputs))
    said, listed = "Each of the law's two arguments, and then its derivatives.", []
    for index, variable in enumerate(network.delay_variables):
        law = variable.law
        assert law
        values = [x for each in law.arguments for x in (each, *map(each.diff, symbols))]
        arguments = setup.list_function(f"law_{index}", "p", said, parameters, values)
        statistic = Statistic.cumulant(variable.symbol.variable)
        listed.append(DelayVariable(statistic, law.name, law.kind, arguments))
    return tuple(listed)
