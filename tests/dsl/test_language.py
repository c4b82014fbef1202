import math

import pytest
import sympy

import popc
from support import symbolic_rates


def value(expression):
    return popc.loads(f"param a = {expression}\nx' = a").params["a"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/3", 1 / 3),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("2*-3", -6),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1e-4 + .5 + 2.", 2.5001),
        ("2*pi", 2 * math.pi),
        ("arctan(1) - atan(1) + erf(0) + abs(-2)", 2),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("step(0) + 2*step(-1e-9)", 1),
        ("if(1 < 2 and not 2 <= 1, 3, 4)", 3),
        ("if(1 == 2 or 1 != 1, 3, 4)", 4),
        ("pulse(0, 0.5)", 0.75 / (2 * math.pi * 0.25)),
    ],
)
def test_expressions_mean_what_they_do_on_paper(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


def test_a_line_goes_on_in_brackets_and_around_operators():
    assert value("(1 +\n 2  # comment\n) *\n\n 3\n - 4") == 5


def test_statements_come_in_any_order():
    lines = [
        "param N = 3, k = 2",
        "unit U {\n x' = -f(x)\n}",
        "population P[N] = U",
        "let f(v) = k*v",
    ]
    forward, backward = (popc.loads("\n".join(each)).moments for each in (lines, lines[::-1]))
    assert list(forward.equations) == list(backward.equations)


def test_a_units_names_hide_the_top_levels_and_a_users_hide_built_in_ones():
    model = popc.loads("""
        param a = 1, exp = 3
        unit U(a = 7) {
            x' = a + exp
        }
        population P[5] = U
        y' = a
    """)
    rates = symbolic_rates(model.moments)
    assert rates["mean(P.x)"] == 7 + sympy.Symbol("exp")
    assert rates["y"] == sympy.Symbol("a")


def test_a_delayed_let_delays_all_that_is_in_it():
    system = popc.loads("param tau = 1\nlet m = x * sin(t)\nx' = m(t - tau)").moments
    t, tau = sympy.symbols("t tau")
    assert symbolic_rates(system)["x"] == system.variables["x"].subs(t, t - tau) * sympy.sin(
        t - tau
    )


def test_an_error_shows_its_place_its_cause_and_a_near_name():
    with pytest.raises(popc.ModelError) as caught:
        popc.loads("param gamma = 1\ndx/dt = -gama * x\n", name="decay.pop")
    heading, line, caret, remedy = str(caught.value).split("\n")
    assert heading.startswith("decay.pop:2:10: error:") and "gama" in heading
    assert line.index("gama") == caret.index("^^^^")
    assert "'gamma'" in remedy
