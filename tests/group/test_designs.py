"""Unequal variances, F, repeated measures, blocks and the pseudo-t, against the textbook."""

from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

import gpuscan
from gpuscan.theory.fields import FField, TField
from tests.group.studies import UNSMOOTHED, assert_map, smoothed, study, t_map
from tests.group.test_permutation import assert_enumerates
from tests.synthetic import FWHM_PER_SIGMA

QUICK = UNSMOOTHED | {"draws": 50}


def groups(*sizes):
    """Each group is noisier than the last, and has a higher level."""
    labels = np.repeat(range(len(sizes)), sizes)
    images = 5 + study(len(labels)) * (1 + labels[:, None, None])
    parts = [images[labels == number] for number in range(len(sizes))]
    return images, {"group": np.array([*"abc"])[labels]}, parts


def test_groups_get_welchs_t(backend_name):
    _, _, (a, b) = groups(5, 9)
    result = gpuscan.group(a, versus=b, backend=backend_name, **QUICK)
    assert_map(result, stats.ttest_ind(a, b, equal_var=False).statistic)
    assert result.noise["variance"] == "unequal"


def test_welchs_t_flips_the_residuals_of_the_null_model(backend_name):
    images, _, (a, b) = groups(4, 5)
    maxima, residuals = [], images - images.mean(axis=0)
    for signs in product([1, -1], repeat=9):
        moved = (residuals.T * signs).T
        maxima.append(np.abs(stats.ttest_ind(moved[:4], moved[4:], equal_var=False)[0]).max())
    assert_enumerates(gpuscan.group(a, versus=b, backend=backend_name, **UNSMOOTHED), maxima)


def test_the_formula_takes_satterthwaites_degrees_of_freedom():
    a, b = 3 * study(8, (60, 60)), study(24, (60, 60), seed=1)
    parts = np.array([9 / 8, 1 / 24])
    df = gpuscan.group(a, versus=b, inference="ec", **UNSMOOTHED).search["df"]
    assert df == pytest.approx(parts.sum() ** 2 / np.sum(parts**2 / [7, 23]), rel=0.03)


def test_tiny_groups_are_not_tested_as_unequal_in_silence():
    _, _, (a, b) = groups(3, 9)
    assert any("equal variances" in one for one in gpuscan.group(a, versus=b, **QUICK).warnings)
    with pytest.raises(gpuscan.InputError, match="fewer than 4"):
        gpuscan.group(a, versus=b, variance="unequal", **QUICK)


@pytest.mark.parametrize("contrast", ["group", "a - b; b - c"])
def test_f_is_the_analysis_of_variance(contrast, backend_name):
    images, design, parts = groups(4, 5, 6)
    how = {"design": design, "contrast": contrast, "backend": backend_name}
    result = gpuscan.group(images, variance="voxel", **how, **QUICK)
    assert_map(result, stats.f_oneway(*parts).statistic)


def test_f_of_unequal_groups_is_brown_and_forsythes():
    images, design, parts = groups(5, 6, 8)
    between = sum(len(part) * (part.mean(axis=0) - images.mean(axis=0)) ** 2 for part in parts)
    within = sum((1 - len(part) / 19) * part.var(axis=0, ddof=1) for part in parts)
    assert_map(gpuscan.group(images, design=design, contrast="group", **QUICK), between / within)


def test_f_is_permuted(backend_name):
    images, design, _ = groups(2, 2, 2)
    labels = np.array(sorted(set(permutations([0, 0, 1, 1, 2, 2]))))
    maxima = [stats.f_oneway(*(images[one == n] for n in range(3)))[0].max() for one in labels]
    how = {"design": design, "contrast": "group", "backend": backend_name}
    assert_enumerates(gpuscan.group(images, **how, **UNSMOOTHED), maxima)


@given(st.floats(8, 200), st.floats(2, 7))
def test_the_f_field_of_one_effect_is_both_tails_of_t(df, height):
    curvatures, heights = np.array([1.0, 20, 150, 400]), np.array([height])
    np.testing.assert_allclose(
        FField(1, df).expected_ec(curvatures, heights**2),
        2 * TField(df).expected_ec(curvatures, heights),
        rtol=1e-6,
    )


def test_the_f_field_has_the_euler_characteristic_of_simulated_fields():
    from skimage.measure import euler_number

    noise = np.random.default_rng(0).standard_normal((60, 15, 96, 96))
    squares = ndimage.gaussian_filter(noise, (0, 0, 3, 3), mode="wrap") ** 2
    fields, side = squares[:, :3].mean(axis=1) / squares[:, 3:].mean(axis=1), 95 / (3 * 2**0.5)
    counted = np.mean([[euler_number(one > 4, way) for way in (1, 2)] for one in fields])
    expected = FField(3, 12).expected_ec(np.array([1, 2 * side, side**2]), np.array([4.0]))
    assert counted == pytest.approx(expected[0], rel=0.1)


