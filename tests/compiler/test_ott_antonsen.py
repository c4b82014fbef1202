import numpy as np
import pytest
import sympy

import popc
from support import symbolic_rates


def rotators(rate, top="", spread="Lorentzian(0.5, 0.3)", more="init theta ~ Lorentzian(1, 0.2)"):
    return popc.loads(
        f"unit U(eta) {{\nphase theta\ninput I\n{rate} + I\n{more}\n}}\n"
        f"population P[20000] = U(eta ~ {spread})\n"
        "couple P -> P: I += mean(sin(pre.theta(t - 0.3) - theta))\n"
        f"closure ott_antonsen\n{top}"
    )


@pytest.mark.parametrize("name", ["rotators_broad", "rotators_narrow"])
def test_the_equations_of_okeeffe_and_strogatz(name):
    system = popc.load(name).moments
    x, y = system.variables.values()
    mu, k, gamma, r = sympy.symbols("mu K gamma r")
    narrow = (1 - r**2 * (x**2 + y**2)) / (2 * sympy.pi * ((1 - r * x) ** 2 + r**2 * y**2))
    w = mu + k * (1 + x if name == "rotators_broad" else narrow)
    expected = [-gamma * x - w * y - x * y, -gamma * y + w * x + (1 + x**2 - y**2) / 2]
    for found, rate in zip(symbolic_rates(system).values(), expected, strict=True):
        assert sympy.cancel(found - rate) == 0


@pytest.mark.parametrize(
    ("rate", "top"),
    [
        ("theta' = 1 - cos(theta) + (1 + cos(theta))*eta", ""),
        ("theta' = -eta*(2 + sin(theta - 1)) + cos(theta/2)^2", ""),
        ("(-2)*theta' = eta + sin(theta + t)", ""),
        ("theta' = eta + 0.5*cos(theta)*zeta", "noise zeta stratonovich"),
        ("theta' = eta + 0.5*zeta", "noise zeta"),
        ("theta' = eta + 0.7*mean(cos(P.theta))*zeta", "noise zeta"),
    ],
)
def test_the_reduction_is_exact_for_many_units(rate, top):
    observed = "observe a = mean(sin(P.theta)^5*cos(P.theta + 1))\n"
    observed += "observe b = mean(pulse(1 - 2*P.theta, 0.5))"
    model = rotators(rate, f"{top}\n{observed}")
    exact, field = (
        s.simulate(2, dt=0.002, every=0.2, seed=1) for s in (model.exact, model.moments)
    )
    assert set(field) == {"mean(cos(P.theta))", "mean(sin(P.theta))", "a", "b"}
    for name in field:
        assert field[name].values == pytest.approx(exact[name].values, abs=0.02), name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"rate": "theta' = eta + sin(theta)*cos(theta)"},
            r"sin\(theta\)\*cos\(theta\): .*harmonic 2",
        ),
        (
            {"rate": "theta' = eta + tanh(cos(theta))"},
            r"tanh\(cos\(theta\)\): .*not a sum of sines",
        ),
        ({"rate": "theta' = eta + xi", "more": "noise xi"}, "private noise 'xi'"),
        ({"rate": "theta' = eta", "spread": "Normal(0, 1)"}, "'eta' is Normal"),
        ({"rate": "theta' = eta^2"}, r"eta\^2: .*linearly"),
        ({"rate": "theta' = 1 + eta*cos(theta)"}, "speeds some phases up"),
        ({"rate": "theta' = eta", "more": "x' = -x"}, "'x' is a second variable"),
        ({"rate": "theta' = eta + cos(theta)*zeta", "top": "noise zeta"}, "second harmonic"),
    ],
)
def test_what_breaks_the_ansatz_is_named(arguments, message):
    with pytest.raises(popc.ModelError, match=message):
        rotators(**arguments).check()


def test_a_pole_that_depends_on_a_parameter_is_checked_for_its_value():
    model = rotators("theta' = eta*(1 + a*cos(theta))", "param a = 0.5")
    (rest,) = model.moments.stability().equilibria
    # At the pole η = 0.5 + 0.3i, Z′ = iη(Z + a(1 + Z²)/2) + Z(1 − |Z|²)/2.
    z = complex(*rest.state.values())
    rate = 1j * (0.5 + 0.3j) * (z + (1 + z**2) / 4) + z * (1 - abs(z) ** 2) / 2
    assert abs(z) < 1 and rate == pytest.approx(0, abs=1e-10)
    with pytest.raises(popc.ModelError, match="a = 2"):
        model.with_params(a=2).moments.simulate(1)


def test_kuramotos_circle_of_equilibria_is_one_stable_state():
    incoherent, locked = popc.load("kuramoto").moments.stability().equilibria
    assert (incoherent.unstable_roots, incoherent.neutral_roots) == (2, 0)
    assert (locked.stable, locked.neutral_roots) == (True, 1)
    assert locked.observables["R"] ** 2 == pytest.approx(1 - 2 * 0.5 / 2)
    (point,) = popc.load("kuramoto").with_params(mu=1.5).moments.hopf({"K": (0, 3)}).points
    assert (point.params["K"], point.omega) == pytest.approx((1, 1.5))


