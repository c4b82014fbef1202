"""A clean oscillation is never at rest, and no measure depends on units or on a transient."""

import json

import numpy as np
import pytest
import scipy.signal
import xarray
from pytest import approx

import popc
from popc import measures

T = np.linspace(0, 1, 4000)
MEASURED = ["class", "period", "amplitude"]
# Each of a phase, with its half range.
WAVEFORMS = {
    "sinusoid": (np.sin, 1),
    "skewed": (lambda x: np.exp(2 * np.sin(x)), np.sinh(2)),
    "spiky": (lambda x: np.exp(40 * (np.cos(x) - 1)), 0.5),
    "nearly normal": (lambda x: np.sin(x) ** 5, 1),
    "triangular": (lambda x: np.arcsin(np.sin(x)), np.pi / 2),
    "sawtooth": (lambda x: x / np.pi % 2, 1),
}


def population(mean, spread, times=T, **others):
    """A hundred units, so that σ/√N is a tenth of the spread."""
    signals = {"mean(A.x)": mean, "var(A.x)": spread**2 + 0 * mean, **others}
    variables = {name: ("t", x) for name, x in signals.items()}
    return xarray.Dataset(variables, {"t": times}, {"sizes": json.dumps({"A": 100})})


def periodic(period, amplitude, tolerance):
    numbers = (approx(each, rel=tolerance, abs=0) for each in (period, amplitude))
    return dict(zip(MEASURED, ["periodic", *numbers], strict=True))


@pytest.mark.parametrize("name", WAVEFORMS)
def test_any_shape_size_offset_and_number_of_periods(name):
    shape, half_range = WAVEFORMS[name]
    random = np.random.default_rng(list(WAVEFORMS).index(name))
    for cycles in np.geomspace(2.05, 30, 20):
        size, span = random.choice([1e-9, 1, 1e9], 2)
        offset = random.choice([0, 1, 1e8])
        wave = size * (offset + shape(2 * np.pi * (cycles * T + random.random())))
        spread = size * random.choice([0, 1, 100])
        still = size * (1 + 0.05 * random.standard_normal(len(T)))
        expected = periodic(span / cycles, size * half_range, 0.015)
        # As a mean, and as an observable beside a mean that only fluctuates.
        for run, quantity in (
            (population(wave, spread, span * T), "mean(A.x)"),
            (population(still, size, span * T, rate=wave), "rate"),
        ):
            found = measures.measure(run, MEASURED, quantity)[quantity]
            assert found == expected, (cycles, offset, spread, quantity)


@pytest.mark.parametrize(
    ("signal", "kind"),
    [
        (lambda x: np.sin(x) + 0.8 * np.sin(2**0.5 * x), "irregular"),
        (lambda x: np.sin(x) + 0.5 * np.sin(x / 2), "periodic"),
        (lambda x: np.exp(T) * np.sin(x), "periodic"),
        (lambda x: (1 + 4 * np.exp(-3 * T)) * np.sin(x), "periodic"),
        (lambda x: 1e6 * np.exp(-100 * T) + np.sin(x), "periodic"),
        (lambda x: 4 * np.exp(-3 * T) * np.sin(x), "rest"),
    ],
)
def test_two_tones_and_approaches_to_a_cycle_within_the_fluctuations(signal, kind):
    assert measures.classify(population(signal(2 * np.pi * 20.3 * T), 30), "mean(A.x)") == kind


def test_oscillators_that_drift_apart_rest_though_each_cycle_is_like_the_last():
    random = np.random.default_rng(1)
    frequencies, phases = random.normal(1000, 10, 100), random.uniform(0, 2 * np.pi, 100)
    mean = np.cos(np.outer(T * 3, frequencies) + phases).mean(axis=1)
    assert measures.classify(population(mean, 0.5**0.5), "mean(A.x)") == "rest"


@pytest.mark.parametrize("system", ["exact", "reduced"])
def test_the_observables_of_harmonic_oscillators(system):
    model = popc.loads(
        "unit U {\nx' = -y\ny' = x\ninit x ~ Normal(1, 0.1)\n}\npopulation P[100] = U\n"
        "observe rate = exp(2*mean(P.x)), pressure = 1e5 + 1e-4*mean(P.x)"
    )
    run = model.system(system).simulate(100, seed=1)
    start = float(run["mean(P.x)"][0])
    found = measures.measure(run, MEASURED)
    for name, amplitude in (("rate", np.sinh(2 * start)), ("pressure", 1e-4 * start)):
        assert found[name] == periodic(2 * np.pi, amplitude, 5e-3)


@pytest.mark.parametrize("system", ["exact", "reduced"])
def test_identical_units_oscillate_or_rest_with_no_spread(system):
    model = popc.loads(
        "param mu = 1\nunit U {\nx' = y\ny' = mu*(1 - (x - 3)^2)*y - (x - 3)\ninit x = 3.5\n}\n"
        "population P[50] = U\nclosure cumulants(2)"
    )
    runs = (model.with_params(mu=x).system(system).simulate(300, dt=0.01) for x in (1, -1))
    moving, resting = (measures.measure(run, MEASURED, discard=150) for run in runs)
    # Van der Pol's period and amplitude at μ = 1.
    assert moving["mean(P.x)"] == periodic(6.663287, 2.008620, 1e-3)
    assert {moving["var(P.x)"]["class"], *(each["class"] for each in resting.values())} == {"rest"}


