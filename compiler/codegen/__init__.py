"""Generated source: numba kernels, and numpy functions that set a run up."""
