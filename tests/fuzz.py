"""Damages the bundled models at random, and reads them. For long: python tests/fuzz.py SECONDS"""

import random
import re
import signal
import sys
import time
import traceback
from pathlib import Path

import popc.models
from popc.compiler.derivation import Derivation
from popc.dsl.diagnostics import ModelError, Source

FILES = [
    *Path(popc.models.__path__[0]).glob("*.pop"),
    *Path(__file__).parent.glob("dsl/mistakes/*"),
]
PIECES = [
    re.findall(r"\w+|\s+|.", re.sub(r"#.*", "", path.read_text(encoding="utf-8")))
    for path in sorted(FILES)
]
WORDS = sorted({piece for each in PIECES for piece in each})
WORDS += [
    *"\x00\x1b{}()[]^'~²⁻π→\u0301٣½",
    "if(",
    "not",
    " and ",
    "1e308",
    "0",
    "^99",
    "cov(",
    "/0",
    "pre.",
]


def damaged(chance):
    pieces = list(chance.choice(PIECES))
    for _ in range(chance.choice([1, 1, 1, 2, 3, 10])):
        at, other = chance.randrange(len(pieces)), chance.choice([pieces, *PIECES])
        start = chance.randrange(len(other))
        names = [each for each in pieces if each[0].isalnum()] or ["x"]
        new = [[], [chance.choice(WORDS)], [chance.choice(names)], other[start : start + 12]]
        pieces[at : at + chance.choice([0, 1, 1, 1, 4])] = chance.choice(new)
        pieces = pieces or [" "]
    return "".join(pieces)


def attempt(text):
    """Whether it is a model. Anything but popc's own error is passed on."""
    try:
        Derivation(Source("fuzz", text), [], {}).outline()
    except ModelError as failure:
        assert str(failure).startswith("fuzz:")
        return False
    return True


def _hang(*_):
    raise TimeoutError


if __name__ == "__main__":
    signal.signal(signal.SIGALRM, _hang)
    end, first = time.monotonic() + float(sys.argv[1]), random.randrange(2**32)
    count = valid = faults = 0
    while time.monotonic() < end:
        count += 1
        signal.alarm(5)
        try:
            valid += attempt(damaged(random.Random(first + count)))
        except Exception:
            faults += 1
            print(f"seed {first + count}", traceback.format_exc(limit=-2), flush=True)
    print(f"{count} models, {valid} valid, {faults} faults")
    sys.exit(bool(faults))
