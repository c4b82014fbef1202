"""What finite N adds, against closed forms, Lyapunov's equation, renewal theory and a run."""

import csv
import math
import re

import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import popc
from popc.runtime.abi import CumulantNoise, Diffusion
from popc.runtime.field.noise.intensities import of_cumulants, of_modes
from popc.runtime.fluctuations.integral import Accuracy, integrated
from popc.runtime.fluctuations.lorentzian import LorentzianPhases

LINEAR = """
param N = 100, a = 1, k = -1.5, tau = 1, D = 0.5, c = 0
unit Leak {
    input I
    noise xi
    dx/dt = -a*x + I + sqrt(2*D)*xi
}
population A[N] = Leak
couple A -> A: I += k*mean(pre.x(t - tau)) + c*mean(pre.x^3)
observe fourth = mean(A.x^4)
observe change = mean(A.x) - mean(A.x(t - tau))
adiabatic
"""
KURAMOTO = """
param N = 1000, K = 0.5, D = 0.5, gamma = 0
unit Oscillator(omega) {
    phase theta
    input I
    noise xi
    dtheta/dt = omega + I + sqrt(2*D)*xi
    init theta ~ Uniform(-pi, pi)
}
population P[N] = Oscillator(omega ~ Lorentzian(0, gamma))
couple P -> P: I += K*mean(sin(pre.theta - theta))
observe R = sqrt(mean(cos(P.theta))^2 + mean(sin(P.theta))^2)
closure fourier(5)
"""
WELLS = """
param N = 1000, theta = 1, D = 0.7, tau = 0
unit Well {
    input I
    noise xi
    dx/dt = x - x^3 + I + sqrt(2*D)*xi
}
population A[N] = Well
couple A -> A: I += theta*(mean(pre.x(t - tau)) - x)
"""
FIRING = """
param N = 2000, tau = 20, mu = 25, sigma = 4, t_ref = 2, J = 0, d = 3
unit LIF {
    input I
    noise xi
    tau * dv/dt = -v + mu + I + sigma * sqrt(tau) * xi
    event spike when v >= 20: v = 10
    refractory t_ref
    init v ~ Uniform(10, 20)
}
population A[N] = LIF
couple A -> A: I += J * tau * mean(pre.spike(t - d))
"""
W = np.array([[0, 0.8, -1.2], [-1.0, 0, 0.5], [0.6, -0.4, 0]])
NETWORK = f"""
array W = {W.tolist()}, s = [0.5, 1, 1.5]
param N = 50
unit Leak(q) {{
    input I
    noise xi
    2*dx/dt = -x + I + q*xi
}}
population A[N] on W = Leak(q = s)
population R[1] on W = Leak(q = 0.1)
couple A -> A over W: I += mean(pre.x)
couple A -> R: I += mean(pre.x)
observe total = mean(A.x)
"""


@pytest.fixture(scope="module")
def linear():
    return popc.loads(LINEAR)


def only(system, *arguments, **options):
    (found,) = system.fluctuations(*arguments, **options).equilibria
    return found


def delayed_variance(a, k, tau, intensity):
    """Of x′ = −a x + k x(t − τ) + √(2D) ξ."""
    w = np.sqrt(complex(k**2 - a**2))
    return (intensity * (1 - k / w * np.sin(w * tau)) / (a - k * np.cos(w * tau))).real


@pytest.mark.parametrize("system", ["reduced", "density"])
def test_linear_units_have_their_exact_fluctuations(linear, system):
    """The variance and the fourth moment of normal units do not feel the mean at first order."""
    found = only(linear.system(system), [0, 1, -2])
    assert 100 * found.std["mean(A.x)"] ** 2 == pytest.approx(0.666131, rel=1e-6)
    assert 100 * found.spectrum["mean(A.x)"] == pytest.approx([0.16, 0.298820, 1.832257], rel=2e-6)
    assert 100 * found.std["var(A.x)"] ** 2 == pytest.approx(2 * 0.5**2, rel=1e-6)
    assert 100 * found.std["fourth"] ** 2 == pytest.approx(96 * 0.5**4, rel=1e-6)
    # At t = 0 the covariance has the slope −D = −a C(0) + k C(τ).
    variance = delayed_variance(1, -1.5, 1, 0.5)
    change = 2 * (variance - (variance - 0.5) / -1.5)
    assert found.std["change"] == pytest.approx(math.sqrt(change / 100), rel=1e-5)
    assert found.limit.root is None or found.limit.factor < 1e-12


