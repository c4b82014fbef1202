"""Other units for the variables, the parameters or time change no point, kind or criticality.

Each model has its units as parameters: u1, u2, … for the variables, ut for time, and up and uq for
the varied parameters P and Q.
"""

import re
from functools import cache

import numpy as np
import pytest

import popc
from popc.runtime.continuation import line, plane

pytestmark = pytest.mark.filterwarnings("ignore:the equations conserve")
UNITS = "param u1 = 1, u2 = 1, u3 = 1, u4 = 1, ut = 1, up = 1, uq = 1\nlet p = P/up\nlet q = Q/uq\n"


def equations(rates, lets="", **start):
    """In the variables x, y, z and w, which may be read after a delay, as in x(t - p)."""
    names = dict(zip("xyzw", range(1, len(rates) + 1), strict=False))
    lines = [f"let {x} = {x.upper()}/u{i}" for x, i in names.items()]
    lines += [f"ut*d{x.upper()}/dt = u{i}*({rates[i - 1]})" for x, i in names.items()]
    lines += [f"init {x.upper()} = {value}*u{names[x]}" for x, value in start.items()]
    return re.sub(r"\(t - (\w+)\)", r"(t - \1*ut)", "\n".join([lets, *lines]))


POPULATION = """unit Cell {
    input I
    noise xi
    let x = X/u1
    let y = Y/u2
    0.01*ut*dX/dt = u1*(x - x^3/3 - y + I)
    ut*dY/dt = u2*(x + 1.05 + sqrt(0.006*ut)*xi)
}
population A[200] = Cell
couple A -> A: I += q*mean(pre.X(t - p*ut) - X)/u1
"""
# Its closure needs a quadrature.
SIGMOIDS = """unit Cell {
    input I
    noise xi
    ut*dX/dt = -X + u1*(tanh(X/u1/2 + I) + q*sqrt(ut)*xi)
}
population A[200] = Cell
couple A -> A: I += -3*mean(pre.X(t - p*ut))/u1
"""
PHASES = """unit Rotator(w) {
    phase th
    input I
    ut*dth/dt = w + I
}
population A[9] = Rotator(w ~ Lorentzian(2, q))
population B[9] = Rotator(w ~ Lorentzian(-2, q))
couple A -> A, A -> B, B -> A, B -> B: I += p/2*mean(sin(pre.th - th))
closure ott_antonsen
"""
# The text, the value of q, the ranges of p and q, and the kinds of points in one parameter.
MODELS = {
    "catalyst": (
        equations(
            ["5*v^2 - 2*x^2 - 10*x*y", "p*v - 0.1*y - 10*x*y", "0.0675*(v - q*z)"],
            "let v = 1 - x - y - z",
        ),
        0.4,
        [(0.5, 2), (0.1, 1.2)],
        "hopf fold hopf fold",
    ),
    "reactor": (
        equations(
            ["1 - x - r", "350 - y + 209.205*r + q*(p - y)"],
            "let r = 7.2e10*exp(-8750/y)*x",
            x=0.5,
            y=350,
        ),
        2.09205,
        [(280, 320), (1.5, 3)],
        "fold fold hopf",
    ),
    "mackey_glass": (
        equations(["q*x(t - p)/(1 + x(t - p)^10) - x"], x=0.5),
        2,
        [(0.1, 2.5), (1.5, 3)],
        "hopf hopf hopf hopf",
    ),
    "lorenz": (
        equations(["q*(y - x)", "x*(p - z) - y", "x*y - 8/3*z"]),
        10,
        [(0, 30), (6, 14)],
        "branch_point hopf hopf",
    ),
    "oscillator": (
        equations(["y", "p + q*x + x^2 - x*y"]),
        -0.5,
        [(-1, 0.9), (-1, 0.8)],
        "hopf fold",
    ),
    "epidemic": (
        equations(["-p*x*y + q*z", "p*x*y - y", "y - q*z"], x=0.99, y=0.01),
        0.1,
        [(0.5, 3), (0.05, 1)],
        "branch_point",
    ),
    "neural_mass": (
        equations(
            ["-x + s(16*x - 12*y(t - q) + p - 4)", "-y + s(15*x(t - q) - 3*y - 7)"],
            "let s(v) = 1/(1 + exp(-v))",
        ),
        0.1,
        [(-2, 4), (0, 0.5)],
        "fold fold fold fold",
    ),
    "population": (POPULATION + "adiabatic", 0.1, [(0, 0.6), (0.05, 0.15)], None),
    "sigmoids": (SIGMOIDS, 0.3, [(0, 1.5), (0, 0.5)], "hopf"),
    "phases": (PHASES, 1, [(0, 12), (0.5, 1.5)], "hopf fold branch_point branch_point"),
}


