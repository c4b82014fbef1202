"""One test for each thing that popc takes from numba's internals. A new numba must pass them."""

import re
import tomllib
from typing import NamedTuple

import llvmlite.binding
import numba
import numpy as np
import pytest

from popc.runtime.native import numba_internals as internals
from support import ROOT, python

WITHOUT_INTERNALS = """
import sys, popc
from popc.runtime.native import numba_internals

if sys.argv[1] == "without":
    numba_internals._internal = lambda path: None
model = popc.loads("x' = -x(t - 1)\\ninit x ~ Normal(1, 1)")
print([each.simulate(3, seed=1)["x"].values[-1] for each in (model.exact, model.moments)])
"""


def add_one(x):
    return x + 1


@pytest.mark.parametrize("name", ["_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"])
def test_numba_still_takes_the_option(name):
    assert internals.known_options(**{name: False}, invented=True) == {name: False}
    assert numba.njit(**{name: False})(add_one)(1) == 2


def test_numba_still_caches_where_its_configuration_says(tmp_path):
    before = numba.config.CACHE_DIR
    with internals.caching_in(tmp_path) as is_cached:
        numba.njit("int64(int64)", cache=True)(add_one)
    assert is_cached and list(tmp_path.rglob("*.nbc")) and before == numba.config.CACHE_DIR


def test_numba_still_tells_whether_it_checks_bounds():
    asked = "from popc.runtime.native.numba_internals import *; print(checks_bounds())"
    assert python("-c", asked, NUMBA_BOUNDSCHECK=1).stdout == "True\n"


def test_numba_still_tells_the_processor_that_it_compiles_for():
    asked = "from popc.runtime.native.numba_internals import *; print(*target_cpu())"
    told = python("-c", asked, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2")
    assert told.stdout == "haswell +avx2\n"
    assert internals.target_cpu()[0] == llvmlite.binding.get_host_cpu_name()


def test_numba_still_tells_the_features_that_it_leaves_out():
    asked = "from popc.runtime.native.numba_internals import *; print(target_cpu()[1])"
    told = python("-c", asked, NUMBA_ENABLE_AVX=0)
    assert "+" in told.stdout and "+avx" not in told.stdout


def test_without_the_compiler_all_that_needs_it_is_refused_in_one_line(tmp_path):
    script = """
import popc, popc.cli.main
for line in (
    "check mackey_glass",
    "compile mackey_glass",
    "simulate mackey_glass --time 1",
    "compare mackey_glass --time 1",
    "sweep mackey_glass --vary tau=1,2 --time 1",
    "stability mackey_glass",
    "run buric-2010 --quick",
):
    print(popc.cli.main.run(line.split()))
try:
    popc.load("mackey_glass").reduced.simulate(1)
except popc.ArgumentError as failure:
    print(failure)
"""
    outcome = python("-c", script, cwd=tmp_path, NUMBA_DISABLE_JIT=1)
    _, *statuses, refusal = outcome.stdout.splitlines()
    assert statuses == ["0", *"222222"] and "Unset NUMBA_DISABLE_JIT" in refusal
    assert outcome.stderr.splitlines() == [f"error: {refusal}"] * 6


def test_numba_still_exposes_the_data_of_an_array():
    assert internals._internal("core.base.BaseContext.make_array")
    pointer = internals.element_pointer()
    assert numba.njit(lambda table: pointer(table, 4)[1])(np.arange(6.0).reshape(2, 3)) == 5


@internals.by_reference
class Weighted(NamedTuple):
    weight: float
    values: np.ndarray


def test_numba_still_links_a_helper_that_has_no_machine_code_and_passes_it_an_address():
    @numba.njit(no_cpython_wrapper=True, **internals.linked_only())
    def weighted(given, index):
        return given.weight * given.values[index]

    driver = numba.njit(**internals.optimised_once(True))(lambda given: weighted(given, 2) + 1)
    assert [driver(Weighted(x, np.arange(3.0) + x)) for x in (0.5, 3.0)] == [2.25, 16]
    (helper,), (code,) = weighted.overloads.values(), driver.inspect_llvm().values()
    assert not helper.library.get_pointer_to_function(helper.fndesc.llvm_func_name)
    assert str(driver.signatures[0][0]).startswith("&") and "!invariant.load" in code
    # The fields count as constants, so the wrapper that stores them must stay a function apart.
    assert re.search(r"call \w+ @_ZN(?!7cpython)\w*lambda", code) and "optnone" in code


def test_the_fallbacks_give_the_same_numbers_and_cache_nothing(tmp_path):
    plain = python("-c", WITHOUT_INTERNALS, "without", POPC_CACHE_DIR=tmp_path)
    assert plain.returncode == 0, plain.stderr
    assert plain.stdout == python("-c", WITHOUT_INTERNALS, "with").stdout
    assert not list(tmp_path.rglob("*.nbc"))


def test_no_other_file_reaches_into_numba():
    reaching = re.compile(r"numba\.(core|config|cpython|np)\b|make_array|_nrt=False(?!, no_)")
    files = [x for folder in ("api", "cli", "runtime") for x in (ROOT / folder).rglob("*.py")]
    found = [x.name for x in files if reaching.search(x.read_text(encoding="utf-8"))]
    assert found == ["numba_internals.py"]


def test_the_version_of_numba_is_bounded_above():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (line,) = (each for each in needed if each.startswith("numba"))
    assert "<" in line
