import numpy as np
import pytest
import scipy.signal

from popc.runtime.measures.summary import period

TIMES = np.arange(0, 200, 0.01)


def noise(seed):
    return np.random.default_rng(seed).normal(size=len(TIMES))


def test_the_period_of_clean_and_of_noisy_cycles():
    wave = np.sin(2 * np.pi * TIMES / 3.7)
    assert period(TIMES, wave) == pytest.approx(3.7, rel=1e-8)
    assert period(TIMES, wave + 0.05 * noise(0)) == pytest.approx(3.7, rel=1e-3)
    assert period(TIMES, wave**21 * (wave > 0)) == pytest.approx(3.7, rel=1e-6)


def test_rest_and_transients_have_none():
    assert period(TIMES, np.full(len(TIMES), 2.0)) is None
    assert period(TIMES, 1 + 1e-9 * np.sin(TIMES)) is None
    assert period(TIMES, np.exp(-TIMES / 10) * np.cos(5 * TIMES)) is None
    assert period(TIMES, TIMES) is None


@pytest.mark.parametrize("seed", range(8))
def test_fluctuations_have_none(seed):
    resonance = np.poly(np.exp(0.01 * np.array([-0.5 + 5j, -0.5 - 5j]))).real
    for recursion in ([1], [1, -0.99], resonance):
        assert period(TIMES, scipy.signal.lfilter([1], recursion, noise(seed))) is None
