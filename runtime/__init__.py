"""Numbers: simulation, roots and continuation, on generated kernels."""
