"""The linear response, against closed forms and a weakly driven run."""

import csv
from pathlib import Path

import numpy as np
import pytest

import popc
from popc.runtime.spectrum.delay_matrix import DelayMatrix
from popc.runtime.spectrum.frequencies import resolved
from popc.runtime.spectrum.roots import Spectrum

OMEGA = [0.0, 0.3, 2.0, 11.0]
S = 1j * np.array(OMEGA)

PLAIN = """
param a = 0.5, h = 1, eps = 0.25, tau = 0.7, edge = 0
const n = 2
let m = a*x
eps * dx/dt = h - x - m(t - tau)
observe y = h * x(t - 2*tau)^n
observe kink = abs(edge)
observe jump = step(edge)
observe clock = x * cos(t)
"""
LINEAR = """
param N = 100, k = 2, D = 0.3, mu = 0.4, w = 0.5, tau = 0.7
unit Leak(eta) {
    noise xi
    dx/dt = eta - k*x + sqrt(2*D)*xi
}
population A[N] = Leak(eta ~ Normal(mu, w))
observe before = var(A.x(t - tau))
adiabatic
"""
TOTAL = """
param k = 2, source = 0
dx/dt = y - k*x + source
dy/dt = k*x - y
init x = 3
"""


def answer(system, to, omega=OMEGA):
    (found,) = system.response(to, omega).equilibria
    return found.response


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


def test_a_delay_equation_with_observables_that_read_the_parameter_and_the_past():
    system, x = popc.loads(PLAIN).reduced, 1 / 1.5
    loop = 0.25 * S + 1 + 0.5 * np.exp(-0.7 * S)
    with pytest.warns(popc.PopcWarning, match="no linear response of clock:"):
        to_h, to_a, to_eps, to_tau = (answer(system, name) for name in ("h", "a", "eps", "tau"))
    same(to_h["x"], 1 / loop)
    same(to_h["y"], x**2 + 2 * x * np.exp(-1.4 * S) / loop)
    # The parameter inside m(t - tau) is read at the present time.
    same(to_a["x"], -x / loop)
    assert not to_eps["x"].any() and not to_tau["x"].any() and not to_tau["y"].any()
    with pytest.warns(popc.PopcWarning, match="no linear response of kink, jump, clock:"):
        assert np.isnan(answer(system, "edge")["jump"]).all()


def test_a_spread_moves_with_its_centre_and_its_width():
    """Each unit has x = mu(t)/(k + d/dt) + z w(t)/(k + d/dt), and its own noise on top."""
    system = popc.loads(LINEAR).moments
    to_mu, to_w, to_noise = (answer(system, name) for name in ("mu", "w", "D"))
    same(to_mu["mean(A.x)"], 1 / (S + 2))
    same(to_mu["var(A.x)"], 0)
    same(to_w["var(A.x)"], 2 * (0.5 / 2) / (S + 2))
    same(to_w["cov(A.x,A.eta)"], 0.5 / 2 + 0.5 / (S + 2))
    same(to_noise["before"], 2 * np.exp(-0.7 * S) / (S + 4))


def test_the_past_of_an_eliminated_variable_holds_the_past_drive():
    found = answer(popc.loads(LINEAR).reduced, "D")
    same(found["var(A.x)"], 1 / 2)
    same(found["before"], np.exp(-0.7 * S) / 2)


def test_an_algebraic_variable_follows_without_lag():
    """At rest x = z = 1, and 4 δz = δx + δh."""
    text = "param h = 1\ndx/dt = 2 - x - z(t - 0.7)\ndz/dt = x + h - z - z^3\nadiabatic z"
    found, echo = answer(popc.loads(text).reduced, "h"), np.exp(-0.7 * S) / 4
    same(found["x"], -echo / (S + 1 + echo))
    same(found["z"], (found["x"] + 1) / 4)


def test_a_conserved_total_has_no_static_response_and_a_source_changes_it():
    system = popc.loads(TOTAL).reduced
    with pytest.warns(popc.PopcWarning, match="conserve"):
        to_k, to_source = answer(system, "k"), answer(system, "source")
    assert np.isnan(to_k["x"][0]) and np.isnan(to_source["x"][0])
    same(to_k["x"][1:], -1 / (S[1:] + 3))
    same((to_source["x"] + to_source["y"])[1:], 1 / S[1:])


