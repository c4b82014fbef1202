"""A short way through each library that popc depends on. `make lowest` runs it on the oldest."""

import importlib.metadata
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray
from packaging.requirements import Requirement

import popc
from popc.cli.main import app
from popc.io import progress
from support import ROOT, python

MODEL = """
param N = 20, a = 1, tau = 1
unit U {
    input I
    noise xi
    x' = I + 0.1*xi
    init x ~ Normal(1, 0.1)
}
population A[N] = U
couple A -> A: I += -a * mean(pre.x(t - tau))
closure cumulants(1)
"""
# Its cycle has the period 2π, and the multipliers 1 and exp(−4πμ).
OSCILLATOR = """
param mu = 0.25
x' = (mu - x^2 - y^2)*x - y
y' = (mu - x^2 - y^2)*y + x
init x = 0.1
"""


def test_every_dependency_has_a_lower_bound_which_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = [*project["dependencies"], *project["optional-dependencies"]["cluster"]]
    pins = python(ROOT / ".ci" / "lowest.py").stdout.split()
    for declared, pin in zip(map(Requirement, needed), map(Requirement, pins), strict=True):
        (exact,) = pin.specifier
        assert (pin.name, exact.operator) == (declared.name, "==")
        assert f">={exact.version}" in str(declared.specifier).split(",")
        assert importlib.metadata.version(declared.name) in declared.specifier


def test_help_and_mistakes_on_the_command_line(cli):
    for name in ("", *typer.main.get_command(app).commands):
        outcome = cli(f"{name} --help")
        assert outcome.status == 0 and "Usage: popc" in outcome.out
    for line, words in (("simulate", "MODEL"), ("simulate kuramoto --time x", "--time")):
        outcome = cli(line)
        assert outcome.status == 2 and words in outcome.err
    Path("m.pop").write_text("x' = (1 + \ny' = 2x")
    assert "m.pop:" in cli("check m.pop").err


def test_a_run_is_saved_resumed_measured_and_drawn(cli):
    Path("m.pop").write_text(MODEL)
    line = "simulate m.pop --dt 0.01 --every 0.1 --seed 1 --units 2 --set a=1.5 --time"
    assert cli(line, 20, "-o", "a.nc", "--plot", "a.pdf").status == 0
    assert cli(line, 40, "-o", "b.nc", "--plot", "b.svg", "--kind", "spectrum").status == 0
    assert cli("resume a.nc --time 40").status == 0
    xarray.testing.assert_identical(popc.read("a.nc"), popc.read("b.nc"))
    spectrum = popc.measures.power_spectrum(popc.read("a.nc"), "mean(A.x)")
    assert float(spectrum.idxmax()) == pytest.approx(1 / 4, rel=0.2)
    assert popc.read(ROOT / "tests/formats/1/run.nc")["t"].size > 1


def test_a_study_with_a_diagram_a_sweep_and_the_derivation(cli):
    report = cli("run", ROOT / "tests/formats/1/study.yaml", "--workers", 2, "-o", "out", "--json")
    assert report.json["claims"][0]["popc"] == pytest.approx(np.pi / 3)
    assert "<math" in Path("out/report.html").read_text(encoding="utf-8")
    assert set(popc.read("out/02-sweep.nc")["status"].values.ravel()) == {"ok"}


def test_cycles_and_a_plane_of_parameters(tmp_path):
    cycle = popc.loads(OSCILLATOR).reduced.cycle()
    assert cycle.period == pytest.approx(2 * np.pi)
    assert abs(cycle.multipliers) == pytest.approx([1, np.exp(-np.pi)], rel=1e-5)
    diagram = popc.loads(MODEL).reduced.hopf({"a": (1, 2), "tau": (0.5, 2)})
    (curve,) = diagram.curves
    assert curve.params["a"] * curve.params["tau"] == pytest.approx(np.pi / 2)
    assert diagram.plot(tmp_path / "a.png").axes[0].has_data()


def test_a_notebook_and_a_terminal_show_what_they_should(capsys, monkeypatch):
    assert "<span" in popc.loads(MODEL)._repr_html_()
    monkeypatch.setattr(progress, "_BEFORE_THE_BAR", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    shown, deadline = "", time.monotonic() + 60
    with progress.reporting(True, "waiting"):
        while "waiting" not in shown and time.monotonic() < deadline:
            time.sleep(0.05)
            shown += capsys.readouterr().err
    assert "waiting" in shown


def test_a_sweep_on_dask():
    dask, exact = pytest.importorskip("distributed"), popc.loads(MODEL).exact
    local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with dask.LocalCluster(**local, dashboard_address=None) as cluster:
        there = exact.sweep({"a": [1, 2]}, 1, seed=1, scheduler=cluster.scheduler_address)
        client = dask.Client(cluster, set_as_default=False)
        with pytest.raises(popc.ComputationError, match="the cluster failed"):
            exact.sweep({"a": (1, 2, 50)}, 1, scheduler=client, progress=lambda _: client.close())
    xarray.testing.assert_identical(there, exact.sweep({"a": [1, 2]}, 1, seed=1, workers=1))
