"""Equilibria, characteristic roots and Hopf points of a mean field."""
