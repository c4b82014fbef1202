"""Networks through files, sweeps, studies and comparisons. The units are linear, so that the means
come to rest at (1 − G W)⁻¹ u.
"""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import popc
from popc.core import loading
from popc.runtime.nodes.data import Array
from popc.studies.claims import pick
from support import ROOT

MODEL = """
array W = "w.csv", L = "l.txt"
table u = "u.csv"
param N = 40, G = 0.3, speed = 2, D = 0.01
unit Leak {
    input I
    noise xi
    dx/dt = -x + u(t) + I + sqrt(2*D) * xi
}
population A[N] on W = Leak
couple A -> A over W: I += G * mean(pre.x(t - L / speed))
observe m = mean(A.x)
closure gaussian
"""
FILES = {
    "m.pop": MODEL,
    "w.csv": ",V1,V2,MT\nV1,0,1,0\nV2,0,0,0\nMT,0.5,2,0\n",
    "l.txt": "0 1 0\n0 0 0\n3 2 0\n",
    "u.csv": "0,0\n1,2\n",
}
W = np.array([[0, 1, 0], [0, 0, 0], [0.5, 2, 0]])
GRAPH = """
param M = 5, p = 0.5, s = 1
array W = random_graph(M, p, s)
unit Count {
    input I
    dx/dt = -x + I
}
population A[1] on W = Count
couple A -> A over W: I += 1
"""
GRID = {"G": [0.1, 0.2, 0.4], "speed": [1, 4]}


def rest(coupling, weights=W, drive=2):
    return np.linalg.solve(np.eye(3) - coupling * weights, np.full(3, drive))


def write(folder, files):
    Path(folder).mkdir(exist_ok=True)
    for name, text in files.items():
        Path(folder, name).write_text(text)


@pytest.fixture
def model(cli):
    """Its files are gone."""
    write("in", FILES)
    loaded = popc.load("in/m.pop")
    shutil.rmtree("in")
    return loaded


def assert_same_data(found, model):
    assert found.nodes == model.nodes == ["V1", "V2", "MT"]
    for name, each in model.arrays.items():
        np.testing.assert_array_equal(found.arrays[name].toarray(), each.toarray())
    np.testing.assert_array_equal(found.tables["u"], model.tables["u"])


def test_a_model_shows_copies_of_its_arrays(model):
    model.arrays["W"].data[:] = 9
    np.testing.assert_array_equal(model.arrays["W"].toarray(), W)
    assert model.tables["u"].tolist() == [[0, 0], [1, 2]]


@pytest.mark.parametrize("system", ["moments", "exact"])
def test_a_run_repeats_and_resumes_without_its_files(system, model, cli):
    popc.save(model.system(system).simulate(3, seed=1), "run.nc")
    assert_same_data(popc.model_of(popc.read("run.nc")), model)
    again = cli("repeat run.nc --json")
    assert not again.err and again.json["nodes"] == ["V1", "V2", "MT"]
    longer = cli("resume run.nc --time 30 --json")
    assert longer.json["summary"]["mean(A.x)"]["final"] == pytest.approx(rest(0.3), abs=0.08)
    assert not longer.err and not cli("repeat run.nc").err
    assert xarray.load_dataset("run.nc", group="popc-data")["W-values"].size == 3


def test_a_result_that_has_lost_its_arrays_says_so(model):
    model.moments.simulate(1).to_netcdf("plain.nc")
    with pytest.raises(popc.ArgumentError, match="lost the numbers of L and W and u"):
        popc.repeat("plain.nc")


def test_only_a_graph_that_was_replaced_is_stored(cli):
    graph = popc.loads(GRAPH)
    for each in (graph.with_params(s=7), graph.with_params(W=W)):
        popc.save(each.moments.simulate(1), "run.nc")
        stored = popc.read("run.nc")
        assert ("data" in stored.attrs) == (len(each.nodes) == 3)
        assert not (popc.model_of(stored).arrays["W"] != each.arrays["W"]).nnz


