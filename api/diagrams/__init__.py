"""Bifurcation diagrams: the results, and how they are put together."""
