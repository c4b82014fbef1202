"""Characteristic matrices: their roots, the count of those, and the Hopf normal form."""
