"""Runs over a grid of parameters, on all cores or on a cluster."""
