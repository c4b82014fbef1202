"""What the density system refuses or warns of, and the options of its grid."""

import numpy as np
import pytest

import popc
from popc import ArgumentError, ComputationError, PopcWarning
from support import population

WELL = population("dx/dt = x - x^3 + I + sqrt(2*D)*xi", "D = 0.3, k = 1", "k*(mean(pre.x) - x)")
NORMAL = population("dx/dt = 1 - x + xi")
PHASES = population("phase theta\ndtheta/dt = 1 - sin(theta) + sqrt(2*D)*xi", "D = 0.5")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (WELL.with_params(D=0), "too weak .* there is none.*--system moments"),
        (WELL.with_params(D=0.002, k=0.2), "too weak .* between its wells so rarely"),
        (PHASES.with_params(D=1e-9), "too weak"),
        (population("dx/dt = 1 + xi"), "A.x has no stationary density.* spread without bound"),
        (population("dx/dt = x*(1 - x) + 2*x*xi\ninit x = 1"), "gather at A.x = 0"),
    ],
)
def test_what_no_grid_resolves_is_refused(model, message):
    with pytest.raises(ComputationError, match=message):
        model.density.stability()


def test_a_range_stops_short_of_no_noise():
    with pytest.warns(PopcWarning, match=r"D is followed only from 0.0[0-9]+ to 0.6"):
        diagram = WELL.density.bifurcations({"D": (0, 0.6)}, rtol=1e-3)
    assert 0 < diagram.ranges["D"][0] < 0.1
    assert [x.params["D"] for x in diagram.points] == pytest.approx([0.456947], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*error is estimated")
def test_an_average_that_does_not_exist_is_left_open():
    for model in (
        population("dx/dt = 1 - x + 1.45*x*xi\ninit x = 1"),
        population("dx/dt = 1 - x + xi", rest="observe z = mean(exp(1.1*A.x^2))"),
    ):
        with pytest.warns(PopcWarning, match="left open: it rests on the density's far tails"):
            (found,) = model.density.stability(rtol=1e-3).equilibria
        assert np.isnan([*found.state.values(), *found.observables.values()]).sum() == 1
        assert found.state["mean(A.x)"] == pytest.approx(1, rel=1e-3)


def test_a_side_that_is_left_out_is_named():
    model = population("dx/dt = x - x^3 + 0.5*x*xi\ninit x ~ Normal(0.1, 1)")
    with pytest.warns(PopcWarning, match=r"Only states with A.x > 0 are sought"):
        model.density.stability()


def test_units_may_not_start_or_drift_where_their_noise_is_undefined():
    with pytest.raises(ArgumentError, match=r"start beyond A.x = 0, where their equations are"):
        population("dx/dt = 1 - x + sqrt(x)*xi\ninit x ~ Normal(1, 0.5)").density.simulate(1)
    with pytest.raises(ComputationError, match=r"the drift takes units across A.x = 0"):
        population("dx/dt = 1 - t - x + sqrt(x)*xi\ninit x = 1").density.simulate(4)


def test_a_runaway_is_no_number():
    with pytest.raises(ComputationError, match=r"no grid follows them|grows without bound"):
        population("dx/dt = x^2 + xi\ninit x = 1").density.simulate(3)


def test_a_given_grid_is_used_and_its_error_is_stated(cli):
    with open("normal.pop", "w", encoding="utf-8") as file:
        file.write(NORMAL.text)
    for command in ("stability", "simulate --time 9"):
        outcome = cli(f"{command} normal.pop --system density --cells 40 --domain A.x=-1:3 --json")
        found, grid = outcome.json, outcome.json["discretisation"]
        state = found["equilibria"][0]["state"] if "equilibria" in found else found["summary"]
        variance = state["var(A.x)"] if "equilibria" in found else state["var(A.x)"]["final"]
        assert (grid["cells"], grid["domain"]["A.x"]) == ({"A.x": 40}, pytest.approx([-1, 3]))
        assert 0.01 < abs(variance / 0.5 - 1) < grid["error"] < 0.5
        assert "cuts the density off" in outcome.err and "above rtol" in outcome.err


def test_rtol_sets_the_error():
    results = [WELL.with_params(D=0.6).density.stability(roots=1, rtol=x) for x in (1e-3, 1e-9)]
    loose, tight = (each.discretisation for each in results)
    assert tight.error <= 1e-9 and tight.cells["A.x"] > loose.cells["A.x"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NORMAL.density.stability(cells=3), "cells takes a whole number"),
        (lambda: NORMAL.density.stability(cells={"A.y": 50}), "names A.y.* It takes A.x"),
        (lambda: NORMAL.density.stability(cells=10**6), "would take too long"),
        (lambda: NORMAL.density.stability(domain="A.x=3:1"), "LOW below HIGH"),
        (lambda: NORMAL.density.stability(domain="A.x=50:60"), "never reach this domain"),
        (lambda: PHASES.density.simulate(1, domain="A.theta=0:1"), "A phase fills its circle"),
        (lambda: NORMAL.density.simulate(1, rtol=1e-13), "between 1e-10 and 0.1"),
        (lambda: NORMAL.density.simulate(1, method="heun"), "method must be radau"),
        (lambda: NORMAL.density.simulate(1, units=2), "no single units"),
        (lambda: NORMAL.moments.stability(rtol=1e-3), "the moments system has none"),
        (lambda: NORMAL.exact.simulate(1, cells=50), "the exact system has none"),
        (lambda: WELL.density.bifurcations({"k": (0, 1)}, cycles=True), "only for closures"),
        (lambda: WELL.density.export("xpp"), "cannot be exported"),
        (lambda: WELL.density.portrait(), "no phase plane"),
        (lambda: popc.load("one_population").density.cycle(), "units with one variable"),
        (lambda: population("dx/dt = sin(t) - x + xi").density.stability(), "time itself"),
        (
            lambda: population("dx/dt = 2 - x + sqrt(x - a)*xi\ninit x = 2", "a = 0").density.hopf(
                {"a": (0, 1)}
            ),
            "moves an end of the range of A.x",
        ),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(call, message):
    with pytest.raises(ArgumentError, match=message):
        call()


def test_a_closure_that_does_not_fit_is_no_obstacle():
    model = population("dx/dt = 1 - x + xi", rest="closure ott_antonsen")
    with pytest.raises(popc.ModelError):
        model.moments.stability()
    assert model.density.stability().equilibria[0].state["var(A.x)"] == pytest.approx(0.5, rel=1e-5)
