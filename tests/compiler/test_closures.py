"""Cumulants, noise and spreads: against Itô's formula on moments, and against many units."""

import math

import numpy as np
import pytest
import sympy

import popc
from support import final, rates_at, symbolic_rates


def population(body, top="", arguments="", bound="", size=50000):
    text = f"unit U{arguments} {{; {body}; }}; population P[{size}] = U{bound}; {top}"
    return popc.loads(text.replace(";", "\n"))


def assert_agree(model, time, tolerance, system="moments", **options):
    exact = model.exact.simulate(time, seed=4, every=time / 10, **options)
    field = model.system(system).simulate(time, seed=4, every=time / 10, **options)
    assert set(field) >= set(model.system(system).variables) != set()
    for name in field:
        assert field[name].values == pytest.approx(exact[name].values, abs=tolerance), name


@pytest.mark.parametrize("order", [3, 5, 8])
def test_cumulant_equations_are_the_moment_hierarchy_truncated(order):
    model = population(
        "noise xi; x' = 1 + x - x^3 + sqrt(1 + x^2)*xi", f"closure cumulants({order})"
    )
    random = np.random.default_rng(order)
    cumulants = [*random.normal(size=order) / 2, 0, 0]
    moments = [1.0]
    for n in range(order + 2):
        moments.append(sum(math.comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1)))
    rates = []
    for n in range(1, order + 1):
        change = n * (moments[n - 1] + moments[n] - moments[n + 2])
        change += n * (n - 1) / 2 * (moments[n - 2] + moments[n])
        rates.append(
            change - sum(math.comb(n, k + 1) * rates[k] * moments[n - 1 - k] for k in range(n - 1))
        )
    names = list(model.moments.variables)
    found = rates_at(model, dict(zip(names, cumulants, strict=False)))
    assert [found[name] for name in names] == pytest.approx(rates, rel=1e-10)


def test_fourth_order_for_three_variables_is_exact_for_a_linear_unit():
    model = population(
        "noise xi, eta; x' = -x + y + 0.3*x*xi; y' = -y + z + 0.5*xi + 0.2*eta; z' = -z - x/2;"
        "init x ~ Uniform(0, 1), z ~ Uniform(-1, 1)",
        "closure cumulants(4)",
        size=400000,
    )
    assert len(model.moments.variables) == 34
    assert_agree(model, 1, 2e-3, dt=0.005)


def test_an_oversized_closure_is_refused_with_its_size():
    model = population("a' = b*c; b' = c*d; c' = d*e; d' = e*a; e' = a*b", "closure cumulants(9)")
    with pytest.raises(popc.ModelError, match="2001 equations"):
        model.check()


def test_the_first_order_takes_any_unit():
    model = population(
        "x' = -log(x) - x(t - 0.5)/(1 + x); init x = 2", "closure cumulants(1)", size=3
    )
    assert final(model.moments.simulate(3), "mean(P.x)") == pytest.approx(
        final(model.exact.simulate(3), "mean(P.x)"), abs=1e-5
    )


@pytest.mark.parametrize(("sense", "mean"), [("", 1), ("stratonovich", math.exp(1 / 8))])
def test_ito_and_stratonovich_under_every_method(sense, mean):
    model = population(f"noise xi {sense}; x' = 0.5*x*xi; init x = 1")
    variance = mean**2 * (math.exp(1 / 4) - 1)
    run = model.moments.simulate(1)
    assert [final(run, "mean(P.x)"), final(run, "var(P.x)")] == pytest.approx([mean, variance])
    for method in ("heun", "euler"):
        run = model.exact.simulate(1, method=method, seed=2)
        assert final(run, "mean(P.x)") == pytest.approx(mean, abs=6e-3)
        assert final(run, "var(P.x)") == pytest.approx(variance, abs=1e-2)


def test_a_strength_that_varies_in_time_is_additive():
    run = population("noise xi; x' = sin(t)*xi").exact.simulate(3, seed=1)
    assert final(run, "var(P.x)") == pytest.approx(1.5 - math.sin(6) / 4, rel=0.015)


def test_stationary_variance_of_a_noisy_delay_equation():
    model = popc.loads("noise xi\nx' = -x(t - 0.5) + xi")
    for system in (model.exact, model.moments):
        run = system.simulate(20000, dt=0.01, every=0.5, seed=3)
        assert float(run["x"].var()) == pytest.approx(0.842898, rel=0.03)


