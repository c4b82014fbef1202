"""Lyapunov exponents: tangent vectors that follow a run, and the statistics of their growth."""
