"""Densities in time."""