@pytest.mark.parametrize("method", ["heun", "euler"])
@pytest.mark.parametrize("sense", ["", "stratonovich"])
def test_common_noise_is_the_same_signal_in_the_mean_field(sense, method):
    model = population(
        "noise xi; x' = -x + g + 0.5*xi + (1 + 0.4*x)*eta; init x ~ Uniform(0, 2)",
        f"noise eta {sense}; g' = -g + mean(P.x)/2 + 0.3*eta; closure cumulants(3)",
        size=40000,
    )
    assert_agree(model, 1, 0.03, dt=0.0005, method=method)


def test_common_noise_does_not_depend_on_the_step_and_is_left_out_of_analysis():
    model = popc.loads("noise eta\nx' = -x + eta")
    coarse = model.exact.simulate(5, seed=8, dt=0.004, every=0.1)
    fine = model.moments.simulate(5, seed=8, dt=0.0005, every=0.1)
    assert float(abs(coarse["x"] - fine["x"]).max()) < 0.06 < float(fine["x"].std())
    with pytest.warns(popc.PopcWarning, match="leaves the common noise out"):
        assert model.moments.stability().equilibria[0].roots == pytest.approx([-1])


def test_spread_arguments_have_cross_cumulants_and_add_no_roots():
    model = population(
        "noise xi; x' = -x + b + 2*c + xi",
        arguments="(b, c)",
        bound="(b ~ Normal(1, 0.5), c ~ Uniform(0, 1))",
    )
    (rest,) = model.moments.stability().equilibria
    expected = {
        "mean(P.x)": 2,
        "var(P.x)": 0.75 + 1 / 3,
        "cov(P.x,P.b)": 0.25,
        "cov(P.x,P.c)": 1 / 6,
    }
    assert rest.state == pytest.approx(expected)
    assert rest.roots == pytest.approx([-1, -1, -1, -2])
    assert_agree(model, 3, 0.01)
    assert_agree(model, 3, 0.015, sampling="random")


def test_spreads_sit_at_the_quantiles():
    model = population("x' = 0*x; init x = b", arguments="(b)", bound="(b ~ Uniform(0, 1))", size=4)
    assert model.exact.simulate(1, units=4)["P.x"][0].values == pytest.approx(
        [1 / 8, 3 / 8, 5 / 8, 7 / 8]
    )


def test_the_start_of_the_mean_field_follows_from_any_init_line():
    model = population(
        "x' = -x; y' = -y; init x = exp(b), y = x + abs(b)",
        arguments="(b)",
        bound="(b ~ Normal(0, 0.5))",
    )
    start = model.moments.simulate(1).isel(t=0)
    assert float(start["var(P.x)"]) == pytest.approx(
        math.exp(0.25) * (math.exp(0.25) - 1), rel=1e-9
    )
    assert float(start["mean(P.y)"]) == pytest.approx(
        math.exp(1 / 8) + 0.5 * math.sqrt(2 / math.pi)
    )


def test_a_lorentzian_has_no_cumulants():
    model = population("x' = b - x", arguments="(b)", bound="(b ~ Lorentzian(0, 1))", size=11)
    with pytest.raises(popc.ModelError, match=r"(?s)no cumulants.*ott_antonsen"):
        model.moments.stability()
    assert final(model.exact.simulate(1), "mean(P.x)") == pytest.approx(0, abs=1e-12)


def test_phases_under_the_gaussian_closure():
    free = population("phase theta; noise xi; theta' = 3 + 0.7*xi; init theta = 4")
    assert_agree(free, 3, 0.015)
    locked = population(
        "phase theta; input I; noise xi; theta' = -sin(theta) + I + 0.2*xi; init theta = 1",
        "couple P -> P: I += 2*mean(sin(pre.theta(t - 0.2) - theta))",
    )
    assert_agree(locked, 3, 2e-3)


def test_nonlinear_and_nested_averages_with_delays():
    model = population(
        "input I; noise xi; x' = -x + I + xi; init x ~ Normal(cos(t), 0.5)",
        "couple P -> P: I += mean(tanh(pre.x(t - 0.7))) - x*var(pre.x(t - 0.3))/4;"
        "observe spread = mean(abs(P.x - mean(P.x))); observe late = spread(t - 0.25)",
    )
    assert_agree(model, 3, 0.01)


