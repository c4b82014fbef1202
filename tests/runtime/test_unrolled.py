"""The step that is written out for one system, against references and against the general one."""

import ast
import re

import numpy as np
import pytest

import popc
from popc.runtime.field.runs import runge_kutta, stiffness
from popc.runtime.field.runs.known_calls import split
from popc.runtime.native import elementary, objects, passes

pytestmark = pytest.mark.skipif(
    not (objects.CAN_LINK and passes.CAN_OPTIMISE), reason="only the general step runs here"
)


@pytest.fixture
def written(monkeypatch):
    """The addresses of the steps that runs have asked for, which they do at their first review."""
    addresses, unrolled_step = [], runge_kutta.unrolled_step

    def noting(*arguments):
        addresses.append(unrolled_step(*arguments))
        return addresses[-1]

    monkeypatch.setattr(runge_kutta, "unrolled_step", noting)
    monkeypatch.setattr(stiffness, "_LEAST_UNROLLED", 0)
    return addresses


@pytest.mark.parametrize("tau", [0, 0.004, 0.7])
def test_a_driven_equation_with_a_delay_of_any_length(tau, written):
    # The drive makes sin t the solution. The start decays at any delay, since 2 > 1.
    drive = "cos(t) + 2*sin(t) + sin(t - tau)"
    text = (
        f"param tau = 1\nx' = -2*x - x(t - tau) + {drive}\ny' = x(t - tau) - sin(t - tau) + x - y"
    )
    run = popc.loads(text).with_params(tau=tau).moments.simulate(200, every=0.1, rtol=1e-9)
    late = run.sel(t=slice(100, None))
    t = late.t.values
    assert written and all(written)
    assert late["x"].values == pytest.approx(np.sin(t), abs=1e-8)
    assert late["y"].values == pytest.approx((np.sin(t) - np.cos(t)) / 2, abs=1e-8)


def test_it_differs_from_the_general_step_by_rounding(written, monkeypatch):
    reduced = popc.load("two_populations").with_init("A.x = 0", "B.x = 0.5").reduced
    unrolled = reduced.simulate(20, every=0.1, rtol=1e-10).to_dataarray().values
    monkeypatch.setattr(stiffness, "_LEAST_UNROLLED", np.inf)
    general = reduced.simulate(20, every=0.1, rtol=1e-10).to_dataarray().values
    assert len(written) == 1 and written[0]
    assert unrolled == pytest.approx(general, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("tau", [0, 0.02, 0.7])
def test_functions_of_the_past_and_of_the_present(tau, written):
    """x is drawn to s = sin t. Each term in it is matched by one in s, which the library's own
    functions compute, so that all of them cancel.
    """
    forms = ["sin({0})", "cos({0}*{1})", "tan({0})", "exp(-{0})", "atan(3*{0})", "sinh({0})"]
    forms += ["cosh({0})", "tanh(exp({0}) - {1})", "exp(tanh({0}))", "atan({1})"]
    forms += ["if({0} > -0.5, log({0} + 0.6)*({0} + 0.5)^4, 0)", "sinh({1})/cosh(2*{1})"]
    terms = " + ".join(each.format("x(t - tau)", "x") for each in forms)
    matched = " + ".join(each.format("(s*cos(tau) - c*sin(tau))", "s") for each in forms)
    matched = re.sub(r"atan|sinh|cosh|tanh", lambda name: name[0].capitalize(), matched)
    text = f"""
        param tau = 1
        let Sinh(u) = (exp(u) - exp(-u))/2
        let Cosh(u) = (exp(u) + exp(-u))/2
        let Tanh(u) = 1 - 2/(exp(2*u) + 1)
        let Atan(u) = atan2(2*u, 1 + s^2 + c^2)
        s' = c
        c' = -s
        x' = c + 4*(s - x) + ({terms} - ({matched}))/20
        init c = 1
    """
    run = popc.loads(text).with_params(tau=tau).moments.simulate(200, every=0.1, rtol=1e-9)
    late = run.sel(t=slice(100, None))
    assert written and all(written)
    assert late["x"].values == pytest.approx(np.sin(late.t.values), abs=1e-7)


def test_only_calls_that_vary_and_need_no_stage_are_taken_ahead():
    source = """def rates(t, values, p, out):
        x = values[0]
        past = values[1]
        w = exp(past) * p[0]
        v = w * x
        out[0] = sin(v) + cos(p[0]) + tanh(w + sin(t)) * exp(x + log(past)) + erf(past)
    """
    found = split(ast.parse(source).body[0], 2, [1], elementary.NAMES)
    assert found.functions == ["exp", "tanh", "log"]
    assert ast.unparse(found.rates.body[-1].value) == (
        "sin(v) + cos(p[0]) + values[3] * exp(x + values[4]) + erf(past)"
    )
    arguments = [ast.unparse(each.value) for each in found.arguments.body[-3:]]
    assert arguments == ["past", "w + sin(t)", "past"]


def test_a_sum_of_hundreds_of_terms(written):
    """Beside the oscillation, which has the amplitude 0.1, they are all negligible."""
    terms = [f"x^{i % 20 + 6}*y^{i // 20 + 6}/{1000 + i}" for i in range(300)]
    parts = {f"s{i}": " + ".join(terms[i : i + 20]) for i in range(0, 300, 20)}
    text = "".join(f"let {name} = {part}\n" for name, part in parts.items())
    model = popc.loads(f"{text}x' = y + {' + '.join(parts)}\ny' = -x\ninit x = 0.1")
    run = model.moments.simulate(300, rtol=1e-10)
    assert written and all(written)
    assert run["x"].values == pytest.approx(0.1 * np.cos(run.t.values), abs=1e-7)


def test_a_blow_up_is_still_reported(written):
    model = popc.loads("x' = x^2\ny' = cos(300*t)*x\ninit x = 0.1")
    with pytest.raises(popc.ComputationError, match=r"t = (10|9\.9999)"):
        model.moments.simulate(20)
    assert written and all(written)
