"""What the statements `event` and `refractory` mean, before any system is derived."""

import pytest
import sympy

import popc
from popc.compiler.ir.atoms import COUPLED, Average, Local, Train, parameter
from popc.compiler.lowering.lower import lower
from popc.dsl.checking.check import read_program
from popc.dsl.diagnostics import Source

V, W = Local("A", "v"), Local("A", "w")


def population(body, top=""):
    text = f"param b = 2, c = 5\nunit U {{\ninput I\n{body}\n}}\npopulation A[9] = U\n{top}"
    return lower(read_program(Source("m.pop", text))).population("A")


def test_every_right_side_reads_the_state_just_before():
    (event,) = population("v' = I\nw' = 1\nevent e when v >= 1: v = w, w += v\nrefractory b").events
    jumps = [(each.variable, each.value, each.is_reset) for each in event.jumps]
    assert jumps == [(V, W, True), (W, W + V, False)]
    assert event.refractory == parameter("b")


def test_a_units_own_train_in_an_equation_is_a_jump():
    cells = population("v' = I\nc * w' = -w + b * e\nevent e when v >= 1: v = 0")
    assert cells.variables[1].drift == -W
    assert cells.events[0].jumps[1].value == W + parameter("b") / parameter("c")


def test_a_delayed_train_is_averaged_to_a_delayed_rate():
    coupling = "couple A -> A: I += mean((1 - v) * pre.e(t - b))"
    cells = population("v' = I\nevent e when v >= 1: v = 0", coupling)
    rate = Average("A", Train("A", "e"), parameter("b"))
    assert sympy.expand(cells.variables[0].drift - COUPLED * (1 - V) * rate) == 0


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("v < w", lambda v, w: v < w),
        ("v >= 1 and not w > 0", lambda v, w: v >= 1 and not w > 0),
        ("not (v <= 1 or w > 0) or v < -1", lambda v, w: not (v <= 1 or w > 0) or v < -1),
    ],
)
def test_the_level_is_positive_just_where_the_condition_holds(condition, holds):
    (event,) = population(f"v' = I\nw' = 1\nevent e when {condition}").events
    for v in (-2, 0, 2):
        for w in (-3, 3):
            assert bool(event.level.subs({V: v, W: w}) > 0) == holds(v, w)


def test_the_words_of_events_are_still_names():
    model = popc.loads(
        "param when = 2, after = 3, refractory = 4\n"
        "refractory * dx/dt = when - x\n"
        "event' = after -\n    event\n"
    )
    (state,) = model.moments.stability().equilibria
    assert (state.state["x"], state.state["event"]) == pytest.approx((2, 3))


def test_a_refractory_time_may_be_a_parameter_named_after():
    body = "v' = I\nevent when when v > 1: v = 0\nrefractory after after when"
    assert population(body, "param after = 1").events[0].refractory == parameter("after")
