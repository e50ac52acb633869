"""Statistical checks whose tolerances come from standard errors."""

import numpy as np
from scipy import stats

Z = 4
"""A correct estimate misses by this many standard errors about once in 16,000 times."""


def agrees(value, se, truth, truth_se=0.0):
    value, se, truth, truth_se = map(np.asarray, (value, se, truth, truth_se))
    return bool(np.all(abs(value - truth) <= Z * np.hypot(se, truth_se)))


def mean_agrees(samples, truth):
    """Test the mean over the first axis."""
    samples = np.asarray(samples)
    return agrees(samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples)), truth)


def moments_agree(samples, mean, variance):
    """Test the mean and the variance over the first axis."""
    samples = np.asarray(samples)
    return mean_agrees(samples, mean) and mean_agrees((samples - mean) ** 2, variance)


def fits(observed, probability):
    """Pearson's test at the same level, with the rarest outcomes pooled."""
    expected = np.pad(probability, (0, len(observed) - len(probability))) * observed.sum()
    common = expected >= 10
    rest = observed[~common].sum(), observed.sum() - expected[common].sum()
    chi2 = np.sum((observed - expected)[common] ** 2 / expected[common])
    chi2 += (rest[0] - rest[1]) ** 2 / max(rest[1], 1)
    return stats.chi2.sf(chi2, common.sum()) > 2 * stats.norm.sf(Z)


def histogram(solution, x):
    """Count the paths in each state of a master equation's solution, and last those in none."""
    states = solution.counts.values.reshape(solution.sizes["state"], -1).tolist()
    index = {tuple(state): i for i, state in enumerate(states)}
    found = [index.get(tuple(state), len(index)) for state in x.reshape(len(x), -1).tolist()]
    return np.bincount(found, minlength=len(index) + 1)


def apart(a, b):
    """Return how many standard errors the means, and the variances, of two samples differ by."""
    a, b = np.ravel(a).astype(float), np.ravel(b).astype(float)
    pairs = (a, b), ((a - a.mean()) ** 2, (b - b.mean()) ** 2)
    return max(
        abs(x.mean() - y.mean()) / np.hypot(*(z.std() / len(z) ** 0.5 for z in (x, y)))
        for x, y in pairs
    )