@pytest.mark.parametrize("damping", [1, 0.2, 0.05])
def test_the_integrators_own_oscillation_at_a_focus_is_rest(damping):
    model = popc.loads(
        "param k = 1\nx' = k*(1 - x) - 5*(y - 1)\ny' = k*(1 - y) + 5*(x - 1)\ninit x = 1.1, y = 1"
    )
    run = model.with_params(k=damping).reduced.simulate(1000, discard=500, method="dopri5")
    assert (measures.classify(run, "x"), popc.summary(run)["x"]["period"]) == ("rest", None)


@pytest.mark.parametrize("system", ["exact", "reduced"])
def test_a_forced_swing_below_the_tolerance_is_not_rest(system):
    model = popc.loads("x' = 1e9 - x + sin(t)\ninit x = 1e9")
    found = measures.measure(model.system(system).simulate(100, discard=20), MEASURED)
    assert found["x"] == periodic(2 * np.pi, 0.5**0.5, 1e-3)


@pytest.mark.parametrize("size", [0.5, 3, 30])
@pytest.mark.parametrize("rate", [15, 100])
@pytest.mark.parametrize("threshold", [None, 0])
def test_a_transient_does_not_bias_the_phase(size, rate, threshold):
    angle, leftover = 2 * np.pi * 40 * T, size * np.exp(-rate * T)
    for other in (np.sin(angle) + leftover, np.sin(angle - leftover / size)):
        run = population(np.sin(angle), 0, **{"mean(B.x)": other})
        found = measures.phase_relation(run, "mean(A.x)", "mean(B.x)", threshold=threshold)
        # No more than is left of it halfway, where all that is later counts as settled.
        assert abs(found.phase) < 2e-4 + max(size, 1) * np.exp(-rate / 2)


def test_a_transient_does_not_lower_the_spike_rate():
    run = population(np.sin(2 * np.pi * 100 * T) + 100 * np.exp(-20 * T), 0)
    assert measures.measure(run, "spike_rate")["mean(A.x)"]["spike_rate"] == approx(100, rel=0.02)


# The powers of a variable's unit and of time's in each measure. The rest have no unit.
POWERS = {
    **dict.fromkeys(["mean", "std", "min", "max", "final", "amplitude"], (1, 0)),
    **dict.fromkeys(["period", "interval_mean", "interval_std", "autocorrelation_peak"], (0, 1)),
    **dict.fromkeys(["spike_times", "intervals"], (0, 1)),
    **dict.fromkeys(["spike_rate", "peak_frequency"], (0, -1)),
    "power_spectrum": (2, 1),
}


@pytest.mark.parametrize("seed", range(6))
def test_no_measure_depends_on_the_units(seed):
    random = np.random.default_rng(seed)
    noise = scipy.signal.lfilter([0.3], [1, -0.95], random.standard_normal((2, len(T))))
    wave = np.exp(np.sin(2 * np.pi * random.uniform(5, 40) * T)) * (seed % 3)
    first, second = wave + noise * random.choice([0.01, 0.3]) + 5 * np.exp(-50 * T)

    def measured(size, span):
        others = {"mean(B.x)": size * np.roll(second, 9), "rate": size * first**2}
        run = population(size * first, size, span * T, **others)
        return measures.measure(run, measures.NAMES, ["mean(A.x)", *others])

    plain = measured(1, 1)
    for size, span in [(1e-9, 1), (1e9, 1e-9), (1e-9, 1e9)]:
        for quantity, found in measured(size, span).items():
            for name, value in found.items():
                expected = plain[quantity][name]
                if value is not None and not isinstance(value, str):
                    value = value / np.prod(np.power([size, span], POWERS.get(name, (0, 0))))
                    expected = approx(expected, rel=1e-6, abs=1e-9, nan_ok=True)
                assert value == expected, (quantity, name, size, span)


@pytest.mark.parametrize("name", WAVEFORMS)
def test_an_oscillation_on_a_drifting_baseline(name):
    shape, half_range = WAVEFORMS[name]
    for drift in (3 * T, 60 * np.exp(-3 * T), -200 * np.exp(-4 * T)):
        signal = half_range * drift + shape(2 * np.pi * 30 * T)
        found = measures.measure(population(signal, 0), MEASURED)["mean(A.x)"]
        assert found == periodic(1 / 30, half_range, 0.03)


def test_a_swing_that_dies_out_on_a_settling_baseline_is_rest():
    for swing in (0, np.exp(-6 * T) * np.sin(60 * np.pi * T)):
        found = measures.measure(population(60 * np.exp(-3 * T) + swing, 0), ["class"])
        assert found["mean(A.x)"] == {"class": "rest"}
