"""Rotating waves, against closed forms, reduced equations in polar coordinates, and runs."""

import numpy as np
import pytest
import xarray
from scipy import special
from scipy.optimize import brentq

import popc
from popc.runtime.equilibria.search import find_equilibria
from popc.runtime.field.steady.units import prepared
from popc.runtime.spectrum.matrix import Mode
from popc.runtime.waves.closures.systems import wave_systems
from support import field_of, population

KURAMOTO, CHIMERA = popc.load("delayed_kuramoto"), popc.load("chimera")
# z = (x − 1) − i y/1000 obeys z′ = (μ + iω + (b − 1 − ic)|z|² − b|z|⁴) z + k z(t − τ) + a.
LANDAU = popc.loads("""param mu = 1, w = 2, c = 0, b = 0, k = 0, tau = 0, a = 0
let u = x - 1
let v = -y/1000
let r2 = u^2 + v^2
let g = mu + (b - 1)*r2 - b*r2^2
y' = -1000*(g*v + (w - c*r2)*u + k*v(t - tau))
x' = g*u - (w - c*r2)*v + k*u(t - tau) + a
init x = 1.5""")
PAIR = popc.loads("""param K = 1, tau = 4, d = 0
unit U(w) {\nphase th\ninput I\nth' = w + I\n}
population A[1] = U(w = 1 + d)
population B[1] = U(w = 1 - d)
couple A -> B, B -> A: I += K*sin(pre.th(t - tau) - th)""")
NOISY = population(
    "phase theta\ndtheta/dt = w + I + sqrt(2*D)*xi",
    "w0 = 1, g = 0.5, D = 0.25, K = 2.5, tau = 0",
    "K*mean(sin(pre.theta(t - tau) - theta))",
    "closure fourier(10)",
    "w ~ Lorentzian(w0, g)",
)
SPREAD_DELAYS = popc.loads(
    KURAMOTO.text.replace("tau = 3", "T = 1, p = 2.5\ndelay tau ~ Gamma(T, p)")
).with_params(gamma=1, K=5.2)


def zeros(function, low, high):
    places = np.linspace(low, high, 100_002)
    changes = np.flatnonzero(np.diff(np.sign(function(places))))
    return np.array([brentq(function, *places[i : i + 2], xtol=1e-14) for i in changes])


def kuramoto_waves(transform, K, omega0, gamma):
    """Rows of Ω and R, from i(Ω − ω₀) + γ = (K/2)(G − G* R²), with G the delay's factor at iΩ."""

    def gap(omega):
        factor = transform(1j * omega)
        return (omega0 - omega + K * factor.imag) * factor.real - gamma * factor.imag

    omegas = zeros(gap, omega0 - 2 * abs(K), omega0 + 2 * abs(K))
    pulls = K * transform(1j * omegas).real
    return np.column_stack([omegas, np.sqrt(np.abs(1 - 2 * gamma / pulls))])[pulls > 2 * gamma]


def table_of(waves, name="R"):
    rows = [(each.frequency, (each.state | each.observables)[name]) for each in waves]
    return np.reshape(rows, (-1, 2))


def leading(wave):
    return wave.roots[wave.roots != 0][0]


def test_the_four_waves_of_the_delayed_kuramoto_model(cli, tmp_path):
    """Ω = ω₀ − K sin Ωτ + γ tan Ωτ, with roots by Chebyshev collocation."""
    found = cli("stability delayed_kuramoto --json -o waves.nc --plot waves.png").json
    expected = [
        (0.361170, 0.930870, -0.181388, 1.679224),
        (0.471287, 0.774668, 0.204529, 0),
        (2.183362, 0.967060, -0.0527773, 1.902256),
        (4.070950, 0.966116, -0.0553156, 1.897655),
    ]
    (incoherence,) = found["equilibria"]
    for wave, own in zip(found["waves"], expected, strict=True):
        first = next(each for each in wave["roots"] if any(each))
        cosine, sine = wave["state"].values()
        assert (wave["frequency"], cosine, *first) == pytest.approx(own, abs=1e-6) and sine == 0
        assert (wave["stable"], wave["neutral_roots"]) == (own[2] < 0, 1)
        assert set(wave) == {*incoherence, "frequency"} and wave["roots"].count([0, 0]) == 1
    with xarray.open_dataset(tmp_path / "waves.nc") as stored:
        assert stored["frequency"][stored["wave"] == 3].values == pytest.approx(2.183362)


