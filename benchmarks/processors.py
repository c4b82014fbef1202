"""The exact system as older x86 processors would run it. Both sides are compiled for those."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rows import Row, python

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"}


def rows_of(group: str, **environment: str) -> Iterator[Row]:
    """numba reads its target once, so each needs a process of its own."""
    script = (
        "import dataclasses, json, kernels\n"
        f"for row in kernels.{group}(): print(json.dumps(dataclasses.asdict(row)))"
    )
    printed = python("-c", script, PYTHONPATH=str(Path(__file__).parent), **environment)
    return (Row(**json.loads(line)) for line in printed.splitlines())


def with_avx2() -> Iterator[Row]:
    for row in rows_of("against_the_baseline", **_AVX2):
        yield replace(row, work=f"With AVX2 alone: {row.work}")


def without_fma() -> Iterator[Row]:
    for group in ("against_the_baseline", "against_libm"):
        for row in rows_of(group, NUMBA_CPU_NAME="generic"):
            yield replace(row, work=f"Without FMA: {row.work}", least=1.5)
