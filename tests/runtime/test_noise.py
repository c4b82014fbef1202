import numpy as np
import pytest
import scipy.stats

from popc.runtime.native.intrinsics import pointer
from popc.runtime.native.jit import Driver
from popc.runtime.random.brownian import brownian_normals
from popc.runtime.random.noise import GROUP, LANES, normals, write_words

COUNT = 2**22


@Driver
def _words(out, index, step, stream, seed):
    write_words(pointer(out, 0), index, step, stream, seed)


def philox(counter, key):
    def signed(low, high):
        return int(np.array([low, high], dtype=np.uint32).view(np.int64)[0])

    out = np.zeros(GROUP, dtype=np.uint32)
    _words(out, counter[0], signed(*counter[1:3]), counter[3], signed(*key))
    return out[::LANES].tolist()


# The known answers for Philox4x32-10 that come with Random123 (Salmon et al. 2011).
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_known_answers(counter, key, answer):
    assert philox(counter, key) == answer


def test_moments():
    sample = normals(1, 0, 0, COUNT)
    exact = [1, 0, 1, 0, 3, 0, 15, 0, 105, 0, 945, 0, 10395]
    for order in range(1, 7):
        error = np.sqrt((exact[2 * order] - exact[order] ** 2) / COUNT)
        assert abs(np.mean(sample**order) - exact[order]) < 4 * error


def test_distribution_and_tails():
    sample = np.concatenate([normals(2, 0, step, COUNT) for step in range(6)])
    assert scipy.stats.kstest(sample[:COUNT], "norm").pvalue > 1e-3
    for level in (3, 4, 4.5):
        expected = len(sample) * scipy.stats.norm.sf(level)
        for count in ((sample > level).sum(), (sample < -level).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)


def assert_independent(first, second):
    for shape in (lambda x: x, np.square):
        assert abs(np.corrcoef(shape(first), shape(second))[0, 1]) < 4 / np.sqrt(len(first))


@pytest.mark.parametrize("lag", [1, 16, 32, 48, 64, 512])
def test_units_are_independent(lag):
    sample = normals(3, 0, 0, 2**20)
    assert_independent(sample[lag:], sample[:-lag])


@pytest.mark.parametrize("other", [(1, 0, 0), (2**32, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 2**32)])
def test_seeds_streams_and_steps_are_independent(other):
    assert_independent(normals(0, 0, 0, 2**20), normals(*other, 2**20))


def test_a_units_number_does_not_depend_on_how_many_are_drawn():
    assert np.array_equal(normals(5, 1, 7, 1000)[45:145], normals(5, 1, 7, 100, first=45))


def test_common_noise_is_one_brownian_path_at_any_step():
    coarse = brownian_normals(1, 0, np.arange(20001) * 0.01 - 3, 0.01)
    fine = brownian_normals(1, 0, np.arange(200001) * 0.001 - 3, 0.001)
    assert scipy.stats.kstest(fine, "norm").pvalue > 1e-3
    assert_independent(fine[1:], fine[:-1])
    gap = np.cumsum(coarse) * np.sqrt(0.01) - np.cumsum(fine)[9::10] * np.sqrt(0.001)
    assert np.abs(gap).max() < 0.15
    part = brownian_normals(1, 0, np.arange(500, 601) * 0.01 - 3, 0.01)
    assert np.array_equal(part, coarse[500:600])
