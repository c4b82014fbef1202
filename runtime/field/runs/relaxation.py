"""The stable state of the algebraic variables, found as they would find it: by relaxing."""

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.system import FieldSystem

_MOST_STEPS = 500
# A variance of exactly 0 may be an unstable rest state, which the units would never keep.
_SEED_VARIANCE = 1e-9


def relaxed(system: FieldSystem, values: Floats, parameters: Floats, t: float) -> Floats | None:
    """`values` with the algebraic variables at rest, or None if they find no stable state.

    Pseudo-transient continuation: implicit Euler steps of the algebraic variables' own equations
    that grow until they are Newton steps, but stay short beside any growth rate.
    """
    # By block and place.
    algebraic = np.arange(system.differential, system.size).reshape(system.constraints.size, -1).T
    identity = np.eye(system.constraints.size)
    values = values.copy()
    variances = np.intersect1d(algebraic, system.variances).astype(np.int64)
    values[variances] = np.maximum(values[variances], _SEED_VARIANCE)
    step = 0.0
    for _ in range(_MOST_STEPS):
        rates = system.rates(values, parameters, t)[algebraic]
        slopes = system.constraint_slopes(values, parameters, t)
        if not (np.isfinite(rates).all() and np.isfinite(slopes).all()):
            return None
        spectrum = np.linalg.eigvals(slopes)
        growth, fastest = spectrum.real.max(), np.abs(spectrum).max() + 1e-12
        step = min(max(3 * step, 0.1 / fastest), 0.5 / growth if growth > 0 else 1e12 / fastest)
        change = np.linalg.solve(identity / step - slopes, rates[..., None])[..., 0]
        size = np.abs(values[algebraic]).max()
        while np.abs(change).max() > size + 0.1:
            step /= 4
            change = np.linalg.solve(identity / step - slopes, rates[..., None])[..., 0]
        values[algebraic] += change
        is_still = np.abs(change).max() <= 1e-12 * size + 1e-30
        if is_still and growth > 1e-9 * fastest:
            values[algebraic] += 1e-6 * (size + 1e-3) * np.cos(np.arange(len(identity)))
        elif is_still and step * fastest > 1e6:
            return values
    return None
