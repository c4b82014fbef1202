"""The inline functions against mpmath, and the machine code that they leave."""

import math
import platform

import mpmath
import numba
import numpy as np
import pytest

from popc.runtime.native import elementary
from support import ROOT, python

NAMES = ["sin", "cos", "tan", "exp", "log", "atan", "sinh", "cosh", "tanh"]
SPECIAL = [0.0, math.inf, -math.inf, math.nan, 5e-324, 1e-310, 709.7, 710.4, 711, -745, -746, -1]


def arguments(name):
    random = np.random.default_rng(0)
    largest = {"sin": 14, "cos": 14, "tan": 14, "exp": 2.85, "sinh": 2.85, "cosh": 2.85}.get(
        name, 308
    )
    x = [random.uniform(-4, 4, 1500), 10 ** random.uniform(-300, 0, 100)]
    x += [10 ** random.uniform(-3, largest, 1500) * random.choice([-1, 1], 1500)]
    if largest == 14:
        x += [np.round(10 ** random.uniform(0, 13.5, 1000)) * (np.pi / 2)]
    if name == "exp":
        return np.minimum(np.concatenate(x), 709)
    if name == "log":
        return np.abs(np.concatenate([*x, 1 + random.normal(0, 1e-6, 200), [1e-310, 5e-324]]))
    return np.concatenate(x)


@pytest.mark.parametrize("name", NAMES)
def test_within_four_ulp_and_like_libm_at_special_values(name):
    function = getattr(elementary, name)

    @numba.njit(error_model="numpy", fastmath={"contract"})
    def apply(x, out):
        for i in range(len(x)):
            out[i] = function(x[i])

    x = arguments(name)
    found = np.empty_like(x)
    apply(x, found)
    with mpmath.workdps(60):
        exact = [getattr(mpmath, name)(each) for each in x]
        errors = [
            abs(value - y) / math.ulp(float(y)) for value, y in zip(found, exact, strict=True)
        ]
    assert max(errors) < 4
    special = np.array(SPECIAL)
    apply(special, found)
    with np.errstate(all="ignore"):
        assert found[: len(special)] == pytest.approx(
            getattr(np, name)(special), rel=1e-15, abs=0, nan_ok=True
        )
    if name in ("sin", "cos"):
        apply(10.0 ** np.arange(15, 308), found)
        assert not (np.abs(found[:293]) > 1).any()


VECTORISED = r"""
import re, numba, popc
from popc.runtime.abi import EXACT, SystemKey
from popc.runtime.native import jit
model = popc.loads('''
unit U {
    noise xi
    x' = sin(x) - tanh(y)*cosh(x/9) + if(x > 0, exp(-x), atan(y)) + log(1 + y^2) + xi
    y' = cos(x) - y + abs(x)/9
}
population A[1000] = U
''')
for kernel in model._bound.compiled.module(SystemKey(EXACT)).values():
    if isinstance(kernel, jit.Kernel) and re.search("euler|predict|correct|heun", kernel.symbol):
        code = numba.cfunc(jit.BLOCK, **jit._OPTIONS)(kernel.function)._library.get_asm_str()
        assert re.search(r"vfn?m(add|sub)\d+pd.*[yz]mm", code), kernel.symbol
        assert not re.search(r"\b(sin|cos|exp|log|tanh|cosh|atan)\b", code), kernel.symbol
        assert "zmm" not in code or not numba.config.CPU_NAME
print(float(model.exact.simulate(2, dt=0.01, seed=1)["mean(A.x)"][-1]))
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_unit_loops_are_vectorised_and_agree_with_avx2_alone():
    features = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    native, plain = python("-c", VECTORISED), python("-c", VECTORISED, **features)
    assert native.returncode == plain.returncode == 0, native.stderr + plain.stderr
    assert float(native.stdout) == pytest.approx(float(plain.stdout), rel=1e-9)


WITHOUT_FMA = r"""
import re, numba, popc
from popc.runtime.native import elementary, objects
from test_elementary import NAMES, test_within_four_ulp_and_like_libm_at_special_values as check
assert not objects.can_fuse()
for name in NAMES:
    check(name)
total = numba.njit(lambda x: elementary.tan(x) + elementary.log(elementary.sinh(x)))
total(1.0)
assert not re.search(r"\bfma\b", total.inspect_asm(total.signatures[0]))
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="all others have it")
def test_without_fused_multiply_add_they_are_as_accurate_and_call_no_library():
    tests = ROOT / "tests"
    done = python(
        "-c", WITHOUT_FMA, cwd=tests / "runtime", PYTHONPATH=tests, NUMBA_CPU_NAME="generic"
    )
    assert done.returncode == 0, done.stderr