def test_activity_of_the_broad_pulse():
    """O'Keeffe and Strogatz's equations, solved apart from popc."""
    model = popc.load("rotators_broad")
    found = model.moments.stability()
    expected = [(0.26647854, True), (0.36533418, False), (0.77366032, True)]
    assert [(e.observables["sigma"], e.stable) for e in found.equilibria] == [
        (pytest.approx(sigma, abs=1e-8), stable) for sigma, stable in expected
    ]
    (outside,) = found.unphysical
    assert np.hypot(*outside.state.values()) > 1
    run = model.exact.simulate(600, seed=1, discard=200)
    assert popc.summary(run)["sigma"]["mean"] == pytest.approx(0.77366032, abs=2e-4)
    assert run.attrs["dt"] >= 0.01


def test_a_delta_pulse_needs_the_mean_field():
    model = popc.load("rotators_narrow").with_params(r=1)
    found = model.moments.stability().equilibria
    assert len(found) == 3
    for each in found:
        z = complex(*each.state.values())
        sigma = (1 - abs(z) ** 2) / (2 * np.pi * abs(1 - z) ** 2)
        rate = (-0.01 - 4.15j * sigma) * z + 1j * (1 + z**2) / 2
        assert (each.observables["sigma"], rate) == pytest.approx((sigma, 0), abs=1e-10)
    with pytest.raises(popc.ModelError, match="r = 1"):
        model.exact.simulate(1)


def spread_by(rate, more="", top=""):
    unit = f"{top}\nunit U(w) {{\nphase th\nth' = {rate}\n{more}\n}}"
    return popc.loads(f"{unit}\npopulation A[9] = U(w ~ Lorentzian(0, 0.5))\nclosure ott_antonsen")


def test_the_pole_holds_while_the_lorentzians_factor_keeps_its_sign():
    system = spread_by("w*cos(t)").moments
    assert system.simulate(1.5)["mean(cos(A.th))"][-1] == pytest.approx(np.exp(-np.sin(1.5) / 2))
    with pytest.raises(popc.ComputationError, match=r"changes its sign at t = 1\.57"):
        system.simulate(3)


@pytest.mark.parametrize(
    ("rate", "more", "top", "cause"),
    [
        ("w", "init th = -w", "", "initial phase depends"),
        ("w*xi", "", "noise xi stratonovich", "multiplies the noise"),
    ],
)
def test_a_lorentzian_that_has_no_one_pole(rate, more, top, cause):
    with pytest.raises(popc.ModelError, match=cause):
        spread_by(rate, more, top).moments.simulate(1)


def identical(start):
    unit = f"unit U(w) {{\nphase th\nth' = 1 + w\ninit th {start}\n}}"
    return popc.loads(
        f"param width = 0\n{unit}\npopulation A[9] = U(w ~ Lorentzian(0, width))\n"
        "closure ott_antonsen"
    )


@pytest.mark.parametrize(
    ("start", "harmonics"),
    [
        ("~ Normal(2, 1)", np.exp(-(np.arange(1, 4) ** 2) / 2)),
        ("~ Uniform(0, pi)", np.sinc(np.arange(1, 4) / 2)),
    ],
)
def test_a_start_off_the_manifold_is_pointed_out_unless_a_spread_makes_it_decay(start, harmonics):
    misfit = np.linalg.norm(harmonics - harmonics[0] ** np.arange(1, 4))
    model = identical(start)
    with pytest.warns(popc.PopcWarning, match=rf"A start off .* \(by {misfit:.2g} "):
        model.moments.simulate(1)
    run = model.with_params(width=0.5).moments.simulate(1)
    modulus = np.hypot(run["mean(cos(A.th))"][-1], run["mean(sin(A.th))"][-1])
    assert float(modulus) == pytest.approx(harmonics[0] * np.exp(-0.5))


@pytest.mark.parametrize(
    ("start", "modulus"),
    [("= 1", 1), ("~ Uniform(0, 2*pi)", 0), ("~ Lorentzian(1, 0.3)", np.exp(-0.3))],
)
def test_a_start_on_the_manifold_needs_no_spread(start, modulus):
    run = identical(start).moments.simulate(1)
    assert float(run["mean(cos(A.th))"][-1]) == pytest.approx(modulus * np.cos(2), abs=1e-7)


def test_a_common_kick_turns_z_and_keeps_its_size_whatever_stands_before_the_derivative():
    """The strength is a variable, so that Itô's sense differs from Stratonovich's."""
    model = popc.loads(
        "param k = 4\nnoise zeta\ng' = 2 - g\ninit g = 2\n"
        "unit U {\nphase th\nk*th' = g*zeta\ninit th ~ Lorentzian(1, 0.3)\n}\n"
        "population A[9] = U\nclosure ott_antonsen"
    )
    run = model.moments.simulate(1, dt=1e-4, seed=1)
    modulus = np.hypot(run["mean(cos(A.th))"], run["mean(sin(A.th))"])
    assert modulus.values == pytest.approx(np.exp(-0.3), abs=0.005)