def test_a_units_own_past():
    model = population("noise xi; x' = -x(t - 0.5) + xi", size=20000)
    run = model.exact.simulate(20, dt=0.02, seed=1)
    assert popc.summary(run, discard=8)["var(P.x)"]["mean"] == pytest.approx(0.842898, rel=0.01)
    with pytest.raises(popc.ModelError, match="own past"):
        model.moments.simulate(1)


def test_different_units_and_closures_in_one_model():
    model = popc.loads("""
        param N = 20000
        const n = 3
        unit Rotator(omega) {
            phase theta
            input I
            theta' = omega + I*sin(theta)
        }
        unit Cell(gain, drive = 0) {
            input I
            noise xi
            v' = -v + gain*I + drive + 0.3*xi
        }
        population R[N] = Rotator(omega ~ Lorentzian(1, 0.1))
        population C[N] = Cell(gain = 2, drive = if(t > 1, sin(3*t), 0))
        population One[1] = Cell(gain = 1)
        s' = mean((1 + cos(R.theta))^n)/4 - s
        couple R -> C: I += s(t - 0.2)
        couple C -> R, C -> One: I += mean(pre.v)
        closure ott_antonsen for R
        closure cumulants(3) for C
    """)
    exact, field = (each.simulate(3, every=0.5, seed=1) for each in (model.exact, model.moments))
    for name in (each for each in field if "One" not in each):
        assert field[name].values == pytest.approx(exact[name].values, abs=0.01), name
    rates = symbolic_rates(model.with_params(n=1).moments)
    x, s = (model.moments.variables[name] for name in ("mean(cos(R.theta))", "s"))
    assert sympy.expand(rates["s"] - (1 + x) / 4 + s) == 0


@pytest.mark.parametrize(("order", "critical"), [(2, math.sqrt(2 / 3)), (4, math.sqrt(4 / 5))])
def test_the_pitchfork_of_the_double_well(order, critical):
    model = popc.load("desai_zwanzig").with_params(order=order, sigma=critical)
    symmetric = min(model.moments.stability().equilibria, key=lambda e: abs(e.roots[0]))
    assert abs(symmetric.state["mean(A.x)"]) < 1e-4 and abs(symmetric.roots[0]) < 1e-7


def test_unphysical_equilibria_are_listed_apart():
    found = population("noise xi; x' = x - x^3 + sqrt(0.5)*xi").moments.stability()
    assert found.complete
    assert {"mean(P.x)": 0, "var(P.x)": 0.5} in [pytest.approx(e.state) for e in found.equilibria]
    assert [e.state["var(P.x)"] for e in found.unphysical] == pytest.approx([-1 / 6])


def test_a_variance_that_turns_negative_is_reported_and_not_clipped():
    model = population("noise xi; x' = sqrt(x)*xi - 1", size=10)
    with pytest.warns(popc.PopcWarning, match=r"var\(P.x\) turns negative"):
        assert final(model.moments.simulate(2), "var(P.x)") == pytest.approx(-2)


def test_a_pairwise_term_that_cannot_be_separated_is_named():
    with pytest.raises(popc.ModelError, match=r"tanh\(.*cannot be separated"):
        population("input I; x' = I", "couple P -> P: I += mean(tanh(pre.x - x))")


def test_a_phase_that_starts_normal_has_the_variance_of_its_draw():
    start = population("phase theta; theta' = 1; init theta ~ Normal(1, 0.7)").moments.simulate(1)
    assert [start[name][0] for name in ("mean(P.theta)", "var(P.theta)")] == pytest.approx(
        [1, 0.49]
    )


def test_a_start_that_is_a_power_of_a_normal_draw():
    """E b⁴ = 3, E b⁶ = 15 and E b⁸ = 105."""
    model = population(
        "x' = -x; y' = -y; init x = b^3, y = b^4", arguments="(b)", bound="(b ~ Normal(0, 1))"
    )
    start = model.moments.simulate(1).isel(t=0)
    found = [float(start[name]) for name in ("var(P.x)", "mean(P.y)", "var(P.y)")]
    assert found == pytest.approx([15, 3, 105 - 9])
