"""closure lorentzian, and what the other closures make of events.

The reference values are for r' = Δ/π + 2rv, v' = v² + η + Js − π²r². Its folds come from
J = 2π²r + Δ²/(2π²r³) and η = −π²r² − 3Δ²/(2πr)², and its Hopf points from
(λ − 2v)² + 4π²r² = 2rJ e^(−λd)/(1 + λτ), both solved apart from popc.
"""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import popc
from popc.compiler.report.document import as_latex, as_text
from popc.compiler.report.sections import describe
from popc.compiler.report.web import as_html
from support import compiled, final, rates_at

# Not every model here uses all the parameters that they share.
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*is never used")

R, V = "mean(A.spike)", "mean(A.v)"
QUADRATIC = "v' = v^2 + eta + I"
SPIKE = "event spike when v >= 100: v = -100"


def text_of(
    unit=QUADRATIC,
    coupling="J * mean(pre.spike)",
    rest="",
    event=SPIKE,
    spread="eta ~ Lorentzian(eta0, Delta)",
    closure="closure lorentzian",
):
    lines = unit.replace("; ", "\n")
    return (
        f"param N = 1000, eta0 = 4, Delta = 0.3, J = 0\nunit U(eta) {{\ninput I\n{lines}\n{event}\n"
        f"}}\npopulation A[N] = U({spread})\ncouple A -> A: I += {coupling}\n{rest}\n{closure}\n"
    )


def model(*arguments, **options):
    return popc.loads(text_of(*arguments, **options))


def points(diagram, name):
    return sorted(diagram.points, key=lambda each: each.params[name])


def test_the_folds_of_the_excitatory_network():
    diagram = model().with_params(J=15, Delta=1).moments.bifurcations({"eta0": (-8, 0)})
    found = [(x.params["eta0"], x.state[R], x.state[V]) for x in points(diagram, "eta0")]
    expected = [(-5.743527, 0.753920, -0.211103), (-3.136134, 0.162570, -0.978995)]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-6)


SYNAPSE = [(-39.44804, 2.222958), (-2.752217, 3.341695)]


@pytest.mark.parametrize(
    ("unit", "coupling", "rest", "expected"),
    [
        (QUADRATIC, "J*s", "0.5*s' = -s + mean(A.spike)", SYNAPSE),
        (f"{QUADRATIC}; 0.5*s' = -s + spike", "J*mean(pre.s)", "", SYNAPSE),
        ("v' = v^2 + eta + J*s; 0.5*s' = -s + I", "mean(pre.spike)", "", SYNAPSE),
        (
            QUADRATIC,
            "J*mean(pre.spike(t - 0.5))",
            "",
            [(-90.96953, 2.517417), (-1.045754, 3.646116)],
        ),
    ],
)
def test_the_hopf_points_of_the_inhibitory_network(unit, coupling, rest, expected):
    found = points(model(unit, coupling, rest).moments.hopf({"J": (-100, 0)}), "J")
    values = [(each.params["J"], each.omega) for each in found]
    assert np.array(values) == pytest.approx(np.array(expected), rel=1e-6)


def test_a_negative_rate_is_no_equilibrium():
    result = model().moments.stability()
    (rest,), (mirror,) = result.equilibria, result.unphysical
    assert mirror.state[R] == pytest.approx(-rest.state[R]) and rest.state[R] > 0
    assert mirror.reason == "mean(A.spike) is negative"


@pytest.mark.parametrize("direction", [1, -1])
def test_the_stationary_rate_is_the_average_of_the_units_own(direction):
    """In physical units, with a conductance, a gap junction and any factor on the spread."""
    sign, event = ("", SPIKE) if direction > 0 else ("-", "event spike when v < -900: v = 900")
    u = f"({sign}v)"
    cells = model(
        f"C*v' = {sign}(k*({u} + 60)*({u} + 40) + q*eta + I)",
        f"g*mean(pre.spike)*(E - {u}) + gap*({sign}mean(pre.v) - {u})",
        "param C = 100, k = 0.7, q = 1, g = 1, E = -75, gap = 1",
        event,
    )
    for row in np.random.default_rng(4).uniform(0.3, 2, (3, 6)):
        names = ("C", "k", "q", "g", "gap", "Delta")
        p = dict(zip(names, row * [100, 1, -3, 50, 1, 2], strict=True))
        p["q"] *= (-1) ** int(100 * row[0])
        (rest,) = cells.with_params(p, eta0=120 / p["q"]).moments.stability().equilibria
        r, m = rest.state[R], direction * rest.state[V]
        b = 100 * p["k"] - p["g"] * r - p["gap"]
        excess = 2400 * p["k"] + 120 - 75 * p["g"] * r + p["gap"] * m - b**2 / (4 * p["k"])

        def average(side, excess=excess, p=p):
            """Of sqrt(k |input|), over the units that fire or over those that rest."""
            width = abs(p["q"]) * p["Delta"]

            def term(x):
                return (
                    math.sqrt(p["k"] * x) * width / math.pi / ((side * x - excess) ** 2 + width**2)
                )

            return (
                quad(term, 0, 500, points=[abs(excess)], limit=200)[0] + quad(term, 500, np.inf)[0]
            )

        assert r == pytest.approx(average(1) / (math.pi * p["C"]), rel=1e-6)
        assert m == pytest.approx(-b / (2 * p["k"]) - average(-1) / p["k"], rel=1e-6)


