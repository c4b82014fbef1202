"""A model may use every name that popc's files use, and a title may hold any character."""

import csv
import json
import os
import sys
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import pytest
import xarray

import popc
from popc.core.checkpoints import checkpoint_of
from popc.dsl.vocabulary import RESERVED
from support import ROOT, python

# Those of groups, of arrays that are measures, and of what xarray and h5netcdf use themselves.
FURTHER = "checkpoint steps_index row start spike frequency spike_times index phony_dim_0 values"
FURTHER += " coordinates drop _FillValue _nc4_non_coord_x time history params measures"


@cache
def internal_names(prefix="file "):
    facts = (ROOT / "tests/surface/released.txt").read_text(encoding="utf-8").splitlines()
    words = (each.split() for each in facts if each.startswith(prefix))
    stored = {each[3] for each in words if len(each) > 3}
    names = {*stored, *FURTHER.split()}
    return sorted(x for x in names if x.isidentifier() and x not in RESERVED)


def numbered():
    return {name: float(number) for number, name in enumerate(internal_names(), 1)}


@cache
def observing():
    """An oscillator, with an observable of each name whose value is the name's number."""
    lines = [f"observe {name} = {number}" for name, number in numbered().items()]
    lines += ["param μ = 0.5", "u' = (μ - u^2 - v^2)*u - v", "v' = (μ - u^2 - v^2)*v + u"]
    return popc.loads("\n".join([*lines, "init u = 0.5"]))


def columns_of(path):
    header, *rows = csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines())
    assert len(set(header)) == len(header)
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def test_observables_in_runs(tmp_path):
    exact, options = observing().exact, {"dt": 0.1, "every": 0.1, "seed": 1}
    run = exact.simulate(1, **options)
    popc.save(run, tmp_path / "a.nc")
    popc.save(run, tmp_path / "a.csv")
    stored, table = popc.read(tmp_path / "a.nc"), columns_of(tmp_path / "a.csv")
    xarray.testing.assert_identical(stored, run)
    assert {name: float(stored[name][-1]) for name in numbered()} == numbered()
    assert {name: float(table[name][-1]) for name in numbered()} == numbered()
    assert checkpoint_of(stored)
    longer = popc.resume(stored, 2)
    xarray.testing.assert_identical(longer, exact.simulate(2, **options))


def test_observables_in_analyses(tmp_path):
    field = observing().reduced
    diagram = field.bifurcations({"μ": (-0.5, 0.5)})
    for result in (field.stability(), field.cycle(), diagram):
        result.save(tmp_path / "a.nc")
        result.save(tmp_path / "a.csv")
        stored, table = popc.read(tmp_path / "a.nc"), columns_of(tmp_path / "a.csv")
        for name, number in numbered().items():
            column = f"model.{name}" if f"model.{name}" in stored else name
            assert float(stored[column][0]) == float(table[column][0]) == number
    assert stored["kind"][0] == "hopf" and stored["omega"][0] == pytest.approx(1)


def test_observables_in_comparisons_and_sweeps(tmp_path):
    observing().compare(20, seed=1).save(tmp_path / "a.nc")
    stored = popc.read(tmp_path / "a.nc")
    means = stored.isel(row=stored["measure"] == "mean")
    found = dict(zip(means["quantity"].values, means["exact"].values, strict=True))
    assert {name: found[name] for name in numbered()} == pytest.approx(numbered())
    observing().reduced.sweep({"μ": [1]}, 1, workers=1, output=tmp_path / "b.nc")
    finals = popc.read(tmp_path / "b.nc")["final"].sel(quantity=internal_names())
    assert finals.values.ravel().tolist() == list(numbered().values())


def test_parameters_in_sweeps(cli):
    names = internal_names("file sweep.nc variable")
    lines = [f"param {name} = 0" for name in names]
    Path("m.pop").write_text("\n".join([*lines, f"u' = {' + '.join(names)}"]))
    for first in range(0, len(names), 10):
        values = {name: numbered()[name] for name in names[first : first + 10]}
        varied = [f"--vary={name}={value}" for name, value in values.items()]
        line = "sweep m.pop --time 1 --system reduced --workers 1 --start u=0 --overwrite -o a.nc"
        arrays = [f"--measure={name}" for name in ("spike_times", "power_spectrum")]
        (point,) = cli(line, *varied, *arrays, "--json").json["points"]
        assert (point["params"], point["status"], point["repeat"]) == (values, "ok", 0)
        stored = popc.read("a.nc")
        assert stored["final"].item() == pytest.approx(sum(values.values()))
        popc.save(stored, "a.csv")
        table = columns_of("a.csv")
        for name, value in values.items():
            column = f"model.{name}" if f"model.{name}" in stored.coords else name
            assert stored[column].item() == float(table[column][0]) == value
    swept = popc.load("m.pop").reduced.sweep({"start": [1, 2], "repeat": [1, 2]}, 1, workers=1)
    axis = popc.plot(swept, "a.png", measure="final").axes[0]
    assert axis.collections[0].get_array().ravel().tolist() == pytest.approx([2, 3, 3, 4])


