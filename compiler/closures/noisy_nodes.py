"""Networks whose nodes are single units with noise of their own.

There is nothing to average over. A closure would put infinitely many units at each node, and give
variances that lack all the noise which comes from other nodes. So unless the model names a closure,
its mean field is the network without that noise.
"""

from dataclasses import replace

from popc.compiler.ir.network import Network, Population


def is_noisy_node(population: Population, network: Network) -> bool:
    is_on_nodes = network.topology and population.name in network.topology.populations
    has_noise = population.noises or population.is_silenced
    return bool(is_on_nodes and population.is_single and has_noise)


def with_silent_nodes(network: Network) -> Network:
    def silenced(population: Population) -> Population:
        if population.closure.is_stated or not is_noisy_node(population, network):
            return population
        variables = tuple(
            replace(each, noise={x: y for x, y in each.noise.items() if x not in population.noises})
            for each in population.variables
        )
        return replace(population, variables=variables, noises=(), is_silenced=True)

    return replace(network, populations=tuple(map(silenced, network.populations)))