def test_a_family_of_equilibria_and_the_width_of_a_lorentzian(cli):
    """R′ = (K/2 − γ) R − K R³/2."""
    outcome = cli("response kuramoto --to gamma --omega 0,0.3,2,11 --json")
    incoherent, locked = sorted(outcome.json["equilibria"], key=lambda each: each["stable"])
    assert (incoherent["stable"], locked["stable"], locked["omega"]) == (False, True, OMEGA)
    assert locked["response"]["R"][0] == [None, None]
    same(np.array(locked["response"]["R"][1:]) @ [1, 1j], -(0.5**0.5) / (S[1:] + 1))
    assert incoherent["gain"]["R"] == [None] * 4 and "no linear response of R" in outcome.err


def test_a_weakly_driven_run_agrees():
    model = popc.load("one_population").with_params(tau=0.3)
    text = model.text.replace("sqrt(2*D)", "sqrt(2*(D + 1e-6*cos(4*t)))")
    (rest,) = model.reduced.stability().equilibria
    # From the model's own start the run would reach the cycle that coexists with this rest.
    driven = popc.loads(text).with_params(tau=0.3).with_init(f"A.y = {rest.state['mean(A.y)']}")
    run = driven.reduced.simulate(20 * np.pi, every=np.pi / 64, rtol=1e-11)
    last = run.isel(t=slice(-32, None))
    for name, (expected,) in answer(model.reduced, "D", [4]).items():
        measured = 2 * np.mean(last[name].values * np.exp(-4j * last["t"].values)) / 1e-6
        assert measured == pytest.approx(expected, rel=1e-4)


def test_chosen_frequencies_resolve_the_peak_and_start_from_the_static_slope():
    model = popc.load("one_population").with_params(tau=0.3)
    (found,) = model.reduced.response("b").equilibria
    dense = np.abs(answer(model.reduced, "b", (3, 7, 401))["mean(A.x)"])
    assert found.gain["mean(A.x)"].max() == pytest.approx(dense.max(), rel=0.01)
    assert found.omega[0] == 0 and found.response["mean(A.x)"][0] == pytest.approx(-1)


def test_a_peak_is_found_where_no_root_is_listed():
    def resonance(omegas):
        return 1 / (1 - omegas[:, None] ** 2 / 2 + 0.01j * omegas[:, None])

    matrix, nothing = DelayMatrix(np.zeros(1), -np.ones((1, 1, 1))), np.empty(0, complex)
    omegas, values = resolved(resonance, matrix, Spectrum(nothing, nothing, 1e-11), 1)
    assert np.abs(values).max() == pytest.approx(100 / 2**0.5, rel=0.01) and len(omegas) < 300


def test_the_command_gives_a_table_a_file_and_a_plot(cli):
    outcome = cli("response one_population --to b --omega 0.1:10:3:log -o r.csv --plot r.svg")
    assert outcome.status == 0 and "unstable" in outcome.out and "No run settles" in outcome.out
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    expected = answer(popc.load("one_population").reduced, "b", [0.1, 1, 10])["var(A.x)"]
    same([complex(float(x["real(var(A.x))"]), float(x["imag(var(A.x))"])) for x in rows], expected)
    assert [float(x["omega"]) for x in rows] == [0.1, 1, 10] and Path("r.svg").stat().st_size


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("one_population --to N", "N is the size of a population"),
        ("one_population --to tua", "no parameter 'tua'"),
        ("plain.pop --to n", "n is a const"),
        ("one_population --to b --omega 1:2", "omega takes LOW:HIGH:COUNT"),
        ("one_population --to b --omega 0:1:1e9", "the limit is 100,000"),
        ("kuramoto --to gamma --set gamma=0", "width of P.omega, which is 0"),
        ("past.pop --to w", "width of A.eta, which a delayed average holds"),
    ],
)
def test_what_cannot_oscillate_is_refused(cli, line, cause):
    Path("plain.pop").write_text(PLAIN)
    Path("past.pop").write_text(LINEAR.replace("var(A.x(t - tau))", "mean(A.eta*A.x(t - tau))"))
    outcome = cli(f"response {line}")
    assert outcome.status == 2 and cause in outcome.err