@pytest.fixture(autouse=True)
def _coarse_search(monkeypatch):
    """Most of the time goes into the search at each value of a parameter."""
    monkeypatch.setattr(line, "SEED_VALUES", 4)
    monkeypatch.setattr(plane, "LINES", 4)


@cache
def loaded(name):
    text, q, (span, _), _ = MODELS[name]
    with pytest.warns(popc.PopcWarning, match="never used"):
        return popc.loads(
            f"param P = {span[0] if name == 'oscillator' else span[1]}, Q = {q}\n{UNITS}{text}"
        )


def in_units(name, seed):
    """Each unit is 1e-9, 1 or 1e9, times a number up to 4. With no seed, all are 1."""
    names = ["u1", "u2", "u3", "u4", "ut", "up", "uq"]
    random, model = np.random.default_rng([seed or 0, *name.encode()]), loaded(name)
    sizes = 1e9 ** random.integers(-1, 2, len(names)) * random.uniform(1, 4, len(names))
    units = dict(zip(names, sizes if seed else np.ones(len(names)), strict=True))
    moved = {key: model.params[key] * units[unit] for key, unit in (("P", "up"), ("Q", "uq"))}
    return model.with_params(units | moved).reduced, units


@cache
def diagram(name, count, seed=None):
    """The points with their numbers in units of 1, and the kinds of the branches or curves."""
    system, units = in_units(name, seed)
    scales = {"P": units["up"], "Q": units["uq"]}
    spans = zip(scales, MODELS[name][2][:count], strict=False)
    found = system.bifurcations({key: tuple(scales[key] * np.array(x)) for key, x in spans})
    points = sorted(
        (
            [round(x / scales[key], 5) for key, x in each.params.items()],
            (each.kind, each.criticality, each.direction, each.mode),
            [*(x / scales[key] for key, x in each.params.items()), (each.omega or 0) * units["ut"]],
        )
        for each in found.points
    )
    shapes = sorted((x.kind, *sorted(set(x.criticality or ()) - {None})) for x in found.curves)
    stable = np.ravel(found.intervals.get("stable", [])) / units["up"]
    regions = sorted({x.stable_equilibria for x in getattr(found.stability_map, "regions", [])})
    kinds = [x[1] for x in points], len(found.branches), shapes, regions
    return kinds, [*np.ravel([x[2] for x in points]), *stable]


def check(name, count, seed):
    (kinds, numbers), (expected_kinds, expected) = diagram(name, count, seed), diagram(name, count)
    assert kinds == expected_kinds
    assert numbers == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert kinds[0] or kinds[2]


@pytest.mark.parametrize("name", MODELS)
def test_equilibria_and_their_roots(name):
    expected = in_units(name, None)[0].stability().equilibria
    for seed in (1, 2, 3):
        system, units = in_units(name, seed)
        found = system.stability().equilibria
        assert [x.stable for x in found] == [x.stable for x in expected]
        for own, other in zip(found, expected, strict=True):
            assert own.roots[0] * units["ut"] == pytest.approx(other.roots[0], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_one_parameter(name):
    # The search for equilibria is slow in these two.
    for seed in (1,) if name in ("sigmoids", "phases") else (1, 2):
        check(name, 1, seed)
    if kinds := MODELS[name][3]:
        assert [each[0] for each in diagram(name, 1)[0][0]] == kinds.split()


@pytest.mark.parametrize("name", ["catalyst", "mackey_glass", "oscillator"])
def test_two_parameters(name):
    check(name, 2, 1)
