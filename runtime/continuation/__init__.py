"""Branches of equilibria, and their bifurcations in one and two parameters."""
