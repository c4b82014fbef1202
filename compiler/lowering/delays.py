"""The delay in a call such as x(t - tau), which has to be a constant."""

import sympy

from popc.compiler.ir.atoms import TIME, Expr, Noise, Spread
from popc.compiler.ir.queries import atoms_of, is_constant
from popc.dsl.checking.program import spelled
from popc.dsl.diagnostics import Fault, error
from popc.dsl.syntax import Call


def delay_of(call: Call, value: Expr, when: Expr) -> Expr:
    """For a call that reads a `value` at the time `when`."""
    name, place = spelled(call.callee), call.arguments[0].place
    delay = sympy.expand_mul(TIME - when)
    if TIME not in when.free_symbols:
        raise error(
            call.place,
            f"'{name}' is not a function, and '{place.text}' is not a time",
            f"A product needs its '*': {name} * (...). A delayed value reads {name}(t - tau).",
            Fault.SECONDARY,
        )
    if not is_constant(delay):
        kind = "time" if is_constant(delay.subs(TIME, 0)) else "the state"
        if atoms_of(Spread, delay):
            kind = "a spread argument, which makes it a distributed delay"
        raise error(
            place,
            f"this delay depends on {kind}",
            "State-dependent, time-dependent and distributed delays are not supported: "
            "write t - tau, with tau an expression in parameters.",
        )
    if delay.is_negative:
        raise error(place, "this looks ahead in time", f"A delayed value reads {name}(t - tau).")
    if delay != 0 and atoms_of(Noise, value):
        raise error(call.place, "white noise cannot be delayed", "Delay a variable that it drives.")
    return delay
