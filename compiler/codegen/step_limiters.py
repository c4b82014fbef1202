"""The quantities that an adaptive step may not leap over, whatever its error estimate says.

Where a variable runs evenly and a narrow function of it is all but 0, every stage of a long step
can miss the time when that function is large. So an angle may turn only a little in a step, and the
argument of a switch, a sigmoid or an exponential may approach 0 only geometrically.
"""

from collections.abc import Sequence

import sympy

from popc.compiler.ir.atoms import TIME, Atom, Expr
from popc.compiler.ir.differences import as_formulas
from popc.compiler.ir.functions import PERIODIC, rounded_quotients, switching_functions
from popc.compiler.ir.queries import atoms_of
from popc.compiler.ir.special import GaussianIntegral, NormalStep, WrappedPulse
from popc.compiler.ir.tables import Interpolated, TableAverage, TableVariation

_SATURATING = (sympy.exp, sympy.tanh, sympy.erf, sympy.cosh)
# A switch has no width of its own, and is approached as if it had this one.
_SWITCH_WIDTH = sympy.Rational(1, 100)
# A table's move across its whole range counts as an angle of this size.
_TABLE_TURN = 8


def step_limiters(rates: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The angles, and the other arguments in units of their function's width."""
    rates = [as_formulas(each) for each in rates]
    whole = sympy.Tuple(*rates)
    angles = [each.args[0] for each in whole.atoms(*PERIODIC)]
    angles += [each.args[2] for each in whole.atoms(WrappedPulse)]
    # A quotient that is rounded has a jump in each turn.
    angles += [2 * sympy.pi * x for x in rounded_quotients(*rates) if atoms_of(Atom, x)]
    looked_up = [each.args for each in whole.atoms(Interpolated)]
    looked_up += [each.args[::2] for each in whole.atoms(TableAverage)]
    angles += [_TABLE_TURN * TableVariation(*x) for x in looked_up if atoms_of(Atom, x[1])]
    levels = [each.args[0] for each in whole.atoms(*_SATURATING)]
    # Switches in time alone are found beforehand, and steps stop there.
    levels += [x / _SWITCH_WIDTH for x in switching_functions(*rates) if atoms_of(Atom, x)]
    levels += [each.args[1] / _SWITCH_WIDTH for each in whole.atoms(NormalStep)]
    for average in whole.atoms(GaussianIntegral):
        means, _, body = average.parts
        (angles if body.has(*PERIODIC) else levels).extend(means)
    return _moving(angles), _moving(levels)


def _moving(arguments: list[Expr]) -> list[Expr]:
    """Those that hold an average by quadrature would cost as much as the rates."""
    moving = (each for each in arguments if atoms_of(Atom, each) or TIME in each.free_symbols)
    kept = {each for each in moving if not each.has(GaussianIntegral, TableAverage)}
    return sorted(kept, key=sympy.default_sort_key)