def test_populations_and_their_variables(tmp_path):
    text = """
    unit U(seed) {
        checkpoint' = seed
        row' = 2
    }
    population popc[2] = U(seed ~ Uniform(0, 4))
    population checkpoint[2] = U(seed = 5)
    time' = 3
    """
    exact = popc.loads(text).exact
    run = exact.simulate(1, dt=0.1, every=0.1, units=2, seed=7)
    popc.save(run, tmp_path / "a.nc")
    xarray.testing.assert_identical(popc.read(tmp_path / "a.nc"), run)
    end = popc.resume(tmp_path / "a.nc", 2).isel(t=-1)
    assert end["popc.checkpoint"].values == pytest.approx([2, 6])
    assert end["checkpoint.row"].values == pytest.approx([4, 4]) and end["time"] == pytest.approx(6)


def test_a_claim_can_choose_by_kind_beside_a_parameter_of_that_name(cli):
    Path("m.pop").write_text("param kind = 0\nx' = (kind - 1)*x - y\ny' = x")
    Path("s.yaml").write_text(
        "model: m.pop\nanalyses:\n- hopf: {vary: {kind: 0:2}}\n  plot: []\n  paper:\n"
        "  - {what: a, paper: 1.000, popc: points/kind=hopf/0/params/kind}\n"
        "  - {what: b, paper: hopf, popc: points/kind=1/0/kind}"
    )
    assert [each["agrees"] for each in cli("run s.yaml --json").json["claims"]] == [True, True]


ODD = "a/b\\c $\\frac$ \\$ \ud800 \0\x1b\x0c <&> [/x] é \U0001f600"


def write_study(title):
    Path("m.pop").write_text("param a = 1\nx' = a")
    simulate = {"time": 1, "system": "reduced", "label": title}
    overlay = {"x": 0.5, "y": 0.5, "label": title, "names": [title]}
    analysis = {"title": title, "name": title, "simulate": simulate, "plot": {"overlay": overlay}}
    analysis["paper"] = [{"what": title, "paper": "1.0", "popc": "summary/x/final", "note": title}]
    study = {"title": title, "text": title, "model": "m.pop", "analyses": [analysis]}
    Path("s.yaml").write_text(json.dumps(study))


def check_report():
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<h1>a/b\\c $\\frac$ \\$ \ufffd" in page and "é \U0001f600</h1>" in page
    assert "<img" in page and 'class="failure"' not in page


def test_odd_characters_in_a_study_whatever_the_locale(cli):
    write_study(ODD)
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": 0, "PYTHONUTF8": 0}
    outcome = python("-m", "popc.cli", "run", "s.yaml", "-o", "out", **ascii_only)
    assert outcome.returncode == 0 and "agrees" in outcome.stdout, outcome.stderr
    check_report()


def test_a_figure_that_cannot_be_drawn_costs_no_report(cli, monkeypatch):
    def failing(*_, **__):
        raise ValueError("no such glyph")

    write_study("plain")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", failing)
    report = popc.run("s.yaml", "out")
    assert report.claims[0].agrees and "no such glyph" in report.failures[0]
    assert "no such glyph" in report.path.read_text(encoding="utf-8")


def test_odd_characters_in_a_models_name_and_comments(tmp_path):
    model = popc.loads("param a = 1\nx' = a # \udce9\0", name=ODD.replace("/", ""))
    run = model.exact.simulate(1)
    popc.save(run, tmp_path / "a.nc")
    xarray.testing.assert_equal(popc.repeat(tmp_path / "a.nc"), run)
    popc.plot(run, tmp_path / "a.svg")
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    for name in ("b.nc", "b.csv"):
        model.exact.sweep({}, 1, starts=["x = 1 # \udce9"], output=tmp_path / name)
    assert popc.read(tmp_path / "b.nc")["start"].item() == "x = 1 # \ufffd"
    assert columns_of(tmp_path / "b.csv")["start"] == ("x = 1 # \ufffd",)


@pytest.mark.skipif(sys.platform != "linux", reason="names a file in another encoding")
def test_a_file_name_that_is_not_utf_8(cli):
    name = os.fsdecode("Burić".encode("cp1250"))
    write_study("plain")
    Path("s.yaml").rename(f"{name}.yaml")
    Path(f"{name}.pop").write_text("param a = 1\nx' = a")
    assert cli("simulate --time 1 --plot a.png -o", f"{name}.nc", f"{name}.pop").status == 0
    assert popc.read(f"{name}.nc").attrs["model_name"] == "Buri\ufffd"
    assert popc.run(f"{name}.yaml").path.is_file()
