"""Stationary densities, and their linearisation."""
