import numpy as np
import pytest
from kernels import compiled
from scipy import stats

from splitlib import plain
from splitlib.core.engine import noise

# Random123's known-answer vectors for philox4x32 with ten rounds: counter, key, output.
KNOWN = [
    ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


@pytest.mark.parametrize(("counter", "key", "output"), KNOWN)
def test_philox_gives_the_published_answers(counter, key, output):
    seed, index = key[0] + (key[1] << 32), counter[0] + (counter[1] << 32)
    u = (((output[0] << 32 | output[1]) >> 12) + 0.5) / 2**52
    assert plain.gap(seed, counter[3], counter[2], index) == -np.log(u)
    inputs = np.array([counter + key]).T
    for i, word in enumerate(output):
        found = compiled(lambda *w, i=i: noise.philox(w[:4], w[4:])[i], inputs, np.int64)
        assert found[0] % 2**32 == word


def test_the_logarithm_is_good_to_a_few_roundings():
    rng = np.random.default_rng(1)
    u = np.concatenate([rng.random(10**5), 2 ** -rng.uniform(0, 53, 10**5), [2**-53, 1 - 2**-53]])
    np.testing.assert_allclose(compiled(noise.exponential, u[None]), -np.log(u), rtol=1e-15)


def test_gaps_match_the_plain_ones_at_every_width():
    address = np.random.default_rng(1).integers(0, [2**63, 2**32, 2**32, 2**40], (64, 4))
    scalar = compiled(noise.gap, address.T)
    np.testing.assert_allclose(scalar, plain.gap(*address.T), rtol=1e-15)
    np.testing.assert_array_equal(compiled(noise.gap, address.T, width=32), scalar)


@pytest.mark.parametrize("varied", range(4), ids=["seed", "path", "channel", "index"])
def test_gaps_are_exponential_and_uncorrelated_along_each_coordinate(varied):
    address = np.ones((4, 10**5), np.int64)
    address[varied] = np.arange(10**5)
    gaps = compiled(noise.gap, address)
    assert stats.kstest(gaps, "expon").pvalue > 1e-4
    assert stats.kstest(gaps * 1.03, "expon").pvalue < 1e-4
    assert abs(np.corrcoef(gaps[1:], gaps[:-1])[0, 1]) < 4 / np.sqrt(len(gaps))
