"""From a checked syntax tree to equations, derivations and generated source."""
