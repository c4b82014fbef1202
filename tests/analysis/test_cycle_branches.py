"""Switching between branches of cycles, and listing each once.

Values without a closed form are from shooting with scipy's DOP853, at a tolerance of 1e-13.
"""

import csv
from pathlib import Path

import numpy as np
import pytest

import popc
from popc.runtime.cycles import search
from popc.tasks import orbits

CIRCLE = "param p = 0\nlet r2 = x^2 + y^2\nx' = x - y - r2*x\ny' = x + y - r2*y\ninit x = 0.5\n"
# In a frame that turns half as fast as the circle, w = u + iv has a′ = (p + |w|²) a and
# b′ = (p + |w|² − 2) b. So the circle doubles at p = 0, into unstable orbits with |w|² = −p.
TWISTED = CIRCLE + (
    "let growth = p + u^2 + v^2 - 1\n"
    "u' = growth*u - v/2 + x*u + y*v\nv' = growth*v + u/2 + y*u - x*v"
)
CIRCUIT = """param nu = -0.9, beta = 0.5, gamma = -0.6, r = 0.6, a3 = 0.328578, b3 = 0.933578
x' = (-(beta + nu)*x + beta*y - a3*x^3 + b3*(y - x)^3)/r
y' = beta*x - (beta + gamma)*y - z - b3*(y - x)^3
z' = y"""


@pytest.fixture(autouse=True)
def _one_run(monkeypatch):
    """At the low end of the range. The other branches then have to be found by switching."""
    monkeypatch.setattr(search, "RUN_VALUES", 1)


def values_of(diagram, kind):
    return [x for each in diagram.points if each.kind == kind for x in each.params.values()]


def origins(diagram):
    return [(each.born, each.parent, each.depth) for each in diagram.cycles]


def test_an_unstable_doubled_branch_in_tables_json_files_and_plots(cli):
    Path("twisted.pop").write_text(TWISTED, encoding="utf-8")
    line = "bifurcations twisted.pop --vary p=-0.3:0.2 --cycles"
    result = cli(f"{line} --json").json
    _, doubled = result["cycles"]
    assert (doubled["born"], doubled["parent"], doubled["depth"]) == ("period_doubling", 0, 1)
    p = np.array(doubled["params"]["p"])
    assert (doubled["born_at"], p[0], p[-1]) == pytest.approx((0, 0, -0.3), abs=1e-8)
    assert doubled["period"] == pytest.approx([4 * np.pi] * len(p))
    assert np.array(doubled["max"]["u"]) ** 2 == pytest.approx(-p, abs=1e-4)
    largest = [each[0][0] for each in doubled["multipliers"]]
    assert largest == pytest.approx(np.exp(-8 * np.pi * p), rel=1e-5)
    assert set(doubled["stable"]) == {False}
    shown = cli(f"{line} -o out.csv --plot out.svg").out
    assert "of cycles 1" in shown and "to a depth of 1" in " ".join(shown.split())
    rows = csv.DictReader(Path("out.csv").read_text(encoding="utf-8").splitlines())
    assert sum(row["born"] == "period_doubling" for row in rows) == len(p)


def test_depth_0_names_the_points_that_it_leaves():
    diagram = popc.loads(TWISTED).reduced.bifurcations({"p": (-0.3, 0.2)}, cycles=True, depth=0)
    assert len(diagram.cycles) == 1
    assert "A greater depth would switch at the period doubling at p = " in diagram.search


@pytest.mark.parametrize("depth", [-1, 11, 1.5])
def test_a_depth_that_makes_no_sense_is_refused(depth):
    with pytest.raises(popc.ArgumentError, match="depth must be a whole number"):
        popc.loads(TWISTED).reduced.bifurcations({"p": (-0.3, 0.2)}, cycles=True, depth=depth)