def test_a_run_follows_the_theta_neurons_that_the_units_are():
    """With v = tan(θ/2), πr + iv is the conjugate of (1 − Z)/(1 + Z)."""
    drive = "eta + 2*sin(t)"
    run = model(f"v' = v^2 + {drive} + I - v*cos(t); init v ~ Lorentzian(0, 1)").moments.simulate(9)
    theta = popc.loads(
        f"unit U(eta) {{\nphase theta\ninit theta ~ Uniform(-pi, pi)\ntheta' = 1 - cos(theta) + "
        f"(1 + cos(theta))*({drive}) - sin(theta)*cos(t)\n}}\n"
        "population A[9] = U(eta ~ Lorentzian(4, 0.3))\nclosure ott_antonsen"
    ).moments.simulate(9, every=run.attrs["every"])
    z = theta["mean(cos(A.theta))"].values + 1j * theta["mean(sin(A.theta))"].values
    w = np.conj((1 - z) / (1 + z))
    assert np.pi * run[R].values + 1j * run[V].values == pytest.approx(w, abs=1e-5)


def test_izhikevichs_units_feel_their_mean_adaptation():
    cells = model(
        "v' = v*(v - 0.6215) - w + eta + I; w' = 0.0077*(-0.0062*v - w)",
        "1.2308*s*(1 - v)",
        "s' = -s/2.6 + 1.2308*mean(A.spike)",
        f"{SPIKE}, w += 0.0189",
    )
    r, v, w, s = 0.3, -0.7, 0.2, 0.9
    assert rates_at(cells, {R: r, V: v, "mean(A.w)": w, "s": s}) == pytest.approx(
        {
            R: 0.3 / math.pi + 2 * r * v - (0.6215 + 1.2308 * s) * r,
            V: v**2 - 0.6215 * v - w + 4 + 1.2308 * s * (1 - v) - math.pi**2 * r**2,
            "mean(A.w)": 0.0077 * (-0.0062 * v - w) + 0.0189 * r,
            "s": -s / 2.6 + 1.2308 * r,
        }
    )
    assert "feel the mean of w" in " ".join(as_text(describe(compiled(cells).derivation)).split())


def test_spread_couplings_widen_the_distribution_with_the_rate():
    cells = model("v' = v^2 + 1 + I", "-2*eta*mean(pre.spike)")
    expected = {R: 0.6 * 0.5 / math.pi - 1, V: 2 - 8 * 0.5 - math.pi**2 / 4}
    assert rates_at(cells, {R: 0.5, V: -1}) == pytest.approx(expected)


def test_a_run_stops_where_the_factor_of_the_spread_changes_sign():
    with pytest.raises(
        popc.ComputationError, match=r"A.eta multiplies changes its sign at t = 1.5"
    ):
        model("v' = v^2 + eta*cos(t) + I").moments.simulate(3)


