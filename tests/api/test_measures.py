"""Measures on signals with known answers, and on values computed apart from popc."""

import numpy as np
import pytest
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
    assert (relation.phase, relation.relation) == (pytest.approx(1, abs=0.3), "out-of-phase")
    # What is left of a transient shifts the middle of the range, and with it the spikes.
    late = measures.phase_relation(run, "x", "y", discard=40)
    assert late.phase == pytest.approx(1, abs=0.05 if roughness else 1e-4)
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