def test_the_chosen_frequencies_find_the_peak(linear):
    found = only(linear.moments)
    peak = found.spectrum["mean(A.x)"].argmax()
    assert found.omega[peak] == pytest.approx(1.90340, rel=0.02)
    assert 100 * found.spectrum["mean(A.x)"][peak] == pytest.approx(2.015474, rel=5e-3)


@pytest.mark.parametrize(
    ("a", "k", "tau", "intensity"),
    [
        (1, -1.5, math.acos(-1 / 1.5) / math.sqrt(1.25) * (1 - 1e-6), 0.5),
        (1, 0.9, 10, 0.5),
        (1e-6, -1.5e-6, 1e6, 1e-20),
        (1, 1 - 1e-6, 0, 3),
    ],
)
def test_the_integral_follows_sharp_peaks_ripples_and_any_units(linear, a, k, tau, intensity):
    found = only(linear.with_params(a=a, k=k, tau=tau, D=intensity).moments, [1])
    expected = delayed_variance(a, k, tau, intensity)
    assert 100 * found.std["mean(A.x)"] ** 2 == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_million_ripples_are_averaged_out():
    """Over one period, 1/|a + iω − k e^(−iωτ)|² has the mean 1/(a² + ω² − k²)."""
    a, k = 1e6, 6e5

    def spectra(omegas):
        return np.abs(a + 1j * omegas - k * np.exp(-1j * omegas))[:, None] ** -2.0

    edges, accuracy = np.append(0, 4.0 ** np.arange(12)), Accuracy(1e-7, np.abs, 300_000)
    found = integrated(spectra, edges, np.ones(1), accuracy)
    assert found.values[0] == pytest.approx(np.pi / 2 / math.sqrt(a**2 - k**2), rel=1e-7, abs=0)


