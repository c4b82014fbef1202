"""How the unknowns of a system change when all its phases and planes are turned together."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import lcm

import numpy as np

from popc.runtime.arrays import Complexes, Flags, Floats

# Relative: how nearly a rate has to be a whole number, and an entry 0.
_WHOLE, _ROUNDING = 1e-6, 1e-12
# Of the ratio between two rates, as in a resonance of 2 : 3.
_LARGEST_DENOMINATOR = 6
# Relative to the largest: a smaller part is too small to fix the frame's phase by.
_SILENT = 1e-5


@dataclass(frozen=True, eq=False)
class Rotation:
    """A turn by θ takes u to centre + e^(θJ) (u − centre) + θ · drift.

    The eigenvalues of J are ik, for whole numbers k, which are called harmonics here. The drift is
    that of the angles among the unknowns.
    """

    generator: Floats
    centre: Floats
    drift: Floats
    # The unknowns in the order in which they are reported, if that is not their own.
    order: tuple[int, ...] = ()

    @staticmethod
    def of(generator: Floats, offset: Floats, is_angle: Flags) -> "Rotation | None":
        """From the velocity Ju + offset, of any speed and sense. None unless it comes full circle.

        The first angle that moves then grows. With none, the first plane turns from its earlier
        unknown to its later one.
        """
        centre = -np.linalg.lstsq(generator, offset * ~is_angle, rcond=1e-9)[0]
        drift = offset + generator @ centre
        drift[np.abs(drift) < 1e-9 * np.abs(offset).max()] = 0.0
        if drift[~is_angle].any():
            return None
        rates = np.abs(np.append(np.linalg.eigvals(generator).imag, drift))
        rates = rates[rates > 1e-4 * max(np.abs(generator).max(), rates.max())]
        if not rates.size:
            return None
        ratios = (Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in rates / rates.min())
        leading = np.append(drift, np.triu(generator.T, 1))
        factor = np.sign(leading[leading != 0][0]) * lcm(*(x.denominator for x in ratios))
        parts = (_tidied(x * factor / rates.min()) for x in (generator, drift))
        found = Rotation(next(parts), _tidied(centre), next(parts))
        return found if found._closes() else None

    def _closes(self) -> bool:
        is_whole = np.abs(self.drift - np.round(self.drift)).max() < _WHOLE
        count = sum((1 + bool(k)) * each.shape[1] for k, each in self._eigenvectors.items())
        return bool(is_whole and count == len(self.drift))

    @cached_property
    def _eigenvectors(self) -> dict[int, Complexes]:
        """Columns, for each harmonic k ≥ 0 that there is."""
        size, found = len(self.drift), {}
        harmonics = np.round(np.abs(np.linalg.eigvals(self.generator).imag)).astype(int)
        for k in sorted(set(harmonics.tolist())):
            _, values, rows = np.linalg.svd(self.generator - 1j * k * np.eye(size))
            found[k] = rows[values < _WHOLE].conj().T
        return found

    @cached_property
    def projectors(self) -> dict[int, Complexes]:
        """For each harmonic k > 0, the P with e^(θJ) = 1 + Σ 2 Re P (e^(ikθ) − 1)."""
        own = self._eigenvectors
        turning = [k for k in own if k]
        columns = [*(own[k] for k in turning), *(own[k].conj() for k in own)]
        rows = np.split(np.linalg.inv(np.hstack(columns)), np.cumsum([x.shape[1] for x in columns]))
        parts = (own[k] @ each for k, each in zip(turning, rows, strict=False))
        return {
            k: _tidied(x.real) + 1j * _tidied(x.imag) for k, x in zip(turning, parts, strict=True)
        }

    @cached_property
    def turning_part(self) -> Floats:
        """The projector onto all harmonics but 0."""
        return sum((2 * x.real for x in self.projectors.values()), 0 * self.generator)

    def in_units(self, units: Floats) -> "Rotation":
        """For the unknowns divided by these."""
        generator = self.generator * units / units[:, None]
        return Rotation(generator, self.centre / units, self.drift / units, self.order)

    def velocity(self, states: Floats) -> Floats:
        """du/dθ."""
        return (states - self.centre) @ self.generator.T + self.drift

    def matrix(self, angle: float) -> Floats:
        """e^(θJ)."""
        parts = (2 * (x * np.expm1(1j * k * angle)).real for k, x in self.projectors.items())
        return sum(parts, np.eye(len(self.drift)))

    def turned(self, states: Floats, angles: Floats | float) -> Floats:
        """Each row by its own angle, or all by one."""
        column, offsets = np.asarray(angles)[..., None], states - self.centre
        found = states + column * self.drift
        for k, each in self.projectors.items():
            found = found + 2 * (offsets @ each.T * np.expm1(1j * k * column)).real
        return np.asarray(found)

    def amplitude(self, state: Floats, harmonic: int) -> float:
        """The modulus of this harmonic's part, which is |Z| for an order parameter Z."""
        return float(np.linalg.norm(self.projectors[harmonic] @ (state - self.centre)) * np.sqrt(2))

    def angle_to_standard(self, state: Floats, harmonic: int) -> float:
        """The turn that takes the first angle to 0. With no angle, it brings the first unknown that
        has this harmonic to its maximum, which makes an order parameter real and positive.
        """
        for index in np.flatnonzero(self.drift)[:1]:
            return float(-state[index] / self.drift[index])
        parts = (self.projectors[harmonic] @ (state - self.centre))[list(self.order) or slice(None)]
        first = parts[(np.abs(parts) > _SILENT * np.abs(parts).max()).argmax()]
        return float(-np.angle(first) / harmonic)


def _tidied(values: Floats) -> Floats:
    """With what is a simple binary fraction but for rounding made exactly that."""
    nearest = np.round(4096 * values) / 4096
    return np.where(np.abs(values - nearest) < _ROUNDING * (1 + np.abs(values)), nearest, values)
