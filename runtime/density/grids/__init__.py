"""Grids for the density of a population, and the Fokker–Planck operator on them."""