def test_an_average_that_the_closure_does_not_hold_has_noise_of_its_own(linear):
    """mean(x³) is 3 s m plus the mean of H₃, which has the rate 3a and the variance 6 s³."""
    omega, c = np.array([0, 0.7, 2, 9]), -0.8
    gain = np.abs(1j * omega + 1 + 1.5 * np.exp(-1j * omega) - 3 * c * 0.5) ** -2.0
    expected = gain * (1 + c**2 * 6 * 0.5**3 * 6 / (9 + omega**2)) / 100
    for system in ("moments", "density"):
        found = only(linear.with_params(c=c).system(system), omega.tolist())
        assert found.spectrum["mean(A.x)"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("system", ["moments", "density"])
def test_a_distributed_delay_enters_by_its_transform(system):
    lines = LINEAR.replace("tau = 1, D = 0.5, c = 0", "D = 0.5").splitlines()[:8]
    lines += ["delay tau ~ Gamma(1, 2.5)", "couple A -> A: I += k*mean(pre.x(t - tau))"]
    found = only(popc.loads("\n".join(lines)).system(system), [1])

    def spectrum(omega):
        return abs(1j * omega + 1 + 1.5 * (1 + 1j * omega / 2.5) ** -2.5) ** -2 / 100

    variance = integrate.quad(spectrum, 0, np.inf, epsabs=0)[0] / np.pi
    assert list(found.std) == ["mean(A.x)", "var(A.x)"]
    assert found.std["mean(A.x)"] == pytest.approx(math.sqrt(variance), rel=1e-6)


def test_a_mean_that_nothing_restores_diffuses(linear):
    found = only(linear.with_params(k=1, tau=0).moments, [0, 2])
    assert math.isnan(found.std["mean(A.x)"]) and math.isnan(found.spectrum["mean(A.x)"][0])
    assert found.diffusion == {"mean(A.x)": pytest.approx(0.5 / 100)}
    assert found.std["var(A.x)"] == pytest.approx(math.sqrt(0.5 / 100))


@pytest.mark.parametrize("system", ["moments", "density"])
@pytest.mark.parametrize(("gamma", "expected"), [(0, 2), (0.25, 1.5)])
def test_incoherent_phases(system, gamma, expected):
    """N |Z|² tends to K_c/(K_c − K), with K_c = 2 (D + γ). |Z| has a kink at 0."""
    with pytest.warns(popc.PopcWarning, match="no standard deviation of R"):
        found = only(popc.loads(KURAMOTO).with_params(gamma=gamma).system(system), [1])
    total = found.std["mean(cos(P.theta))"] ** 2 + found.std["mean(sin(P.theta))"] ** 2
    assert 1000 * total == pytest.approx(expected, rel=1e-6)
    assert math.isnan(found.std["R"])


def test_synchronised_phases_turn_freely_while_their_modulus_fluctuates():
    """Gibbs's measure gives N var R = s/(1 − K s/D), where s is the variance of cos θ. The sum of
    the phases diffuses with the constant N D, which makes (D/N)/(1 − I₀⁻²) for their shift.
    """
    found = only(popc.loads(KURAMOTO).with_params(K=1.5).density, [1])
    r = found.observables["R"]
    s = (1 + special.iv(2, 3 * r) / special.iv(0, 3 * r)) / 2 - r**2
    assert 1000 * found.std["R"] ** 2 == pytest.approx(s / (1 - 3 * s), rel=1e-5)
    first = ["mean(cos(P.theta))", "mean(sin(P.theta))"]
    assert np.isnan([found.std[each] for each in first]).all()
    turning = sum(found.diffusion[each] for each in first) / r**2
    assert turning == pytest.approx(0.5 / 1000 / (1 - special.iv(0, 3 * r) ** -2), rel=1e-4)


def test_locked_lorentzian_phases_match_a_quadrature_over_their_frequencies():
    """θ′ = 0.3 + 0.4 z − 1.2 sin θ + ξ, in all modes from −14 to 14 for each z."""
    n, omega = np.arange(-14, 15), 0.9
    up, is_kept = np.eye(len(n), k=1), n != 0

    def at(angle):
        flow = np.diag(1j * n * (0.3 + 0.4 * np.tan(angle)) - n**2 / 2) - 0.6 * n[:, None] * (
            up - up.T
        )
        inner = flow[np.ix_(is_kept, is_kept)]
        modes = np.insert(-np.linalg.solve(inner, flow[is_kept, 14]), 14, 1)
        start = (up + up.T) @ modes / 2 - modes * modes[15].real
        moved = np.linalg.solve(1j * omega * np.eye(len(inner)) - inner, start[is_kept])
        return (moved[13] + moved[14]).real / np.pi

    expected = integrate.quad(at, -np.pi / 2, np.pi / 2, epsabs=1e-9, limit=200)[0]
    functions = np.array([0.3, 0.6j]), np.array([0.4]), np.array([1.0]), np.array([[0, 0.5]])
    found = LorentzianPhases(*functions).spectra(np.array([omega]))
    assert found.item() == pytest.approx(expected, rel=1e-5)


def test_bistable_units_above_their_critical_noise():
    """s²/(1 − θs²/D) with no delay, and else S₀/|1 − θ e^(−iωτ) χ|² from eigenmodes."""
    model = popc.loads(WELLS)
    assert 1000 * only(model.density).std["mean(A.x)"] ** 2 == pytest.approx(2.944856, rel=2e-5)
    found = only(model.with_params(tau=2).density, [0, 1])
    assert 1000 * found.std["mean(A.x)"] ** 2 == pytest.approx(1.245713, rel=2e-5)
    assert 1000 * found.spectrum["mean(A.x)"] == pytest.approx([26.4341, 0.223703], rel=2e-5)


def test_at_its_limit_the_approximation_is_off_by_about_a_tenth():
    """Hubbard and Stratonovich's transform gives the variance of the mean for any N, from the field
    h with the density exp(−N D h²/2θ) Z(h)^N, whose variance is θ²/D² var(m) + θ/(N D).
    """
    with pytest.warns(popc.PopcWarning, match="too large for the linear-noise"):
        found = only(popc.loads(WELLS).with_params(D=0.48).density, [1])
    size, x, h = found.limit.sizes["A"], np.linspace(-4, 4, 401), np.linspace(-1, 1, 2001)
    exponents = special.logsumexp(h[:, None] * x - x**4 / (4 * 0.48), axis=1) - 0.48 * h**2 / 2
    variance = special.softmax(size * exponents) @ h**2 * 0.48**2 - 0.48 / size
    assert size == math.ceil(1000 * found.limit.factor) and found.limit.root.imag == 0
    assert 0.85 < math.sqrt(variance * size / 1000) / found.std["mean(A.x)"] < 0.95


def interval_transform(point):
    """Of the time between the spikes of FIRING's free units, by parabolic cylinder functions."""

    def at(v):
        y = (v - 25) / 4
        return complex(mpmath.exp(y**2 / 2) * mpmath.pcfd(-20 * point, -math.sqrt(2) * y))

    return at(10) / at(20) * np.exp(-2 * point)


def test_free_spike_trains_have_the_spectrum_of_a_renewal_process():
    omegas, rate = [0.02, 0.29, 0.6, 5.0], 0.0455554
    found = only(popc.loads(FIRING).density, omegas, bin=1)
    transforms = np.array([interval_transform(1j * each) for each in omegas])
    expected = rate / 2000 * ((1 + transforms) / (1 - transforms)).real
    assert found.spectrum["mean(A.spike)"] == pytest.approx(expected, rel=2e-5)
    # A unit fires at most once in a bin that is shorter than its refractory time.
    assert math.isnan(found.std["mean(A.spike)"]) and found.bin == 1
    binned = math.sqrt(rate * (1 - rate) / 2000)
    assert found.binned_std == {"mean(A.spike)": pytest.approx(binned, rel=2e-5)}


def test_the_loop_filters_the_spike_trains():
    """With mu raised to make up for J, the units are the free ones, whose χ at 100 Hz is known."""
    omega, rate, gain = 0.2 * np.pi, 0.0455554, (3.22380 - 1.77861j) / 1000
    model = popc.loads(FIRING).with_params(J=-10, mu=25 + 200 * rate)
    transform = interval_transform(1j * omega)
    free = rate / 2000 * ((1 + transform) / (1 - transform)).real
    expected = free / abs(1 + 200 * gain * np.exp(-3j * omega)) ** 2
    assert only(model.density, [omega]).spectrum["mean(A.spike)"] == pytest.approx(
        expected, rel=1e-4
    )


def test_a_network_of_populations_and_single_units_obeys_lyapunovs_equation(cli, tmp_path):
    flow = np.block([[W - np.eye(3), 0 * W], [np.eye(3), -np.eye(3)]]) / 2
    noise = np.diag([*np.array([0.5, 1, 1.5]) ** 2 / 50, *[0.1**2] * 3]) / 4
    covariance = linalg.solve_continuous_lyapunov(flow, -noise)
    (tmp_path / "net.pop").write_text(NETWORK)
    document = cli("fluctuations net.pop --omega 0,1 --json -o net.csv").json
    (found,) = document["equilibria"]
    std = found["std"]["mean(A.x)"] + found["std"]["mean(R.x)"]
    assert std == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)
    assert found["std"]["total"] == pytest.approx(math.sqrt(covariance[:3, :3].mean()), rel=1e-5)
    assert document["sizes"] == {"A": 50, "R": 1}
    assert np.shape(found["spectrum"]["mean(A.x)"]) == (2, 3)
    rows = list(csv.DictReader((tmp_path / "net.csv").read_text().splitlines()))
    assert float(rows[1]["std(mean(A[2].x))"]) == pytest.approx(std[2])
    assert float(rows[1]["spectrum(mean(A[2].x))"]) == found["spectrum"]["mean(A.x)"][1][2]


