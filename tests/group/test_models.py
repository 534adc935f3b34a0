"""The t and z fields, against SciPy, nilearn and least squares."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

import gpuscan
from tests.group.studies import (
    AFFINE,
    SEARCH,
    UNSMOOTHED,
    WIDTHS,
    assert_map,
    smoothed,
    study,
    t_map,
)
from tests.synthetic import FWHM_PER_SIGMA, assert_same_peaks, bump, ellipsoid

QUICK = UNSMOOTHED | {"draws": 20}
GROUP, SEX = np.array(list("aaabbbbccccc")), np.array(list("fmffmmfmffmf"))
AGE = np.random.default_rng(1).uniform(20, 70, 12)
TABLE = {"group": GROUP, "sex": SEX, "age (years)": AGE}
MATRIX = np.column_stack([*(g == GROUP for g in "abc"), (SEX == "f") - 0.5, AGE - AGE.mean()])


def test_one_sample_paired_and_two_sample():
    a, b, c = study(9), study(9, seed=1), study(6, seed=2)
    assert_map(gpuscan.group(a, **QUICK), stats.ttest_1samp(a, 0).statistic)
    assert_map(gpuscan.group(a, minus=b, **QUICK), stats.ttest_rel(a, b).statistic)
    for variance in "auto", "unequal", "voxel":
        expected = stats.ttest_ind(a, c, equal_var=variance == "voxel").statistic
        assert_map(gpuscan.group(a, versus=c, variance=variance, **QUICK), expected)


@pytest.mark.parametrize(
    ("contrast", "weights"),
    [
        ("a - b", [1, -1, 0, 0, 0]),
        ("(A + B)/2 − group[c]", [0.5, 0.5, -1, 0, 0]),
        ("f-m", [0, 0, 0, 1, 0]),
        ("-age (years)", [0, 0, 0, 0, -1]),
        ("b + 10*`age (years)`", [0, 1, 0, 0, 10]),
        ("intercept", [1, 1, 1, 0, 0]),
    ],
)
def test_factors_and_covariates(contrast, weights):
    result = gpuscan.group(study(12), design=TABLE, contrast=contrast, **QUICK)
    assert_map(result, t_map(study(12), MATRIX, weights))
    assert result.noise["df"] == 7


def test_a_ready_made_matrix_is_not_centred():
    table = {"one": np.ones(12), "age": AGE}
    result = gpuscan.group(study(12), design=table, contrast="one", **QUICK)
    assert_map(result, t_map(study(12), pd.DataFrame(table), [1, 0]))
    assert "nothing is centred" in result.warnings[0]


def test_a_subject_factor_gives_the_paired_test():
    images, table = study(12), {"subject": [*range(6)] * 2, "visit": ["pre"] * 6 + ["post"] * 6}
    result = gpuscan.group(images, design=table, contrast="post - pre", **QUICK)
    assert_map(result, stats.ttest_rel(images[6:], images[:6]).statistic)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*mask:RuntimeWarning")
@pytest.mark.parametrize("contrast", ["intercept", "age"])
def test_t_maps_equal_nilearns(contrast):
    from nilearn.glm.second_level import SecondLevelModel

    shape = (24, 25, 23)
    images = [nibabel.Nifti1Image(values, AFFINE) for values in study(12, shape, height=1)]
    mask = nibabel.Nifti1Image(ellipsoid(shape).astype(np.uint8), AFFINE)
    design = pd.DataFrame({"age": AGE, "intercept": 1.0})
    model = SecondLevelModel(mask, smoothing_fwhm=5).fit(images, design_matrix=design)
    expected = model.compute_contrast(contrast, output_type="stat").get_fdata()
    result = gpuscan.group(
        images, design=design, contrast=contrast, mask=mask, fwhm=5, noise_fwhm=0, draws=20
    )
    inner = ndimage.binary_erosion(ellipsoid(shape), np.ones((3, 3, 3)), iterations=4)
    assert inner.sum() > 300
    np.testing.assert_allclose(result.maps["stat_max"][inner], expected[inner], 0, 1e-4)


def test_every_width_has_its_own_t_field():
    images = study(8, height=1)
    layers = [stats.ttest_1samp(smoothed(images, width), 0).statistic for width in WIDTHS]
    result = gpuscan.group(images, tail="positive", **SEARCH)
    assert_map(result, np.max(layers, axis=0))
    best = np.where(
        result.maps["significant"], result.peaks["fwhm"], np.take(WIDTHS, np.argmax(layers, axis=0))
    )
    np.testing.assert_allclose(result.maps["fwhm_best"], best, rtol=1e-6)


def test_pooled_variance():
    images = study(9)
    result = gpuscan.group(images, variance="pooled", **QUICK)
    assert_map(result, images.mean(axis=0) / np.sqrt(images.var(axis=0, ddof=1).mean() / 9))
    assert result.search["field"] == "z"


def test_the_pooled_threshold_is_the_papers_for_known_noise():
    options = {"fwhm": (5, 15), "noise_fwhm": 0}
    pooled = gpuscan.group(study(9, (96, 96)), variance="pooled", inference="ec", **options)
    known = gpuscan.threshold(box=(95, 95), fwhm=(5, 15), tail="both")
    assert pooled.threshold == pytest.approx(known.threshold, abs=0.05)


def test_global_scaling_is_spms_whatever_the_mask():
    head = ellipsoid((14, 15))
    gains = np.random.default_rng(3).uniform(1, 9, (2, 8, 1, 1))
    scans = gains * (study(16).reshape(2, 8, 14, 15) + np.where(head, 50, 1))
    scaled = 100 * scans / scans[..., head].mean(axis=-1)[..., None, None]
    spot = bump((14, 15), (7, 7), 2) > 0.5
    result = gpuscan.group(scans[0], minus=scans[1], global_scaling=True, mask=spot, **QUICK)
    assert_map(result, stats.ttest_rel(*scaled).statistic * spot)


def test_a_signals_place_width_and_height_are_recovered():
    images = 0.02 * study(12, (40, 40)) + 3 * bump((40, 40), (18.3, 21.6), 3)
    peak = gpuscan.group(images, variance="pooled", inference="ec", noise_fwhm=0).peaks[0]
    assert [peak["i"], peak["j"]] == pytest.approx([18.3, 21.6], abs=0.1)
    assert [peak["fwhm"], peak["amplitude"]] == pytest.approx([3 * FWHM_PER_SIGMA, 3], rel=0.1)


@settings(max_examples=8)
@given(st.integers(-12, 12), st.sampled_from([0, 1e6]), st.permutations(range(12)))
def test_units_offset_and_order_change_nothing(power, offset, order):
    images = study(12) + 4 * (GROUP == "a")[:, None, None] * bump((14, 15), (7, 7), 2)
    options = SEARCH | {"contrast": "a - c", "inference": "ec"}
    expected = gpuscan.group(images, design=TABLE, **options)
    moved = {name: column[order] for name, column in TABLE.items()}
    got = gpuscan.group((images[order] + offset) * 10.0**power, design=moved, **options)
    assert_same_peaks(got.peaks, expected.peaks)
    assert got.threshold == pytest.approx(expected.threshold, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"inference": "ec"}, {"draws": 60}, {"draws": 60, "variance": "pooled"}],
    ids=["ec", "permutation", "pooled"],
)
def test_back_ends_agree(backend_name, options):
    images = study(12, height=3)
    options = options | SEARCH | {"design": {"age": AGE}, "contrast": "mean"}
    got, expected = (
        gpuscan.group(images, mask=ellipsoid((14, 15)), backend=name, **options)
        for name in (backend_name, "cpu")
    )
    assert got.backend == backend_name
    assert_same_peaks(got.peaks, expected.peaks)
    assert [got.threshold, got.p_value] == pytest.approx(
        [expected.threshold, expected.p_value], 1e-3
    )
