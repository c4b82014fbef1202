"""Sums of the variables that the equations conserve, fixed at their initial values.

If Cf = 0 for all states and pasts, then Cu is constant, and each total has equilibria and orbits of
its own. With C in echelon form, the rate of each row's pivot gets the term −κ C (u − u₀). That
changes nothing where the totals are those of `init`, and leaves no equilibrium or orbit elsewhere.
"""

from dataclasses import replace

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.equilibria.system import is_well_conditioned
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.field.steady.boxes import Totals
from popc.runtime.field.steady.starts import furthest_reach
from popc.runtime.field.steady.system import SteadyField, Units
from popc.runtime.field.system import FieldSystem
from popc.runtime.tables import is_handle


class _FixedTotals(SteadyField):
    def __init__(
        self, system: SteadyField, laws: Floats, pivots: list[int], samples: Floats
    ) -> None:
        # The derivation's polynomials know nothing of the totals.
        code = system.code._replace(main=replace(system.code.main, algebra=None))
        super().__init__(code, Units(system.units, system.quantity_units, system.typical_rate))
        self.laws = laws
        self.conserved, self.conserved_totals = np.linalg.qr(laws.T).Q.T, len(laws)
        rate = system.fastest_rate(system.initial_state(samples[0]), samples[0])
        self._pull = (10 * rate or self.typical_rate) * np.eye(self.size)[:, pivots] @ laws
        self.scaling = self.scaling._replace(pull=self._pull, laws=laws, pivots=pivots)
        self._nudges = 1e-6 * np.nan_to_num(np.abs(samples)).max(axis=0)
        self._nudges[list(map(is_handle, samples[0]))] = 0.0

    def rates(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        gaps = values[..., : self.size] - self.initial_state(parameters)
        return np.asarray(super().rates(values, parameters, t) - gaps @ self._pull.T)

    def jacobian(self, values: Floats, parameters: Floats, t: float = 0.0) -> Floats:
        slopes = super().jacobian(values, parameters, t)
        slopes[..., : self.size] -= self._pull
        return slopes

    def sensitivity(self, values: Floats, parameters: Floats) -> Floats:
        """`init` has no generated derivative. This difference steers, and moves no solution."""
        changes = [
            self.initial_state(parameters + each) - self.initial_state(parameters - each)
            for each in np.diag(self._nudges)
        ]
        slopes = np.reshape(changes, (-1, self.size)).T / (2 * self._nudges + 1e-300)
        return np.asarray(super().sensitivity(values, parameters) + self._pull @ slopes)

    def term_sizes(self, states: Floats, parameters: Floats) -> Floats:
        amounts = np.abs(states) + np.abs(self.initial_state(parameters))
        return np.asarray(super().term_sizes(states, parameters) + amounts @ np.abs(self._pull).T)

    def totals(self, parameters: Floats) -> Totals:
        pull = self.units[:, None] * self._pull / self.units
        return Totals(self.laws / self.units, pull, self.units * self.initial_state(parameters))


@np.errstate(all="ignore")
def with_totals_fixed(system: SteadyField, samples: Floats) -> SteadyField:
    """The system itself if it conserves nothing. A law must hold at each row of parameters."""
    if system.size > system.differential or system.layout.driven:
        return system
    # A phase that is free to turn stays a symmetry.
    columns = np.setdiff1d(np.arange(system.size), system.phases)
    parameters = samples[0]
    if system.is_large:
        general = system.starts(parameters, 4)[-1]
        slopes = np.nan_to_num(system.residual_jacobian(general, parameters), posinf=0, neginf=0)
        if is_well_conditioned(slopes, 1e-13 * np.abs(slopes).max()):
            return system
    trials = _trial_values(system, parameters)
    table = np.concatenate([system.rates(trials, each) for each in samples])
    table = table[np.isfinite(table).all(axis=1)]
    table = table[:, columns] / (np.abs(table).max(axis=1, keepdims=True) + 1e-300)
    # A rate that merely is 0 in every trial may have a narrow bump elsewhere.
    is_telling = table.any(axis=0) | np.isin(columns, system.layout.constant)
    table, columns = table[:, is_telling], columns[is_telling]
    if not columns.size or len(table) < 2 * system.size + 20:
        return system
    sizes = np.where(table.any(axis=0), np.abs(table).max(axis=0), 1.0)
    _, values, vectors = np.linalg.svd(table / sizes, full_matrices=False)
    laws: Floats = np.zeros((int((values < 1e-10).sum()), system.size))
    if not 0 < len(laws) < system.size:
        return system
    laws[:, columns] = vectors[values < 1e-10] / sizes
    laws, pivots = _in_echelon_form(laws, system.initial_state(parameters))
    if not _hold_in_every_slope(system, laws, trials[:2], parameters):
        return system
    _refuse_totals_in_transit(system, laws)
    return _FixedTotals(system, laws, pivots, samples)


def _refuse_totals_in_transit(system: SteadyField, laws: Floats) -> None:
    """A delay variable's b − y is the rate of what has entered its delay and not yet left it."""
    variables = system.delay_variables
    for index in variables.indices[variables.has_law & laws.any(axis=0)]:
        raise ArgumentError(
            "the equations conserve a total that includes what is in transit in the distributed "
            f"delay {variables.listed[index].name}, so their equilibria depend on the whole "
            "history. Simulate the model, or write the stages of that delay as variables."
        )


def warn_of_totals(system: SteadyField) -> None:
    if isinstance(system, _FixedTotals):
        totals = " and ".join(_in_words(system, law / system.units) for law in system.laws[:3])
        totals += f" and {len(system.laws) - 3} more totals" if len(system.laws) > 3 else ""
        warn(f"the equations conserve {totals}, which this analysis holds at the initial value")


def _trial_values(system: SteadyField, parameters: Floats) -> Floats:
    """Rows of unrelated presents and pasts, of many sizes, around 0 and around the start."""
    random, count = np.random.default_rng(0), 3 * system.size + 90
    sizes = 10 ** np.resize([0, 0, -1, 1, 0, -3, 0, 2, 0, 4, -6, 0, 7], count)[:, None].astype(
        float
    )
    sizes = np.minimum(sizes, furthest_reach(system))
    values = sizes * random.uniform(-1, 1, (count, len(system.sources)))
    values[::2] = np.abs(values[::2])
    values[::3] += system.initial_state(parameters)[system.sources]
    is_variance = np.isin(system.sources, system.variances)
    values[:, is_variance] = np.abs(values[:, is_variance]) + sizes
    return np.asarray(values)


def _hold_in_every_slope(
    system: SteadyField, laws: Floats, values: Floats, parameters: Floats
) -> bool:
    """A second test, which no term can pass by being small beside the others."""
    if network := system.unscaled.network if system.network else None:
        # Its trials had no past of their own.
        rows, laws = (values * system.units)[:, system.unscaled.sources], laws / system.units
        found = (network.sparse_jacobian(each, parameters, 0.0) for each in rows)
        return all((np.abs(laws @ x) <= 1e-7 * (np.abs(laws) @ abs(x))).all() for x in found)
    slopes = np.nan_to_num(system.jacobian(values, parameters), posinf=0, neginf=0)
    return bool((np.abs(laws @ slopes) <= 1e-7 * (np.abs(laws) @ np.abs(slopes))).all())


def _in_echelon_form(laws: Floats, start: Floats) -> tuple[Floats, list[int]]:
    """The pivots start large. A variable that can stay at exactly 0 then keeps its own equation."""
    rows, pivots = laws.copy(), []
    for index in range(len(rows)):
        is_present = np.abs(rows[index]) > 1e-6 * np.abs(rows[index]).max()
        pivots.append(int(np.where(is_present, np.abs(start), -1).argmax()))
        leading = rows[index] / rows[index, pivots[-1]]
        rows -= np.outer(rows[:, pivots[-1]], leading)
        rows[index] = leading
    return np.where(np.abs(rows) > 1e-11, rows, 0.0), pivots


def _in_words(system: FieldSystem, law: Floats) -> str:
    """As in A + 2*B."""
    terms = [
        f"{weight:.6g}*{each.name}".removeprefix("1*").replace("-1*", "-")
        for weight, each in zip(law / law[law != 0][0], system.unknowns, strict=True)
        if weight
    ]
    terms = [*terms[:4], "…", terms[-1]] if system.network and len(terms) > 6 else terms
    return " + ".join(terms).replace("+ -", "- ")