@pytest.mark.parametrize("seed", range(12))
def test_no_wave_is_missed_at_any_delay_and_in_any_unit_of_time(seed):
    random = np.random.default_rng(seed)
    unit, tau = 10.0 ** random.integers(-4, 5), 10 ** random.uniform(-1, 1.7)
    rates = {"K": random.uniform(-3, 8), "omega0": random.uniform(-5, 5) * 1e3 ** (seed % 4 == 0)}
    rates = {key: x * unit for key, x in (rates | {"gamma": 10 ** random.uniform(-3, 0)}).items()}
    system, parameters = system_of(KURAMOTO.with_params(tau=tau / unit, **rates))
    found = [system.frequency(x.state) for x in find_equilibria(system, parameters).physical]
    expected = kuramoto_waves(lambda x: np.exp(-x * tau / unit), **rates)[:, 0]
    assert sorted(found) == pytest.approx(expected, rel=1e-8)


def system_of(model):
    field, parameters = field_of(model)
    (system,) = wave_systems(prepared(field, parameters[None]), parameters[None], parameters, 1)
    return system, parameters


def test_a_wave_is_born_at_a_hopf_point_and_turns_back_at_a_fold(tmp_path):
    diagram = KURAMOTO.reduced.bifurcations({"K": (0.5, 1)})
    fold, hopf = diagram.points

    def coupling(omega):
        return (3 - omega + 0.1 * np.tan(3 * omega)) / np.sin(3 * omega)

    (omega,) = zeros(lambda x: coupling(x + 1e-6) - coupling(x - 1e-6), 2.3, 2.54)
    assert (fold.kind, fold.frequency) == ("fold", pytest.approx(omega, rel=1e-7))
    assert fold.params["K"] == pytest.approx(coupling(omega), rel=1e-9)
    assert "frequency" in fold.to_dict() and "frequency" not in hopf.to_dict()
    _, waves = diagram.branches
    assert coupling(waves.frequency[1:-1]) == pytest.approx(waves.params["K"][1:-1])
    assert hopf.params["K"] in waves.params["K"][[0, -1]] and "born" in str(diagram)
    spans = {key: np.ravel(each).tolist() for key, each in diagram.intervals.items()}
    assert spans["stable"] == [0.5, 1] and spans["stable_wave"] == [fold.params["K"], 1]
    assert spans["multistable"] == [fold.params["K"], hopf.params["K"]]
    assert diagram.plot(tmp_path / "waves.png").axes[1].get_ylabel().startswith("frequency")


def test_the_amplitude_of_a_modulated_wave_follows_from_l1():
    model = LANDAU.with_params(mu=0.3, c=4, tau=3)
    (hopf,) = model.reduced.hopf({"k": (0.25, 0.3)}).points
    model = model.with_params(k=hopf.params["k"] + 1e-3)
    wave = model.reduced.stability().waves[-1]
    size, turn = 1.02 * wave.state["y"], f"{wave.frequency}*t"
    model = model.with_init(f"x = 1 + {size / 1000}*cos({turn})", f"y = -{size}*sin({turn})")
    late = model.reduced.simulate(6000, every=0.1).sel(t=slice(5900, None))
    swing = np.ptp(np.hypot(late["y"].values, 1000 * (late["x"].values - 1))) / 2
    amplitude = 2 * np.sqrt(-leading(wave).real / (hopf.l1 * hopf.omega))
    assert swing == pytest.approx(amplitude * abs(hopf.eigenvector["y"]), rel=0.01)


def polar(state):
    first, second = np.reshape(list(state.values()), (2, 2)) @ [1, 1j]
    return abs(first), abs(second), np.angle(first / second)


