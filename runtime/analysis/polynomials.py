"""All real solutions of a small polynomial system."""

import numpy as np

from popc.runtime.arrays import Floats

# Coefficients by the powers of the unknowns.
Polynomial = dict[tuple[int, ...], float]

# Relative. Rounding gives a multiple real root an imaginary part of up to about this size.
_NEARLY_REAL = 1e-3


def real_solutions(polynomials: list[Polynomial]) -> tuple[Floats, bool]:
    """Candidates, a row each, and whether they include every solution."""
    (polynomial,) = polynomials
    coefficients = np.zeros(1 + max(polynomial)[0])
    for (power,), coefficient in polynomial.items():
        coefficients[power] = coefficient
    if not np.isfinite(coefficients).all() or not coefficients.any():
        return np.empty((0, 1)), False
    roots = np.roots(coefficients[::-1])
    return roots.real[np.abs(roots.imag) <= _NEARLY_REAL * np.abs(roots) + 1e-9][:, None], True
