"""Events in words."""

from popc.compiler.ir.atoms import COUPLED, GLOBAL, ONE
from popc.compiler.ir.delay_system import changed_state
from popc.compiler.ir.network import Event
from popc.compiler.report.document import Sentence


def describe_event(event: Event, is_alone: bool, in_mean_field: bool = False) -> Sentence:
    """In a mean field, the variables that it changes are States."""
    event = event.rewritten(lambda each: each.xreplace({COUPLED: ONE}))
    population = event.train.population
    whose = "" if is_alone or population == GLOBAL else f" of {population}"
    said = f"The event {event.train.label}{whose} fires when @ turns true"
    formulas, changes = [event.condition], []
    for jump in event.jumps:
        variable = changed_state(jump) if in_mean_field else jump.variable
        changes.append("sets @ to @" if jump.is_reset else "raises @ by @")
        formulas += [variable, jump.value if jump.is_reset else jump.value - variable]
    said += f". It {', and '.join(changes)}." if changes else ", and changes nothing."
    if event.refractory != 0:
        held = [each.variable for each in event.jumps if each.is_reset]
        holding = f", and holds {' and '.join('@' for _ in held)}" if held else ""
        said += f" For the refractory time @ it then cannot fire again{holding}."
        formulas += [event.refractory, *held]
    return Sentence(said, tuple(formulas))