def test_the_chimera_has_one_fold_and_one_hopf_point():
    """By the determinant and the trace of Abrams et al.'s equations for r and φ."""
    diagram = CHIMERA.reduced.bifurcations({"A": (0.1, 0.35)})
    fold, hopf = diagram.points
    found = [(x.params["A"], *polar(x.state)) for x in diagram.points]
    expected = [(0.178341, 1, 0.820642, -0.217764), (0.277775, 1, 0.589480, -0.204307)]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-6)
    assert (fold.kind, hopf.omega) == ("fold", pytest.approx(0.188519, abs=1e-6))
    assert (hopf.criticality, hopf.direction) == ("supercritical", 1)
    (image,) = hopf.images
    assert polar(image.state) == pytest.approx((0.589480, 1, 0.204307), abs=1e-6)
    assert diagram.intervals["multistable"] == [pytest.approx((0.178341, 0.277775), abs=1e-6)]
    assert "a wave is stable" in str(diagram) and not diagram.intervals["stable_equilibrium"]
    stable = [each for each in CHIMERA.reduced.stability().waves if each.stable]
    in_step, *chimeras = sorted(
        stable, key=lambda each: -polar(each.state)[1] - 9 * polar(each.state)[0]
    )
    assert in_step.frequency == pytest.approx(-np.cos(0.1)) and len(chimeras) == 2
    assert polar(chimeras[0].state) == pytest.approx((1, 0.632401, -0.205420), abs=1e-6)
    assert leading(chimeras[0]) == pytest.approx(-0.00445687 + 0.163643j, abs=1e-6)


def test_the_chimeras_curves_meet_in_a_bogdanov_takens_point():
    """Abrams et al. give it as (0.2239, 0.3372)."""
    diagram = CHIMERA.reduced.bifurcations({"beta": (0.2, 0.25), "A": (0.3, 0.36)})
    assert sorted(each.kind for each in diagram.curves) == ["fold", "hopf"]
    (point,) = diagram.points
    assert list(point.params.values()) == pytest.approx([0.2239, 0.3372], abs=1e-4)
    for curve in diagram.curves:
        first, second = np.reshape(list(curve.state.values()), (2, 2, -1)).swapaxes(1, 2) @ [1, 1j]
        (beta, gain), other = curve.params.values(), np.where(abs(first) > 0.99, second, first)
        ratio = other / np.where(abs(first) > 0.99, first, second)
        pull = ((1 + gain) + (1 - gain) * ratio) / 2 * np.exp(1j * (beta - np.pi / 2))
        assert curve.frequency == pytest.approx(pull.imag, abs=1e-9)
    counts = diagram.to_dict()["stability_map"]
    assert set(np.ravel(counts["stable_waves"])) == {1, 3} and not np.any(
        counts["stable_equilibria"]
    )


def test_a_plane_with_a_centre_and_axes_of_its_own():
    """The plane turns from y, its first variable, to x. That is the sense of z."""
    waves = LANDAU.with_params(c=0.5, k=0.8, tau=9).reduced.stability().waves
    omegas = zeros(lambda x: 2 - x - 0.5 * (1 + 0.8 * np.cos(9 * x)) - 0.8 * np.sin(9 * x), 0, 3)
    expected = np.column_stack([omegas, 1000 * np.sqrt(1 + 0.8 * np.cos(9 * omegas))])
    assert table_of(waves, "y") == pytest.approx(expected) and len(waves) == 5
    assert [each.state["x"] for each in waves] == pytest.approx([1] * 5)


def test_a_forcing_ends_the_symmetry():
    assert "waves" not in LANDAU.with_params(a=1e-7).reduced.stability().to_dict()
    diagram = LANDAU.reduced.bifurcations({"a": (0, 0.1)})
    assert "Waves were not sought" in diagram.search and len(diagram.branches) == 1


def test_a_wave_that_stands_is_an_equilibrium():
    found = KURAMOTO.with_params(omega0=0, tau=0).reduced.stability()
    assert sorted(each.neutral_roots for each in found.equilibria) == [0, 1]
    assert found.to_dict()["waves"] == []
    diagram = LANDAU.reduced.bifurcations({"w": (-1, 1)})
    assert not diagram.points and diagram.intervals["stable_wave"] == [(-1, 1)]


def test_with_cycles_the_fold_of_a_wave_is_listed_once():
    diagram = LANDAU.with_params(b=2).reduced.bifurcations({"mu": (-0.2, 0.1)}, cycles=True)
    fold, _ = diagram.points
    assert (fold.kind, fold.params["mu"]) == ("fold_of_cycles", pytest.approx(-1 / 8))
    assert fold.frequency == pytest.approx(2) and [x.is_wave for x in diagram.cycles] == [True]


