"""Comparisons node by node."""

import numpy as np
import pytest

import popc
from popc.runtime.abi import Statistic, Variable
from popc.runtime.comparison import nodes
from popc.runtime.comparison.errors import whole_cycles
from popc.runtime.comparison.frames import Structure
from popc.runtime.comparison.verdict import about_nodes
from popc.runtime.measures.nodes import Windows
from popc.runtime.runs.recording import Recording

# With D = 0.12 the units soon cross the barrier, and the closure never does.
WELLS = """
array W = [[0, 0, 0], [1, 0, 0], [1, 0, 0]], D = [0.005, 0.12, 0.005]
unit Well(d) {
    input I
    noise xi
    dx/dt = x - x^3 + I + sqrt(2*d) * xi
    init x = 1
}
population A[400] on W = Well(d = D)
couple A -> A over W: I += 0.001 * mean(pre.x(t - 0.5))
observe m = mean(A[0].x)
closure gaussian
"""
T = np.linspace(0, 40, 400)
MEAN = Statistic.cumulant(Variable("A", "x"))


def waves(lags, heights=1.0):
    return Windows(Recording(T, {MEAN: heights * np.sin(T[:, None] - lags)}, "heun", 0.1, 0.1), 0)


def test_the_verdict_names_the_node_where_the_closure_fails(tmp_path):
    model = popc.loads(WELLS)
    found = model.compare(60, seed=1)
    data = found.to_dict()
    assert (data["verdict"], data["worst_node"]) == ("fails", 1)
    assert "at 1 of 3 nodes. The worst is node 1," in found.reasons[0]
    assert [each > 0.1 for each in data["node_errors"]["moments"]] == [False, True, False]
    assert data["measures"]["moments"]["mean(A.x)"]["mean"][2] == pytest.approx(1, abs=0.01)
    assert data["measures"]["exact"]["mean(A.x)"]["mean"][1] == pytest.approx(0, abs=0.2)
    assert data["systems"]["moments"]["var(A.x)"]["final"][2] == pytest.approx(0.0025, rel=0.02)
    assert found.runs["moments"]["mean(A.x)"].dims == ("t", "node")
    assert "mean(A[1].x)" in str(found) and "A[2]" not in str(found)
    (dots, *_) = found.plot(tmp_path / "a.png").axes[-1].lines
    assert dots.get_ydata() == pytest.approx(100 * np.array(data["node_errors"]["moments"]))
    found.save(tmp_path / "a.nc")
    assert popc.read(tmp_path / "a.nc")["moments_error"][-2] == data["node_errors"]["moments"][1]
    quiet = model.with_params(D=[0.005] * 3).compare(20, seed=1)
    assert quiet.verdict == "holds" and "at none of 3 nodes" in quiet.reasons[0]


def test_the_density_holds_at_the_node_where_the_closure_fails():
    model = popc.loads(WELLS).with_params(D=[0.015, 0.2, 0.015])
    found = model.compare(30, seed=1, density=True, rtol=1e-2)
    assert found.verdict != "holds" == found.verdicts["density"]
    assert found.node_errors["density"][1] < 0.1 < found.node_errors["moments"][1]
    assert "--system density" in found.next_step


def test_nodes_that_are_right_but_out_of_step_raise_a_doubt():
    standard = nodes.Standard(waves(np.zeros(4)), Structure())
    first, *others = standard.errors(waves(np.arange(4) * np.pi / 2))
    assert (first.kind, first.quantity.name, first.size) == ("synchrony", "mean(A[:].x)", 0.3)
    assert (first.exact, first.field) == pytest.approx((1, 0), abs=1e-9)
    assert max(each.size for each in others) < 0.02
    assert standard.errors(waves(np.ones(4)))[0].size < 0.02


def test_of_many_nodes_those_that_differ_most_are_judged(monkeypatch):
    monkeypatch.setattr(nodes, "MOST_JUDGED", 5)
    lags, heights = np.zeros(3000), np.where(np.arange(3000) == 2345, 0.5, 1)
    errors = nodes.Standard(waves(lags), Structure()).errors(waves(lags, heights))
    worst, some = about_nodes(errors, range(3000))
    assert "at 1 of 5 nodes. The worst is node 2345, with 50.0%" in worst and "Of all 3000" in some


@pytest.mark.parametrize(("wobble", "size"), [(0.1, 0), (0.8, 0.2)])
def test_a_slight_torus_is_no_other_class_than_the_units_noisy_cycle(wobble, size):
    t = np.linspace(0, 200, 8000)
    units, field = (np.sin(t + x * np.sin(t / np.e)) for x in (0.1, wobble))
    exact = Recording(t, {MEAN: units}, "heun", 0.1, 0.1, is_noisy=True)
    standard = nodes.Standard(Windows(exact, 0), Structure())
    errors = standard.errors(Windows(Recording(t, {MEAN: field}, "heun", 0.1, 0.1), 0))
    assert [each.size for each in errors if each.kind == "attractor"] == [size]


def test_a_response_to_a_stimulus_counts_in_the_mean_of_a_noisy_signal_at_rest():
    t = np.linspace(0, 200, 4000)
    signal = 1 + 2 * ((t > 20) & (t < 50)) + np.random.default_rng(0).normal(0, 0.1, len(t))
    quantities = {MEAN: signal, Statistic.cumulant(*MEAN.variables * 2): 1 + 0 * t}
    run = Recording(t, quantities, "heun", 0.1, 0.1, is_noisy=True, sizes={"A": 100})
    window = Windows(run, 0).whole
    assert window.kind(MEAN) == "rest"
    assert whole_cycles(window, MEAN).mean() == pytest.approx(1.3, abs=0.01)


def test_single_phases_that_differ_are_no_fluctuation():
    phases = {MEAN: T[:, None] * [1, 1.3, 2]}
    run = Recording(T, phases, "heun", 0.1, 0.1, phases=(MEAN.variable,), sizes={"A": 1})
    assert not Windows(run, 0).whole.fluctuates