def test_the_noise_of_cumulants_follows_from_the_polynomials_that_they_average():
    """For a gamma distribution with B = 0.7 x, whose cumulants beyond the sixth play no part."""
    shape, law = 3.0, stats.gamma(3.0)
    cumulants = tuple(((n,), f"k{n}") for n in range(2, 8))
    values = {f"k{n}": shape * math.factorial(n - 1) for n in range(2, 8)} | {"b": 2.1, "c": 0.7}
    entry = Diffusion(0, 0, True, (((0,), "b"), ((1,), "c")))
    kept = tuple(((n,), None) for n in (1, 2, 3, 4))
    found = of_cumulants(CumulantNoise(kept, cumulants, (entry,), (), ()), values)

    def slopes(x):
        y = x - shape
        return np.array([1, 2 * y, 3 * y**2 - 3 * shape, 4 * y**3 - 12 * shape * y - 8 * shape])

    expected = integrate.quad_vec(
        lambda x: np.outer(slopes(x), slopes(x)) * 0.7 * x * law.pdf(x), 0, 90
    )
    assert found == pytest.approx(expected[0], rel=1e-8)


def test_the_noise_of_fourier_modes_is_that_of_their_density():
    theta = np.linspace(0, 2 * np.pi, 50, endpoint=False)
    modes = np.random.default_rng(1).uniform(-0.2, 0.2, 4)
    waves = np.array([f(k * theta) for k in (1, 2) for f in (np.cos, np.sin)])
    slopes = np.array([-waves[1], waves[0], -2 * waves[3], 2 * waves[2]])
    weights = (1 + 2 * modes @ waves) * (1 + 0.6 * np.sin(theta) + 0.2 * np.cos(2 * theta)) / 50
    found = of_modes(modes, np.array([1, -0.3j, 0.1]))
    assert found == pytest.approx((slopes * weights) @ slopes.T)


