"""Periodic orbits of a mean field: collocation, Floquet multipliers and continuation."""
