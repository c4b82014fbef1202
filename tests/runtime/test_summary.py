import numpy as np
import pytest
import scipy.signal
import xarray

import popc

TIMES = np.arange(0, 200, 0.01)


def noise(seed):
    return np.random.default_rng(seed).normal(size=len(TIMES))


def period(signal, **attributes):
    run = xarray.Dataset({"x": ("t", signal)}, {"t": TIMES}, attributes)
    found = popc.summary(run)["x"]["period"]
    assert found == popc.measures.period(run, "x")
    return found


def test_the_period_of_clean_and_of_noisy_cycles():
    wave = np.sin(2 * np.pi * TIMES / 3.7)
    assert period(wave) == pytest.approx(3.7, rel=1e-8)
    assert period(wave + 0.05 * noise(0)) == pytest.approx(3.7, rel=1e-3)
    assert period(wave**21 * (wave > 0)) == pytest.approx(3.7, rel=1e-6)


def test_rest_and_transients_have_none():
    assert period(np.full(len(TIMES), 2.0)) is None
    assert period(np.exp(-TIMES / 10) * np.cos(5 * TIMES)) is None
    assert period(np.cos(5 * TIMES) * (TIMES < 130)) is None
    assert period(TIMES) is None


def test_a_swing_has_a_period_unless_rounding_or_the_tolerance_could_have_made_it():
    assert period(1 + 1e-9 * np.sin(TIMES)) == pytest.approx(2 * np.pi, rel=1e-6)
    assert period(1 + 1e-9 * np.sin(TIMES), rtol=1e-8) is None
    assert period(1 + 1e-13 * np.sin(TIMES)) is None


@pytest.mark.parametrize("seed", range(8))
def test_fluctuations_have_none(seed):
    resonance = np.poly(np.exp(0.01 * np.array([-0.5 + 5j, -0.5 - 5j]))).real
    for recursion in ([1], [1, -0.99], resonance):
        assert period(scipy.signal.lfilter([1], recursion, noise(seed))) is None