def test_the_plot_lays_the_prediction_over_a_run(cli, tmp_path):
    (tmp_path / "m.pop").write_text(LINEAR)
    line = "fluctuations m.pop --time 4000 --dt 0.01 --seed 3 --json --plot s.png -o s.nc"
    (found,) = cli(line).json["equilibria"]
    run = found["run"]
    assert (run["seed"], run["time"], run["settled"]) == (3, 4000, True)
    assert run["std"] == pytest.approx(found["std"], rel=0.06)
    predicted = np.interp(run["omega"], found["omega"], found["spectrum"]["mean(A.x)"])
    assert np.median(run["spectrum"]["mean(A.x)"] / predicted) == pytest.approx(1, abs=0.1)
    assert (tmp_path / "s.png").stat().st_size > 10_000
    assert float(popc.read("s.nc")["run_std(mean(A.x))"][0]) == run["std"]["mean(A.x)"]
    assert cli("fluctuations m.pop --json").json["equilibria"][0]["run"] is None


def test_a_comparison_tells_a_noisy_rhythm_from_a_failed_closure(linear):
    """Just before the Hopf point, the units' mean looks periodic while the mean field rests."""
    found = linear.with_params(tau=2.03, N=200).compare(400, seed=1, dt=0.02)
    size = found.finite_size["moments"]
    assert found.measures["exact"]["mean(A.x)"]["class"] == "periodic"
    assert size["cause"] == "finite_size" and "is finite-size noise" in found.reasons[-1]
    assert {x["quantity"] for x in found.errors["moments"] if x["error"] > 0.1} <= {"fourth"}
    variance = delayed_variance(1, -1.5, 2.03, 0.5)
    assert size["predicted"] == pytest.approx(math.sqrt(variance / 200), rel=0.01)
    assert size["enough"]["A"] == pytest.approx(variance / 0.5 / 0.1**2, rel=0.1)

    found = linear.with_params(tau=2.05, N=200, c=-0.002).compare(400, seed=1, dt=0.02)
    size = found.finite_size["moments"]
    assert (found.verdicts["moments"], size["cause"]) == ("doubtful", "too_few")
    assert int(re.search(r"N=(\d+)", found.next_step)[1]) >= size["enough"]["A"] > 5000


def test_a_study_takes_it(cli, tmp_path):
    (tmp_path / "m.pop").write_text(LINEAR)
    study = "title: T\nmodel: m.pop\nanalyses:\n  - fluctuations: {omega: [0, 1], run: false}\n"
    (tmp_path / "study.yaml").write_text(study)
    assert not cli("run study.yaml -o out --json").json["failures"]


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("m.pop --set tau=3", 1, "the one equilibrium is not stable"),
        ("m.pop --bin 1", 2, "bin is for firing rates"),
        ("m.pop --time -1", 2, "time must be a positive number"),
        ("kuramoto", 2, "closure ott_antonsen cannot tell"),
        ("common.pop", 2, "common noise is no effect of finite N"),
    ],
)
def test_what_has_no_prediction_is_refused(cli, tmp_path, line, status, said):
    (tmp_path / "m.pop").write_text(LINEAR)
    (tmp_path / "common.pop").write_text("noise xi\ndx/dt = -x + xi\n")
    outcome = cli(f"fluctuations {line}")
    assert outcome.status == status and said in outcome.err
