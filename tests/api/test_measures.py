"""Measures on signals with known answers, and on values computed apart from popc."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import xarray

import popc
from popc import measures

T = np.arange(0, 400, 0.02)


def noise(seed):
    return np.random.default_rng(seed).standard_normal(len(T))


def run_of(**signals):
    return xarray.Dataset({name: ("t", x) for name, x in signals.items()}, {"t": T})


def spikes_at(times):
    return np.exp(-(((T[:, None] - times) / 0.1) ** 2)).sum(axis=1)


@pytest.mark.parametrize(("roughness", "transient"), [(0, 0), (0.3, 0), (0.1, 30)])
def test_a_sinusoid_with_noise_and_a_transient(roughness, transient):
    x = 2 * np.sin(T / 3 * 2 * np.pi) + roughness * noise(1) + transient * np.exp(-T / 4)
    run = run_of(x=x, y=np.sin(T / 3 * 2 * np.pi - 1) + roughness / 2 * noise(2))
    assert measures.classify(run, "x") == "periodic"
    assert measures.period(run, "x") == pytest.approx(3, rel=2e-3)
    assert measures.amplitude(run, "x") == pytest.approx(2, rel=0.03 if roughness else 1e-3)
    assert measures.intervals(run, "x").mean() == pytest.approx(3, rel=2e-3)
    assert measures.autocorrelation(run, "x").peak == pytest.approx(3, rel=0.01)
    relation = measures.phase_relation(run, "x", "y")
    assert relation.phase == pytest.approx(1, abs=0.05 if roughness else 1e-4)
    assert relation.relation == "out-of-phase"
    assert measures.measure(run, ["peak_frequency"])["x"]["peak_frequency"] == pytest.approx(
        1 / 3, rel=2e-3
    )


def test_relaxing_noise_has_its_autocorrelation_and_lorentzian_spectrum():
    decay, rate = np.exp(-0.02 * 5), 5
    x = scipy.signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], noise(3))
    run = run_of(x=x)
    assert (measures.classify(run, "x"), measures.period(run, "x")) == ("rest", None)
    found = measures.autocorrelation(run, "x")[:20]
    assert found.values == pytest.approx(np.exp(-rate * found["lag"].values), abs=0.05)
    spectrum = measures.power_spectrum(run, "x")
    assert float(spectrum.integrate("frequency")) == pytest.approx(x.var(), rel=0.05)
    band = spectrum.sel(frequency=slice(0.2, 3))
    ratios = band * (rate**2 + (2 * np.pi * band["frequency"]) ** 2) / (4 * rate)
    assert float(ratios.mean()) == pytest.approx(1, rel=0.1)


def test_the_classes_of_spike_trains_and_of_a_ringing_that_dies():
    bursts = np.add.outer(np.arange(1, 395, 10), [0, 0.8, 1.7, 2.7]).ravel()
    random = np.cumsum(1 + np.random.default_rng(4).exponential(3, 90))
    run = run_of(
        bursts=spikes_at(bursts) + 0.03 * noise(5),
        random=spikes_at(random),
        dying=np.exp(-T / 100) * np.sin(T),
        still=0 * T,
    )
    kinds = [measures.classify(run, name) for name in run]
    assert kinds == ["bursting", "irregular", "rest", "rest"]
    assert measures.autocorrelation(run, "bursts").peak == pytest.approx(10, rel=1e-3)
    rise = 0.1 * np.sqrt(np.log(2))
    found = measures.spike_times(run, "random", threshold=0.5)
    assert found == pytest.approx(random[random < 400] - rise, abs=2e-3)
    assert measures.measure(run, measures.NAMES)["still"]["amplitude"] == 0


def test_chaos_is_irregular_and_a_doubled_cycle_is_periodic():
    model = popc.load("mackey_glass")
    runs = (model.with_params(tau=x).reduced.simulate(900, discard=500) for x in (2, 1.4))
    assert [measures.classify(run, "x") for run in runs] == ["irregular", "periodic"]


def test_the_joint_density_of_two_correlated_normal_signals():
    density = measures.joint_density(
        run_of(a=noise(6), b=0.6 * noise(6) + 0.8 * noise(7)), "a", "b"
    )
    moments = [(density * x).integrate(["a", "b"]) for x in (1, density["a"] * density["b"])]
    assert list(map(float, moments)) == pytest.approx([1, 0.6], abs=0.02)


def test_the_shape_of_a_squared_uniform_distribution():
    model = popc.loads("unit U(a) {\nx' = a^2 - x\n}\npopulation P[4000] = U(a ~ Uniform(0, 1))")
    shape = measures.shape(model.exact.simulate(2, cumulants=True), "P.x").isel(t=-1)
    assert float(shape["skewness"]) == pytest.approx(2 * 5**0.5 / 7, abs=1e-5)
    assert float(shape["kurtosis"]) == pytest.approx(-6 / 7, abs=1e-5)
    with pytest.raises(popc.ArgumentError, match="cumulants=True"):
        measures.shape(model.exact.simulate(2), "P.x")


def test_the_cumulants_on_the_large_cycle_of_two_populations(cli):
    line = "simulate two_populations --init A.x=0 --init B.x=0 --time 400 --discard 20 --seed 1"
    found = cli(f"{line} --method euler --dt 0.005 --measure cumulant3 --measure cumulant4 --json")
    assert found.json["measures"]["mean(A.x)"] == pytest.approx(
        {"cumulant3": -0.0034, "cumulant4": -0.031}, rel=0.25
    )


def test_each_rotators_frequency(tmp_path):
    model = popc.load("rotators_broad").with_params(K=0, N=60, mu=1, gamma=0.5)
    run = model.exact.simulate(2000, dt=0.01, every=10, units=60, seed=1)
    found = measures.unit_frequencies(run, "P.theta")
    omega = found["P.omega"].values
    expected = np.sign(omega) * np.sqrt(np.maximum(omega**2 - 1, 0))
    assert 2 * np.pi * found.values == pytest.approx(expected, abs=4e-3)
    for kind in ("frequencies", "density", "spectrum", "phase", "autocorrelation"):
        assert popc.plot(run, tmp_path / "a.svg", kind=kind).axes[0].has_data()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"K": 0.05}, {"interval_mean": 6.024688, "phase_relation": "anti-phase"}),
        ({}, {"interval_mean": 3.007436, "phase_relation": "in-phase", "class": "periodic"}),
        ({"tau_K1": 4, "tau_K2": 4}, {"interval_mean": 2.004814, "phase_relation": "anti-phase"}),
        ({"tau_K1": 2.2, "tau_K2": 2}, {"class": "bursting", "autocorrelation_peak": 2.01027}),
    ],
)
def test_panchuks_spiking_and_bursting(values, expected):
    run = popc.load("delay_motif").with_params(values).reduced.simulate(600, discard=300)
    name = "mean(B.x)" if "phase_relation" in expected else "mean(A.x)"
    found = measures.measure(run, list(expected), [name], threshold=0)[name]
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("degrees", "relation"),
    [(28, "in-phase"), (-32, "out-of-phase"), (148, "out-of-phase"), (-152, "anti-phase")],
)
def test_the_phase_of_a_population_is_its_lag_behind_the_other(degrees, relation):
    lag = np.radians(degrees)
    run = run_of(**{"mean(A.x)": np.sin(T), "mean(B.x)": np.sin(T - lag)})
    found = measures.measure(run, ["phase", "phase_locking", "phase_relation"])
    assert found["mean(B.x)"] == pytest.approx(
        {"phase": lag, "phase_locking": 1, "phase_relation": relation}, abs=1e-4
    )
    assert found["mean(A.x)"]["phase"] == pytest.approx(-lag, abs=1e-4)


@pytest.mark.parametrize(("locking", "relation"), [(0.82, "in-phase"), (0.78, "unlocked")])
def test_a_lag_that_wavers_too_much_is_unlocked(locking, relation):
    """Lags of ±φ in turn have the locking cos φ."""
    beats = 4.0 * np.arange(1, 99)
    lags = 4 * np.arccos(locking) / (2 * np.pi) * (-1) ** np.arange(96)
    run = run_of(a=spikes_at(beats), b=spikes_at(beats[1:-1] + lags))
    found = measures.phase_relation(run, "a", "b", threshold=0.5)
    assert (found.locking, found.relation) == (pytest.approx(locking, abs=1e-3), relation)


def test_the_statistics_of_intervals_that_are_3_and_7_in_turn():
    run = run_of(x=spikes_at(np.cumsum([2, *[3, 7] * 39])))
    expected = {"spike_rate": 79 / 400, "interval_mean": 5, "interval_std": 2, "interval_cv": 0.4}
    found = measures.measure(run, list(expected), threshold=0.5)["x"]
    assert found == pytest.approx(expected, rel=1e-4)


def test_the_arrays_of_a_sweep_lie_on_their_coordinates():
    model = popc.loads("x' = 3*y\ny' = -3*x\ninit x = 2")
    swept = model.moments.sweep({}, 200, measures=["power_spectrum", "autocorrelation"], workers=1)
    point = swept.sel(repeat=0, quantity="x")
    assert point["autocorrelation"].values == pytest.approx(
        np.cos(3 * point["lag"].values), abs=0.02
    )
    spectrum = point["power_spectrum"].dropna("frequency")
    assert float(spectrum.idxmax()) == pytest.approx(3 / (2 * np.pi), rel=0.03)
    # The variance of 2 cos 3t.
    assert float(spectrum.integrate("frequency")) == pytest.approx(2, rel=0.005)


@pytest.mark.parametrize(
    ("shape", "size", "kind"),
    [
        ("skewed", 2.8, "rest"),
        ("skewed", 3.2, "irregular"),
        ("wave", 0.1, "periodic"),
        ("normal", 14, "rest"),
        ("normal", 16, "irregular"),
    ],
)
def test_a_mean_rests_within_3_fluctuations_or_within_15_if_it_is_normal(shape, size, kind):
    normal = scipy.ndimage.gaussian_filter1d(noise(8), 20)
    x = {"wave": np.sin(T), "normal": normal, "skewed": np.abs(normal) ** 1.5}[shape]
    # σ/√N = 2/√400
    run = run_of(**{"mean(A.x)": 0.1 * size * x / x.std(), "var(A.x)": 4 + 0 * T})
    assert measures.classify(run.assign_attrs(sizes='{"A": 400}'), "mean(A.x)") == kind
