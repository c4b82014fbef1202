"""Machine code: compilation by numba, and the functions that generated code calls."""
