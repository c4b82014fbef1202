"""An analysis of a truncated closure says so in its last line."""

import pytest

import popc
from popc.compiler.closures.truncation import suits_density, truncated_closures
from popc.compiler.derivation import Derivation
from popc.dsl.diagnostics import Source


def network(rate, more="", size=9, spread="= 1"):
    unit = f"unit U(eta) {{\nnoise xi\ndx/dt = {rate}\n}}" if "xi" in rate else None
    unit = unit or f"unit U(eta) {{\ndx/dt = {rate}\n}}"
    text = f"{unit}\npopulation A[{size}] = U(eta {spread})\n{more}"
    return Derivation(Source("model", text), [], {}).network


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (("eta - x + xi",), ()),
        (("eta - x + x*xi", "observe s = var(A.x)"), ()),
        (("eta - x + xi", "observe s = mean(tanh(A.x))"), ()),
        (("eta - x + x*xi", "observe s = mean(tanh(A.x))"), ("gaussian",)),
        (("eta - x + xi", "observe s = mean(A.x^4)", 9, "~ Uniform(0, 1)"), ("gaussian",)),
        (("eta - x + xi", "observe s = mean(A.x^2)\nclosure cumulants(1)"), ("cumulants(1)",)),
        (("1 - eta*x + xi", "", 9, "~ Normal(1, 0.1)"), ("gaussian",)),
        (("eta - x^3 + xi", "closure cumulants(4)"), ("cumulants(4)",)),
        (("eta - x^3", "", 1), ()),
        (("eta - x^3 + xi", "", 1), ("gaussian",)),
    ],
)
def test_a_closure_is_truncated_only_if_it_drops_something(arguments, names):
    assert truncated_closures(network(*arguments)) == names


def test_the_density_needs_private_noise_and_no_common_one():
    assert suits_density(network("eta - x^3 + xi"))
    assert not suits_density(network("eta - x^3"))
    assert not suits_density(network("eta - x^3 + xi + shared", "noise shared"))


@pytest.mark.parametrize("command", ["stability", "response --to b", "hopf --vary tau=0:0.1"])
def test_the_tables_end_with_the_line(cli, command):
    outcome = cli(f"{command} one_population")
    last = outcome.out.splitlines()[-1]
    assert "closure gaussian" in last and "--system density" in last and not outcome.err


@pytest.mark.parametrize("name", ["mackey_glass", "kuramoto"])
def test_exact_equations_have_none(name):
    assert "truncation" not in repr(popc.load(name).reduced.stability())
