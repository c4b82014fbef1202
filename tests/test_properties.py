"""Seeded random models: kernels against direct evaluation, and what must change no result."""

import math
import random
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import fuzz
import popc
from support import ROOT, python

FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "arctan", "abs")},
    "erf": np.vectorize(math.erf),
    "max": np.maximum,
    "where": np.where,
    "mean": np.mean,
    "exp": np.exp,
}


def expression(chance, names, depth):
    """Text that is valid both in the language and, with `where` for `if`, in numpy."""
    if not depth:
        return chance.choice([*names, *names, f"{chance.uniform(0.1, 2):.2f}"])
    a, b, c = (expression(chance, names, depth - 1) for _ in range(3))
    call = chance.choice(["sin", "cos", "tanh", "arctan", "abs", "erf"])
    forms = [f"{call}({a})", f"max({a}, {b})", f"if({a} < 0.123, {b}, {c})", f"exp(-({a})**2)"]
    return chance.choice(
        [f"({a} - {b})", f"{a}*{b}", f"({a} + -{b})", f"({a}/(2 + ({b})**2))", *forms]
    )


@pytest.mark.filterwarnings("ignore:dt = 0.01 is coarse:popc.PopcWarning")
@pytest.mark.parametrize("seed", range(8))
def test_the_kernels_of_a_random_model_follow_its_equations(seed):
    chance, dt, lag = random.Random(seed), 0.01, 3
    rates = [f"I + k*w + {expression(chance, ['x', 'y', 'k', 'w', 't'], 3)}" for _ in range(2)]
    source, target = expression(chance, ["X"], 2), expression(chance, ["x", "y"], 2)
    model = popc.loads(
        f"param k = 0.7, N = 70\nunit U(w) {{\ninput I\nx' = {rates[0]}\ny' = {rates[1]}\n"
        "init x = w, y = 1 - w\n}\npopulation A[N] = U(w ~ Uniform(0, 2))\nclosure cumulants(1)\n"
        f"couple A -> A: I += mean(({source.replace('X', 'pre.x(t - 0.03)')}) * pre.y) * ({target})"
    )
    for system, w in (("exact", (np.arange(70) + 0.5) / 35), ("moments", np.ones(1))):
        past, y = [w] * (lag + 1), 1 - w
        for step in range(12):
            known = FUNCTIONS | {
                "x": past[-1],
                "X": past[-1 - lag],
                "y": y,
                "w": w,
                "k": 0.7,
                "t": step * dt,
            }
            known["I"] = eval(f"mean(({source}) * y) * ({target})".replace("if", "where"), known)
            dx, dy = (eval(each.replace("if", "where"), known) for each in rates)
            past, y = [*past, past[-1] + dt * dx], y + dt * dy
        run = model.system(system).simulate(12 * dt, dt=dt, method="euler")
        found = [float(run[name][-1]) for name in ("mean(A.x)", "mean(A.y)")]
        assert found == pytest.approx([past[-1].mean(), y.mean()], rel=1e-9)


NAMED = """param {a} = 2.5, {b} = 1.3
param {c} = 0.04
unit {U} {{ input {I} ; noise {xi} ;\
{x}' = {I} - {x} - {x}^3 + sqrt({c}) * {xi} ; init {x} = 1 }}
population {P}[200] = {U}
couple {P} -> {P}: {I} += -{a} * mean(pre.{x}(t - {b}))
observe {o} = mean({P}.{x}^2)"""
PLAIN = dict(
    zip(
        ["a", "b", "c", "U", "I", "xi", "x", "P", "o"],
        ["a", "b", "c", "U", "J", "xi", "x", "P", "o"],
        strict=True,
    )
)
AWKWARD = "beta gamma lambda zeta I E S N Q in is np math dt i τ p"
AWKWARD += " values out ROW def None elementary count"


def numbers(cli, names, order):
    lines = NAMED.format(**names).split("\n")
    Path("m.pop").write_text(
        "\n".join(lines[k] for k in order).replace(";", "\n"), encoding="utf-8"
    )
    found = []
    for system in ("exact", "moments"):
        summary = cli(f"simulate m.pop --time 5 --seed 1 --json -o a.nc --system {system}").json[
            "summary"
        ]
        found += [each["final"] for each in summary.values()]
    found += cli("stability m.pop --json -o a.csv").json["equilibria"][0]["roots"][0]
    point = cli(f"hopf m.pop --vary {names['b']}=0:1.5 --json -o a.nc --plot a.png").json["points"][
        0
    ]
    swept = cli(
        f"sweep m.pop --vary {names['a']}=1,2 --time 2 --system moments "
        "--workers 1 --json -o s.nc --overwrite"
    )
    assert cli("compile m.pop").status == 0
    mean = f"mean({names['P']}.{names['x']})"
    return [*found, point["omega"], point["l1"], swept.json["points"][1]["measures"][mean]["final"]]


def test_renaming_and_reordering_change_no_result(cli):
    chance, words, expected = random.Random(0), AWKWARD.split(), numbers(cli, PLAIN, range(6))
    chance.shuffle(words)
    for first in (0, 8, 15):
        names = dict(zip(PLAIN, words[first:], strict=False))
        assert numbers(cli, names, chance.sample(range(6), 6)) == pytest.approx(expected, rel=1e-7)


def test_a_parameter_called_lambda_stays_apart_from_the_root():
    system = popc.loads("param lambda = 2\nx' = -lambda*x").moments
    (parameter,) = system.characteristic.free_symbols - {system.root}
    assert system.characteristic.subs({parameter: 2, system.root: -2}) == 0


def test_a_coupling_of_strength_0_changes_nothing():
    coupled = popc.load("one_population").with_params(c=0)
    text = coupled.text.replace("couple A", "#").replace("param c", "#").replace("input I", "")
    alone = popc.loads(text.replace(" + I", ""))
    roots = [each.moments.stability().equilibria[0].roots for each in (coupled, alone)]
    assert roots[0] == pytest.approx(roots[1], rel=1e-10)
    runs = [
        each.exact.simulate(1, dt=0.001, seed=1)["var(A.x)"].values for each in (coupled, alone)
    ]
    assert runs[0] == pytest.approx(runs[1], rel=1e-8)


@pytest.mark.parametrize(("system", "dt"), [("exact", 0.01), ("moments", None)])
def test_memory_does_not_grow_with_the_duration(system, dt):
    chosen, peaks = popc.load("mackey_glass").system(system), []
    for duration in (1, 10_000, 30_000):
        tracemalloc.start()
        chosen.simulate(duration, dt=dt, every=duration / 10)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_the_kernels_pass_their_tests_with_bounds_checking():
    chosen = (
        "papers_scheme or change_no_bit or shorter_than_a_step or never_stopped or an_uncoupled"
    )
    files = [
        "tests/runtime/test_exact.py",
        "tests/runtime/test_integrators.py",
        "tests/api/test_nothing_lost.py",
    ]
    done = python(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *files,
        "-k",
        chosen,
        cwd=ROOT,
        NUMBA_BOUNDSCHECK=1,
    )
    assert done.returncode == 0, done.stdout


def test_damaged_models_raise_only_popcs_own_errors():
    outcomes = [fuzz.attempt(fuzz.damaged(random.Random(seed))) for seed in range(300)]
    assert 0 < sum(outcomes) < len(outcomes)
