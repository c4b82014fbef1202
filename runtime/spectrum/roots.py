"""The rightmost characteristic roots: guessed, polished, and counted independently."""

from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Complexes
from popc.runtime.errors import ComputationError
from popc.runtime.spectrum.counting import count_right_of, multiplicities
from popc.runtime.spectrum.matrix import CharacteristicMatrix

# Batches of guesses that may be tried only to list more stable roots.
_OPTIONAL_BATCHES = 60
# Relative to the fastest rate. A real part this small has no sign that could be trusted.
_ON_AXIS = 1e-11
# The share of the way to a singularity within which the guesses are good.
_TOWARDS_SINGULARITY = 0.9873


@dataclass(frozen=True)
class Spectrum:
    # Every root right of some line: rightmost first, both members of a pair, with multiplicity.
    roots: Complexes
    # The same, and whatever else was found.
    seen: Complexes
    tolerance: float
    # Unstable roots that have only been counted.
    unlisted: int = 0

    @property
    def unstable(self) -> int:
        return int((self.roots.real > self.tolerance).sum()) + self.unlisted

    @property
    def on_axis(self) -> int:
        return int((np.abs(self.roots.real) <= self.tolerance).sum())

    @property
    def growth_rate(self) -> float:
        return float(self.roots[0].real) if self.roots.size else np.nan

    def is_stable(self, freedom: int) -> bool:
        """The roots at 0 of a family of equilibria with this dimension do not count against it."""
        return not self.unstable and self.on_axis <= freedom


def spectrum(matrix: CharacteristicMatrix, stable: int = 10) -> Spectrum:
    """All unstable roots, and about `stable` more where there are as many."""
    tolerance = _ON_AXIS * matrix.rate
    # A factor may come several times.
    distinct = {x: _factor_roots(x, stable, tolerance) for x in dict.fromkeys(matrix.factors)}
    parts = [distinct[each] for each in matrix.factors]
    seen = _rightmost_first(np.concatenate([roots for roots, _ in parts]))
    complete = seen[seen.real > max(line for _, line in parts)]
    listed = complete[: int((complete.real >= -tolerance).sum()) + stable]
    least = listed.real.min(initial=np.inf)
    return Spectrum(complete[complete.real >= least - tolerance], seen, tolerance)


def only_counted(matrix: CharacteristicMatrix) -> Spectrum | None:
    """The number of unstable roots, where that is cheaper to have than the roots."""
    tolerance, none = _ON_AXIS * matrix.rate, np.empty(0, dtype=np.complex128)
    if not all(each.memory_time for each in matrix.factors):
        return None
    counts = [count_right_of(each, 1e3 * tolerance) for each in matrix.factors]
    return None if None in counts else Spectrum(none, none, tolerance, sum(filter(None, counts)))


def _rightmost_first(roots: Complexes) -> Complexes:
    return roots[np.lexsort((-roots.imag, -roots.real))].astype(np.complex128)


def _factor_roots(
    matrix: CharacteristicMatrix, stable: int, tolerance: float
) -> tuple[Complexes, float]:
    """Roots, and a line right of which the argument principle confirms that none is missing."""
    if (known := matrix.all_roots()) is not None:
        # Rounding can turn a double real root into a pair, whose crossing would be a Hopf point.
        is_real = np.abs(known.imag) <= 1e-10 * np.abs(known) + tolerance / 10
        return np.where(is_real, known.real, known), -np.inf
    for effort in (1, 2):
        upper, searched = _search(matrix, stable, effort, tolerance)
        simple = _with_conjugates(upper)
        for wanted in dict.fromkeys((stable, 1, 0)):
            line = _dividing_line(matrix, simple, wanted, tolerance)
            if matrix.frequency_bound(line) > searched:
                continue
            count = count_right_of(matrix, line)
            if count == (simple.real > line).sum():
                return simple, line
            repeated = _with_conjugates(np.repeat(upper, _multiplicities(matrix, upper)))
            if count == (repeated.real > line).sum():
                return repeated, line
    raise ComputationError(
        "the characteristic roots that were found do not match the argument principle's count, so "
        "neither can be trusted. Move a parameter slightly, or shorten the longest delay."
    )


