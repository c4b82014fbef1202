"""A closure in a frame that turns.

With ξ the rotation's velocity, the equations M u′ = f(u(t), u(t − τ), …) become
M v′ = f(v(t), v(t − τ) turned by −Ωτ, …) − Ω M ξ(v). M is 0 for an eliminated variable.
"""

from functools import cached_property

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.field.network.derivatives import RateDerivatives
from popc.runtime.field.steady.system import BRANCH_ENDS, SteadyField, explicit_terms_of
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.delay_terms import DelayTerms
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode
from popc.runtime.waves.closures.symmetry import tolerance_of
from popc.runtime.waves.frame import Frame
from popc.runtime.waves.rotation import Rotation

LOSES_SYMMETRY = "the equations are not symmetric along it"
# At which a wave is tested for that.
_ANGLES = np.arange(8) * 0.8


class TurningField(Frame):
    system: SteadyField

    def __init__(self, field: SteadyField, rotation: Rotation) -> None:
        """A network's field has to have its delayed values."""
        self.system, self.rotation = field, rotation
        self.mass = 1.0 * (np.arange(field.size) < field.differential)
        reach = max((each.reach for each in field.layout.truncations), default=np.inf)
        self.harmonics = [k for k in rotation.projectors if k <= reach]
        # The rows of the projectors that the delayed values take.
        rows = ((k, x[field.delayed_unknowns]) for k, x in rotation.projectors.items())
        self._delayed = {k: 2 * each for k, each in rows if each.any()}

    def memory(self, parameters: Floats) -> float:
        """The longest delay."""
        return float(self.system.lags(parameters).max())

    def completed(self, xs: Floats, parameters: Floats) -> Floats:
        """Rows in which the unknowns that only stand for the past of others fit those."""
        return xs

    def readings(self, frequencies: Floats, lags: Floats) -> Floats:
        """By frequency, value and unknown: the slopes of the values by the state."""
        field = self.system
        found = field.gather + np.zeros((*np.shape(frequencies), 1, 1))
        angles = np.multiply.outer(frequencies, -lags[field.size :])[..., None]
        for k, rows in self._delayed.items():
            found[..., field.size :, :] += (rows * np.expm1(1j * k * angles)).real
        return found

    def values(self, xs: Floats, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The values that the equations read, their slopes by the state, and their lags."""
        field, (centre, drift) = self.system, (self.rotation.centre, self.rotation.drift)
        if not field.delayed_unknowns.size:
            return xs[..., :-1], field.gather, np.zeros(field.size)
        lags = field.lags(parameters)
        readings = self.readings(xs[..., -1], lags)
        values = (readings @ (xs[..., :-1] - centre)[..., None])[..., 0] + centre[field.sources]
        return values - xs[..., -1:] * (lags * drift[field.sources]), readings, lags

    def residual(self, xs: Floats, parameters: Floats) -> Floats:
        turning = xs[..., -1:] * self.mass * self.rotation.velocity(xs[..., :-1])
        return np.asarray(self.system.rates(self.values(xs, parameters)[0], parameters) - turning)

    def linearised(
        self, xs: Floats, parameters: Floats, lagging: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """With `lagging`, the past is turned as at those frequencies, and not as at Ω."""
        if lagging is None:
            values, readings, lags = self.values(xs, parameters)
        else:
            values, readings, lags = self.values(np.column_stack([xs[:, :-1], lagging]), parameters)
            lags = 0 * lags
        slopes, velocity = (
            self.system.jacobian(values, parameters),
            self.rotation.velocity(xs[..., :-1]),
        )
        by_state = slopes @ readings
        by_state -= xs[..., -1:, None] * (self.mass[:, None] * self.rotation.generator)
        by_frequency = -(slopes * lags) @ (readings @ velocity[..., None])
        by_frequency -= (self.mass * velocity)[..., None]
        rates = self.system.rates(values, parameters) - xs[..., -1:] * self.mass * velocity
        return rates, np.concatenate([by_state, by_frequency], -1)

    def lag_slopes(self, parameters: Floats) -> Floats:
        """By value and parameter."""
        field, found = self.system, np.zeros((len(self.system.sources), len(parameters)))
        if not field.delayed_unknowns.size:
            return found
        if not field.network:
            return field.higher_derivatives.lag_slopes(parameters)
        table = field.network.plan.delays(parameters, with_slopes=True)[:, 1:]
        found[field.size :, : table.shape[1]] = table[field.delay_indices]
        return found

    def parameter_slopes(self, x: Floats, parameters: Floats) -> Floats:
        field, (values, readings, _) = self.system, self.values(x, parameters)
        if not field.delayed_unknowns.size:
            return field.sensitivity(values, parameters)
        by_lags = field.jacobian(values, parameters) * (readings @ self.rotation.velocity(x[:-1]))
        through_lags = x[-1] * by_lags @ self.lag_slopes(parameters)
        return np.asarray(field.sensitivity(values, parameters) - through_lags)

    def characteristic(self, x: Floats, parameters: Floats) -> CharacteristicMatrix:
        field = self.system
        gap = np.abs(self.residual(x, parameters)).max() if field.layout.truncations else np.inf
        if gap < 1e-7 * field.typical_rate:
            field.unresolved.note(self.quantities_at(x, parameters), parameters, "on a wave")
        return _TurningMatrix(self, x, parameters)

    def quantities_at(self, x: Floats, parameters: Floats) -> Floats:
        return self.system.report(self.values(x, parameters)[0], parameters)

    def why_spurious(self, x: Floats, parameters: Floats) -> str | None:
        """The trial states that have shown the symmetry may have missed a switch."""
        field, rotation = self.system, self.rotation
        if field.size > field.differential:
            growth = field.eliminated_growth(self.values(x, parameters)[0], parameters)
            if not growth < 1e-9:
                return BRANCH_ENDS
        rows = x + np.zeros((len(_ANGLES), 1))
        states = rows[:, :-1] = rotation.turned(x[:-1], _ANGLES)
        rates = self.residual(rows, parameters)
        sizes = (field.typical_rate + abs(x[-1])) * (1 + np.abs(states).max())
        allowed = 1e3 * (np.abs(rates[0]).max() + tolerance_of(field) * sizes)
        return None if np.abs(rates).max() <= allowed else LOSES_SYMMETRY

    def warn_if_doubtful(self, x: Floats, parameters: Floats) -> None:
        self.system.warn_if_doubtful(x[:-1], parameters)


class _TurningMatrix(DelayMatrix):
    def __init__(self, frame: TurningField, x: Floats, parameters: Floats) -> None:
        self._frame, self._x, self._parameters, field = frame, x, parameters, frame.system
        self._values, self._readings, self._lags = frame.values(x, parameters)
        self._jacobian = field.jacobian(self._values, parameters)
        delays = np.array(sorted(set(self._lags.tolist())))
        matrices = self._jacobian * (self._lags == delays[:, None, None]) @ self._readings
        matrices[0] -= x[-1] * frame.mass[:, None] * frame.rotation.generator
        super().__init__(delays, matrices, field.size - field.differential, field.typical_rate)

    def norm(self, vector: Complexes) -> float:
        """In the model's units, which l1 is stated in."""
        return super().norm(vector * self._frame.system.units)

    def explicit_terms(self) -> DelayTerms:
        return explicit_terms_of(self._frame.system, self, self._jacobian)

    @cached_property
    def _derivatives(self) -> "_Derivatives":
        return _Derivatives(self._frame.system, self._values, self._parameters)

    @cached_property
    def _lag_slopes(self) -> Floats:
        return self._frame.lag_slopes(self._parameters)

    def _values_of(self, mode: Mode) -> Complexes:
        return np.asarray(self._readings @ mode.vector * np.exp(-mode.exponent * self._lags))

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        frame, frequency, rotation = self._frame, self._x[-1], self._frame.rotation
        moved, felt = self._values_of(right), left @ self._jacobian
        turned = right._replace(vector=rotation.generator @ right.vector)
        by_values, by_parameters = self._derivatives.gradient(left, moved)
        # Each value is read turned by the angle −Ωτ, and so is its change.
        by_angles = by_values * (self._readings @ rotation.velocity(self._x[:-1]))
        by_angles += felt * self._values_of(turned)
        by_lags = frequency * by_angles + right.exponent * felt * moved
        by_frequency = by_angles @ self._lags + (left * frame.mass) @ turned.vector
        by_parameters = by_lags @ self._lag_slopes - by_parameters
        return -by_values @ self._readings, np.append(by_parameters, by_frequency)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        return self._derivatives.along(*map(self._values_of, modes))


class _Derivatives:
    """The higher derivatives of a field's rates at some values, on a network or not."""

    def __init__(self, field: SteadyField, values: Floats, parameters: Floats) -> None:
        self._field, self._values, self._parameters = field, values, parameters
        self._units, self._network = field.units[field.sources], None
        if network := field.network:
            slopes, layout = network.rate_slopes, field.code.higher_derivatives()
            slopes.at(values * self._units, parameters)
            at = slopes.numbers, parameters
            self._network = RateDerivatives(network.plan, slopes.group, layout, *at)
        else:
            self._second = field.higher_derivatives.form(2, values, parameters)

    def gradient(self, left: Complexes, move: Complexes) -> tuple[Complexes, Complexes]:
        """Of left · Jacobian · move, by the values and by the parameters."""
        count = len(move)
        if self._network is None:
            found = self._second.gradient(left, move)
            return found[:count], found[count:]
        found = self._network.gradient(left / self._field.units, move * self._units)
        missing = count + len(self._parameters) - len(found)
        return found[:count] * self._units, np.pad(found[count:], (0, missing))

    def along(self, *moves: Complexes) -> Complexes:
        if self._network:
            return self._network.along(*(x * self._units for x in moves)) / self._field.units
        if len(moves) == 2:
            return self._second(*moves)
        return self._field.higher_derivatives.form(3, self._values, self._parameters)(*moves)
