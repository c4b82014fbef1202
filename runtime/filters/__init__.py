"""Distributed delays in a run, as small linear filters whose coefficients are parameters."""
