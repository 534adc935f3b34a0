"""Permutation inference against brute force and nilearn, and the choice of the default."""

from itertools import combinations, permutations, product

import numpy as np
import pytest

import gpuscan
from tests.group.studies import SEARCH, UNSMOOTHED, WIDTHS, smoothed, study, t_map

HEIGHTS = {"both": np.abs, "positive": np.positive, "negative": np.negative}


def assert_enumerates(result, maxima):
    """`maxima` has one value for each possible draw, the observed one first."""
    assert result.options["exact"] and result.options["draws"] == len(maxima)
    assert result.stat_max == pytest.approx(maxima[0], rel=1e-4)
    assert result.p_value == pytest.approx(np.mean(np.array(maxima) >= maxima[0] - 1e-9))
    ordered = np.sort(maxima)
    assert result.threshold == pytest.approx(ordered[-1 - len(maxima) // 20], rel=1e-3)
    quantiles = np.quantile(ordered, np.linspace(0, 1, len(result.search["null_quantiles"])))
    np.testing.assert_allclose(result.search["null_quantiles"], quantiles, rtol=1e-3)


def layers(images):
    return np.stack([smoothed(images, width) for width in WIDTHS], axis=1)


@pytest.mark.parametrize("tail", HEIGHTS)
def test_all_sign_flips(tail):
    images = study(7, height=0.8)
    data = layers(images)
    maxima = [
        HEIGHTS[tail](t_map((data.T * signs).T, np.ones((7, 1)), [1])).max()
        for signs in product([1, -1], repeat=7)
    ]
    assert_enumerates(gpuscan.group(images, tail=tail, **SEARCH), maxima)


@pytest.mark.parametrize("first", [3, 4])
def test_all_splits_into_two_groups(first):
    images = study(8) + 5
    data, maxima = layers(images), []
    for chosen in combinations(range(8), first):
        matrix = np.column_stack([np.isin(range(8), chosen), np.ones(8)])
        maxima.append(np.abs(t_map(data, matrix, [1, 0])).max())
    assert_enumerates(
        gpuscan.group(images[:first], versus=images[first:], variance="voxel", **SEARCH), maxima
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_freedman_lane_permutes_the_null_models_residuals(pooled):
    score, age = np.random.default_rng(1).standard_normal((2, 6))
    images = study(6, (5, 6)) + 10 * age[:, None, None]
    matrix, data = np.column_stack([score, age, np.ones(6)]), images.reshape(6, -1)
    fitted = matrix[:, 1:] @ np.linalg.lstsq(matrix[:, 1:], data)[0]
    maxima = []
    for order in permutations(range(6)):
        moved = fitted + (data - fitted)[list(order)]
        heights = t_map(moved, matrix, [1, 0, 0])
        if pooled:
            squares = np.linalg.lstsq(matrix, moved)[1]
            heights *= np.sqrt(squares / squares.mean())
        maxima.append(np.abs(heights).max())
    options = UNSMOOTHED | {"variance": "pooled" if pooled else "voxel", "contrast": "score"}
    assert_enumerates(gpuscan.group(images, design={"score": score, "age": age}, **options), maxima)


def test_freedman_lane_flips_them_when_the_mean_is_tested():
    age = np.random.default_rng(1).standard_normal(7)
    age -= age.mean()
    images = study(7) + 10 * age[:, None, None]
    matrix, data = np.column_stack([np.ones(7), age]), images.reshape(7, -1)
    fitted = np.outer(age, age @ data) / (age @ age)
    maxima = [
        np.abs(t_map(fitted + ((data - fitted).T * signs).T, matrix, [1, 0])).max()
        for signs in product([1, -1], repeat=7)
    ]
    result = gpuscan.group(images, design={"age": age}, contrast="mean", **UNSMOOTHED)
    assert_enumerates(result, maxima)


@pytest.mark.parametrize("contrast", ["mean", "score"])
def test_threshold_agrees_with_permuted_ols(contrast):
    from nilearn.mass_univariate import permuted_ols

    images, score, draws = study(20), np.random.default_rng(1).standard_normal((20, 1)), 2000
    tested, design = (score, {"score": score[:, 0]}) if contrast == "score" else (score**0, None)
    data = smoothed(images, 3).reshape(20, -1)
    maxima = permuted_ols(tested, data, n_perm=draws, random_state=0)["h0_max_t"]
    result = gpuscan.group(
        images, design=design, contrast=contrast, fwhm=3, noise_fwhm=0, draws=draws
    )
    error = np.sqrt(2 * 0.05 * 0.95 / draws)
    assert np.mean(maxima >= result.threshold) == pytest.approx(0.05, abs=3 * error)


def test_draws_depend_on_the_seed_and_not_on_the_threads():
    images = study(14, (100, 100), height=2)
    first, threaded, reseeded = (
        gpuscan.group(images, draws=100, seed=seed, threads=threads, backend="cpu", **SEARCH)
        for seed, threads in [(4, 1), (4, 3), (5, 1)]
    )
    assert first.search["null_quantiles"] == threaded.search["null_quantiles"]
    assert first.peaks.tolist() == threaded.peaks.tolist()
    assert first.threshold != reseeded.threshold


@pytest.mark.parametrize("height", [3, 1e3])
def test_the_data_count_as_one_draw_however_strong(height):
    assert gpuscan.group(study(20, height=height), draws=100, **SEARCH).p_value == pytest.approx(
        0.01
    )


@pytest.mark.parametrize(
    ("count", "options", "method"),
    [
        (12, {}, "permutation"),
        (5, {}, "ec"),
        (5, {"tail": "positive"}, "permutation"),
        (4, {}, "permutation"),
        (3, {"versus": study(3, seed=1)}, "ec"),
        (101, {}, "ec"),
        (101, {"draws": 50}, "permutation"),
    ],
)
def test_default_inference(count, options, method):
    result = gpuscan.group(study(count), **options)
    assert result.options["inference"] == result.search["method"] == method


def test_too_few_draws_are_reported():
    result = gpuscan.group(study(3, height=9), versus=study(3, seed=1), inference="permutation")
    assert len(result.peaks) == 0 and "no p-value can be below 0.1" in result.warnings[0]


def test_pooling_an_uneven_variance_avoids_the_formula():
    images = study(5, (40, 40)) * np.linspace(1, 5, 40)
    assert gpuscan.group(images, variance="pooled").search["method"] == "permutation"
    assert "too small" in gpuscan.group(images, variance="pooled", inference="ec").warnings[0]


def test_a_p_value_at_the_level_is_not_above_it():
    result = gpuscan.group(study(12, height=3), draws=20, **UNSMOOTHED)
    assert result.p_value == result.peaks["p_fwe"][0] == result.clusters["p_fwe"][0] == 0.05
