"""A closure on a network: the kernels of one node and one edge, laid out over all of them."""
