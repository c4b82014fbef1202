"""A catalogue of wrong models, and the stated limits.

A file lists all its messages, in lines of the form: #> line:column words | more words
"""

import re
from pathlib import Path

import pytest

import popc

MISTAKES = sorted((Path(__file__).parent / "mistakes").glob("*.pop"))


@pytest.mark.parametrize("path", MISTAKES, ids=lambda path: path.stem)
def test_all_of_a_files_mistakes_are_reported_at_once_and_no_others(path, cli):
    expected = re.findall(r"^#> (\d+:\d+) (.*)", path.read_text(encoding="utf-8"), re.M)
    outcome = cli("check", path)
    messages = outcome.err.split(f"{path}:")[1:]
    assert [each.split(": ")[0] for each in messages] == [place for place, _ in expected], (
        outcome.err
    )
    for message, (_, words) in zip(messages, expected, strict=True):
        assert "^" in message and all(each in message for each in words.split(" | ")), message
    assert outcome.status == (0 if "warning:" in expected[0][1] else 2)


def chain(line, count):
    return "\n".join(line.format(k + 1, k) for k in range(count))


UNIT = "unit U {{\ninput I\nx' = -x + I\n}}\npopulation A[9] = U\ncouple A -> A: I += {}"
TOO_LARGE = {
    "file": ("#" * 2**20 + "\nx' = 1", "1 MiB"),
    "brackets": ("x' = " + "(" * 5000 + "x" + ")" * 5000, "nest more than 100"),
    "signs": ("x' = " + "-" * 20_000 + "x", "nested too deeply"),
    "sum": ("x' = " + "x+" * 200_000 + "x", "more than 50000"),
    "doubling": (
        "let a0 = x\n" + chain("let a{0} = sin(a{1}) + cos(a{1})", 60) + "\nx' = a60",
        "operations",
    ),
    "squaring": ("let a0 = 9\n" + chain("let a{0} = a{1}*a{1}", 60) + "\nx' = a60", "range"),
    "calls": (
        "let f0(u) = sin(u)\n" + chain("let f{0}(u) = f{1}(u) - f{1}(u)", 60) + "\nx' = f60(x)",
        "calls",
    ),
    "chain": (
        "let a0 = x\n" + chain("let a{0} = a{1}", 3000) + "\nx' = a3000",
        "nested too deeply",
    ),
    "names": (chain("param a{0} = {1}", 6000) + "\nx' = 1", "more than 5000 names"),
    "errors": (chain("x{0}' = y{1}", 3000), "unknown name"),
    "pairwise": (UNIT.format("mean((pre.x - x)^5000)"), "more than 100 averages"),
    "closure": (UNIT.format("0") + "\nclosure cumulants(100000)", "equations"),
}


@pytest.mark.parametrize(("text", "words"), TOO_LARGE.values(), ids=TOO_LARGE)
def test_past_a_limit_a_model_is_refused_briefly(text, words, cli):
    Path("m.pop").write_text(text)
    outcome = cli("check m.pop")
    assert outcome.status == 2 and words in outcome.err and len(outcome.err) < 20_000


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("tau=-1", "tau = -1"),
        ("N=0", "N = 0"),
        ("N=2.5", "N = 2.5"),
        ("D=-1e-4", "D = -0.0001"),
        ("eps=0", "eps = 0"),
        ("c=nan", "c must be a finite number"),
        ("c=0,5", "Write 0.5"),
        ("Eps=1", "Did you mean 'eps'"),
        ("N=1e12", "GiB"),
    ],
)
def test_values_that_make_no_sense_are_refused_before_the_run(cli, setting, words):
    outcome = cli("simulate one_population --time 1e4 --set", setting)
    assert outcome.status == 2 and words in outcome.err


def test_an_oversized_delay_buffer_is_refused():
    model = popc.loads("unit U {\nx' = -x(t - 100)\n}\npopulation A[1000000] = U")
    with pytest.raises(popc.ArgumentError, match="GiB of history"):
        model.exact.simulate(200, dt=0.01)
