"""A table as a function in formulas."""

from popc.compiler.ir.special import Unevaluated


class Interpolated(Unevaluated):
    """(table, x): linear between the table's rows, and constant outside them.

    The table is a symbol like a parameter, whose value in `p` is a handle on the rows.
    """
