"""What stands once, and has to agree with the places that use it."""

import dataclasses
import inspect
import multiprocessing
import shutil

import pytest

import popc
from popc.io.stored_names import read_statistic
from popc.runtime.abi import SYSTEMS, Kind, Statistic, Variable
from popc.runtime.runs.options import OPTIONS
from support import ROOT, compiled

MODEL = """
param N = 30
unit U(w) {
    noise xi
    phase θ
    θ' = w + 0.1*xi
    x' = cos(θ) - x + z
}
population Z[N] = U(w ~ Normal(1, 0.1))
z' = -z
observe first = mean(Z.x)
"""


def test_the_statistics_of_a_run_are_values_that_its_file_gives_back():
    statistics = compiled(popc.loads(MODEL)).exact(cumulants=True).quantities
    theta, x, w = (Variable("Z", label) for label in ("θ", "x", "w"))
    assert {each.kind for each in statistics} == set(Kind)
    names = {each.name: each for each in statistics}
    assert names["var(Z.x)"] == Statistic(Kind.VARIANCE, (x, x))
    assert names["cov(Z.x,Z.w)"] == Statistic(Kind.COVARIANCE, (x, w))
    assert names["mean(sin(2*Z.θ))"] == Statistic(Kind.SINE, (theta,), 2)
    assert names["z"] == Statistic(Kind.GLOBAL, (Variable("", "z"),))
    assert all(read_statistic(x.name) == x for x in statistics if x.kind is not Kind.GLOBAL)


@pytest.mark.parametrize("name", ["z", "mean(x)", "var(A.x,A.y)", "cov(A.x)", "2*mean(A.x)"])
def test_a_name_from_elsewhere_is_a_plain_signal(name):
    assert read_statistic(name).is_plain and read_statistic(name).name == name


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_layout_cannot_be_changed(system):
    code, kind = compiled(popc.load("desai_zwanzig")), SYSTEMS[system]
    on_points = code.exact if kind.has_units else code.density
    layout = code.field_layout(kind) if kind.has_formulas else on_points()
    with pytest.raises(dataclasses.FrozenInstanceError):
        layout.quantities = ()
    assert hash(layout) == hash(dataclasses.replace(layout))


def test_simulate_spells_out_the_one_list_of_run_options():
    spelled = inspect.signature(popc.loads("x' = 1").exact.simulate).parameters
    defaults = {name: each.default for name, each in spelled.items()}
    assert defaults.keys() - OPTIONS.keys() == {"time", "discard", "progress"}
    assert all(defaults[name] == each.default for name, each in OPTIONS.items())


def test_a_sweep_of_format_1_is_neither_taken_over_nor_touched(cli):
    shutil.copytree(ROOT / "tests/formats/1", "old")
    stored = popc.read("old/sweep.nc")
    with pytest.raises(popc.ArgumentError, match="code has changed"):
        popc.model_of(stored).exact.sweep(
            {"a": [1, 2]}, stored.attrs["time"], output="old/sweep.nc"
        )
    assert popc.read("old/sweep.nc").identical(stored)


def test_compile_works_in_a_worker_that_may_start_no_process(tmp_path):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        text = pool.apply(popc.loads("x' = 3 - x").compile, (tmp_path,))
    assert "dx/dt = 3 - x" in text and (tmp_path / "kernels.py").exists()
