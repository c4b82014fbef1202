"""Closed forms: the adiabatic reduction, equilibria and the characteristic equation."""
