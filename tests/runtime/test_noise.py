import numpy as np
import pytest
import scipy.stats

from popc.runtime.native.intrinsics import pointer
from popc.runtime.native.jit import Driver
from popc.runtime.random import xoshiro
from popc.runtime.random.brownian import brownian_normals
from popc.runtime.random.lanes import LANES
from popc.runtime.random.noise import GENERATORS, filler_at, normals
from popc.runtime.random.philox import GROUP, write_words
from support import private_normals

COUNT = 2**22


@Driver
def _words(out, index, step, stream, seed):
    write_words(pointer(out, 0), 0, index, step, stream, seed)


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


def xoshiro128_plus_plus(state):
    """As its authors define it, on Python's integers."""

    def rotated(x, k):
        return (x << k | x >> (32 - k)) % 2**32

    s = list(state)
    while True:
        yield (rotated((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32
        t = (s[1] << 9) % 2**32
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= t
        s[3] = rotated(s[3], 11)


@Driver
def _from_lanes(words, normals, lanes):
    state = pointer(lanes, 0)
    xoshiro.draw_words(pointer(words, 0), len(words), state, 0, 4 * LANES, state, 0)
    xoshiro.draw_normals(pointer(normals, 0), len(words), state, 0, 4 * LANES, state, 0)


def from_lanes(lanes, count):
    """The words and the normals that follow from four rows of states."""
    words, normals = np.empty(count, dtype=np.uint32), np.empty(count, dtype=np.float32)
    _from_lanes(words, normals, np.tile(np.ravel(lanes).astype(np.uint32), 2))
    return words, normals


def box_muller(words):
    """In double precision: the radii, and the normals in the order of their units."""
    radial, angular = (
        np.array(words, dtype=np.uint32).view(np.int32).reshape(-1, 2, LANES).T.swapaxes(0, 1)
    )
    radius = np.sqrt(np.abs(np.log((radial**2.0 + 1 / 16) / 2**62))) * np.where(radial < 0, -1, 1)
    angle = angular * (np.pi / 2**32)
    both = np.array([radius * np.cos(angle), radius * np.sin(angle)])
    return np.abs([radius, radius]).transpose(2, 0, 1).ravel(), both.transpose(2, 0, 1).ravel()


def test_xoshiros_known_answers():
    """Those of its reference implementation, as the tests of Rust's rand_xoshiro list them."""
    words, _ = from_lanes(np.repeat([1, 2, 3, 4], LANES), 6 * LANES)
    assert words[::LANES].tolist() == [641, 1573767, 3222811527, 3517856514, 836907274, 4247214768]


def assert_is_box_muller(normals, words):
    """u has 24 bits, which shows in the radius where that is near 0."""
    radii, expected = box_muller(words)
    assert (np.abs(normals - expected) < 4e-7 * radii + 1e-7 / np.maximum(radii, 2e-4)).all()


def test_xoshiros_transform_is_box_mullers_to_single_precision_out_to_its_ends():
    lanes = np.random.default_rng(0).integers(2**32, size=(4, LANES))
    # With a first row of 0, the first word is the last row, rotated.
    ends = np.array([0, 1, -1, 2, 2**31 - 1, -(2**31), 2**31 - 100, 2**30]) % 2**32
    lanes[0, :8], lanes[3, :8] = 0, (ends >> 7 | ends << 25) % 2**32
    words, normals = from_lanes(lanes, COUNT)
    assert np.array_equal(words[:8], ends)
    assert np.hypot(normals[0], normals[LANES]) == pytest.approx(np.sqrt(66 * np.log(2)))
    assert_is_box_muller(normals, words)


@pytest.mark.parametrize(
    ("step", "seeded_at"), [(0, 0), (37, 32), (-3, -16), (2**41 + 5, 2**41 + 5)]
)
def test_the_stream_of_xoshiro_is_the_one_that_is_documented(step, seeded_at):
    """Stored runs depend on it. The second block has 70 units, so it takes three groups a step."""
    seed, stream, counter = 2**40 + 7, 65537, [seeded_at % 2**32, (seeded_at >> 32) % 2**32]
    lanes = [
        xoshiro128_plus_plus(philox([LANES + lane, *counter, stream], [7, 2**8]))
        for lane in range(LANES)
    ]
    words = [[next(lane) for lane in lanes] for _ in range(6 * (step - seeded_at + 1))]
    drawn = private_normals("xoshiro", seed, stream, range(step, step + 1), 512 + 96)[0, 512:]
    assert_is_box_muller(drawn, np.ravel(words[-6:]))
    assert np.array_equal(
        drawn[:70], private_normals("xoshiro", seed, stream, range(step, step + 1), 582)[0, 512:]
    )


@pytest.mark.parametrize("size", [1, 33, 70, 200, 512])
def test_xoshiros_numbers_do_not_depend_on_what_was_drawn_before(size):
    expected, random = (
        private_normals("xoshiro", 4, 0, range(-20, 400), size),
        np.random.default_rng(0),
    )
    fill, state = filler_at(xoshiro.fill.address), np.zeros(xoshiro.STATE_SIZE, dtype=np.int64)
    out, step, stride = np.full(20 * 512, 9, dtype=np.float32), -20, -(-size // 32) * 32
    while step < 380:
        most, key = int(random.integers(1, 20)), step + 2**41 * (random.random() < 0.2)
        out[:] = 9
        drawn = fill(out.ctypes.data, state.ctypes.data, 0, size, key, most, 0, 4, 0, 0)
        assert 1 <= drawn <= most and (out[drawn * stride :] == 9).all()
        if key == step:
            found = out[: drawn * stride].reshape(drawn, stride)[:, :size]
            assert np.array_equal(found, expected[step + 20 :][:drawn])
        step += int(random.choice([0, 1, drawn, drawn]))


@pytest.mark.parametrize("generator", GENERATORS)
def test_moments(generator):
    sample = private_normals(generator, 1, 0, range(64), COUNT // 64).astype(float).ravel()
    exact, power = [1, 0, 1, 0, 3, 0, 15, 0, 105, 0, 945, 0, 10395], 1
    for order in range(1, 7):
        error, power = np.sqrt((exact[2 * order] - exact[order] ** 2) / COUNT), power * sample
        assert abs(np.mean(power) - exact[order]) < 4 * error
    assert scipy.stats.kstest(sample[: COUNT // 4], "norm").pvalue > 1e-3


@pytest.mark.parametrize("generator", GENERATORS)
def test_tails_out_to_five_standard_deviations(generator):
    """Of 2²⁹ numbers, 154 are expected beyond 5 on each side."""
    samples = (
        private_normals(generator, 2, 0, range(k, k + 32), 2**15) for k in range(0, 2**14, 32)
    )
    far = np.concatenate([each[np.abs(each) > 3] for each in samples])
    for level in (3, 3.5, 4, 4.5, 5):
        expected = 2**29 * scipy.stats.norm.sf(level)
        for count in ((far > level).sum(), (far < -level).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)


def assert_independent(first, second):
    for shape in (np.ravel, lambda x: np.square(x).ravel()):
        assert abs(np.corrcoef(shape(first), shape(second))[0, 1]) < 4 / np.sqrt(first.size)


@pytest.mark.parametrize("generator", GENERATORS)
def test_units_lanes_blocks_and_steps_are_independent(generator):
    """Neighbours are in two lanes. Units 16 apart share a radius, and those 32 apart a lane."""
    sample = private_normals(generator, 3, 0, range(256), 4096)
    for lag in (1, 2, 15, 16, 32, 48, 64, 512):
        assert_independent(sample[:, lag:], sample[:, :-lag])
    for lag in (1, 2, 15, 16, 32):
        assert_independent(sample[lag:], sample[:-lag])
    # A lane's last numbers in one step, and its first in the next.
    assert_independent(sample[:-1].reshape(-1, 512)[:, -32:], sample[1:].reshape(-1, 512)[:, :32])


@pytest.mark.parametrize("generator", GENERATORS)
def test_the_mean_noise_of_a_population_is_white_with_the_variance_of_independent_units(generator):
    """Correlations that are too weak to show in any pair would add up here."""
    means = private_normals(generator, 5, 0, range(2**14), 1000).mean(axis=1, dtype=float)
    assert 1000 * means.var() == pytest.approx(1, abs=4 * np.sqrt(2 / len(means)))
    for lag in (1, 16):
        assert_independent(means[lag:], means[:-lag])


@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize(
    ("seed", "stream", "step"),
    [(1, 0, 0), (2**32, 0, 0), (0, 1, 0), (0, 2**16, 0), (0, 0, 2**32), (0, 0, 2**41)],
)
def test_seeds_streams_and_pieces_are_independent(generator, seed, stream, step):
    assert_independent(
        private_normals(generator, 0, 0, range(32), 2**15),
        private_normals(generator, seed, stream, range(step, step + 32), 2**15),
    )


def test_philoxs_number_for_a_unit_does_not_depend_on_how_many_are_drawn():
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