def test_an_interaction_is_the_difference_of_slopes():
    images, design, _ = groups(6, 7)
    age, first = np.random.default_rng(2).standard_normal(13), design["group"] == "a"
    matrix = np.column_stack([first, ~first, first * age, ~first * age])
    how = {"design": design | {"age": age}, "variance": "voxel"} | QUICK
    expected = t_map(images, matrix, [0, 0, 1, -1])
    assert_map(gpuscan.group(images, contrast="a:age - b:age", **how), expected)
    assert_map(gpuscan.group(images, contrast="group:age", **how), expected**2)


@pytest.mark.parametrize("contrast", ["1 -1 0", [1, -1, 0]])
def test_numbers_weight_the_columns(contrast):
    images, design, _ = groups(6, 7)
    first = design["group"] == "a"
    table = {"p": 1.0 * first, "c": 1.0 - first, "age": np.arange(13.0) % 5}
    result = gpuscan.group(images, design=table, contrast=contrast, variance="voxel", **QUICK)
    assert_map(result, t_map(images, np.column_stack([*table.values()]), [1, -1, 0]))


def repeated(runs):
    subject, task = np.indices((8, 2, runs))[:2].reshape(2, -1)
    table = {"subject": subject, "task": np.array([*"ab"])[task]}
    table["group"] = np.where(subject < 4, "x", "y")
    images = study(len(subject)) + 3 * study(8, seed=1)[subject]
    return images, table, images.reshape(8, 2, runs, *images.shape[1:]).mean(axis=2)


@pytest.mark.parametrize("runs", [1, 3])
def test_subjects_are_a_random_effect(runs):
    images, table, means = repeated(runs)
    within = gpuscan.group(images, design=table, columns="subject,task", contrast="a - b", **QUICK)
    assert_map(within, stats.ttest_rel(means[:, 0], means[:, 1]).statistic)
    between = gpuscan.group(images, design=table, contrast="x - y", **QUICK)
    levels = means.mean(axis=1)
    assert_map(between, stats.ttest_ind(levels[:4], levels[4:], equal_var=False).statistic)
    assert (within.noise["df"], within.noise["subjects"]) == (7, 8)


def test_images_stay_in_their_blocks():
    images, task = study(6) + np.repeat([0, 9], 3)[:, None, None], np.array([1, 0, 0, 1, 1, 0])
    orders = product(permutations(range(3)), permutations(range(3, 6)))
    labels = dict.fromkeys(tuple(task[[*a, *b]]) for a, b in orders)
    maxima = [
        np.abs(t_map(images, np.column_stack([one, [1] * 6]), [1, 0])).max() for one in labels
    ]
    how = {"design": {"task": np.array([*"ba"])[task]}, "contrast": "a - b", "alpha": 0.2}
    result = gpuscan.group(images, blocks=3, inference="permutation", **how, **UNSMOOTHED)
    assert result.options["draws"] == len(maxima) == 9
    assert result.p_value == pytest.approx(np.mean(np.array(maxima) >= maxima[0] - 1e-9))


def test_the_pseudo_t_smooths_the_variance_of_every_draw(backend_name):
    images, cover = study(6, height=1), smoothed(np.ones((1, 14, 15)), 4)[0]

    def pseudo_t(signs):
        moved = (images.T * signs).T
        variance = smoothed(moved.var(axis=0, ddof=1)[None], 4)[0] / cover
        return moved.mean(axis=0) / np.sqrt(variance / 6)

    maps = [*map(pseudo_t, product([1, -1], repeat=6))]
    how = {"variance": "smoothed", "variance_fwhm": 4, "backend": backend_name}
    result = gpuscan.group(images, **how, **UNSMOOTHED)
    np.testing.assert_allclose(result.maps["stat_max"], maps[0], atol=1e-3)
    assert_enumerates(result, np.abs(maps).max(axis=(1, 2)))


@settings(max_examples=12)
@given(
    st.sampled_from(["a - b", "group"]),
    st.sampled_from([{}, {"variance": "smoothed"}, {"statistic": "tfce"}]),
    st.floats(0.01, 1000),
    st.integers(1, 2),
)
def test_units_transposes_and_threads_change_no_p_value(contrast, options, unit, threads):
    images, design, _ = groups(5, 5, 6)
    how = {"design": design, "contrast": contrast, "fwhm": (3, 6), "scales": 2, "draws": 40}
    how |= options | {"noise_fwhm": 0}
    plain = gpuscan.group(images, **how)
    other = gpuscan.group(unit * images.swapaxes(1, 2), threads=threads, **how)
    assert other.p_value == plain.p_value
    assert other.threshold == pytest.approx(plain.threshold, rel=5e-3)


def test_a_signal_is_fitted_in_the_images_own_units():
    images = 0.3 * study(12, (40, 41)) + (study(1, (40, 41), height=2) - study(1, (40, 41)))
    peak = gpuscan.group(7 * images, fwhm=(2, 12), noise_fwhm=0, draws=200).peaks[0]
    assert peak["amplitude"] == pytest.approx(14, rel=0.1)
    assert peak["fwhm_low"] < 2 * FWHM_PER_SIGMA < peak["fwhm_high"] < 1.4 * peak["fwhm_low"]