def test_the_network_of_format_2_opens_and_repeats():
    run = popc.read(ROOT / "tests/formats/2/network.nc")
    again = popc.model_of(run).moments.simulate(30, every=1)
    assert run["node"].values.tolist() == ["V1", "V2", "MT"]
    assert again["mean(A.x)"].values == pytest.approx(run["mean(A.x)"].values, abs=1e-6)
    assert run["mean(A.x)"][-1].values == pytest.approx(rest(0.3))


def test_a_parameter_file_names_files_from_its_own_folder(cli):
    write("in", {"m.pop": MODEL})
    given = "W: w.csv\nL: l.txt\nu: [[0, 1], [1, 3]]\nG: 1.e-1\n"
    write("other", FILES | {"p.yaml": given})
    line = "simulate in/m.pop --params other/p.yaml --system moments --time 30 --json"
    found = cli(f"{line} --measure class").json
    assert found["summary"]["mean(A.x)"]["final"] == pytest.approx(rest(0.1, drive=3))
    assert found["measures"]["mean(A.x)"]["class"] == ["rest"] * 3
    assert found["node_averages"]["mean(A[:].x)"]["class"] == "rest"


def test_a_bundled_model_is_copied_with_its_files(cli, monkeypatch):
    write("bundled", FILES)
    monkeypatch.setattr(loading, "BUNDLED", Path("bundled").resolve())
    assert "w.csv and l.txt and u.csv" in cli("models m").err
    assert cli("models m -o mine").status == 0 and len(popc.load("mine/m.pop").nodes) == 3
    Path("mine/l.txt").write_text("edited")
    assert cli("models m -o mine").status == 2 and Path("mine/l.txt").read_text() == "edited"


def test_a_sweep_has_a_value_for_each_node(model):
    swept = model.moments.sweep(GRID, 40, workers=1, measures=["intervals"], output="a.nc")
    final = swept["final"].sel(G=0.4, speed=1, repeat=0)
    assert final.sel(quantity="mean(A.x)", node="MT") == pytest.approx(rest(0.4)[2])
    assert final.sel(quantity="m").values == pytest.approx(rest(0.4).mean())
    assert swept["intervals"].dims[-3:] == ("quantity", "node", "spike")
    assert_same_data(popc.model_of(popc.read("a.nc")), model)
    popc.save(swept, "a.csv")
    with open("a.csv") as file:
        assert float(next(csv.DictReader(file))["final[2]"]) == pytest.approx(rest(0.1)[2])
    for name, value in (("mean(A.x)", rest(0.4).mean()), ("mean(A[0].x)", rest(0.4)[0])):
        cells = popc.plot(swept, measure="final", quantity=name).axes[0].collections[0]
        assert cells.get_array()[0, 2] == pytest.approx(value)


def test_a_sweeps_json_has_lists_by_node(cli):
    write(".", FILES)
    line = "sweep m.pop --system moments --vary G=0.1,0.2 --time 30 --workers 1"
    point = cli(f"{line} --json").json["points"][1]["measures"]
    assert point["mean(A.x)"]["final"] == pytest.approx(rest(0.2))
    assert point["m"]["final"] == pytest.approx(rest(0.2).mean())
    one = cli(f"{line} --json --quantity mean(A[2].x)").json["points"][1]["measures"]
    assert one["mean(A[2].x)"]["final"] == pytest.approx(rest(0.2)[2])
    assert "3 rest" in cli(f"{line} --plot a.png").out