def test_two_phases_have_waves_and_no_equilibrium():
    """In step or opposed, Ω = 1 ∓ K sin Ωτ, which is stable if ±K cos Ωτ > 0."""
    found = PAIR.reduced.stability()
    assert not found.equilibria and {x.state["mean(A.th)"] for x in found.waves} == {0}
    for sign in (1, -1):
        own = [x for x in found.waves if abs(np.cos(x.state["mean(B.th)"]) - sign) < 1e-12]
        omegas = zeros(lambda x, sign=sign: 1 - x - sign * np.sin(4 * x), 0, 2)
        assert [each.frequency for each in own] == pytest.approx(omegas)
        assert [each.stable for each in own] == (sign * np.cos(4 * omegas) > 0).tolist()
    (fold,) = PAIR.with_params(tau=0, d=0.3).reduced.bifurcations({"K": (0.1, 1)}).points
    assert (fold.params["K"], fold.frequency) == pytest.approx((0.3, 1))
    with pytest.raises(popc.ComputationError, match="No wave was found either"):
        PAIR.with_params(tau=0, d=2).reduced.stability()
    with pytest.raises(popc.ComputationError, match="can turn independently"):
        PAIR.with_params(K=0).reduced.stability()


def test_unequal_waves_are_unstable_up_to_the_tips_of_their_pitchforks():
    """Two Stuart–Landau units. Equal amplitudes R part where K = R² |cos Ωτ − b sin Ωτ|."""
    model = popc.loads("""param tau = 1
        unit U {
            input I, J
            let r2 = x^2 + y^2
            x' = (1 - r2)*x - (3 - r2/2)*y + I
            y' = (1 - r2)*y + (3 - r2/2)*x + J
        }
        population A[1] = U
        population B[1] = U
        couple A -> B, B -> A: I += (pre.x(t - tau) - x)/5
        couple A -> B, B -> A: J += (pre.y(t - tau) - y)/5""")
    diagram = model.reduced.bifurcations({"tau": (0.25, 0.6)})
    assert [each.kind for each in diagram.points] == ["branch_point"] * 2
    for each in diagram.points:
        angle, square = each.frequency * each.params["tau"], each.state["mean(A.x)"] ** 2
        assert square * abs(np.cos(angle) - np.sin(angle) / 2) == pytest.approx(0.2, rel=1e-6)
    (unequal,) = [each for each in diagram.branches if each.params["tau"].min() > 0.29]
    assert (unequal.unstable_roots == 1).all()


def test_covariances_turn_with_the_means():
    unit = "noise eta\nlet g = 1 - x^2 - y^2\nx' = g*x - 2*y + I + xi/4\ny' = g*y + 2*x + J + eta/4"
    rest = "couple A -> A: J += mean(pre.y(t - 0.5) - y)"
    model = population(f"input J\n{unit}\ninit x = 1", "", "mean(pre.x(t - 0.5) - x)", rest)
    (wave,) = (each for each in model.moments.stability().waves if each.stable)
    late = model.moments.simulate(60, every=0.1).sel(t=slice(59, None))
    z = late["mean(A.x)"].values + 1j * late["mean(A.y)"].values
    assert np.angle(z[1:] / z[:-1]) / 0.1 == pytest.approx(wave.frequency, rel=1e-6)
    shape = late["var(A.x)"].values - late["var(A.y)"].values + 2j * late["cov(A.x,A.y)"].values
    own = wave.state["var(A.x)"] - wave.state["var(A.y)"] + 2j * wave.state["cov(A.x,A.y)"]
    assert shape / z**2 == pytest.approx(own / wave.state["mean(A.x)"] ** 2, rel=1e-5)


def test_the_twisted_states_of_a_ring():
    """With the twist q, Ω = 1 − 2K cos(2πq/M) sin Ωτ."""
    model = popc.loads(
        "array W = ring(3, 1)\nunit U {\nphase th\ninput I\nth' = 1 + I\n}\n"
        "population A[1] on W = U\ncouple A -> A over W: I += 0.3*sin(pre.th(t - 1) - th)"
    )
    waves = model.reduced.stability().waves
    for angle in 2 * np.pi * np.arange(3) / 3:
        twist = np.exp(1j * angle * np.arange(3))
        (wave,) = (
            x for x in waves if np.allclose(np.exp(1j * np.array(x.state["mean(A.th)"])), twist)
        )
        assert wave.frequency == pytest.approx(1 - 0.6 * np.cos(angle) * np.sin(wave.frequency))
        assert wave.stable == (angle == 0)


