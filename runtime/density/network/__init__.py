"""The density system on a network, laid out from the equations of one node."""
