"""From a checked Program to a Network."""
