"""Gaussian averages of functions that have no closed form."""