@pytest.mark.parametrize("is_cluster", [False, True])
def test_arrays_go_to_each_worker_once(is_cluster, model, monkeypatch):
    from distributed import Client, LocalCluster

    sent = []
    monkeypatch.setattr(Array, "__getstate__", lambda x: sent.append(x) or vars(x), raising=False)
    grid = {"G": (0, 0.4, 12)}
    if is_cluster:
        local = {
            "protocol": "tcp://",
            "host": "127.0.0.1",
            "dashboard_address": None,
            "threads_per_worker": 1,
        }
        with LocalCluster(n_workers=2, processes=False, **local) as cluster, Client(cluster) as own:
            swept = model.moments.sweep(grid, 40, scheduler=own)
            assert not any("popc" in x for each in cluster.workers.values() for x in each.plugins)
    else:
        swept = model.moments.sweep(grid, 40, workers=2)
    assert swept["final"][-1, 0, 0].values == pytest.approx(rest(0.4))
    assert 1 <= sum(each.origin == "w.csv" for each in sent) <= 2


def test_an_interrupted_sweep_is_not_taken_up_with_other_arrays(model):
    def interrupt(_):
        raise KeyboardInterrupt

    options, told = {"workers": 1, "output": "a.nc", "seed": 1}, []
    with pytest.raises(KeyboardInterrupt), pytest.warns(popc.PopcWarning, match="1 of 6"):
        model.moments.sweep(GRID, 1, progress=interrupt, **options)
    for other in ({"L": 2 * W}, {"u": [[0, 0], [1, 3]]}):
        with pytest.raises(popc.ArgumentError, match="another sweep"):
            model.with_params(other).moments.sweep(GRID, 1, **options)
    model.moments.sweep(GRID, 1, progress=told.append, **options)
    assert told[0] > 1 / 6


def test_a_sweep_may_change_the_graph():
    graph = popc.loads(GRAPH)
    swept = graph.moments.sweep({"s": [1, 2]}, 30, workers=1)
    for seed in (1, 2):
        degrees = graph.with_params(s=seed).arrays["W"].sum(axis=1)
        assert swept["final"].sel(s=seed)[0, 0].values == pytest.approx(degrees)
    sizes = {"M": [3, 6], "p": [1]}
    with pytest.raises(popc.ArgumentError, match="changes the number of nodes from 3 to 6"):
        graph.moments.sweep(sizes, 30, workers=1)
    swept = graph.moments.sweep(sizes, 30, workers=1, quantities=["mean(A[:].x)"])
    assert swept["final"].values.ravel() == pytest.approx([2, 5])


def test_a_study_replaces_arrays_and_claims_at_a_node(cli):
    study = f"""
model: m.pop
analyses:
  - simulate: {{system: moments, time: 30, measures: class}}
    cases: [{{}}, {{set: {{W: data/t.txt}}}}]
    plot: [{{kind: nodes}}, {{quantities: "mean(A[1].x)"}}]
    paper:
      - {{what: a, paper: {rest(0.3)[2]:.5f}, popc: "summary/mean(A[2].x)/final"}}
      - {{what: b, paper: {rest(0.3, W.T)[1]:.5f}, popc: summary/mean(A.x)/final/1,
          case: W = data/t.txt}}
"""
    write("in", FILES | {"s.yaml": study})
    write("in/data", {"t.txt": "\n".join(" ".join(map(str, row)) for row in W.T)})
    assert [each["agrees"] for each in cli("run in/s.yaml --json").json["claims"]] == [True] * 2


def test_a_claim_finds_the_nodes_axis_in_each_kind_of_result():
    lists = {"mean(A.x)": [[1, 2], [3, 4]]}
    data = {"gain": lists, "eigenvector": lists, "state": {"mean(A.x)": [5, 6], "g": 7}}
    paths = ["gain/mean(A[1].x)/0", "eigenvector/mean(A[1].x)/0", "state/mean(A[1].x)"]
    assert [pick(data, each) for each in paths] == [2, 3, 6]
    assert pick(data, "state/mean(A[2].x)") is pick(data, "state/g[0]") is None


def test_the_file_of_an_analysis_holds_its_arrays(cli):
    graph = popc.loads(GRAPH).with_params(W=W)
    graph.moments.stability().save("a.nc")
    np.testing.assert_array_equal(popc.model_of(popc.read("a.nc")).arrays["W"].toarray(), W)
