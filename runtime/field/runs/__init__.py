"""Simulation of a mean field."""