def test_populations_of_one_unit_keep_their_own_events_and_rates():
    cells = popc.loads(
        "unit U(eta, b) {\ninput I\nv' = v^2 + eta - w + I\nw' = -w\n"
        "event spike when v >= 100: v = -100, w += b\n}\n"
        + "".join(
            f"population {name}[9] = U(eta ~ Lorentzian(1, 1), b = {b})\n"
            for name, b in zip("ABC", (1, 2, 1), strict=True)
        )
        + "couple A -> B, B -> C, C -> A: I += 3*mean(pre.spike(t - 1))\nclosure lorentzian"
    )
    state = {f"mean({name}.{x})": 0 for name in "ABC" for x in "vw"}
    rates = rates_at(cells, state | {f"mean({x}.spike)": r for r, x in enumerate("ABC", 1)})
    assert [rates[f"mean({name}.w)"] for name in "ABC"] == [1, 4, 3]
    expected = [1 + 3 * source - (math.pi * own) ** 2 for own, source in ((1, 3), (2, 1), (3, 2))]
    assert [rates[f"mean({name}.v)"] for name in "ABC"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("start", "centre", "width"),
    [
        ("= -2", -2, 0),
        ("~ Lorentzian(-1, 0.5)", -1, 0.5),
        ("~ Uniform(-3, 1)", -1, 1),
        ("~ Normal(1, 2)", 1, 1.3489795),
    ],
)
def test_the_start_has_the_quartiles_of_the_units(start, centre, width):
    cells = model(f"2*v' = 3*v^2 + eta + I; init v {start}", rest="n' = mean(A.spike(t - 1))")
    run = cells.moments.simulate(1)
    assert (run[R][0], run[V][0]) == pytest.approx((1.5 * width / math.pi, centre))
    assert final(run, "n") == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("start", ["= -2", "~ Normal(0, 1)"])
def test_identical_units_that_start_otherwise_are_warned_of(start):
    cells = model(f"{QUADRATIC}; init v {start}").with_params(Delta=0)
    with pytest.warns(popc.PopcWarning, match="do not start in a Lorentzian"):
        cells.moments.simulate(1)


def test_common_noise_moves_the_centre():
    run = model(
        f"{QUADRATIC} + 0.3*xi; u' = 0.3*xi",
        rest="noise xi\nq' = mean(A.v)^2 + eta0 - (pi*mean(A.spike))^2",
    ).moments.simulate(1, seed=2)
    assert run[V].values == pytest.approx(run["q"].values + run["mean(A.u)"].values, abs=1e-9)
    assert run["mean(A.u)"].std() > 0.01


def test_the_cycle_the_response_and_the_adiabatic_step():
    cells = model(
        coupling="J*s",
        rest="param T = 0.5\nT*s' = -s + mean(A.spike)\nadiabatic mean(A.spike), mean(A.v)",
    )

    def rates(_, u):
        r, v, s = u
        return [0.3 / math.pi + 2 * r * v, v**2 + 4 - 10 * s - (math.pi * r) ** 2, 2 * (r - s)]

    solved = solve_ivp(
        rates, (0, 150), [0, 0, 0], "DOP853", rtol=1e-9, atol=1e-9, events=lambda _, u: u[2] - 0.3
    )
    crossings = solved.t_events[0]
    period = cells.with_params(J=-10).moments.cycle().period
    assert period == pytest.approx(crossings[-1] - crossings[-3], rel=1e-6)

    (answer,) = cells.moments.response("eta0", [0.7, 4]).equilibria
    r, v = answer.state[R], answer.state[V]
    expected = 2 * r / ((1j * np.array([0.7, 4]) - 2 * v) ** 2 + 4 * math.pi**2 * r**2)
    assert answer.response[R] == pytest.approx(expected, rel=1e-8)

    run = cells.with_params(J=-10).reduced.simulate(3)
    total = 4 - 10 * run["s"].values
    transfer = np.sqrt((total + np.hypot(total, 0.3)) / 2) / math.pi
    assert run[R].values == pytest.approx(transfer, rel=1e-8)


def test_a_refractory_time_may_only_stand_for_the_way_through_infinity():
    cells = model(event=f"{SPIKE}\nrefractory T", rest="param T = 0.02")
    assert cells.moments.stability().equilibria
    with pytest.raises(popc.ModelError, match=r"has no refractory time.* with T = 0.05"):
        cells.with_params(T=0.05).moments.stability()


