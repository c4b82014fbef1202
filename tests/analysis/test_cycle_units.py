"""Cycles do not depend on the units of the variables, of the parameters or of time."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from analysis.test_units import UNITS, equations

import popc
from popc.runtime.cycles import search


@dataclass(frozen=True)
class Case:
    text: str
    window: tuple[float, float]
    # The kinds and places of the bifurcations of cycles, and where a cycle is stable.
    points: list[tuple[str, float]]
    stable: list[tuple[float, float]]
    branches: int
    # A value of p at which a run finds a cycle, with its period and leading multiplier.
    cycle: tuple[float, float, float] | None = None


CASES = {
    "prey": Case(
        equations(["x*(1 - x/p) - x*y/(1 + x)", "0.6*x*y/(1 + x) - 0.2*y"], x=0.8, y=0.6),
        (0.1, 4),
        [],
        [(2, 4)],
        1,
    ),
    "bautin": Case(
        equations(["g*x - y", "x + g*y"], "let g = p + q*(x^2 + y^2) - (x^2 + y^2)^2", x=0.9),
        (-0.4, 0.2),
        [("fold_of_cycles", -0.25)],
        [(-0.25, 0.2)],
        1,
        (-0.24, 2 * np.pi, np.exp(-0.48 * np.pi)),
    ),
    "mackey_glass": Case(
        equations(["2*x(t - p)/(1 + x(t - p)^10) - x"], x=0.5),
        (1.25, 1.35),
        [("period_doubling", 1.3249215)] * 2,
        [(1.25, 1.35)],
        4,
        (1, 3.11654441, -0.53427984),
    ),
    "circuit": Case(
        equations(
            ["(0.5*y - (0.5 + p)*x - 0.328578*x^3 + d)/0.6", "0.5*x + 0.1*y - z - d", "y"],
            "let d = 0.933578*(y - x)^3",
        ),
        (-0.6, -0.58),
        [
            *[("torus", -0.591650195)] * 2,
            ("branch_point_of_cycles", -0.5870289744),
            ("fold_of_cycles", -0.584334772),
        ],
        [(-0.6, -0.58)],
        3,
    ),
}


@cache
def loaded(text):
    with pytest.warns(popc.PopcWarning, match="never used"):
        return popc.loads(f"param P = 1, Q = 1\n{UNITS}{text}")


def in_units(text, seed, p=1.0):
    """Each unit is near 1e-9 or 1e9."""
    names, random = ["u1", "u2", "u3", "u4", "ut", "up", "uq"], np.random.default_rng(seed)
    sizes = 1e9 ** random.choice([-1, 1], len(names)) * random.uniform(1, 4, len(names))
    units = dict(zip(names, sizes, strict=True))
    return loaded(text).with_params(units | {"P": p * units["up"], "Q": units["uq"]}).reduced, units


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_branches_of_cycles(seed, name, monkeypatch):
    monkeypatch.setattr(search, "RUN_VALUES", 2)
    case = CASES[name]
    system, units = in_units(case.text, seed, case.window[1])
    diagram = system.bifurcations({"P": tuple(np.multiply(case.window, units["up"]))}, cycles=True)
    found = [(each.kind, each.params["P"] / units["up"]) for each in diagram.points if each.period]
    assert found == [(kind, pytest.approx(value, abs=1e-6)) for kind, value in case.points]
    stable = np.array(diagram.intervals["stable_cycle"]) / units["up"]
    assert stable == pytest.approx(np.array(case.stable), abs=1e-6)
    assert len(diagram.cycles) == case.branches


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.cycle])
def test_the_cycle_of_a_run(name):
    value, period, multiplier = CASES[name].cycle
    for seed in range(6):
        system, units = in_units(CASES[name].text, seed, value)
        cycle = system.cycle()
        assert cycle.stable and cycle.period / units["ut"] == pytest.approx(period, rel=1e-8)
        assert cycle.multipliers[:2] == pytest.approx([1, multiplier], abs=1e-6)


def test_a_curve_of_folds_of_cycles():
    system, units = in_units(CASES["bautin"].text, 7, 0.1)
    up, uq = units["up"], units["uq"]
    window = {"P": (-0.3 * up, 0.2 * up), "Q": (-0.5 * uq, uq)}
    curves = system.bifurcations(window, cycles=True).curves
    (fold,) = [each for each in curves if each.kind != "hopf"]
    assert fold.kind == "fold_of_cycles"
    p, q = fold.params["P"] / up, fold.params["Q"] / uq
    assert p == pytest.approx(-(q**2) / 4, abs=1e-8)
    assert (q.min(), q.max()) == pytest.approx((0, 1), abs=1e-3)