def test_a_search_that_runs_out_of_work_says_what_it_left(monkeypatch):
    field = popc.loads(TWISTED).reduced
    monkeypatch.setattr(orbits, "SWITCH_WORK", 10_000)
    with pytest.warns(popc.PopcWarning, match="budget of work"):
        diagram = field.bifurcations({"p": (-0.3, 0.2)}, cycles=True)
    doubled = diagram.cycles[1]
    assert "budget of work" in doubled.ends[1] and -0.3 < doubled.params["p"][-1] < 0
    assert f"left the unfinished end at p = {doubled.params['p'][-1]:.7g}" in diagram.search
    monkeypatch.setattr(orbits, "BRANCH_WORK", 10_000)
    monkeypatch.setattr(search, "RUN_VALUES", 7)
    with pytest.warns(popc.PopcWarning, match="budget of work"):
        diagram = field.bifurcations({"p": (-0.3, 0.2)}, cycles=True)
    assert "used up its budget of work, and left the runs at p = " in diagram.search


def test_an_interrupted_diagram_keeps_its_finished_branches(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "doubled_start", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        popc.loads(TWISTED).reduced.bifurcations({"p": (-0.3, 0.2)}, cycles=True)
    diagram = caught.value.result
    assert diagram.partial and len(diagram.cycles) == 1
    assert values_of(diagram, "period_doubling") == pytest.approx([0], abs=1e-8)


def test_both_sides_of_a_transcritical_branch_point_with_a_delay():
    """The circle has u = 0 or u = p − 0.2, and the second is unstable where it is negative."""
    model = popc.loads(CIRCLE + "u' = (p - 0.2)*u - u*u(t - 0.5)\n")
    diagram = model.reduced.bifurcations({"p": (0, 0.25)}, cycles=True)
    assert values_of(diagram, "branch_point_of_cycles") == pytest.approx([0.2], abs=1e-7)
    assert origins(diagram) == [(None, None, 0), ("branch_point_of_cycles", 0, 1)]
    (crossing,) = [each for each in diagram.cycles if each.min["u"].min() < -0.1]
    p = crossing.params["p"]
    assert (p.min(), p.max()) == pytest.approx((0, 0.25))
    assert crossing.max["u"] == pytest.approx(p - 0.2, abs=1e-7)
    assert crossing.stable == (p > 0.2 - 1e-7).tolist()


def test_a_closed_branch_between_two_pitchforks_is_followed_once():
    """Its orbits have u² + p² = 1/4, and no run finds them."""
    model = popc.loads(CIRCLE + "u' = (p^2 - 0.25)*u + u^3\n")
    diagram = model.reduced.bifurcations({"p": (-1, 1)}, cycles=True)
    of_cycles = [(each.kind, each.params["p"]) for each in diagram.points if each.period]
    assert of_cycles == [("branch_point_of_cycles", pytest.approx(x)) for x in (-0.5, 0.5)]
    _, ring = diagram.cycles
    places = ring.params["p"] + 1j * ring.max["u"]
    assert np.abs(places) == pytest.approx(0.5, abs=1e-6)
    assert np.abs(np.diff(np.unwrap(np.angle(places)))).sum() == pytest.approx(2 * np.pi, rel=1e-4)
    assert ring.ends == ("it closes on itself",) * 2


def test_a_closed_curve_of_folds_of_cycles_is_followed_once():
    model = popc.loads(
        "param p = 0, q = 0\nlet growth = 0.25 - p^2 - q^2 - (x^2 + y^2 - 1)^2\n"
        "x' = growth*x - y\ny' = x + growth*y\ninit x = 1.2"
    )
    (ring,) = model.reduced.bifurcations({"p": (-1, 1), "q": (-1, 1)}, cycles=True).curves
    places = ring.params["p"] + 1j * ring.params["q"]
    assert np.abs(places) == pytest.approx(0.5, abs=1e-7)
    assert np.abs(np.diff(np.unwrap(np.angle(places)))).sum() == pytest.approx(2 * np.pi)


def test_the_symmetric_circuit_breaks_its_symmetry_and_then_doubles():
    field = popc.loads(CIRCUIT).reduced
    diagram = field.bifurcations({"nu": (-0.62, -0.58)}, cycles=True, depth=2)
    expected = {
        "branch_point_of_cycles": [-0.5870289744],
        "torus": [-0.5916501950] * 2,
        "period_doubling": [-0.6173543185] * 2 + [-0.6149552211] * 2,
    }
    for kind, values in expected.items():
        assert values_of(diagram, kind) == pytest.approx(values, abs=2e-8)
    born = [(each.born, each.depth) for each in diagram.cycles if each.born]
    assert born[:4] == [("hopf", 0), ("branch_point_of_cycles", 1), *[("period_doubling", 2)] * 2]


def test_the_control_loop_lists_each_point_and_branch_once(monkeypatch):
    # Only a run finds its closed branch.
    monkeypatch.undo()
    model = popc.loads("param alpha = 0.8\nx' = y\ny' = z\nz' = -alpha*z - y - x + x^2")
    diagram = model.reduced.bifurcations({"alpha": (-1.5, 1.5)}, cycles=True)
    doublings = [(x.period, x.params["alpha"]) for x in diagram.points if "doubling" in x.kind]
    for period, value in ((6.36407134, 0.6303020062), (12.73436554, 0.5796298409)):
        found = [alpha for own, alpha in doublings if abs(own - period) < 1e-4]
        assert found == pytest.approx([-value, value], abs=1e-8)
    (doubled,) = [each for each in diagram.cycles if each.parent == 0]
    assert doubled.params["alpha"][[0, -1]] == pytest.approx([0.6303020062, -0.6303020062])
    (closed,) = [each for each in diagram.cycles if "closes" in each.ends[0]]
    assert np.count_nonzero(np.diff(closed.params["alpha"] > 0.3)) == 4
    listed = [
        (x.kind, round(x.params["alpha"], 5), round(x.period or 0, 2)) for x in diagram.points
    ]
    assert len(set(listed)) == len(listed)
    assert not values_of(diagram, "branch_point_of_cycles")


def test_the_cascade_of_rossler():
    model = popc.loads(
        "param c = 3\nx' = -y - z\ny' = x + 0.2*y\nz' = 0.2 + z*(x - c)\ninit x = 1, y = 1"
    )
    diagram = model.reduced.bifurcations({"c": (2.7, 4.15)}, cycles=True, depth=3)
    expected = [2.8324450279, 3.8373581684, 4.1242147321]
    assert values_of(diagram, "period_doubling") == pytest.approx(expected, abs=5e-7)
    assert [each.parent for each in diagram.cycles] == [None, 0, 1, 2]
    assert [each.born_at for each in diagram.cycles[1:]] == pytest.approx(expected)
    assert diagram.intervals["stable_cycle"] == [pytest.approx((2.7, 4.15))]


def test_the_end_of_a_doubled_branch_is_no_fold(monkeypatch):
    """A run finds the orbit of 16 rounds, whose branch is followed back to where it is born."""
    monkeypatch.setattr(search, "RUN_VALUES", 7)
    model = popc.loads(
        "param c = 2e-9\nx' = 1e9*(-1e18*y - 1e9*z)\ny' = 1e9*(1e-18*x + 0.2*y)\n"
        "z' = 1e9*(0.2 + z*(1e-9*x - 1e9*c))\ninit x = 1e9, y = 1e-9"
    )
    with pytest.warns(popc.PopcWarning, match="has no l1"):
        diagram = model.reduced.bifurcations({"c": (0, 4.2e-9)}, cycles=True, depth=3)
    assert len(values_of(diagram, "period_doubling")) == 4
    assert not values_of(diagram, "fold_of_cycles")
    assert len(diagram.intervals["stable_cycle"]) == 1
