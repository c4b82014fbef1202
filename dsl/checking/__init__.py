"""From a syntax tree to a Program, in which every name is resolved."""