@pytest.mark.parametrize(
    ("options", "line", "cause"),
    [
        ({"unit": f"{QUADRATIC} + xi; noise xi"}, "v' =", "private noise 'xi'"),
        ({"unit": f"{QUADRATIC} + v*xi", "rest": "noise xi"}, "v' =", "same strength"),
        ({"unit": f"{QUADRATIC} - v^3"}, "v' =", "-v^3: closure lorentzian needs"),
        ({"unit": "v' = exp(v) + eta + I"}, "v' =", "exp(v): closure lorentzian needs"),
        ({"unit": "v' = -v + eta + I"}, "v' =", "has no v^2"),
        ({"unit": "v' = I*v^2 + eta"}, "v' =", "constant factor of v^2"),
        ({"unit": "v' = -v^2 + eta + I"}, "v' =", "the factor of v^2 must be more than 0"),
        ({"unit": "v' = v*(v - eta) + I"}, "v' =", "does not multiply v"),
        ({"unit": "v' = v^2 + eta^2 + I"}, "v' =", "enters linearly"),
        ({"unit": f"{QUADRATIC} + v(t - 1)"}, "v' =", "own past"),
        ({"unit": f"{QUADRATIC} - w; w' = v^2 - w"}, "w' =", "v^2: closure lorentzian represents"),
        (
            {"unit": f"{QUADRATIC} - w^2; w' = spike - w"},
            "v' =",
            "w^2: closure lorentzian represents",
        ),
        ({"unit": f"{QUADRATIC} - w; w' = eta - w"}, "population", "acts on another variable"),
        ({"unit": f"{QUADRATIC}; init v = eta"}, "population", "initial state depends on 'eta'"),
        ({"unit": f"{QUADRATIC}; w' = -w", "event": f"{SPIKE}, w += v"}, "event", "infinite"),
        ({"spread": "eta ~ Normal(eta0, Delta)"}, "population", "'eta' is Normal"),
        ({"coupling": "mean(tanh(pre.v))"}, "v' =", "no higher moments"),
        ({"rest": "observe s = var(A.v)"}, "observe", "no higher moments"),
        ({"event": f"{SPIKE}\nrefractory 0.01", "coupling": "mean(pre.v)"}, "v' =", "is held"),
        ({"event": "event spike when v >= eta: v = 0"}, "population", "far out"),
        ({"event": "event spike when t >= 1: v = 0"}, "event", "reaches a threshold"),
        ({"event": "event spike when v >= 1"}, "closure", "fire and reset"),
        ({"event": f"{SPIKE}\nevent again when t > 1: v = 0"}, "event again", "a second"),
    ],
)
def test_what_the_closure_cannot_take_is_refused_at_its_place(options, line, cause):
    with pytest.raises(popc.ModelError) as refusal:
        model(**options).moments.stability()
    (found,) = refusal.value.diagnostics
    assert cause in found.cause and found.place.excerpt().strip().startswith(line)


PHASE = "phase v; v' = eta + I + sin(v)"


@pytest.mark.parametrize(
    ("unit", "closure"),
    [
        (QUADRATIC, ""),
        (QUADRATIC, "closure cumulants(1)"),
        (PHASE, "closure ott_antonsen"),
        (PHASE, "closure fourier(4)"),
    ],
)
def test_other_closures_refuse_a_jump_and_pass_over_a_detector(cli, unit, closure):
    options = {"closure": closure, "spread": "eta = eta0 - Delta"}
    Path("m.pop").write_text(text_of(unit, "J", **options))
    outcome = cli("stability m.pop")
    assert outcome.status == 2 and f"m.pop:{5 + unit.count(';')}:1" in outcome.err
    assert "--system density" in outcome.err and "closure lorentzian" in outcome.err
    detector = "event spike when sin(v) >= 1/2"
    with_it, without = (model(unit, "J", event=x, **options).moments for x in (detector, ""))
    assert with_it.equations == without.equations
    with pytest.raises(popc.ModelError, match=r"reads mean\(A.spike\), the rate of an event"):
        model(unit, event=detector, **options).moments.stability()


def test_events_are_printed_in_every_format():
    event = "event spike when v >= 100: v = -100, w += J\nrefractory 0.01"
    rest = "x' = 1\nevent tick when x > mean(A.w): x = 0"
    sections = describe(compiled(model(f"{QUADRATIC}; w' = -w", rest=rest, event=event)).derivation)
    text = " ".join(as_text(sections).split())
    assert "spike fires when v >= 100 turns true. It sets v to -100, and raises w by J." in text
    assert "refractory time 0.01 it then cannot fire again, and holds v." in text
    assert "tick fires when x > m_w turns true. It sets x to 0." in text
    assert r"fires when $v \ge 100$" in as_latex("", sections)
    assert "The event spike fires when <math" in as_html(sections)


def test_a_response_to_what_defines_the_rate_is_refused():
    model = popc.loads(
        "param tau = 2, a = 1, I0 = 1\nunit Q(eta) {\ntau*v' = a*v^2 + eta + I0\n"
        "event spike when v >= 100: v = -100\n}\npopulation A[9] = Q(eta ~ Lorentzian(0, 1))\n"
        "closure lorentzian"
    )
    assert model.moments.response("I0", [1.0]).equilibria
    for name in ("tau", "a"):
        with pytest.raises(popc.ArgumentError, match=f"only while {name} is at rest"):
            model.moments.response(name, [1.0])
