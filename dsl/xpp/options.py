"""The `@` options of an .ode file that change what its equations mean.

The others choose steps, tolerances, storage, plots and AUTO's settings, and a model holds none of
those.
"""

import re
from dataclasses import dataclass, field

from popc.dsl.diagnostics import Place
from popc.dsl.xpp.lines import NUMBER, Line

# XPPAUT goes by an option's first letters.
_NO_COUNTERPART = {
    "fold": "folds a variable onto a circle",
    "poimap": "records a Poincaré section",
    "range": "repeats the run over a range",
    "stoch": "averages over repeated runs",
}
# The first letters of the methods that converge to an integral of each sense.
_ITO, _STRATONOVICH = "e", "rmb"


@dataclass
class Options:
    # The time at which XPPAUT starts, as written, if that is not 0.
    start: str | None = None
    # XPPAUT holds a noise fixed over a step, so the method decides its sense.
    is_stratonovich: bool = True
    warnings: list[tuple[Place, str]] = field(default_factory=list)


def read_options(lines: list[Line]) -> Options:
    options, is_noisy = Options(), any(line.kind == "noise" for line in lines)
    for line in (each for each in lines if each.kind == "options"):
        first, *items = re.split(r"[\s,]+", line.items[0][1].lower())
        for item in [first[1:], *items]:
            name, _, value = item.partition("=")
            is_read = item in items and value
            if not is_read and name.startswith(("t0", "meth")):
                said = f"XPPAUT needs '@ {name}=value' to read this, so the import skips it too"
                options.warnings.append((line.place, said))
            elif is_read and (remark := _take(options, name, value, is_noisy)):
                options.warnings.append((line.place, remark))
    return options


def _take(options: Options, name: str, value: str, is_noisy: bool) -> str | None:
    """Note one option, and say what the user should know of it."""
    if name.startswith("t0"):
        number = re.match(NUMBER, value)
        options.start = number[0].lstrip("+") if number and float(number[0]) else None
        if options.start:
            return f"popc starts at t = 0, which stands for XPPAUT's t = {options.start} here"
    if name.startswith("meth"):
        options.is_stratonovich = value[0] != _ITO
        if is_noisy and value[0] not in _ITO + _STRATONOVICH:
            return f"under {value}, wiener has no clear sense, and is imported as Stratonovich's"
    if name.startswith("dt") and value.startswith("-"):
        return "XPPAUT runs this backwards in time, and popc runs it forwards"
    for word, what in _NO_COUNTERPART.items():
        if name.startswith(word) and value not in ("0", "off"):
            return f"{word} {what}, which has no counterpart, and is kept as a comment"
    return None