def test_distributed_delays_shift_the_transform():
    def transform(point):
        return (1 + point / 2.5) ** -2.5

    waves = SPREAD_DELAYS.reduced.stability().waves
    assert table_of(waves) == pytest.approx(kuramoto_waves(transform, 5.2, 3, 1))
    assert [each.stable for each in waves] == [True, False]
    for wave in waves:
        root, square, turn = leading(wave), wave.observables["R"] ** 2, 1j * wave.frequency
        own = 3j - turn - 1 - 5.2 * transform(-turn) * square
        ahead, behind = (2.6 * transform(root + each) for each in (turn, -turn))
        sides = (root - own - ahead) * (root - own.conjugate() - behind)
        assert sides == pytest.approx(square**2 * ahead * behind)


def test_a_wave_whose_distributed_delay_has_the_mean_zero():
    """With no delay, R² = 1 − 2γ/K relaxes at the rate K − 2γ."""
    (wave,) = SPREAD_DELAYS.with_params(T=0).reduced.stability().waves
    assert (wave.frequency, leading(wave)) == pytest.approx((3, 2 - 5.2))


@pytest.mark.parametrize("model", [KURAMOTO, SPREAD_DELAYS, PAIR.with_params(d=0.2)])
@pytest.mark.parametrize("root", [0.0, 0.7j])
def test_the_derivatives_of_a_waves_matrix(model, root):
    """Away from a wave too, since Newton's method asks there."""
    system, parameters = system_of(model)
    random, size = np.random.default_rng(1), system.size
    x = np.append(system.candidates(parameters)[0][0] + 0.05, parameters)
    left, right = random.normal(size=(2, size)) + 0j

    def matrix(x):
        return system.characteristic(x[:size], x[size:])

    def slopes(function):
        return (
            np.transpose([function(x + h) - function(x - h) for h in 1e-6 * np.eye(len(x))]) / 2e-6
        )

    own = np.concatenate(matrix(x).gradient(left, Mode(right, root)))
    assert own == pytest.approx(slopes(lambda x: left @ matrix(x).at(root) @ right), abs=1e-6)
    own = np.hstack([-matrix(x).at(0.0).real, system.parameter_slopes(x[:size], parameters)])
    assert own == pytest.approx(slopes(lambda x: system.residual(x[:size], x[size:])), abs=1e-6)


def test_noisy_phases_turn_at_the_centre_of_their_spread(tmp_path):
    """R = I_(1+γ/D)(KR/D) / I_(γ/D)(KR/D) = 0.678563."""
    found = NOISY.density.stability()
    (wave,) = found.waves
    radius = wave.state["mean(cos(A.theta))"]
    assert (wave.frequency, radius) == pytest.approx((1, 0.678563), abs=1e-6) and wave.stable
    assert radius == pytest.approx(special.iv(3, 10 * radius) / special.iv(2, 10 * radius))
    density = found.to_xarray()["density(A.theta)"]
    means = 2 * np.pi * (density * np.cos(density["A.theta"])).mean("A.theta")
    assert means.values == pytest.approx([0, radius], abs=1e-9)
    found.plot(tmp_path / "densities.png", kind="distribution")


def test_a_density_and_its_fourier_modes_have_the_same_delayed_waves():
    model = NOISY.with_params(w0=np.pi / 2, g=0.1, D=0.1, tau=1.5, K=1.45)
    own, modes = (each.stability().waves for each in (model.density, model.moments))
    name = "mean(cos(A.theta))"
    assert table_of(own, name) == pytest.approx(table_of(modes, name), abs=1e-6)
    assert list(map(leading, own)) == pytest.approx(list(map(leading, modes)), abs=1e-5)
    assert [each.stable for each in own] == [True, False]


def test_a_study_reads_the_waves(cli, tmp_path):
    claim = "{what: Stable waves, paper: 3, popc: waves/stable=true/count}"
    entry = f"{{name: a, stability: {{}}, paper: [{claim}]}}"
    text = f"title: Waves\nmodel: chimera\nanalyses: [{entry}]"
    (tmp_path / "study.yaml").write_text(text)
    (found,) = cli("run study.yaml --workers 1 --json").json["claims"]
    assert (found["popc"], found["agrees"]) == (3, True)
