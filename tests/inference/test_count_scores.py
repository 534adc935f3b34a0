"""The p-value of one smoothed count, against the exact distribution of its weighted sum."""

import numpy as np
import pytest
from scipy import stats

import gpuscan
from tests.synthetic import bump

SHAPE, MIDDLE, STEPS = (21, 21), (10, 10), 2000


@pytest.mark.parametrize(("mean", "signal"), [(0.05, 0.25), (0.1, 0.35), (0.3, 0.7)])
def test_a_score_has_the_tail_of_its_compound_poisson_sum(mean, signal):
    kernel = bump(SHAPE, MIDDLE, 2)
    counts = np.random.default_rng(0).poisson(mean + signal * kernel)
    weights = np.rint(STEPS * kernel).astype(int)
    jumps = np.bincount(weights.ravel(), minlength=1 << 17) * mean
    chances = np.fft.irfft(np.exp(np.fft.rfft(jumps) - jumps.sum()))
    exact = stats.norm.isf(chances[np.sum(weights * counts) :].sum())
    result = gpuscan.scan(counts, noise="poisson", background=mean, sigma=2)
    # At a height of 4, this is 2% of the p-value.
    assert result.maps["stat_max"][MIDDLE] == pytest.approx(exact, abs=0.005)
