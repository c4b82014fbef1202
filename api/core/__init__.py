"""A compiled model with its parameter values, its runs, and the data that results hold."""
