"""The threads of the linear algebra libraries during an analysis, and after it."""

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import popc
from popc.runtime.runs.blas import blas_threads_for
from popc.tasks import stability


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, user_api="blas"):
        yield


def test_an_analysis_has_one_thread_and_gives_the_others_back(monkeypatch):
    seen, spectrum = [], stability.spectrum
    monkeypatch.setattr(stability, "spectrum", lambda *x: seen.append(threads()) or spectrum(*x))
    popc.loads("x' = -x(t - 1)").moments.stability()
    assert seen == [{1}] and threads() == {2}
    with pytest.raises(popc.ComputationError, match="none found"):
        popc.loads("x' = 1 + x^2").moments.stability()
    assert threads() == {2}


def test_the_last_of_two_analyses_to_end_lifts_the_limit():
    first, second = blas_threads_for(10), blas_threads_for(10)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert threads() == {1}
    assert threads() == {2}


def test_a_very_large_system_keeps_its_threads():
    with blas_threads_for(5000):
        assert threads() == {2}
