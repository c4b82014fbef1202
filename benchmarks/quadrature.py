"""Whole commands on closures that need quadrature, each the first on its model."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rows import Row, python, seconds

MODELS = Path(__file__).parent / "models"
# Its commands leave the drivers and the quadrature, which all models share, in the cache.
SMALL = """
    unit U {
        input I
        noise xi
        x' = -x + tanh(x)/2 + I + xi/10
        init x ~ Normal(0, 1)
    }
    population P[50] = U
    couple P -> P: I += -2*mean(pre.x(t - 1))
"""
# The model, the command, and a line of its answer.
CASES = [
    ("noisy_gates.pop", "compare --time 30 --seed 1", "Verdict: fails"),
    ("jansen_rit_eight.pop", "stability", "-0.38072719 ± 67.95556"),
]


def first_commands() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        popc = partial(python, "-m", "popc.cli", POPC_CACHE_DIR=str(Path(folder, "cache")))
        small = Path(folder, "small.pop")
        small.write_text(SMALL)

        def answer(command: list[str], expected: str) -> None:
            if expected not in popc(*command):
                raise RuntimeError(f"popc {' '.join(command)} did not print {expected}")

        for model, line, expected in CASES:
            name, *options = line.split()
            popc(name, small, *options)
            time = seconds(partial(answer, [name, str(MODELS / model), *options], expected))
            yield Row(f"The first `popc {name}` of `{model}`: seconds", "", time, most=20)
