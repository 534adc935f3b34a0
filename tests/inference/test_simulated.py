"""A simulated p-value counts the data as one more draw: (1 + draws that reach it) / (1 + draws)."""

import numpy as np
import pytest
from scipy import stats

import gpuscan
from tests.synthetic import bump, noise

SHAPE = (16, 16)


def counts(signal, **options):
    image = np.random.default_rng(0).poisson(20 + 20 * signal * bump(SHAPE, 8, 2))
    return gpuscan.scan(image, noise="poisson", sigma=2, inference="simulation", **options)


def boxes(signal, **options):
    image = noise(SHAPE) + 4 * signal * bump(SHAPE, 8, 2)
    return gpuscan.windows(image, size=3, noise_sd=1, inference="simulation", **options)


def points(signal, **options):
    rng = np.random.default_rng(0)
    table = np.vstack([rng.uniform(0, 16, (500, 2)), rng.normal(8, 1, (100 * signal, 2))])
    return gpuscan.events(table, region="0:16,0:16", sigma=2, inference="simulation", **options)


searches = pytest.mark.parametrize("search", [counts, boxes, points])


@searches
@pytest.mark.parametrize("draws", [19, 50])
def test_data_that_beat_every_draw_are_one_of_draws_plus_one(search, draws):
    result = search(1, draws=draws)
    assert result.p_value == pytest.approx(1 / (draws + 1))
    assert result.peaks[0]["p_fwe"] == pytest.approx(1 / (draws + 1))


@searches
@pytest.mark.parametrize(("draws", "alpha", "rank"), [(19, 0.05, 1), (98, 0.05, 4), (99, 0.29, 29)])
def test_p_and_the_threshold_follow_from_the_ranks(search, draws, alpha, rank):
    """`rank` is the greatest whole number with rank / (draws + 1) ≤ alpha."""
    result = search(0, draws=draws, alpha=alpha)
    # So few maxima are all kept.
    maxima = np.array(result.search["null_quantiles"])
    assert len(maxima) == draws
    assert result.p_value == pytest.approx((1 + np.sum(maxima >= result.stat_max)) / (draws + 1))
    assert maxima[-rank] < result.threshold == pytest.approx(maxima[-rank], rel=1e-6)


def test_draws_that_tie_with_the_data_count_against_them():
    image = np.zeros(SHAPE, int)
    image[4, 4] = 1
    given = {"size": 1, "noise": "bernoulli", "background": 0.002, "inference": "simulation"}
    result = gpuscan.windows(image, draws=999, **given)
    low, high = stats.binom.ppf([0.001, 0.999], 999, 1 - 0.998**image.size)
    assert low <= round(1000 * result.p_value) - 1 <= high


def test_the_standard_error_is_binomial():
    given = {"box": SHAPE, "sigma": 2, "noise": "poisson", "background": 20}
    answer = gpuscan.calibrate(runs=1, height=2.5, draws=99, **given)
    p = answer.simulated_p_value
    assert answer.standard_error == pytest.approx(stats.binom.std(100, p) / 100)