def _search(
    matrix: CharacteristicMatrix, stable: int, effort: int, tolerance: float
) -> tuple[Complexes, float]:
    """Distinct roots with Im λ ≥ 0, and the frequency up to which they were sought."""
    found, searched = _roots_at_poles(matrix), 0.0
    for batch, (guesses, searched) in enumerate(matrix.leading_guesses(effort, stable)):
        found = _distinct(np.append(found, _polished(matrix, guesses)), matrix.rate)
        wanted = stable if batch < _OPTIONAL_BATCHES else int(batch < 10 * _OPTIONAL_BATCHES)
        line = _dividing_line(matrix, _with_conjugates(found), wanted, tolerance)
        if matrix.frequency_bound(line) <= searched:
            break
    return found, searched


def _roots_at_poles(matrix: CharacteristicMatrix) -> Complexes:
    """Those that Newton's method on Δ cannot find: a listed pole that det Δ has less often."""
    if not matrix.poles.size:
        return matrix.poles
    poles = _distinct(matrix.poles, matrix.rate)
    return poles[multiplicities(matrix, poles, 1e-8 * (np.abs(poles) + 1e-3 * matrix.rate)) > 0]


def _dividing_line(
    matrix: CharacteristicMatrix, roots: Complexes, stable: int, tolerance: float
) -> float:
    """A real part that keeps clear of the roots, with `stable` stable ones or more to its right."""
    least, step = matrix.leftmost_line, 0.25 / matrix.memory_time
    parts = np.sort(roots.real[(roots.real < -tolerance) & (roots.real > least)])[::-1]
    # Right of a singularity that is near, there may be fewer, and other factors may have more.
    deepest = _TOWARDS_SINGULARITY * matrix.abscissa
    if len(parts) < stable and max(least, -60 * step) < deepest < parts.min(initial=0):
        return deepest
    if stable == 0 or not parts.size:
        return max(float(parts.max(initial=least)) / 2, -step / 100)
    last = float(parts[min(stable, len(parts)) - 1])
    for following in parts[parts < last].tolist():
        # Beside a very fast variable, the slow roots may all be closer than its rounding allows.
        if last - following > min(1e-7 * matrix.rate, step / 50):
            return max((last + following) / 2, last - step)
        last = following
    return max((last + least) / 2, last - step)


def _with_conjugates(upper: Complexes) -> Complexes:
    return np.append(upper, upper[upper.imag > 0].conj())


def _distinct(roots: Complexes, rate: float) -> Complexes:
    roots = roots[np.isfinite(roots)]
    closeness = 1e-8 * np.abs(roots) + 1e-11 * rate
    roots = roots.real + 1j * np.where(np.abs(roots.imag) > closeness, np.abs(roots.imag), 0)
    is_copy = np.tril(np.abs(roots[:, None] - roots) <= closeness[:, None], -1).any(axis=1)
    return np.asarray(roots[~is_copy])


def _multiplicities(matrix: CharacteristicMatrix, upper: Complexes) -> np.ndarray:
    """Rounding splits a multiple root into a cluster. Its first member counts for all."""
    radii = 1e-5 * np.abs(upper) + 1e-7 * matrix.rate
    is_copy = np.tril(np.abs(upper[:, None] - upper) <= radii[:, None], -1).any(axis=1)
    counts = multiplicities(matrix, upper, radii).astype(np.int64)
    counts //= np.where((upper.imag > 0) & (2 * upper.imag < radii), 2, 1)
    return np.where(is_copy, 0, np.maximum(counts, 0))


def _polished(matrix: CharacteristicMatrix, guesses: Complexes) -> Complexes:
    """The root that Newton's method finds from each guess, or NaN."""
    roots, last = matrix.newton(guesses)
    return np.where((last < 1e-6) & (roots.real > matrix.abscissa), roots, np.nan)


def track(matrix: CharacteristicMatrix, guesses: Complexes) -> Complexes:
    """The root that each guess leads to."""
    factors = dict.fromkeys(matrix.factors)
    rows = [_polished(each, guesses) for each in factors]
    rows += [np.full(len(guesses), x) for each in factors for x in _roots_at_poles(each)]
    found = np.array(rows)
    nearest = np.nan_to_num(np.abs(found - guesses), nan=np.inf).argmin(axis=0)
    return np.asarray(found[nearest, np.arange(len(guesses))])
