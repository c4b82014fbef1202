"""A verdict, its reasons and its table say the same, on made-up runs and in any units."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from pytest import approx

import popc
from popc.core.runs import Run
from popc.results.compared_runs import ComparedRuns
from popc.results.comparison import Comparison
from popc.runtime.abi import EXACT, MOMENTS, REDUCED, Statistic, Variable
from popc.runtime.comparison.frames import Structure
from popc.runtime.comparison.nodes import Standard
from popc.runtime.comparison.trials import Trial
from popc.runtime.comparison.verdict import judge
from popc.runtime.measures.nodes import Windows
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Recording

T = np.linspace(0, 1, 2000)
X = Variable("A", "x")
MEAN, VARIANCE = Statistic.cumulant(X), Statistic.cumulant(X, X)
GLOBAL, RATE = Statistic.cumulant(Variable("", "g")), Statistic.observable("rate")


def recording(amplitude=1.0, cycles=10.3, sharpness=0.1, offset=0.0, variance=1.0, noise=0.0):
    wave = np.exp(sharpness * (np.sin(2 * np.pi * cycles * T) - 1))
    mean = offset + 2 * amplitude * (wave - wave.mean()) / np.ptp(wave) + noise
    quantities = {MEAN: mean, VARIANCE: variance + 0 * T, GLOBAL: 70 + mean, RATE: np.exp(mean / 3)}
    return Recording(T, quantities, "heun", T[1], T[1])


def of_units(size, seed=None, **shape):
    """With a seed, the mean fluctuates by σ/√N."""
    white = np.random.default_rng(seed).standard_normal(len(T)) * (seed is not None)
    noise = scipy.signal.lfilter([0.19**0.5], [1, -0.9], white) / size**0.5
    return replace(recording(noise=noise, **shape), sizes={"A": size}, is_noisy=seed is not None)


def compared(exact, moments, reduced=None):
    made = {EXACT: exact, MOMENTS: moments, REDUCED: reduced or moments}
    fields = {system: Windows(each, 0.0) for system, each in made.items()}
    units = Standard(fields.pop(EXACT), Structure())
    trials = {key: Trial(x.whole, units.errors(x), [], windows=x) for key, x in fields.items()}
    runs = {key: Run(None, key, RunOptions(1, 0), 0.0, x) for key, x in made.items()}
    judgement = judge(units.windows.whole, trials)
    return Comparison(None, EXACT, ComparedRuns(runs, units, None, trials, judgement))


def at_random(seed):
    random = np.random.default_rng(seed)
    true = {
        "amplitude": random.choice([0, 0.1, 1, 3]),
        "cycles": random.choice([2.3, 6.1, 20.7]),
        "sharpness": random.choice([0.1, 2, 30]),
        "offset": random.choice([0, 2, 100]),
        "variance": 1,
    }

    def field():
        factors = random.choice([1, 1, 1, 1, 1, 1, 1.05, 0.8, 0.5, 3], len(true))
        shape = {key: x * factor for (key, x), factor in zip(true.items(), factors, strict=True)}
        return recording(**shape | ({"amplitude": random.choice([0, 1])} if seed % 7 == 0 else {}))

    exact = of_units(random.choice([100, 10_000]), seed if seed % 3 else None, **true)
    return exact, field(), field() if seed % 2 else None


def printed_table(text):
    """By quantity and measure: three values and two errors, as a reader sees them."""
    lines = [x for x in text.split("\n\n")[0].split("\n") if x.startswith(" ")][1:]
    return {tuple(row[:2]): row[2:] for row in (re.split(r"\s\s+", x.strip()) for x in lines)}


QUOTED = re.compile(
    r"(?:The ([a-z ]+) of )?(\S+) is (?:off by (\d+)% of its spread. Its average is )?"
    r"(\S+) for the units, and (\S+) in the (\w+) system"
)
COLUMNS = {"moments": 1, "reduced": 2}


def check_agreement(table, column, reason):
    """Every difference in the table is small, or the reason owns up to it."""
    for (name, measure), cells in table.items():
        if name == "all" or (name.startswith("var") and "means agree" in reason):
            continue
        assert cells[column + 2] == "-" or float(cells[column + 2][:-1]) <= 10
        ours, theirs = cells[0], cells[column]
        if measure == "class":
            differs = ours != theirs
        elif measure == "distance":
            differs = float(theirs) > 0.101
        elif "-" not in (ours, theirs) and (measure != "mean" or name.startswith("var")):
            differs = float(ours) != approx(float(theirs), rel=0.113)
        else:
            continue
        assert not differs or "Larger differences" in reason, (name, measure)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_no_reason_contradicts_the_table(first):
    verdicts = set()
    for seed in range(first, first + 30):
        found = compared(*at_random(seed))
        table = printed_table(str(found))
        verdicts.add(found.verdict)
        for system, column in COLUMNS.items():
            errors = [cells[column + 2] for key, cells in table.items() if key[0] != "all"]
            largest = max(float(each[:-1]) for each in errors if each != "-")
            assert table["all", "largest error"][column + 2] == f"{largest}%"
            grade = "holds" if largest <= 10 else "doubtful" if largest <= 30 else "fails"
            assert table["all", "verdict"][column + 2] == found.verdicts[system] == grade
        assert (found.verdict == "holds") == (set(found.verdicts.values()) == {"holds"})
        for reason in found.reasons:
            if agreeing := re.match(r"The (\w+) system('s means)? agree", reason):
                check_agreement(table, COLUMNS[agreeing[1]], reason)
            elif quoted := QUOTED.match(reason):
                measure, name, distance, ours, theirs, system = quoted.groups()
                cells, column = (
                    table[name, "mean" if distance else measure or "mean"],
                    COLUMNS[system],
                )
                assert [ours, theirs] == [cells[0], cells[column]], (seed, reason)
                cells = table[name, "distance"] if distance else cells
                assert float(cells[column + 2][:-1]) >= 10
                assert not distance or float(cells[column]) == approx(
                    int(distance) / 100, abs=6e-3, rel=1e-3
                )
            else:
                assert reason.startswith(("The adiabatic step", "Only variances")), reason
    assert verdicts == {"holds", "doubtful", "fails"}


@pytest.mark.parametrize("sharpness", [0.1, 30])
@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize(
    ("amplitude", "verdict"), [(0.95, "holds"), (0.8, "doubtful"), (0.5, "fails")]
)
def test_an_amplitude_counts_where_the_distribution_hardly_shows_it(
    sharpness, offset, amplitude, verdict
):
    shape = {"sharpness": sharpness, "offset": offset}
    found = compared(of_units(10**6, **shape), recording(amplitude, **shape))
    error = next(
        x
        for x in found.errors["moments"]
        if (x["kind"], x["quantity"]) == ("amplitude", "mean(A.x)")
    )
    assert [error[key] for key in ("exact", "field", "error")] == approx(
        [1, amplitude, 1 - amplitude - 3e-3], abs=3e-3
    )
    assert found.verdict == verdict


def test_clean_cycles_of_unlike_height_do_not_hold_for_want_of_units():
    found = compared(of_units(100, amplitude=0.4), recording(0.2))
    assert found.verdict == "doubtful"
    assert found.reasons[0].startswith("The amplitude of")


def in_units(made, size, span):
    quantities = {key: x * size**key.order for key, x in made.quantities.items()}
    return replace(made, times=span * made.times, quantities=quantities)


@pytest.mark.parametrize("seed", range(15))
def test_no_verdict_depends_on_the_units(seed):
    def errors(size, span):
        found = compared(*(in_units(x, size, span) for x in at_random(seed)[:2]))
        return found.verdict, {
            (x["kind"], x["quantity"]): x["error"] for x in found.errors["moments"]
        }

    verdict, expected = errors(1, 1)
    for size, span in [(1e-9, 1e9), (1e9, 1e-9)]:
        assert errors(size, span) == (verdict, approx(expected, abs=1e-3))


def test_the_spikes_of_hodgkin_and_huxleys_units_are_half_as_high_as_the_closures():
    found = popc.loads(HODGKIN_HUXLEY).compare(60, seed=1)
    amplitudes = [found.measures[x]["mean(P.V)"]["amplitude"] for x in ("exact", "moments")]
    assert amplitudes == approx([23.9, 50.7], rel=0.1)
    assert found.verdict == "fails" and found.reasons[0].startswith("The amplitude of mean(P.V)")
    assert "agree" not in " ".join(found.reasons)
    assert "Where it reads 30.0%, it is larger" in str(found)


def test_a_wide_frozen_spread_does_not_excuse_a_wrong_amplitude():
    """The mean of g⁴ is 1/5, and that of a normal g with the same variance is 1/3."""
    found = popc.loads(
        "unit U(g, a) {\nx' = a - x + g^4*sin(t)\ninit x = a\n}\n"
        "population P[200] = U(g ~ Uniform(-1, 1), a ~ Normal(0, 5))"
    ).compare(100, seed=1)
    amplitudes = [found.measures[x]["mean(P.x)"]["amplitude"] for x in ("exact", "moments")]
    assert amplitudes == approx([2**-0.5 / 5, 2**-0.5 / 3], rel=2e-3)
    assert found.verdict != "holds" and found.reasons[0].startswith("The amplitude of mean(P.x)")


HODGKIN_HUXLEY = """
param N = 500, Iext = 10, sig = 1, J = 0.1, Vrev = 0, ar = 1.1, ad = 0.19
unit HH {
    input g
    noise xi
    let an = 0.01*(V + 55)/(1 - exp(-(V + 55)/10))
    let bn = 0.125*exp(-(V + 65)/80)
    let am = 0.1*(V + 40)/(1 - exp(-(V + 40)/10))
    let bm = 4*exp(-(V + 65)/18)
    let ah = 0.07*exp(-(V + 65)/20)
    let bh = 1/(1 + exp(-(V + 35)/10))
    let ions = 36*n^4*(V + 77) + 120*m^3*h*(V - 50) + 0.3*(V + 54.4)
    dV/dt = Iext - ions - J*g*(V - Vrev) + sig*xi
    dn/dt = an*(1 - n) - bn*n
    dm/dt = am*(1 - m) - bm*m
    dh/dt = ah*(1 - h) - bh*h
    dy/dt = ar/(1 + exp(-0.2*(V - 2)))*(1 - y) - ad*y
    init V ~ Normal(-65, 2), n = 0.32, m = 0.05, h = 0.6
}
population P[N] = HH
couple P -> P: g += mean(pre.y)
"""
