"""Simulation of a mean field: a small system of delay equations."""
