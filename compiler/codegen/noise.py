"""The layout of the linear-noise approximation."""

from popc.compiler.closures.finite_size import refuse_unfit_noise, stated_populations, with_noise
from popc.compiler.closures.noisy_nodes import with_silent_nodes
from popc.compiler.codegen.field import generate_field
from popc.compiler.codegen.modules import Generated, SetupWriter, module, reference
from popc.compiler.codegen.node_field import generate_node_field
from popc.compiler.codegen.outline import span_of
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.network import Network
from popc.dsl.diagnostics import ModelError
from popc.runtime.abi import NoiseLayout, Remark


def generate_noise(name: str, network: Network, has_grid: bool) -> Generated:
    """A refusal is part of the layout, so that a comparison need not derive it again each time."""
    setup, populations = SetupWriter(name), stated_populations(network)
    inputs, sizes = Inputs.of_parameters(network.inputs), [each.size for each in populations]
    layout = NoiseLayout(
        None,
        tuple(each.name for each in populations),
        setup.list_function("sizes", "p", "Units in each population.", inputs, sizes),
    )
    try:
        refuse_unfit_noise(network, has_grid)
        if has_grid:
            return Generated("", setup.source(layout))
        noisy = with_noise(network, with_silent_nodes(network))
    except ModelError as failure:
        first = failure.diagnostics[0]
        refusal = Remark(span_of(first.place), first.cause, first.remedy)
        return Generated("", setup.source(layout._replace(refusal=refusal)))
    own, values = (f"{name}_field", noisy.system, noisy.network), noisy.network.observables
    topology = network.topology
    field = generate_node_field(*own) if topology else generate_field(*own, None)
    layout = layout._replace(
        field=reference(f"{name}_field_layout"),
        sources=noisy.sources,
        observers=noisy.observers,
        probe=noisy.probe,
        by_node=tuple(x for x in values if topology and topology.varies_by_node(values[x].value)),
        unsampled=noisy.unsampled,
    )
    return Generated(field.kernels, module(field.setup, setup.source(layout)))
